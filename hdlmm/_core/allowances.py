"""Bias allowances that are computed when they are read.

All of them together cost p², and nothing else does. But an allowance can only make a column less
significant, so a lower bound on it rules most columns out.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .linalg import Floats, Indices
from .maxima import Maxima


@dataclass(frozen=True, eq=False)
class Deferred:
    """Non-negative combinations of maxima. Indexing, and ``np.asarray``, give exact values."""

    weights: sparse.csr_array
    maxima: Maxima

    def __getitem__(self, index: Indices) -> Floats:
        weights = self.weights[index]
        with self.maxima.lock:
            self.maxima.finish(np.unique(weights.indices))
            return weights @ self.maxima.least

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        with self.maxima.lock:
            self.maxima.finish(np.unique(self.weights.indices))
            self.maxima.record(np.flatnonzero(self.maxima.stages_left), 0.0)  # They have no weight.
            return self.weights @ self.maxima.least


Allowances = Floats | Deferred


def scaled(maxima: Maxima, factors: Floats | float) -> Allowances:
    """Return ``factors`` times the maxima."""
    if not maxima.stages_left.any():
        return factors * maxima.least
    return Deferred(diagonal(factors * np.ones(len(maxima.least))), maxima)


def combined(weights: sparse.csr_array, allowances: Allowances) -> Allowances:
    """Return ``weights @ allowances``, for weights that are not negative."""
    if isinstance(allowances, Deferred):
        return Deferred(weights @ allowances.weights, allowances.maxima)
    return weights @ allowances


def locked(allowances: Allowances) -> AbstractContextManager[Any]:
    """Keep other threads out while bounds are read and tightened in turn."""
    return allowances.maxima.lock if isinstance(allowances, Deferred) else nullcontext()


def least(allowances: Allowances) -> Floats:
    """Return lower bounds, without computing anything."""
    if isinstance(allowances, Deferred):
        return allowances.weights @ allowances.maxima.least
    return allowances


def tighten(allowances: Allowances, index: Indices) -> bool:
    """Raise these lower bounds towards their values. Return False if they had reached them."""
    return isinstance(allowances, Deferred) and allowances.maxima.advance(
        np.unique(allowances.weights[index].indices)
    )


def diagonal(values: Floats, extra_rows: int = 0) -> sparse.csr_array:
    """Return a diagonal matrix, with rows of zeros below it."""
    places = np.flatnonzero(values)
    shape = len(values) + extra_rows, len(values)
    return sparse.csr_array((values[places], (places, places)), shape=shape)
