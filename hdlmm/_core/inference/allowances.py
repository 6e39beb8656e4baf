"""Bias allowances that are computed when they are read.

All of them together cost p², and nothing else does. But an allowance can only make a column less
significant, so a lower bound on it rules most columns out.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices
from .maxima import Maxima


@dataclass(frozen=True, eq=False)
class Deferred:
    """Non-negative combinations of maxima. Indexing, and ``np.asarray``, give exact values."""

    weights: sparse.csr_array
    maxima: Maxima

    def __getitem__(self, index: Indices) -> Floats:
        weights = self.weights[index]
        self.maxima.finish(np.unique(weights.indices))
        return weights @ self.maxima.least

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        self.maxima.finish(np.unique(self.weights.indices))
        self.maxima.record(np.flatnonzero(self.maxima.stages_left), 0.0)  # They have no weight.
        return self.weights @ self.maxima.least


Allowances = Floats | Deferred


def scaled(maxima: Maxima, factors: Floats | float) -> Allowances:
    """Return ``factors`` times the maxima."""
    if not maxima.stages_left.any():
        return factors * maxima.least
    return Deferred(diagonal(factors * np.ones(len(maxima.least))), maxima)


def diagonal(values: Floats) -> sparse.csr_array:
    """Return the weights that multiply each allowance by its value."""
    return sparse.csr_array(sparse.diags(values))


def combined(weights: sparse.csr_array, allowances: Allowances) -> Allowances:
    """Return ``weights @ allowances``, for weights that are not negative."""
    if isinstance(allowances, Deferred):
        return Deferred(weights @ allowances.weights, allowances.maxima)
    return weights @ allowances


def least(allowances: Allowances) -> Floats:
    """Return lower bounds, without computing anything."""
    if isinstance(allowances, Deferred):
        return allowances.weights @ allowances.maxima.least
    return allowances


def tighten(allowances: Allowances, index: Indices, known: Floats) -> bool:
    """Raise these lower bounds. Return False if the ``known`` ones were their values already.

    Another thread may have raised them since they were read.
    """
    if not isinstance(allowances, Deferred):
        return False
    moved = allowances.maxima.advance(np.unique(allowances.weights[index].indices))
    return moved or bool(np.any(least(allowances)[index] > known[index]))


def release(allowances: Allowances) -> None:
    """Compute those that hold a copy of the columns, which frees it. Streamed ones hold none."""
    if isinstance(allowances, Deferred) and allowances.maxima.pending is None:
        np.asarray(allowances)
