"""One term of random effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._utils.memory import require_memory
from ..linalg import Floats, Indices, Mask, find_intercept
from ..settings import Structure

FEWER_EFFECTS = (
    "Give each level fewer effects. For a factor with many levels, write (1 | g:f) in the place of "
    "(f | g), which gives them all one variance."
)


def rows_by_group(groups: Indices) -> list[Indices]:
    """List the rows of each group, in their own order."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


@dataclass(frozen=True)
class Effects:
    """q effects for each of L levels, with covariance I ⊗ Ψ. A variance component has q = 1."""

    z: sparse.csr_array  # (N, L·q), level by level
    q: int
    structure: Structure | None = None  # of Ψ, if it has been decided
    change: Floats | None = None  # T, if z holds the user's columns times T

    @classmethod
    def by_level(
        cls, levels: Indices, values: Floats, n_levels: int, structure: Structure | None = None
    ) -> "Effects":
        """Give each row's (N, q) ``values`` to its level. A level of −1 gets nothing."""
        n_rows, q = values.shape
        require_memory(
            40.0 * q * (n_rows + n_levels * q),
            f"A random term of {q:,} effects for each of {n_levels:,} levels",
            FEWER_EFFECTS,
        )
        rows = np.flatnonzero(levels >= 0)
        places = np.repeat(rows, q), (levels[rows, None] * q + np.arange(q)).ravel()
        z = sparse.csr_array((values[rows].ravel(), places), shape=(n_rows, n_levels * q))
        return cls(z, q, structure)

    @classmethod
    def by_group(
        cls, matrices: Sequence[Floats], rows: Sequence[Indices], n_rows: int
    ) -> "Effects":
        """Put each group's matrix on its rows, with an independent effect for each column.

        ``matrices[m]`` has a row for each of ``rows[m]``, and any number of columns.
        """
        starts = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)])
        found = [np.nonzero(matrix) for matrix in matrices]
        values = np.concatenate([m[at] for m, at in zip(matrices, found, strict=True)])
        row = np.concatenate([r[i] for r, (i, _) in zip(rows, found, strict=True)])
        column = np.concatenate([start + j for start, (_, j) in zip(starts, found, strict=False)])
        return cls(sparse.csr_array((values, (row, column)), shape=(n_rows, starts[-1])), 1)

    @property
    def n_levels(self) -> int:
        """L."""
        return self.z.shape[1] // max(self.q, 1)

    @cached_property
    def values(self) -> Floats:
        """(N, q) each row's own columns, whatever its level."""
        return self.z @ np.tile(np.eye(self.q), (self.n_levels, 1))

    @property
    def intercept(self) -> int | None:
        """The position of the intercept among the q effects, if there is one."""
        return find_intercept(self.values) if self.q else None

    @property
    def basis(self) -> Floats:
        """T, which turns this term's effects into those of the user's columns."""
        return np.eye(self.q) if self.change is None else self.change

    def in_basis(self, basis: Floats) -> "Effects":
        """Return the term whose columns are ``values @ basis``."""
        if np.array_equal(basis, np.eye(self.q)):
            return self
        z = sparse.csr_array(self.z @ repeated(basis, self.n_levels))
        return replace(self, z=z, change=self.basis @ basis)

    def take(self, rows: Mask | Indices) -> "Effects":
        """Keep some rows, and every level."""
        return replace(self, z=self.z[np.arange(self.z.shape[0])[rows]])


def repeated(matrix: Floats, n_levels: int) -> sparse.csr_array:
    """Return I ⊗ ``matrix``: a copy of the (q, q) matrix for each level."""
    q = len(matrix)
    size = n_levels * q
    columns = np.repeat(np.arange(n_levels), q * q) * q + np.tile(np.arange(q), size)
    parts = np.tile(matrix.ravel(), n_levels), columns, np.arange(size + 1) * q
    return sparse.csr_array(parts, shape=(size, size))
