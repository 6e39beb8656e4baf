"""Dense arrays of any type of number: in memory, in a memory map or in an HDF5 file."""

import hashlib
import mmap
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices, blocks
from .storage import FileStorage, Source, Storage, precision_of

# A map is compared with its file in pieces of so many bytes, which is a whole number of pages.
_COMPARED_BYTES = 2**22


def as_slice(index: Indices) -> Indices | slice:
    """Return a run of consecutive positions as a slice, which selects without a copy."""
    is_run = len(index) and index[-1] - index[0] == len(index) - 1 and np.all(np.diff(index) == 1)
    return slice(index[0], index[-1] + 1) if is_run else index


def digest(*arrays: np.ndarray) -> bytes:
    """Return a short key that is equal for equal arrays, and does not keep them in memory."""
    return b"".join(hashlib.sha256(a.tobytes()).digest() for a in arrays)


@dataclass(frozen=True, eq=False)
class ArrayStorage(Storage):
    """An array in memory. Among floats NaN is missing, and among integers the ``missing`` code."""

    values: np.ndarray
    missing: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """n and p."""
        return self.values.shape[0], self.values.shape[1]

    @property
    def precision(self) -> type:
        """The float type that holds its values exactly."""
        return precision_of(self.values.dtype)

    def read(self, columns: Indices, dtype: type) -> np.ndarray:
        """Return these columns as floats."""
        index = as_slice(columns)
        part = self.values[:, index]
        block: np.ndarray = part.astype(dtype, copy=isinstance(index, slice))
        if self.missing is not None:
            block[part == self.missing] = np.nan
        return block

    def subset(self, rows: Indices, columns: Indices) -> "ArrayStorage":
        """Copy these rows and columns. A wide table is laid out column by column."""
        order: Literal["C", "F"] = "F" if len(columns) > len(rows) else "C"
        values = np.empty((len(rows), len(columns)), self.values.dtype, order)
        for block in blocks(len(columns), max(2**20 // max(len(rows), 1), 256)):
            values[:, block] = self.values[:, as_slice(columns[block])][as_slice(rows)]
        return ArrayStorage(values, self.missing)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the values are float64 without gaps, and so need no conversion."""
        with np.errstate(all="ignore"):
            return self.values.dtype == np.float64 and not np.isnan(self.values.sum())

    def gaps(self) -> sparse.csc_array:
        """Look for gaps only where there can be any."""
        has_none = self.is_plain or (self.values.dtype.kind != "f" and self.missing is None)
        return sparse.csc_array(self.shape, dtype=bool) if has_none else super().gaps()

    def products(self, weights: Floats, run: slice) -> Floats:
        """Multiply in place where that is possible."""
        return weights @ self.values[:, run] if self.is_plain else super().products(weights, run)


@dataclass(frozen=True, eq=False)
class _ArrayInFile(FileStorage):
    dtype: np.dtype

    @abstractmethod
    def _load(self, columns: Indices) -> np.ndarray:
        """Return these of the file's columns, with all its rows."""

    @property
    def precision(self) -> type:
        return precision_of(self.dtype)

    def read(self, columns: Indices, dtype: type) -> np.ndarray:
        self.source.check()
        return self._load(self.columns[columns])[as_slice(self.rows)].astype(dtype)

    def in_memory(self) -> ArrayStorage:
        values = np.empty(self.shape, self.dtype, "F")
        for columns in self.blocks():
            values[:, columns] = self.read(columns, self.precision)
        return ArrayStorage(values)


@dataclass(frozen=True, eq=False)
class MappedFile(_ArrayInFile):
    """A memory map. It is mapped anew for each block, so that its pages do not stay resident."""

    offset: int  # of its first value in the file, in bytes
    file_shape: tuple[int, int]
    strides: tuple[int, int]

    @classmethod
    def of(cls, values: np.memmap) -> "MappedFile | None":
        """Describe a map or a view of one. Return None if the file need not hold what it shows."""
        whole = values
        while isinstance(whole.base, np.memmap):
            whole = whole.base
        if values.filename is None or values.mode == "c" or min(values.strides) < 0:
            return None
        values.flush()
        offset = whole.offset + values.ctypes.data - whole.ctypes.data
        length = values.itemsize + int(np.dot(np.subtract(values.shape, 1), values.strides))
        if not _is_at_its_path(whole, offset, offset + length):
            return None
        n_rows, n_columns = values.shape
        chosen = np.arange(n_rows), np.arange(n_columns)
        strides = values.strides[0], values.strides[1]
        source = Source.of(values.filename)
        return cls(source, *chosen, values.dtype, offset, (n_rows, n_columns), strides)

    def _load(self, columns: Indices) -> np.ndarray:
        content = np.memmap(self.source.path, np.uint8, "r")
        values = np.ndarray(self.file_shape, self.dtype, content, self.offset, self.strides)
        return np.array(values[:, as_slice(columns)])


def _is_at_its_path(whole: np.memmap, start: int, stop: int) -> bool:
    """Tell whether the file that has a map's name now holds the map's bytes in this range.

    A map keeps showing the file that was opened, even after another has taken its name.
    """
    content = whole.base
    if not isinstance(content, mmap.mmap) or not Path(str(whole.filename)).is_file():
        return False
    origin = whole.offset - whole.offset % mmap.ALLOCATIONGRANULARITY
    start -= start % mmap.ALLOCATIONGRANULARITY
    with Path(str(whole.filename)).open("rb") as file:
        file.seek(start)
        for part in blocks(stop - origin, _COMPARED_BYTES, start - origin):
            if content[part] != file.read(part.stop - part.start):
                return False
            if hasattr(mmap, "MADV_DONTNEED"):  # The pages would otherwise stay resident.
                content.madvise(mmap.MADV_DONTNEED, part.start, part.stop - part.start)
    return True


@dataclass(frozen=True, eq=False)
class HDF5File(_ArrayInFile):
    """A dense data set of an HDF5 file, as behind a backed AnnData."""

    name: str

    def _load(self, columns: Indices) -> np.ndarray:
        import h5py

        distinct, places = np.unique(columns, return_inverse=True)
        is_dense = len(distinct) > 0 and np.ptp(distinct) < 4 * len(distinct)
        with h5py.File(self.source.path, "r") as file:
            if is_dense:
                return file[self.name][:, distinct[0] : distinct[-1] + 1][:, columns - distinct[0]]
            return file[self.name][:, distinct][:, places]
