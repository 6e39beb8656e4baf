"""The stepwise search, which screening, signal sets and group tests run with their own moves."""

from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from ..linalg import Indices, blocks
from .gaussian import Submodel

#: Proposes another support for a model, or returns None if it has nothing to propose.
Move = Callable[[Submodel], Indices | None]

_TRIED_AT_ONCE = 32


def stepwise(
    model: Submodel,
    moves: Sequence[Move],
    refit: Callable[[Submodel, Indices], Submodel] = lambda model, support: model.refit(support),
    most_steps: int | None = None,
) -> Submodel:
    """Make the first move that is proposed, again and again, until none is."""
    for _ in count() if most_steps is None else range(most_steps):
        proposals = (move(model) for move in moves)
        support = next((proposal for proposal in proposals if proposal is not None), None)
        if support is None:
            break
        model = refit(model, support)
    return model


def best_outside(model: Submodel, threshold: float, barred: Indices | None = None) -> int | None:
    """Return the column to add, if both its z² and its gain in deviance exceed ``threshold``."""
    z = model.z_if_added()
    if barred is not None:
        z[barred] = 0
    passing = np.flatnonzero(z**2 > threshold)
    passing = passing[np.argsort(-np.abs(z[passing]), kind="stable")]
    for block in blocks(len(passing), _TRIED_AT_ONCE):
        tried = passing[block]
        scores = model.columns(tried) / np.sqrt(len(model.y))
        roots = np.minimum(model.roots_of_scores(scores, z[tried]), np.abs(z[tried]))
        if roots.max() ** 2 > threshold:
            return int(tried[roots.argmax()])
    return None


def without_weakest(model: Submodel, threshold: float) -> Indices | None:
    """Propose dropping the weakest screened column, if it gains less deviance than
    ``threshold``."""
    screened = model.screened
    z = model.response @ model.unique_directions(screened) / model.covariance.sigma
    losses = (z * model.root_ratios(screened)) ** 2
    if losses.min(initial=np.inf) >= threshold:
        return None
    return model.support[model.support != screened[losses.argmin()]]
