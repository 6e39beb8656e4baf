"""Weights and AR(1) errors: Cov(ε_s, ε_t) ∝ φ^|s − t| / √(w_s·w_t) within a series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices
from .crossed import Solver, sparse_solver

# Times lie on a grid if the median lag is at most this many steps. On a finer one, a negative φ
# would make the sign of a correlation hang on the last digit of a time.
_FINEST_GRID = 4


@dataclass(frozen=True)
class Links:
    """The rows whose error follows another's. Nothing but ``step`` has the unit of the times."""

    later: Indices
    earlier: Indices
    lags: Floats  # in steps
    step: float  # the grid's, or else the median lag
    on_grid: bool  # whether the lags are whole, so that φ has a sign


def predecessors(series: Indices, times: Floats) -> tuple[Indices, Indices, Floats]:
    """Return the rows that follow another in their series, those others, and the lags."""
    order = np.lexsort((times, series))
    follows = np.flatnonzero(np.diff(series[order]) == 0)
    later = order[follows + 1]
    earlier = order[follows]
    return later, earlier, times[later] - times[earlier]


def link_rows(series: Indices, times: Floats) -> Links:
    """Measure the lags in the longest step that makes them whole, or else in the median lag.

    ``series`` and ``times`` are (N,), and the times within a series are distinct.
    """
    later, earlier, lags = predecessors(series, times)
    if len(lags) == 0:
        return Links(later, earlier, lags, 1.0, True)
    for step in lags.min() / np.arange(1, _FINEST_GRID + 1):
        whole = np.round(lags / step)
        if np.median(whole) <= _FINEST_GRID and np.allclose(lags / step, whole, 1e-6, 0):
            return Links(later, earlier, whole, float(step), True)
    return Links(later, earlier, lags / np.median(lags), float(np.median(lags)), False)


def correlation_after(phi: float, steps: float) -> float:
    """Return |φ|^steps with the sign of φ. That is φ^steps if ``steps`` or 1/steps is odd."""
    return float(np.sign(phi) * abs(phi) ** steps)


class Serial:
    """Whitens by taking from each row what the one before it predicts.

    With u = √w·ε and ρ = φ^lag, a row becomes (u − ρ·u_before) / √(1 − ρ²). The (N,) ``weights``
    are the w.
    """

    def __init__(self, weights: Floats, links: Links, phi: float) -> None:
        self._links = links
        rho = phi**links.lags
        self._diagonal = np.sqrt(weights)
        self._below = -rho * self._diagonal[links.earlier] / np.sqrt(1 - rho**2)
        self._diagonal[links.later] /= np.sqrt(1 - rho**2)
        self.log_determinant = -2 * float(np.log(self._diagonal).sum())

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The stage's matrix."""
        rows = np.arange(len(self._diagonal))
        links = self._links
        places = np.concatenate([rows, links.later]), np.concatenate([rows, links.earlier])
        return sparse.csr_array((np.concatenate([self._diagonal, self._below]), places))

    def of_effects(self, z: sparse.csr_array) -> sparse.csr_array:
        """Multiply columns of Z by the stage's matrix."""
        if len(self._below):
            return self.matrix @ z
        data = z.data * np.repeat(self._diagonal, np.diff(z.indptr))
        return sparse.csr_array((data, z.indices, z.indptr), z.shape)

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        if x.size == 0 or len(self._below) == 0:
            return (x.T * self._diagonal ** (-1 if inverse else 1)).T
        if not inverse:
            return (self.matrix.T if transpose else self.matrix) @ x
        return self._solve(x, transpose)

    def multiply(self, x: Floats) -> Floats:
        """Multiply by the covariance that the stage whitens."""
        half = self.apply(x, transpose=True, inverse=True)
        return self.apply(half, transpose=False, inverse=True)

    @cached_property
    def _solve(self) -> Solver:
        # The matrix is triangular with the first row of each series first, and the rest by time.
        later = self._links.later
        order = np.concatenate([np.setdiff1d(np.arange(self.matrix.shape[0]), later), later])
        return sparse_solver(self.matrix[order][:, order], order)


def relative(weights: Floats | None, n_rows: int) -> Floats:
    """Return the weights with a mean of 1."""
    return np.ones(n_rows) if weights is None else weights / weights.mean()
