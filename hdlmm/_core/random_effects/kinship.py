"""Random intercepts with covariance τ²K. One eigendecomposition serves every τ² and response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices
from .blocks import Basis
from .serial import relative


class KinshipBasis(Basis):
    """The eigenvectors of ZKZᵀ, with Z's rows weighted: group means, and then a rotation."""

    def __init__(self, groups: Indices, weights: Floats, kinship: Floats) -> None:
        sizes = np.sqrt(np.bincount(groups, weights))
        places = groups, np.arange(len(groups))
        super().__init__(sparse.csr_array((np.sqrt(weights) / sizes[groups], places)))
        values, vectors = np.linalg.eigh(kinship * np.outer(sizes, sizes))
        positive = values > 1e-12 * values[-1]
        self.eigenvalues, self._rotation = values[positive], vectors[:, positive]
        self._remembered: list[tuple[Any, Floats]] = []

    def coordinates(self, x: Any) -> Floats:
        """Return Uᵀx. Do not write to it."""
        for seen, coordinates in self._remembered:
            if seen is x:
                return coordinates
        return (super().coordinates(x).T @ self._rotation).T

    def expand(self, coordinates: Floats) -> Floats:
        """Return U · coordinates."""
        return super().expand(self._rotation @ coordinates)

    def of_design(self, x: Any) -> Floats:
        """Return Uᵀx, which costs M²·p the first time that ``x`` is seen."""
        coordinates = self.coordinates(x)
        others = [pair for pair in self._remembered if pair[0] is not x]
        self._remembered = [*others[-11:], (x, coordinates)]
        return coordinates


@dataclass(frozen=True, eq=False)
class Kinship:
    """K, and the rows that it relates."""

    matrix: Floats  # (M, M)
    groups: Indices
    weights: Floats | None

    @cached_property
    def basis(self) -> KinshipBasis:
        """The eigenvectors of ZKZᵀ."""
        return KinshipBasis(self.groups, relative(self.weights, len(self.groups)), self.matrix)

    @cached_property
    def by_row(self) -> Floats:
        """ZKZᵀ itself."""
        return self.matrix[np.ix_(self.groups, self.groups)]
