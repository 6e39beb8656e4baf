"""Genotypes as PLINK packs them: by marker, four calls to a byte, the lowest bits first."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..linalg import Floats, Indices, blocks
from .arrays import as_slice
from .storage import FileStorage, Storage

_HEADER_BYTES = 3
# Markers that lie this close in the file are fetched in one read.
_NEAR = 16
# Up to so many products with a vector are faster than one product with a matrix.
_FEW_WEIGHTS = 4


@cache
def _table(dtype: type, missing: float) -> np.ndarray:
    """Return the four calls of each byte, as copies of the first allele."""
    codes = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
    return np.array([2, missing, 1, 0], dtype)[codes]


def _decode(packed: np.ndarray, dtype: type, missing: float = np.nan) -> np.ndarray:
    """Turn (k, w) bytes into (k, 4w) calls."""
    # Every byte is in range, so the mode changes only the speed.
    calls = _table(dtype, missing).take(packed, axis=0, mode="wrap")
    return calls.reshape(len(packed), 4 * packed.shape[1])


def _pack(storage: Storage, rows: Indices, columns: Indices) -> "Packed":
    width = -(-len(rows) // 4)
    packed = np.empty((len(columns), width), np.uint8)
    for block in storage.blocks(0, len(columns)):
        calls = np.nan_to_num(storage.read(columns[block], np.float32)[rows].T, nan=3)
        codes = np.zeros((len(block), 4 * width), np.uint8)
        codes[:, : len(rows)] = np.array([3, 2, 0, 1], np.uint8)[calls.astype(np.uint8)]
        packed[block] = sum(codes[:, k::4] << 2 * k for k in range(4))
    return Packed(packed, len(rows))


class _Genotypes(Storage):
    @property
    def precision(self) -> type:
        return np.float32

    def counts_alleles(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Packed(_Genotypes):
    """The bytes of a .bed, in memory."""

    packed: np.ndarray  # (p, ⌈n/4⌉)
    n_rows: int

    @property
    def shape(self) -> tuple[int, int]:
        """n and p."""
        return self.n_rows, len(self.packed)

    def read(self, columns: Indices, dtype: type) -> np.ndarray:
        """Decode these markers."""
        return _decode(self.packed[as_slice(columns)], dtype)[:, : self.n_rows].T

    def subset(self, rows: Indices, columns: Indices) -> "Packed":
        """Pack these calls anew."""
        return _pack(self, rows, columns)


@dataclass(frozen=True, eq=False)
class BedFile(FileStorage, _Genotypes):
    """A .bed on disk."""

    n_samples: int  # in the file

    def _bytes(self, columns: Indices) -> np.ndarray:
        self.source.check()
        width = -(-self.n_samples // 4)
        markers = self.columns[columns]
        if isinstance(as_slice(markers), slice):
            start = _HEADER_BYTES + int(markers[0]) * width
            packed = np.fromfile(self.source.path, np.uint8, len(markers) * width, offset=start)
            return packed.reshape(len(markers), width)
        order = np.argsort(markers, kind="stable")
        packed = np.empty((len(markers), width), np.uint8)
        with self.source.path.open("rb", buffering=0) as file:
            for run in np.split(order, np.flatnonzero(np.diff(markers[order]) > _NEAR) + 1):
                if len(run):
                    first = int(markers[run[0]])
                    last = int(markers[run[-1]])
                    file.seek(_HEADER_BYTES + first * width)
                    content = np.frombuffer(file.read((last - first + 1) * width), np.uint8)
                    packed[run] = content.reshape(-1, width)[markers[run] - first]
        return packed

    def read(self, columns: Indices, dtype: type) -> np.ndarray:
        """Fetch and decode these markers."""
        calls = _decode(self._bytes(columns), dtype)
        rows = as_slice(self.rows)
        return (calls[:, rows] if isinstance(rows, slice) else calls.take(rows, axis=1)).T

    def products(self, weights: Floats, run: slice) -> Floats:
        """Give the file's other samples a weight of zero, which is cheaper than dropping them."""
        packed = self._bytes(np.arange(run.start, run.stop))
        padded = np.zeros((len(weights), 4 * packed.shape[1]))
        padded[:, self.rows] = weights
        found = np.empty((len(weights), len(packed)))
        for block in blocks(len(packed), self.block_width):
            calls = _decode(packed[block], np.float64, 0)
            is_few = len(padded) <= _FEW_WEIGHTS
            found[:, block] = [calls @ row for row in padded] if is_few else padded @ calls.T
        return found

    def in_memory(self) -> Packed:
        """Pack the chosen calls."""
        return _pack(self, np.arange(self.shape[0]), np.arange(self.shape[1]))
