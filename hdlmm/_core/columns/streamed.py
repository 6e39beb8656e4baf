"""The standardised columns of a matrix that is too large to hold."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._utils.parallel import Runner
from ..linalg import Floats, Indices
from .arrays import as_slice, digest
from .columns import Columns, Held
from .matrix import Matrix

# Centring a product afterwards loses digits if the column's mean is this many times its spread.
_FAR_FROM_ZERO = 1e4


@dataclass(frozen=True, eq=False)
class Streamed(Columns):
    """Columns of a matrix, less their means and over their spreads, beside a few that are held."""

    matrix: Matrix
    columns: Indices  # (p,) positions in the matrix
    mean: Floats  # (p,)
    spread: Floats  # (p,)
    held_at: Indices  # (k,) sorted positions among these columns
    held: Floats  # (N, k) the values that stand there instead
    runner: Runner = Columns.runner

    @classmethod
    def of(cls, matrix: Matrix, mean: Floats, spread: Floats, runner: Runner) -> "Streamed":
        """Standardise every column of the matrix."""
        columns = np.arange(matrix.shape[1])
        nothing = np.empty((len(matrix), 0))
        x = cls(matrix, columns, mean, spread, columns[:0], nothing, runner)
        far = np.flatnonzero((np.abs(mean) > _FAR_FROM_ZERO * spread) & ~matrix.summary.is_constant)
        return x.replaced(far, x[:, far])

    @cached_property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        """N and p."""
        return len(self.matrix), len(self.columns)

    @property
    def precision(self) -> type:  # type: ignore[override]
        """The matrix's."""
        return self.matrix.precision

    @cached_property
    def gram(self) -> Floats:
        """XXᵀ, which is computed once for all that standardise the same columns alike."""
        key = digest(self.columns, self.mean, self.spread, self.held_at, self.held)
        return self.matrix.cached("gram", key, self.outer)

    @cached_property
    def _run_of_columns(self) -> Indices | slice:
        return as_slice(self.columns)

    def read(self, index: Indices, dtype: type = np.float64) -> Any:
        """Read and standardise these columns."""
        block = self.matrix.read(self.columns[index], dtype)
        block -= self.mean[index].astype(block.dtype)
        block /= self.spread[index].astype(block.dtype)
        if len(self.held_at):
            places = np.searchsorted(self.held_at, index).clip(max=len(self.held_at) - 1)
            is_held = self.held_at[places] == index
            block[:, is_held] = self.held[:, places[is_held]]
        return block.astype(dtype, copy=False)

    def products(self, weights: Floats) -> Floats:
        """Multiply the raw columns, and standardise the products."""
        found = self.matrix.products(weights, self.runner)
        run = self._run_of_columns
        found = found[:, run] if isinstance(run, slice) else found.take(run, axis=1)
        for row, total in zip(found, weights.sum(axis=1), strict=True):
            row -= total * self.mean
            row /= self.spread
        found[:, self.held_at] = weights @ self.held
        return found

    def select(self, index: Indices) -> "Streamed | Held":
        """Keep these sorted columns. If they no longer outnumber the rows, they are held."""
        if len(index) <= len(self):
            return Held(np.ascontiguousarray(self[:, index]))
        stays = np.isin(self.held_at, index)
        return replace(
            self,
            columns=self.columns[index],
            mean=self.mean[index],
            spread=self.spread[index],
            held_at=np.searchsorted(index, self.held_at[stays]),
            held=self.held[:, stays],
        )

    def replaced(self, index: Indices, values: Floats) -> "Streamed":
        """Hold these values in the place of those columns."""
        held_at, first = np.unique(np.append(index, self.held_at), return_index=True)
        return replace(self, held_at=held_at, held=np.hstack([values, self.held])[:, first])
