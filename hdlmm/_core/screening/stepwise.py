"""The two moves of a stepwise search, which screening, signal sets and group tests share."""

from collections.abc import Callable

import numpy as np

from ..linalg import Floats, Indices, blocks
from ..whitened import WhitenedDesign

_TRIED_AT_ONCE = 32


def best_outside(
    model: WhitenedDesign,
    threshold: float,
    root: Callable[[Floats, Floats], Floats],
    barred: Indices | None = None,
) -> int | None:
    """Return the column to add, if any has both z² and its root² above ``threshold``.

    ``root`` takes (N, k) unit scores and their z, and gives the evidence that they stand for.
    """
    size = np.sqrt(len(model.y))
    z = size * model.correlate(model.residual) / model.covariance.sigma
    if barred is not None:
        z[barred] = 0
    passing = np.flatnonzero(z**2 > threshold)
    passing = passing[np.argsort(-np.abs(z[passing]), kind="stable")]
    for block in blocks(len(passing), _TRIED_AT_ONCE):
        tried = passing[block]
        roots = np.minimum(root(model.columns(tried) / size, z[tried]), np.abs(z[tried]))
        if roots.max() ** 2 > threshold:
            return int(tried[roots.argmax()])
    return None


def without_weakest(
    model: WhitenedDesign, threshold: float, ratios: Callable[[WhitenedDesign, Indices], Floats]
) -> Indices | None:
    """Return the support less its weakest screened column, if that one's root² is below threshold.

    ``ratios`` gives each of some selected columns' root over its |z|.
    """
    free = np.setdiff1d(model.support, model.design.keep)
    z = model.response @ model.unique_directions(free) / model.covariance.sigma
    squares = (z * ratios(model, free)) ** 2
    if squares.min(initial=np.inf) >= threshold:
        return None
    return model.support[model.support != free[squares.argmin()]]
