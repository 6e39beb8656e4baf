"""Random effects that fall into independent blocks of rows: groups, and what is nested in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..linalg import Floats, Indices


class Basis:
    """Orthonormal columns U, stored as the sparse Uᵀ."""

    def __init__(self, ut: sparse.csr_array) -> None:
        self._ut = ut
        self._u = ut.T
        self.rank = ut.shape[0]

    def coordinates(self, x: Any) -> Any:
        """Return Uᵀx."""
        return self._ut @ x

    def expand(self, coordinates: Floats) -> Floats:
        """Return U · coordinates."""
        return self._u @ coordinates

    def leverages(self, weights: Floats) -> Floats:
        """Return the diagonal of U·diag(weights)·Uᵀ."""
        return self._u.power(2) @ weights


class Spectral:
    """Whitens I + U·diag(excess)·Uᵀ by its symmetric root."""

    def __init__(self, basis: Basis, excess: Floats) -> None:
        self.basis = basis
        self.excess = excess
        self.log_determinant = float(np.log1p(excess).sum())
        #: The inverse is I − U·diag(shrinkage)·Uᵀ.
        self.shrinkage = excess / (1 + excess)

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        change = np.expm1((0.5 if inverse else -0.5) * np.log1p(self.excess))
        result = self.basis.expand((self.basis.coordinates(x).T * change).T)
        result += x
        return result


def find_blocks(pattern: sparse.csr_array, levels: Indices) -> tuple[Indices, Indices]:
    """Label the rows and the columns of Z so that whatever shares a level shares a block.

    Blocks are the connected parts of the graph that joins each row to the levels that it has.

    Parameters
    ----------
    pattern : (N, m) sparse matrix
        Has an entry wherever Z does.
    levels : (m,) array
        Each column's level, numbered across the terms.

    Returns
    -------
    of_rows : (N,) array
    of_columns : (m,) array
    """
    n_rows = pattern.shape[0]
    n_nodes = n_rows + levels.max(initial=-1) + 1
    entries = pattern.tocoo()
    edges = entries.row.astype("i"), (n_rows + levels[entries.col]).astype("i")
    graph = sparse.csr_matrix((np.ones(entries.nnz), edges), shape=(n_nodes, n_nodes))
    _, labels = connected_components(graph, directed=False)
    return labels[:n_rows], labels[n_rows + levels]


def block_shapes(of_rows: Indices, of_columns: Indices) -> tuple[Indices, Indices]:
    """Return each block's number of rows and of columns."""
    n_blocks = max(of_rows.max(), of_columns.max(initial=0)) + 1
    return np.bincount(of_rows, minlength=n_blocks), np.bincount(of_columns, minlength=n_blocks)


@dataclass(frozen=True)
class _Stack:
    """Where b blocks of h rows and w columns lie."""

    start: int  # of their entries, among those of all stacks
    rows: Indices  # (b, h)
    levels: Indices  # (b, w) of their columns
    kinds: Indices  # (b, w) likewise


class Blocks:
    """Holds each block of Z densely, at its own size. Blocks of one shape are stacked.

    Parameters
    ----------
    of_rows, of_columns : (N,) and (m,) arrays
        The block of each row and column, from ``find_blocks``.
    levels, kinds : (m,) arrays
        Column k is the effect ``kinds[k]`` of the level ``levels[k]``.
    """

    def __init__(
        self, of_rows: Indices, of_columns: Indices, levels: Indices, kinds: Indices
    ) -> None:
        heights, widths = block_shapes(of_rows, of_columns)
        row_order = np.argsort(of_rows, kind="stable")
        column_order = np.argsort(of_columns, kind="stable")
        row_starts = np.cumsum(heights) - heights
        column_starts = np.cumsum(widths) - widths
        # Z[i, k] lies at row_offsets[i] + column_offsets[k] among the entries of all stacks.
        self._row_offsets = np.zeros(len(of_rows), dtype=np.intp)
        self._column_offsets = np.zeros(len(of_columns), dtype=np.intp)
        self._stacks: list[_Stack] = []
        self._n_entries = 0
        shape_codes = heights * (widths.max() + 1) + widths
        for code in np.unique(shape_codes[(heights > 0) & (widths > 0)]):
            members = np.flatnonzero(shape_codes == code)
            height = heights[members[0]]
            width = widths[members[0]]
            rows = row_order[row_starts[members, None] + np.arange(height)]
            columns = column_order[column_starts[members, None] + np.arange(width)]
            self._row_offsets[rows.ravel()] = self._n_entries + width * np.arange(rows.size)
            self._column_offsets[columns] = np.arange(width)
            self._stacks.append(_Stack(self._n_entries, rows, levels[columns], kinds[columns]))
            self._n_entries += rows.size * width

    def gather(self, z: sparse.csr_array) -> list[Floats]:
        """Return each (b, h, w) stack of blocks of the (N, m) ``z``."""
        row_offsets = np.repeat(self._row_offsets, np.diff(z.indptr))
        entries = np.zeros(self._n_entries)
        entries[row_offsets + self._column_offsets[z.indices]] = z.data
        gathered = []
        for stack in self._stacks:
            stop = stack.start + stack.rows.size * stack.kinds.shape[1]
            gathered.append(entries[stack.start : stop].reshape(*stack.rows.shape, -1))
        return gathered

    def decompose(self, stacks: Sequence[Floats], root: Floats, floor: float) -> Spectral:
        """Return the stage that whitens I + ZΛΛᵀZᵀ, from the SVD of each block of ZΛ.

        Parameters
        ----------
        stacks : list of (b, h, w) arrays
            Z, from ``gather``.
        root : (K, K) array
            What Λ applies to the effects of each level.
        floor : float
            Singular values up to this are dropped.
        """
        is_diagonal = np.count_nonzero(root) == np.count_nonzero(np.diag(root))
        # Each singular vector becomes a row of the sparse Uᵀ.
        data = [np.empty(0)]
        indices = [np.empty(0, dtype=np.intp)]
        lengths = [np.zeros(1, dtype=np.intp)]
        values = [np.empty(0)]
        for z, stack in zip(stacks, self._stacks, strict=True):
            if is_diagonal:
                z = z * np.diag(root)[stack.kinds][:, None, :]
            else:
                same_level = stack.levels[:, :, None] == stack.levels[:, None, :]
                z = z @ (root[stack.kinds[:, :, None], stack.kinds[:, None, :]] * same_level)
            if z.shape[2] == 1:
                singular = np.sqrt(np.sum(z**2, axis=1))
                left = z / np.maximum(singular, floor)[:, None, :]
            else:
                left, singular, _ = np.linalg.svd(z, full_matrices=False)
            block, vector = np.nonzero(singular > floor)
            data.append(left[block, :, vector].ravel())
            indices.append(stack.rows[block].ravel())
            lengths.append(np.full(len(block), stack.rows.shape[1]))
            values.append(singular[block, vector])
        indptr = np.cumsum(np.concatenate(lengths))
        parts = np.concatenate(data), np.concatenate(indices), indptr
        ut = sparse.csr_array(parts, shape=(len(indptr) - 1, len(self._row_offsets)))
        return Spectral(Basis(ut), np.concatenate(values) ** 2)
