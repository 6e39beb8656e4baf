"""Matrices of the form A·X·S, such as whitened columns and the covariance factor F.

For a held X such a matrix is an array. For a streamed one it is a ``Mapped``, which keeps the small
map A and yields the columns that are asked for. The functions here take either.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices, column_blocks, squared_norms
from .arrays import as_slice
from .columns import Columns, Held

# Up to so many columns of a ``Mapped`` are worth computing at once.
_FEW = 1024


@dataclass(frozen=True, eq=False)
class Mapped:
    """The (r, t) matrix A·X·S + E·T. ``f[:, index]`` and ``weights @ f`` give arrays."""

    __array_ufunc__ = None

    map: Floats | None  # (r, N) A, or None for the identity
    x: Columns  # (N, p)
    weights: sparse.csc_array  # (p, t) S
    extra: Floats  # (r, m) E, a few columns that are held
    extra_weights: sparse.csc_array  # (m, t) T
    norms: Floats | None = None  # (p,) ‖A·x_j‖², if they are known for the columns that S uses

    @property
    def shape(self) -> tuple[int, int]:
        """r and t."""
        return len(self.extra), int(self.weights.shape[1])

    def __len__(self) -> int:
        return len(self.extra)

    @cached_property
    def _only_picks(self) -> bool:
        """Whether S has one entry in each column, so that it picks columns and rescales them."""
        return bool(np.all(np.diff(self.weights.indptr) == 1))

    def __getitem__(self, key: tuple[slice, Any]) -> Floats:
        index = key[1]
        if not isinstance(index, slice) and np.ndim(index) == 0:
            return self[:, np.array([index])][:, 0]
        if self._only_picks:
            found = self.x[:, self.weights.indices[index]] * self.weights.data[index]
        else:
            weights = self.weights[:, index]
            used = np.unique(weights.indices)
            found = _dense_times(self.x[:, used], sparse.csc_array(weights[used]))
        if self.map is not None:
            found = self.map @ found
        if self.extra_weights.nnz == 0:
            return found
        return plus(found, self.extra, self.extra_weights[:, index])

    def __rmatmul__(self, left: Floats) -> Floats:
        on_x = (left if self.map is None else left @ self.map) @ self.x
        if self._only_picks:
            run = as_slice(self.weights.indices)
            found = on_x[..., run] if isinstance(run, slice) else on_x.take(run, axis=-1)
            found *= self.weights.data
        else:
            found = (self.weights.T @ on_x.T).T
        if self.extra_weights.nnz:
            found += (self.extra_weights.T @ (left @ self.extra).T).T
        return found


Factor = Floats | Mapped


def chosen(index: Indices, size: int, scales: Floats | float = 1.0) -> sparse.csc_array:
    """Return the (size, k) matrix that picks these columns, and multiplies them by ``scales``."""
    parts = scales * np.ones(len(index)), index, np.arange(len(index) + 1)
    return sparse.csc_array(parts, shape=(size, len(index)))


def mapped(map: Floats | None, x: Columns, scales: Floats | float = 1.0) -> Factor:
    """Return A·X, with its columns multiplied by ``scales``."""
    n_columns = x.shape[1]
    if isinstance(x, Held):
        values = x.dense() if map is None else map @ x
        return values if np.ndim(scales) == 0 and scales == 1 else values * scales
    extra = np.empty((len(x if map is None else map), 0))
    weights = chosen(np.arange(n_columns), n_columns, scales)
    return Mapped(map, x, weights, extra, sparse.csc_array((0, n_columns)))


def transformed(factor: Factor, function: Callable[[Floats], Floats]) -> Factor:
    """Apply a linear function to every column."""
    if not isinstance(factor, Mapped):
        return function(factor)
    map = np.eye(len(factor)) if factor.map is None else factor.map
    both = function(np.hstack([map, factor.extra]))
    map, extra = np.hsplit(both, [len(factor.x)])
    return replace(factor, map=np.ascontiguousarray(map), extra=extra.copy(), norms=None)


def times(factor: Factor, weights: Any) -> Factor:
    """Multiply by a sparse (t, t′) matrix from the right."""
    weights = sparse.csc_array(weights)
    if not isinstance(factor, Mapped):
        return _dense_times(factor, weights)
    if np.all(np.diff(weights.indptr) == 1):  # A choice of columns keeps one entry in each.
        parts = (part[:, weights.indices] for part in (factor.weights, factor.extra_weights))
        own, extra = (_scaled(part, weights.data) for part in parts)
        return replace(factor, weights=own, extra_weights=extra)
    return replace(
        factor,
        weights=sparse.csc_array(factor.weights @ weights),
        extra_weights=sparse.csc_array(factor.extra_weights @ weights),
    )


def summed(factor: Factor, weights: Any) -> Floats:
    """Return the product with a sparse (t, k) matrix that uses most columns, as an array."""
    if not isinstance(factor, Mapped):
        return (weights.T @ factor.T).T
    on_x = sparse.csr_array(factor.weights @ weights)
    found = factor.x.sum(lambda block, index: (on_x[index].T @ block.T).T, "Draws")
    found = found if factor.map is None else factor.map @ found
    return plus(found, factor.extra, factor.extra_weights @ weights)


def rescaled(factor: Factor, scales: Floats) -> Factor:
    """Multiply each column by its scale. An array is overwritten."""
    if isinstance(factor, Mapped):
        return times(factor, chosen(np.arange(len(scales)), len(scales), scales))
    factor *= scales
    return factor


def plus(factor: Any, extra: Floats, weights: Any) -> Any:
    """Add (r, m) columns, spread by sparse (m, t) weights. An array is overwritten."""
    weights = sparse.csc_array(weights)
    if isinstance(factor, Mapped):
        joined = sparse.csc_array(sparse.vstack([factor.extra_weights, weights]))
        return replace(factor, extra=np.hstack([factor.extra, extra]), extra_weights=joined)
    touched = np.flatnonzero(np.diff(weights.indptr))
    for block in column_blocks(factor, len(touched)):
        factor[:, touched[block]] += extra @ weights[:, touched[block]].toarray()
    return factor


def with_columns(factor: Factor, index: Indices, columns: Floats) -> Factor:
    """Put ``columns`` at these positions. An array is overwritten."""
    if not isinstance(factor, Mapped):
        factor[:, index] = columns
        return factor
    size = factor.shape[1]
    return plus(
        rescaled(factor, np.where(np.isin(np.arange(size), index), 0.0, 1.0)),
        columns,
        chosen(index, size).T,
    )


def take(factor: Factor, index: Indices) -> Factor:
    """Return some columns: as an array if they are few, or if the factor is one."""
    if isinstance(factor, Mapped) and len(index) > _FEW:
        return times(factor, chosen(index, factor.shape[1]))
    return factor[:, index]


def measured(factor: Factor) -> Factor:
    """Return the factor with its ``norms``, which take a pass and then serve what is made of it."""
    if not isinstance(factor, Mapped) or factor.norms is not None:
        return factor
    map = np.eye(len(factor)) if factor.map is None else factor.map
    used = np.flatnonzero(np.bincount(factor.weights.indices))
    norms = np.zeros(factor.x.shape[1])
    parts = factor.x.map(lambda x, _: squared_norms(map @ x), "Standard errors", used)
    norms[used] = np.concatenate([np.empty(0), *parts])
    return replace(factor, norms=norms)


def sizes(factor: Factor) -> Floats:
    """Return ‖f_j‖² for each column."""
    factor = measured(factor)
    if not isinstance(factor, Mapped):
        return squared_norms(factor)
    assert factor.norms is not None
    weights = factor.weights
    found = np.empty(factor.shape[1])
    is_plain = (np.diff(weights.indptr) == 1) & (np.diff(factor.extra_weights.indptr) == 0)
    first = weights.indptr[:-1][is_plain]
    found[is_plain] = factor.norms[weights.indices[first]] * weights.data[first] ** 2
    others = np.flatnonzero(~is_plain)
    for block in column_blocks(factor, len(others)):
        found[others[block]] = squared_norms(factor[:, others[block]])
    return found


def _scaled(weights: sparse.csc_array, scales: Floats) -> sparse.csc_array:
    data = weights.data * np.repeat(scales, np.diff(weights.indptr))
    return sparse.csc_array((data, weights.indices, weights.indptr), weights.shape)


def _dense_times(factor: Floats, weights: sparse.csc_array) -> Floats:
    """Most columns have one weight, and copying those is far cheaper than a sparse product."""
    counts = np.diff(weights.indptr)
    if weights.nnz == 0:
        return np.zeros((len(factor), weights.shape[1]))
    first = weights.indptr[:-1].clip(max=weights.nnz - 1)
    sources = weights.indices[first]
    found = factor[:, sources] if factor.flags.f_contiguous else factor.take(sources, axis=1)
    found *= weights.data[first] * (counts > 0)
    if len(mixed := np.flatnonzero(counts > 1)):
        used = np.unique(weights[:, mixed].indices)
        found[:, mixed] = (weights[:, mixed][used].T @ factor[:, used].T).T
    return found
