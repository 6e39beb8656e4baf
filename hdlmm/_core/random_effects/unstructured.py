"""Errors with any covariance Σ between the T visits of a subject, who may miss some."""

import numpy as np

from ..linalg import Floats, Indices
from .errors import Values
from .packing import Packing
from .triangular import Pattern

# This share of the identity keeps the correlation matrix positive definite despite rounding.
_RIDGE = 1e-9
# A search starts with no eigenvalue of the correlation matrix below this.
_LEAST_START = 0.05


class Unstructured:
    """The ``Correlation`` with Σ = D·L·Lᵀ·D, relative to the variance at the first visit.

    The first T − 1 values are the logarithms of D's other standard deviations. The rest are asinh
    of the entries below a unit diagonal, whose rows are then scaled to length 1 to give L. So every
    tuple is allowed, and a change of one visit's units moves a single value.

    Parameters
    ----------
    series, visits : (N,) arrays
        Each row's subject and visit, numbered from 0. No pair occurs twice.
    n_visits : int
    """

    def __init__(self, series: Indices, visits: Indices, n_visits: int) -> None:
        self.series = series
        self.visits = visits
        self.n_visits = n_visits
        self.typical: Values = (0.0,) * (n_visits * (n_visits + 1) // 2 - 1)
        self._below = np.tril_indices(n_visits, -1)
        rows, mates = Packing(series).pairs
        follows = visits[rows] > visits[mates]
        self.pattern = Pattern(rows[follows], mates[follows], np.argsort(visits, kind="stable"))
        self._attended = self._by_subject(np.ones(len(series))) > 0
        # Subjects who attend the same visits share one Cholesky factor.
        schedules, of_subject = np.unique(self._attended, axis=0, return_inverse=True)
        self._schedules = of_subject.ravel()[series]
        self._together = schedules[:, :, None] & schedules[:, None, :]

    def _by_subject(self, x: Floats) -> Floats:
        """Arrange N rows by subject and visit, with zeros at the missed visits."""
        table = np.zeros((self.series.max() + 1, self.n_visits, *x.shape[1:]))
        table[self.series, self.visits] = x
        return table

    def _parts(self, values: Values) -> tuple[Floats, Floats]:
        """Return D's diagonal, and the correlation matrix."""
        size = self.n_visits
        lower = np.eye(size)
        lower[self._below] = np.sinh(values[size - 1 :])
        lower /= np.sqrt((lower**2).sum(axis=1))[:, None]
        correlation = (1 - _RIDGE) * (lower @ lower.T) + _RIDGE * np.eye(size)
        return np.exp((0.0, *values[: size - 1])), correlation

    def matrix(self, values: Values) -> Floats:
        """Return Σ."""
        deviations, correlation = self._parts(values)
        return correlation * deviations * deviations[:, None]

    def values_of(self, matrix: Floats) -> Values:
        """Return the values at which Σ is a multiple of this matrix."""
        deviations = np.sqrt(np.diag(matrix))
        lower = np.linalg.cholesky(matrix / np.outer(deviations, deviations))
        below = (lower / np.diag(lower)[:, None])[self._below]
        return (*np.log(deviations[1:] / deviations[0]).tolist(), *np.arcsinh(below).tolist())

    def from_theta(self, theta: Floats) -> Values:
        """The values are already unconstrained."""
        return tuple(theta.tolist())

    def to_theta(self, values: Values) -> Floats:
        """Invert ``from_theta``."""
        return np.array(values)

    def starts(self, residual: Floats) -> list[Values]:
        """Start from the residuals' covariances, each from the subjects who have both visits."""
        table = self._by_subject(residual)
        moments = table.T @ table / (self._attended.T @ self._attended.astype(float)).clip(min=1)
        deviations = np.sqrt(np.diag(moments).clip(min=1e-20 * moments.max() + 1e-300))
        scaling = np.outer(deviations, deviations)
        values, vectors = np.linalg.eigh(moments / scaling)
        return [self.values_of(vectors * values.clip(min=_LEAST_START) @ vectors.T * scaling)]

    def whitener(self, values: Values) -> tuple[Floats, Floats]:
        """Invert the Cholesky factor of Σ on the visits of each subject."""
        deviations, correlation = self._parts(values)
        padded = np.where(self._together, correlation, np.eye(self.n_visits))
        inverses = np.linalg.inv(np.linalg.cholesky(padded)) / deviations
        schedules, visits = self._schedules, self.visits
        later, earlier = self.pattern.later, self.pattern.earlier
        below = inverses[schedules[later], visits[later], visits[earlier]]
        return inverses[schedules, visits, visits], below

    def multiply(self, values: Values, x: Floats) -> Floats:
        """Return C·x."""
        table = self._by_subject(x.reshape(len(x), x.size // len(x)))
        return (self.matrix(values) @ table)[self.series, self.visits].reshape(x.shape)

    def diagonal(self, values: Values) -> Floats:
        """Return the variance at each row's visit."""
        return np.diag(self.matrix(values))[self.visits]
