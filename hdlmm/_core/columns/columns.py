"""The interface through which the method reads a matrix, and its plainest form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ..._utils.memory import require_memory
from ..._utils.parallel import Runner
from ..linalg import Floats, Indices, blocks, column_blocks, smaller_gram
from .arrays import as_slice

Result = TypeVar("Result")
#: Takes an (N, k) block, which it must not write to, and the positions of its columns.
OfBlock = Callable[[Any, Indices], Result]

# A block has about so many values, which is enough for a matrix product to run at full speed.
_BLOCK_ENTRIES = 2**20
#: Work that is bound by memory is quicker on blocks of so many, which stay in the cache.
LIGHT_ENTRIES = 2**18
_BLOCKS_PER_TASK = 16
# A triangular product is done in so many strips, and so costs 9/16 of a full one.
_STRIPS = 8


class Columns(ABC):
    """An (N, p) matrix X of finite floats, which reads as a NumPy array does in three ways.

    ``x[:, index]`` gives a few columns as float64. ``weights @ x`` and ``x @ coef`` take one pass.
    Whatever else needs every column goes through ``map``.
    """

    __array_ufunc__ = None  # NumPy then leaves ``weights @ x`` to this class.

    shape: tuple[int, int]
    #: Runs the passes. Unless it is replaced, they run here.
    runner = Runner(n_jobs=1)
    #: The type in which products that cost N² for each column are computed.
    precision: type = np.float64

    @abstractmethod
    def read(self, index: Indices, dtype: type = np.float64) -> Any:
        """Return these columns as a new (N, k) array."""

    @abstractmethod
    def products(self, weights: Floats) -> Floats:
        """Return the (m, p) products of (m, N) weights with every column."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[slice, Any]) -> Floats:
        index = key[1]
        if isinstance(index, slice):
            index = np.arange(*index.indices(self.shape[1]))
        if np.ndim(index) == 0:
            return self.read(np.array([index]))[key[0], 0]
        return self.read(np.asarray(index, dtype=np.intp))[key[0]]

    def __rmatmul__(self, weights: Floats) -> Floats:
        if weights.size == 0:
            return np.empty((0, self.shape[1]))
        return self.products(np.atleast_2d(weights)).reshape(*weights.shape[:-1], self.shape[1])

    def __matmul__(self, coef: Floats) -> Floats:
        used = np.flatnonzero(np.any(coef.reshape(len(coef), coef.size // len(coef)), axis=1))
        zero = np.zeros((len(self), *coef.shape[1:]))
        return zero + self.sum(lambda block, index: block @ coef[index], "Predictions", used)

    def dense(self) -> Floats:
        """Return the whole matrix, if there is room for it. Do not write to it."""
        require_memory(
            8.0 * self.shape[0] * self.shape[1],
            f"A dense table of {self.shape[0]:,} rows and {self.shape[1]:,} columns",
            "Use fewer columns.",
        )
        whole = np.empty(self.shape, order="F" if self.shape[1] > self.shape[0] else "C")
        for index in self._blocks(np.arange(self.shape[1])):
            whole[:, as_slice(index)] = self.read(index)
        return whole

    def map(
        self,
        function: OfBlock[Result],
        label: str,
        index: Indices | None = None,
        dtype: type = np.float64,
        entries: int = _BLOCK_ENTRIES,
    ) -> list[Result]:
        """Apply ``function`` to each block of these columns, or of all, and list the results."""
        found = dict(self._run(partial(_listed, function, dtype), label, index, entries))
        return [result for task in sorted(found) for result in found[task]]

    def sum(
        self,
        function: OfBlock[Floats],
        label: str,
        index: Indices | None = None,
        dtype: type = np.float64,
    ) -> Any:
        """Add up such results instead, in float64 and in the order of the columns."""
        total: Any = 0.0
        waiting = {}
        turn = 0
        for task, part in self._run(partial(_summed, function, dtype), label, index):
            waiting[task] = part
            while turn in waiting:
                total = total + waiting.pop(turn)
                turn += 1
        return total

    def _blocks(self, index: Indices, entries: int = _BLOCK_ENTRIES) -> Iterator[Indices]:
        size = max(entries // max(len(self), 1), min(len(self), 2048), 32)
        size = min(size, max(8 * _BLOCK_ENTRIES // max(len(self), 1), 32))
        return (index[block] for block in blocks(len(index), size))

    def _run(
        self, work: Any, label: str, index: Indices | None, entries: int = _BLOCK_ENTRIES
    ) -> Iterator[tuple[int, Any]]:
        cuts = list(self._blocks(np.arange(self.shape[1]) if index is None else index, entries))
        tasks = list(enumerate(cuts[task] for task in blocks(len(cuts), _BLOCKS_PER_TASK)))
        results = self.runner.map(work, (self,), tasks, label, "threads")
        return ((task[0], result) for task, result in results)

    def _view(self, index: Indices, dtype: type) -> Any:
        return self.read(index, dtype)

    @cached_property
    def gram(self) -> Floats:
        """XXᵀ if there are more columns than rows, and otherwise XᵀX. Do not write to it."""
        return self.outer() if self.shape[1] > len(self) else smaller_gram(self.dense())

    def outer(self, scales: Floats | None = None, precise: bool = False) -> Floats:
        """Return Σ_j scales_j²·x_j·x_jᵀ, in float64 throughout if it must be ``precise``."""

        def of_block(block: Any, index: Indices) -> Floats:
            if scales is not None:
                block = block * scales[index].astype(block.dtype)
            return block @ block.T

        used = None if scales is None else np.flatnonzero(scales)
        dtype = np.float64 if precise else self.precision
        return np.zeros((len(self), len(self))) + self.sum(of_block, "Gram matrix", used, dtype)

    def quadratic_forms(self, matrices: list[Floats], index: Indices | None = None) -> Floats:
        """Return x_jᵀ·A·x_j for each of some (N, N) matrices A, and each of these columns.

        Only a triangle of A is multiplied, into which the other is folded.
        """
        folded = [(np.tril(a) + np.triu(a, 1).T) for a in matrices]
        units = np.array([np.abs(a).max() or 1.0 for a in folded])
        lowers = [(a / unit).astype(self.precision) for a, unit in zip(folded, units, strict=True)]

        def of_block(block: Any, _: Indices) -> Floats:
            found = np.zeros((len(lowers), block.shape[1]))
            for rows in blocks(len(block), -(-len(block) // _STRIPS)):
                for total, lower in zip(found, lowers, strict=True):
                    strip = block[: rows.stop].T @ lower[rows, : rows.stop].T
                    total += np.einsum("ji,ij->j", strip, block[rows])
            return found

        parts = self.map(of_block, "Whitening", index, self.precision)
        return units[:, None] * np.hstack([np.empty((len(lowers), 0)), *parts])


def _listed(function: OfBlock[Result], dtype: type, x: Columns, task: Any) -> list[Result]:
    return [function(x._view(index, dtype), index) for index in task[1]]


def _summed(function: OfBlock[Floats], dtype: type, x: Columns, task: Any) -> Any:
    total: Any = np.zeros(())
    for index in task[1]:
        total = np.add(total, function(x._view(index, dtype), index), dtype=np.float64)
    return total


class Held(Columns):
    """A matrix that is small enough to hold as float64, and so pays nothing for the interface."""

    def __init__(self, values: Floats) -> None:
        self._values = values
        self.shape = values.shape[0], values.shape[1]
        self._rotations: dict[Any, Floats] = {}

    def read(self, index: Indices, dtype: type = np.float64) -> Floats:
        """Copy these columns."""
        return self._values[:, index]

    def _view(self, index: Indices, dtype: type) -> Floats:
        return self._values[:, as_slice(index)]

    def __getitem__(self, key: tuple[slice, Any]) -> Floats:
        return self._values[key]

    def products(self, weights: Floats) -> Floats:
        """Multiply at once."""
        return weights @ self._values

    def __rmatmul__(self, weights: Floats) -> Floats:
        return weights @ self._values

    def __matmul__(self, coef: Floats) -> Floats:
        return self._values @ coef

    def dense(self) -> Floats:
        """Return the array itself."""
        return self._values

    @cached_property
    def gram(self) -> Floats:
        """As in ``Columns``."""
        return smaller_gram(self._values)

    def select(self, index: Indices) -> "Held":
        """Keep these sorted columns, in the same memory. This matrix must not be used again."""
        old = self._values
        kept = old.reshape(-1)[: len(old) * len(index)].reshape(len(old), len(index))
        if kept.shape != old.shape:
            for rows in column_blocks(old.T):
                kept[rows] = old[rows].take(index, axis=1)
        selected = Held(kept)
        if "gram" in vars(self) and len(old) >= old.shape[1]:
            selected.gram = self.gram[np.ix_(index, index)]
        return selected

    def replaced(self, index: Indices, values: Floats) -> "Held":
        """Put these values in the place of those columns. This matrix must not be used again."""
        self._values[:, index] = values
        return Held(self._values) if len(index) else self

    def rotated(self, basis: Any) -> Floats:
        """Return Uᵀx for a kinship matrix's eigenvectors, which no variance or response changes."""
        if basis not in self._rotations:
            self._rotations = {basis: basis.coordinates(self._values)}
        return self._rotations[basis]
