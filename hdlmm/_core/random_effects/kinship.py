"""Random intercepts with covariance τ²K. One eigendecomposition serves every τ² and response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices, column_blocks
from .blocks import Basis, Spectral
from .serial import relative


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
    def by_row(self) -> Floats:
        """ZKZᵀ itself. Do not write to it."""
        if np.array_equal(self.groups, np.arange(len(self.matrix))):
            return self.matrix
        return self.matrix[np.ix_(self.groups, self.groups)]
