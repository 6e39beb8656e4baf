"""The user's matrix of fixed effects, in the storages that its columns came in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..._utils.parallel import Runner
from ..linalg import Floats, Indices, Mask, blocks, squared_norms
from .arrays import ArrayStorage, as_slice
from .columns import Columns
from .storage import Storage

Result = TypeVar("Result")

#: A matrix of up to so many values is held as float64. So is one with more rows than columns.
HELD_ENTRIES = 2**23
# A product with weights is one task for every so many values.
_TASK_ENTRIES = 2**24


def is_large(n_rows: int, n_columns: int) -> bool:
    """Tell whether a table is worth keeping in the storage that it came in."""
    return n_rows * n_columns > HELD_ENTRIES


def is_streamed(n_rows: int, n_columns: int) -> bool:
    """Tell whether the method reads a matrix block by block, and never holds it."""
    return is_large(n_rows, n_columns) and n_columns > n_rows


@dataclass(frozen=True)
class Part:
    """Some of a matrix's columns."""

    storage: Storage
    positions: Indices  # of the storage's columns in the matrix


@dataclass(frozen=True)
class Summary:
    """Of each column. One that has an unfilled gap has no mean or variance."""

    low: Floats
    high: Floats
    mean: Floats
    variance: Floats

    @property
    def is_constant(self) -> Mask:
        """Whether it varies by no more than rounding error."""
        return self.high - self.low <= 1e-13 * np.abs(self.high)


@dataclass(frozen=True, eq=False)
class Matrix(Columns):
    """Storages side by side, in any order of columns, with their gaps filled as they are read."""

    parts: list[Part]
    gaps: sparse.csr_array | None = None  # (p, N) the values that ``fill`` replaces
    fill: Floats | None = None  # (p,)

    @classmethod
    def of(cls, values: Floats) -> "Matrix":
        """Wrap an array of floats that nobody else holds."""
        return cls([Part(ArrayStorage(values), np.arange(values.shape[1]))])

    @cached_property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        """N and p."""
        return self.parts[0].storage.shape[0], sum(len(part.positions) for part in self.parts)

    @cached_property
    def precision(self) -> type:  # type: ignore[override]
        """That of the widest part."""
        return max(self.parts, key=lambda part: len(part.positions)).storage.precision

    @cached_property
    def array(self) -> Floats | None:
        """The one float64 array that holds the matrix as it is read, if there is such."""
        storage = self.parts[0].storage
        if len(self.parts) > 1 or self.gaps is not None or not isinstance(storage, ArrayStorage):
            return None
        is_in_order = isinstance(as_slice(self.parts[0].positions), slice) or self.shape[1] == 0
        return storage.values if storage.values.dtype == np.float64 and is_in_order else None

    @cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """Each column's part, and its position there."""
        owners, places = np.empty((2, self.shape[1]), dtype=np.intp)
        for number, part in enumerate(self.parts):
            owners[part.positions] = number
            places[part.positions] = np.arange(len(part.positions))
        return owners, places

    @cached_property
    def _latest(self) -> dict[str, tuple[object, Any]]:
        return {}

    def cached(self, name: str, key: object, compute: Callable[[], Result]) -> Result:
        """Return the last result of this name if its ``key`` was equal, and otherwise compute it.

        A scan, a fit and its signal sets each standardise the matrix, and share passes in this way.
        """
        latest = self._latest.get(name)
        if latest is None or latest[0] != key:
            latest = self._latest[name] = key, compute()
        return latest[1]

    def read(self, index: Indices, dtype: type = np.float64) -> Any:
        """Return these columns. A part that needs float64 makes them all that."""
        if self.array is not None:
            return self.array[:, index]
        owners, places = (of_all[index] for of_all in self._places)
        present = [number for number in range(len(self.parts)) if np.any(owners == number)]
        dtype = np.result_type(dtype, *(self.parts[k].storage.precision for k in present)).type
        if len(present) == 1:
            block = self.parts[present[0]].storage.read(places, dtype)
        else:
            block = np.empty((len(self), len(index)), dtype, "F")
            for number in present:
                own = owners == number
                block[:, own] = self.parts[number].storage.read(places[own], dtype)
        if self.gaps is not None and self.fill is not None and len(index):
            gaps = self.gaps[index]
            columns = np.repeat(np.arange(len(index)), np.diff(gaps.indptr))
            block[gaps.indices, columns] = self.fill[index][columns]
        return block

    def products(self, weights: Floats, runner: Runner | None = None) -> Floats:
        """Let each storage multiply in its own way, and add the gaps' share."""
        size = max(_TASK_ENTRIES // len(self), 1)
        tasks = [
            (number, run)
            for number, part in enumerate(self.parts)
            for run in blocks(len(part.positions), size)
        ]
        storages = [part.storage for part in self.parts]
        found = np.empty((len(weights), self.shape[1]))
        results = (runner or self.runner).map(
            _products, (storages, weights), tasks, "Reading columns", "threads"
        )
        for (number, run), products in results:
            index = as_slice(self.parts[number].positions[run])
            if self.gaps is not None and self.fill is not None:
                products += (self.gaps[index] @ weights.T).T * np.nan_to_num(self.fill[index])
            found[:, index] = products
        return found

    def dense(self) -> Floats:
        """Return the whole matrix, if there is room for it."""
        return super().dense() if self.array is None else self.array

    @cached_property
    def summary(self) -> Summary:
        """The range, mean and variance of each column."""
        if self.array is not None and len(self) > self.shape[1]:
            return _summary_by_rows(self.array)
        parts = [np.empty((4, 0))]
        for run in blocks(self.shape[1], max(2**18 // max(len(self), 1), 32)):
            block = self.read(np.arange(run.start, run.stop))
            with np.errstate(all="ignore"):
                low = np.fmin.reduce(block, axis=0)
                high = np.fmax.reduce(block, axis=0)
                mean = block.mean(axis=0)
                block -= mean
                parts.append(np.array([low, high, mean, squared_norms(block) / len(block)]))
        return Summary(*np.hstack(parts))

    def find_intercept(self) -> int | None:
        """Return the first column of ones, or else the first constant column that is not zero."""
        if self.shape[1] and np.all(self[:, 0] == 1):
            return 0
        values = self.summary.high
        constant = np.flatnonzero(
            self.summary.is_constant & (values != 0) & ~np.isnan(self.summary.mean)
        )
        return int([*constant[values[constant] == 1], *constant][0]) if len(constant) else None

    def take(self, rows: Mask) -> "Matrix":
        """Return some rows."""
        chosen = np.flatnonzero(rows)
        parts = [
            replace(part, storage=part.storage.subset(chosen, np.arange(len(part.positions))))
            for part in self.parts
        ]
        return Matrix(parts, None if self.gaps is None else self.gaps[:, chosen], self.fill)

    def zeroed(self, columns: list[int]) -> "Matrix":
        """Return the matrix with zeros in these columns, which must be in an array of floats."""
        if not columns:
            return self
        parts = []
        for part in self.parts:
            storage = part.storage
            places = np.flatnonzero(np.isin(part.positions, columns))
            if len(places) and isinstance(storage, ArrayStorage):
                storage = ArrayStorage(storage.values.copy())
                storage.values[:, places] = 0
            parts.append(Part(storage, part.positions))
        return replace(self, parts=parts)

    def settled(self) -> "Matrix":
        """Return a small matrix as one array, and a large one as it is."""
        return self if is_large(*self.shape) else Matrix.of(self.dense())

    def in_memory(self) -> "Matrix":
        """Return the same matrix, free of any file."""
        return replace(self, parts=[replace(p, storage=p.storage.in_memory()) for p in self.parts])


def _summary_by_rows(values: Floats) -> Summary:
    """Summarise a tall array by blocks of rows, which is quicker than by columns.

    Each block is laid out by rows, so that the rounding does not depend on the array's layout.
    """
    cuts = list(blocks(len(values), max(2**17 // max(values.shape[1], 1), 1)))
    totals, squares = np.zeros((2, values.shape[1]))
    with np.errstate(all="ignore"):
        for rows in cuts:
            totals += np.ascontiguousarray(values[rows]).sum(axis=0)
        mean = totals / len(values)
        for rows in cuts:
            squares += squared_norms(np.subtract(values[rows], mean, order="C"))
    low = np.fmin.reduce(values, axis=0)
    high = np.fmax.reduce(values, axis=0)
    return Summary(low, high, mean, squares / len(values))


def _products(storages: list[Storage], weights: Floats, task: tuple[int, slice]) -> Floats:
    return storages[task[0]].products(weights, task[1])
