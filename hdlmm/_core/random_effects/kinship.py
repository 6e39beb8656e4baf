"""Random intercepts with covariance τ²K. One eigendecomposition serves every τ² and response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..columns import Columns
from ..columns.arrays import digest
from ..linalg import Floats, Indices, column_blocks
from .blocks import Basis, Spectral
from .errors import relative

# ``KinshipNorms`` is built for these values of τ²/σ² times K's mean eigenvalue.
_RATIOS = np.append(0, np.geomspace(1e-4, 1e5, 200))
# Its table is worth holding if it has at most one row for so many subjects.
_SUBJECTS_PER_ROW = 8


class KinshipBasis(Basis):
    """The eigenvectors U of ZKZᵀ, with Z's rows weighted.

    Z's columns are orthogonal, so U is those columns, normalised, times the eigenvectors of an
    (M, M) matrix.

    Parameters
    ----------
    groups : (N,) array
        Each row's position in ``kinship``.
    weights : (N,) array
    kinship : (M, M) array
    """

    def __init__(self, groups: Indices, weights: Floats, kinship: Floats) -> None:
        norms = np.sqrt(np.bincount(groups, weights))
        places = groups, np.arange(len(groups))
        super().__init__(sparse.csr_array((np.sqrt(weights) / norms[groups], places)))
        values, vectors = np.linalg.eigh(kinship * np.outer(norms, norms))
        #: Whether each group has one row, so that U is square.
        self.is_square = len(values) == len(groups)
        used = slice(None) if self.is_square else values > 1e-12 * values[-1]
        self.eigenvalues = values[used].clip(min=0)
        self._rotation = vectors[:, used]

    @cached_property
    def key(self) -> bytes:
        """Equal for equal bases, such as those of a scan and of a fit."""
        return digest(self._ut.indices, self._ut.data, self.eigenvalues, self._rotation)

    def coordinates(self, x: Any) -> Floats:
        """Return Uᵀx, which costs M² for each column."""
        if sparse.issparse(x):
            return (super().coordinates(x).T @ self._rotation).T
        rotated = np.empty((len(self.eigenvalues), *x.shape[1:]))
        for block in column_blocks(x) if x.ndim == 2 else [slice(None)]:
            rotated[..., block] = self._rotation.T @ super().coordinates(x[..., block])
        return rotated

    def expand(self, coordinates: Floats) -> Floats:
        """Return U · coordinates."""
        return super().expand(self._rotation @ coordinates)


class Rotated(Spectral):
    """Whitens by a square basis without rotating back, which halves the work."""

    basis: KinshipBasis

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        scaling = (1 + self.excess) ** (0.5 if inverse else -0.5)
        if transpose == inverse:
            return (self.basis.coordinates(x).T * scaling).T
        return self.basis.expand((x.T * scaling).T)


@dataclass(frozen=True, eq=False)
class KinshipNorms:
    """The whitened norms of many columns under V = σ²(I + ratio·K), for any ratio, from one pass.

    With K = U·diag(λ)·Uᵀ, ‖W·x‖² = Σ_i (u_iᵀx)² / (1 + ratio·λ_i). The weights 1 / (1 + ratio·λ)
    vary so smoothly that, to rounding error, all of them are combinations of a few dozen vectors.
    So it is enough to keep each column's sum of squares under each of those vectors.
    """

    eigenvalues: Floats  # (N,) λ
    span: Floats  # (N, r) those vectors, orthonormal
    sums: Floats  # (r, p)
    tolerance: float  # the relative error that a weight may have

    @classmethod
    def of(cls, x: Columns, basis: KinshipBasis) -> "KinshipNorms | None":
        """Make the pass, for a square basis. Return None if the sums would take too much room."""
        tolerance = 1e-7 if x.precision == np.float32 else 1e-10
        eigenvalues = basis.eigenvalues
        weights = 1 / (1 + np.outer(eigenvalues / (eigenvalues.mean() or 1), _RATIOS))
        left, values, _ = np.linalg.svd(weights / weights.mean(axis=0), full_matrices=False)
        span = left[:, values > tolerance / 10]
        if _SUBJECTS_PER_ROW * span.shape[1] > len(x):
            return None
        rotation: np.ndarray = basis.expand(np.eye(len(x))).T.astype(x.precision)

        def of_block(block: Any, _: Indices) -> Floats:
            return span.T @ np.square(rotation @ block, dtype=np.float64)

        sums = np.hstack(x.map(of_block, "Whitening", dtype=x.precision))
        return cls(eigenvalues, span, sums, tolerance)

    def at(self, ratio: float) -> Floats | None:
        """Return ‖W·x_j‖² for each column, or None if the span misses this ratio's weights."""
        weights = 1 / (1 + ratio * self.eigenvalues)
        coef = weights @ self.span
        is_close = np.allclose(self.span @ coef, weights, rtol=self.tolerance, atol=0)
        return coef @ self.sums if is_close else None


@dataclass(frozen=True, eq=False)
class Kinship:
    """K, and the rows that it relates."""

    matrix: Floats  # (M, M)
    groups: Indices
    weights: Floats | None
    relatives: Floats | None = None  # (O, M) the rows of K for subjects without a response

    @cached_property
    def basis(self) -> KinshipBasis:
        """The eigenvectors of ZKZᵀ."""
        return KinshipBasis(self.groups, relative(self.weights, len(self.groups)), self.matrix)

    @cached_property
    def eigen(self) -> tuple[Floats, Floats]:
        """The eigenvalues and the eigenvectors of K itself."""
        values, vectors = np.linalg.eigh(self.matrix)
        return values.clip(min=0), vectors

    def times(self, effects: Floats) -> Floats:
        """Return (K ⊗ I)·``effects``, whose rows go level by level."""
        return (self.matrix @ effects.reshape(len(self.matrix), -1)).reshape(effects.shape)

    @cached_property
    def by_row(self) -> Floats:
        """ZKZᵀ itself. Do not write to it."""
        if np.array_equal(self.groups, np.arange(len(self.matrix))):
            return self.matrix
        return self.matrix[np.ix_(self.groups, self.groups)]
