"""Random effects that fall into independent blocks of rows: groups, and what is nested in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..linalg import Floats, Indices


class Basis:
    """Orthonormal columns U, stored as the sparse Uᵀ."""

    def __init__(self, ut: sparse.csr_array) -> None:
        self._ut, self._u = ut, ut.T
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

    def of_design(self, x: Any) -> Any:
        """Return Uᵀx for a matrix that is asked about again and again. Do not write to either."""
        return self.coordinates(x)


class Spectral:
    """Whitens I + U·diag(excess)·Uᵀ by its symmetric root."""

    def __init__(self, basis: Basis, excess: Floats) -> None:
        self.basis, self.excess = basis, excess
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
    """Label the rows and the columns of Z so that whatever shares a level shares a block."""
    n_rows, entries = pattern.shape[0], pattern.tocoo()
    size = n_rows + levels.max(initial=-1) + 1
    edges = entries.row.astype("i"), (n_rows + levels[entries.col]).astype("i")
    graph = sparse.csr_matrix((np.ones(entries.nnz), edges), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:n_rows], labels[n_rows + levels]


def block_shapes(of_rows: Indices, of_columns: Indices) -> tuple[Indices, Indices]:
    """Return each block's number of rows and of columns."""
    n_blocks = max(of_rows.max(), of_columns.max(initial=0)) + 1
    return np.bincount(of_rows, minlength=n_blocks), np.bincount(of_columns, minlength=n_blocks)


class Blocks:
    """Holds each block of Z densely, at its own size. Blocks of one shape are stacked.

    Column k is the effect ``kinds[k]`` of the level ``levels[k]``.
    """

    def __init__(
        self, of_rows: Indices, of_columns: Indices, levels: Indices, kinds: Indices
    ) -> None:
        heights, widths = block_shapes(of_rows, of_columns)
        row_order, column_order = (np.argsort(b, kind="stable") for b in (of_rows, of_columns))
        row_starts, column_starts = np.cumsum(heights) - heights, np.cumsum(widths) - widths
        self._row_offsets = np.zeros(len(of_rows), dtype=np.intp)
        self._column_offsets = np.zeros(len(of_columns), dtype=np.intp)
        self._batches, self._size = [], 0
        shapes = (heights * (widths.max() + 1) + widths) * (heights * widths > 0)
        for shape in np.unique(shapes[shapes > 0]):
            members = np.flatnonzero(shapes == shape)
            height, width = heights[members[0]], widths[members[0]]
            rows = row_order[row_starts[members, None] + np.arange(height)]
            columns = column_order[column_starts[members, None] + np.arange(width)]
            self._row_offsets[rows.ravel()] = self._size + width * np.arange(rows.size)
            self._column_offsets[columns] = np.arange(width)
            self._batches.append((self._size, rows, levels[columns], kinds[columns]))
            self._size += rows.size * width

    def gather(self, z: sparse.csr_array) -> list[Floats]:
        """Return each stack of blocks of ``z``."""
        starts, flat = np.repeat(self._row_offsets, np.diff(z.indptr)), np.zeros(self._size)
        flat[starts + self._column_offsets[z.indices]] = z.data
        return [
            flat[start : start + rows.size * kinds.shape[1]].reshape(*rows.shape, -1)
            for start, rows, _, kinds in self._batches
        ]

    def decompose(self, stacks: Sequence[Floats], root: Floats, floor: float) -> Spectral:
        """Decompose each block of Z·Λ, where Λ applies ``root`` to the effects of each level.

        Singular values up to ``floor`` are dropped.
        """
        is_diagonal = np.count_nonzero(root) == np.count_nonzero(np.diag(root))
        data, indices = [np.empty(0)], [np.empty(0, dtype=np.intp)]
        lengths, values = [np.zeros(1, dtype=np.intp)], [np.empty(0)]
        for z, (_, rows, levels, kinds) in zip(stacks, self._batches, strict=True):
            if is_diagonal:
                z = z * np.diag(root)[kinds][:, None, :]
            else:
                same_level = levels[:, :, None] == levels[:, None, :]
                z = z @ (root[kinds[:, :, None], kinds[:, None, :]] * same_level)
            if z.shape[2] == 1:
                singular = np.sqrt(np.sum(z**2, axis=1))
                left = z / np.maximum(singular, floor)[:, None, :]
            else:
                left, singular, _ = np.linalg.svd(z, full_matrices=False)
            block, vector = np.nonzero(singular > floor)
            data.append(left[block, :, vector].ravel())
            indices.append(rows[block].ravel())
            lengths.append(np.full(len(block), rows.shape[1]))
            values.append(singular[block, vector])
        ends = np.cumsum(np.concatenate(lengths))
        parts = np.concatenate(data), np.concatenate(indices), ends
        ut = sparse.csr_array(parts, shape=(len(ends) - 1, len(self._row_offsets)))
        return Spectral(Basis(ut), np.concatenate(values) ** 2)
