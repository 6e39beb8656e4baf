"""Find columns that predict a binary response without error, so that no maximum exists."""

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

from ..design.standardise import Design
from ..linalg import Floats, Indices


def separating_columns(design: Design, support: Indices, y: Floats) -> Indices:
    """Return a few columns with a combination that is never lower in an event than elsewhere."""
    x = design.submodel(support)
    if _has_maximum(x, y):
        return support[:0]
    n_constant = x.shape[1] - len(support)
    x[:, n_constant:] = x[:, n_constant:] @ np.linalg.inv(
        design.recoding[support][:, support].toarray()
    )
    signed = np.hstack([x, -x]) * (2 * y - 1)[:, None]
    cost = np.tile(np.arange(x.shape[1]) >= n_constant, 2)
    found = linprog(cost, -signed, np.zeros(len(y)), signed.mean(axis=0, keepdims=True), [1])
    if found.x is None:
        return support[:0]
    sizes = found.x.reshape(2, -1).sum(axis=0)[n_constant:]
    return support[sizes > 1e-6 * sizes.max(initial=0)]


def _has_maximum(x: Floats, y: Floats) -> bool:
    """Newton's method soon settles if there is one, and is far cheaper than a linear program."""
    eta = np.zeros(len(y))
    for _ in range(15):
        weighted = x.T * (expit(eta) * expit(-eta))
        step = x @ np.linalg.lstsq(weighted @ x, (y - expit(eta)) @ x, rcond=None)[0]
        eta += step
        if np.abs(step).max() < 1e-6:
            return bool(np.abs(eta).max() < 25)
    return False
