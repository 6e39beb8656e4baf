"""Weights and AR(1) errors: Cov(ε_s, ε_t) ∝ φ^|s − t| / √(w_s·w_t) within a group."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..linalg import Floats, Indices


def predecessors(groups: Indices, times: Floats) -> tuple[Indices, Indices, Floats]:
    """Return the rows that follow another in their group, those others, and the lags."""
    order = np.lexsort((times, groups))
    follows = np.flatnonzero(np.diff(groups[order]) == 0)
    later, earlier = order[follows + 1], order[follows]
    return later, earlier, times[later] - times[earlier]


class Serial:
    """Whitens by taking from each row what the one before it predicts."""

    def __init__(self, weights: Floats, links: tuple[Indices, Indices, Floats], phi: float) -> None:
        later, earlier, lags = links
        rows, rho = np.arange(len(weights)), phi**lags
        diagonal = np.sqrt(weights)
        below = -rho * diagonal[earlier] / np.sqrt(1 - rho**2)
        diagonal[later] /= np.sqrt(1 - rho**2)
        places = np.concatenate([rows, later]), np.concatenate([rows, earlier])
        self.matrix = sparse.csr_array((np.concatenate([diagonal, below]), places))
        self.log_determinant = -2 * float(np.log(diagonal).sum())

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        if inverse:
            return self._factors.solve(x, "T" if transpose else "N") if x.size else x.copy()
        return (self.matrix.T if transpose else self.matrix) @ x

    @cached_property
    def _factors(self) -> Any:
        matrix = sparse.csc_matrix(self.matrix)
        matrix.indices, matrix.indptr = matrix.indices.astype("i"), matrix.indptr.astype("i")
        return splu(matrix)
