"""What every kind of storage offers. A new kind is a subclass, and an entry in the saved format."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices, blocks

File = TypeVar("File", bound="FileStorage")

# A block of so many values stays in the processor's cache.
_CACHED_ENTRIES = 2**17


class Storage(ABC):
    """An (n, p) table of numbers, some of which may be missing. Nobody else can change it."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """n and p."""

    @property
    @abstractmethod
    def precision(self) -> type:
        """The float type that holds its values exactly."""

    @abstractmethod
    def read(self, columns: Indices, dtype: type) -> np.ndarray:
        """Return these columns as a new (n, k) array of floats, with NaN where one is missing."""

    @abstractmethod
    def subset(self, rows: Indices, columns: Indices) -> "Storage":
        """Return a storage of the same kind for these rows and columns."""

    def in_memory(self) -> "Storage":
        """Return a storage that needs no file, and is as compact."""
        return self

    @property
    def block_width(self) -> int:
        """The number of columns in a small block."""
        return max(_CACHED_ENTRIES // max(self.shape[0], 1), 8)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Indices]:
        """Cut a run of columns into small blocks."""
        cuts = blocks(self.shape[1] if stop is None else stop, self.block_width, start)
        return (np.arange(cut.start, cut.stop) for cut in cuts)

    def products(self, weights: Floats, run: slice) -> Floats:
        """Return the (m, k) products of (m, n) weights with a run of columns. A gap counts as 0."""
        parts = []
        for columns in self.blocks(run.start, run.stop):
            block = self.read(columns, np.float64)
            block[np.isnan(block)] = 0
            parts.append(weights @ block)
        return np.hstack(parts)

    def gaps(self) -> sparse.csc_array:
        """Mark the missing values, in an (n, p) array."""
        rows = [np.empty(0, np.int32)]
        counts = [np.zeros(1, np.int64)]
        for columns in self.blocks():
            found = np.flatnonzero(np.isnan(self.read(columns, self.precision).T))
            places, within = np.divmod(found, self.shape[0])
            rows.append(within.astype(np.int32))
            counts.append(np.bincount(places, minlength=len(columns)))
        indices = np.concatenate(rows)
        ends = np.cumsum(np.concatenate(counts))
        ends = ends.astype(np.int32 if len(indices) < 2**31 else np.int64)
        return sparse.csc_array((np.ones(len(indices), dtype=bool), indices, ends), self.shape)

    def counts_alleles(self) -> bool:
        """Tell whether every value is 0, 1, 2 or missing."""
        parts = (self.read(columns, self.precision) for columns in self.blocks())
        return all(np.all((x == 0) | (x == 1) | (x == 2) | np.isnan(x)) for x in parts)


def precision_of(dtype: Any) -> type:
    """Return float32 if it holds this type's values exactly, and otherwise float64."""
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


@dataclass(frozen=True)
class Source:
    """A file, as it was when it was opened."""

    path: Path
    size: int
    modified: int  # in nanoseconds
    inode: int
    checksum: int  # of a sample of its bytes

    @classmethod
    def of(cls, path: str | Path) -> "Source":
        """Note the file's state."""
        path = Path(path).resolve()
        status = path.stat()
        checksum = 0
        with path.open("rb") as file:
            for start in np.linspace(0, status.st_size, 64, endpoint=False, dtype=np.int64):
                file.seek(start)
                checksum = zlib.crc32(file.read(4096), checksum)
        return cls(path, status.st_size, status.st_mtime_ns, status.st_ino, checksum)

    def check(self) -> None:
        """Refuse to go on with a file that has changed or gone."""
        if not self.path.is_file():
            raise FileNotFoundError(
                f"{self.path} no longer exists, and its values are read from it as needed. "
                "If it was moved, move it back. A copy counts as a changed file, so in any other "
                "case read the data and build the model again. On a cluster, every worker needs "
                "the file at this path."
            )
        status = self.path.stat()
        # Files that were unpacked from one archive can share their size and their time.
        is_other = status.st_ino != self.inode and Source.of(self.path).checksum != self.checksum
        if is_other or (status.st_size, status.st_mtime_ns) != (self.size, self.modified):
            raise OSError(
                f"{self.path} has changed since it was opened, and its values are read from it as "
                "they are needed. Read the data and build the model again."
            )


@dataclass(frozen=True, eq=False)
class FileStorage(Storage):
    """Some rows and columns of a file. It travels to a worker as a path, which that one reads."""

    source: Source
    rows: Indices
    columns: Indices

    @property
    def shape(self) -> tuple[int, int]:
        """n and p."""
        return len(self.rows), len(self.columns)

    def subset(self: File, rows: Indices, columns: Indices) -> File:
        """Narrow the choice, and read nothing."""
        return replace(self, rows=self.rows[rows], columns=self.columns[columns])
