"""Find columns that predict some outcomes without error, so that no maximum exists.

They have a combination that is never positive where y is at its floor, never negative where it is
at its ceiling, and zero in every other row. An arm of a trial without any event is one.
"""

import numpy as np
from scipy.optimize import linprog

from ..design.standardise import Design
from ..linalg import Floats, Indices
from .response import Discrete


def separating_columns(design: Design, support: Indices, response: Discrete) -> Indices:
    """Return few columns whose combinations predict all the rows that any can, or none."""
    x = design.submodel(support)
    sides = response.sides
    is_inside = (sides == 0) & (response.most_events > 0)
    if np.linalg.eigvalsh(x[is_inside].T @ x[is_inside]).min(initial=np.inf) > 1e-9 * len(x):
        return support[:0]  # No combination is zero in all of those rows.
    if _has_maximum(x, response.dispersed(0.0)):
        return support[:0]
    n_constant = x.shape[1] - len(support)
    x[:, n_constant:] = x[:, n_constant:] @ np.linalg.inv(
        design.recoding[support][:, support].toarray()
    )
    both_ways = np.hstack([x, -x])
    is_used = np.zeros(x.shape[1], dtype=bool)
    is_open = sides != 0
    # Each round predicts more rows, with as little as it can of the columns that are not yet used.
    while is_open.any():
        signed = both_ways[is_open] * sides[is_open, None]
        equal = np.vstack([signed.mean(axis=0), both_ways[is_inside]])
        cost = np.tile(np.where(is_used, 1e-6, 1) * (np.arange(x.shape[1]) >= n_constant), 2)
        found = linprog(cost, -signed, np.zeros(len(signed)), equal, np.arange(len(equal)) == 0)
        if found.x is None:
            break
        sizes = found.x.reshape(2, -1).sum(axis=0)
        is_used |= sizes > 1e-6 * sizes[n_constant:].max(initial=0)
        is_open[is_open] = signed @ found.x < 1e-6
    return support[is_used[n_constant:]]


def _has_maximum(x: Floats, response: Discrete) -> bool:
    """Newton's method soon settles if there is one, and is far cheaper than a linear program."""
    eta = response.start()
    for _ in range(15):
        score, curvature = response.derivatives(eta)
        weighted = x.T * curvature
        target = weighted @ (eta - response.offset) + score @ x
        moved = response.offset + x @ np.linalg.lstsq(weighted @ x, target, rcond=None)[0]
        if np.abs(moved - eta).max() < 1e-6:
            return bool(np.abs(moved).max() < 25)
        eta = moved
    return False
