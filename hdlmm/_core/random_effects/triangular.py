"""The stage of whitening that takes from each row's error what earlier rows predict."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices
from .crossed import Solver, sparse_solver


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where a sparse triangular matrix has its entries off the diagonal."""

    later: Indices  # their rows
    earlier: Indices  # their columns
    order: Indices  # (N,) the order of the rows that makes it lower triangular

    @classmethod
    def diagonal(cls, n_rows: int) -> "Pattern":
        """Return the pattern of independent errors."""
        rows = np.arange(n_rows)
        return cls(rows[:0], rows[:0], rows)

    @cached_property
    def _positions(self) -> sparse.csr_array:
        """Each entry holds its position in the list of the diagonal and the rest, from 1."""
        rows = np.arange(len(self.order))
        places = np.concatenate([rows, self.later]), np.concatenate([rows, self.earlier])
        return sparse.csr_array((np.arange(1, len(places[0]) + 1), places))

    def filled(self, diagonal: Floats, below: Floats) -> sparse.csr_array:
        """Return the matrix with these entries."""
        at = self._positions
        entries = np.concatenate([diagonal, below])[at.data - 1]
        return sparse.csr_array((entries, at.indices, at.indptr), at.shape)


class Triangular:
    """A sparse triangular matrix that whitens the errors."""

    def __init__(self, pattern: Pattern, diagonal: Floats, below: Floats) -> None:
        self._pattern = pattern
        self._diagonal = diagonal
        self._below = below
        self.log_determinant = -2 * float(np.log(diagonal).sum())

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The stage's matrix."""
        return self._pattern.filled(self._diagonal, self._below)

    def of_effects(self, z: sparse.csr_array) -> sparse.csr_array:
        """Multiply columns of Z by the stage's matrix."""
        if len(self._below) and z.nnz:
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

    @property
    def conditional_variances(self) -> Floats:
        """The variance of each row's error, given the errors of the rows before it."""
        return self._diagonal**-2

    @cached_property
    def _solve(self) -> Solver:
        order = self._pattern.order
        return sparse_solver(self.matrix[order][:, order], order)
