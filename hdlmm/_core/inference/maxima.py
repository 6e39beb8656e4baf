"""Maxima over k ≠ j of a p × p product, tile by tile, and only as far as they are needed."""

from threading import RLock
from typing import Any

import numpy as np

from ..._utils.parallel import Runner
from ..linalg import Floats, Indices, blocks, squared_norms

_TILE = 1024
_TILES_PER_TASK = 32
# The allowance needs about five digits. Above this many multiplications it is worth using float32,
# and waiting to be asked.
_LARGE = 2e8
# Below this many, part of the work shows no progress bar.
_QUIET = 1e11
_NEIGHBOURS = 128
_FIRST_STAGE = 512
_GROWTH = 8


def precision(multiplications: float) -> type:
    """Return the type in which maxima that take so much work are computed."""
    return np.float32 if multiplications > _LARGE else np.float64


class Maxima:
    """max over k ≠ own[j] of |left_jᵀ right_k|, for each column j of ``left``.

    Any subset of the k gives a lower bound. A column meets its neighbours first, and then ever
    longer stretches of ``right``. This is the one part of a result that changes, under its lock.
    ``precise`` maxima are computed at once, and in float64 at any size.
    """

    def __init__(
        self, left: Floats, right: Floats, own: Indices, runner: Runner, precise: bool = False
    ) -> None:
        self._own, self._runner, self._unit = own, runner, 1.0
        self._lock = RLock()
        is_large = not precise and left.size * right.shape[1] > _LARGE
        self._left, self._right = left, right
        if is_large:
            self._left = self._right = right.astype(np.float32, copy=False)
        if is_large and left is not right:
            # It may be in the response's units, which float32 need not be able to hold.
            self._unit = float(np.sqrt(squared_norms(left).max()))
            self._left = np.divide(left, self._unit, out=np.empty_like(left, dtype=np.float32))
        self._stages: list[slice | None] = [None]
        start, stop = 0, _FIRST_STAGE
        while start < right.shape[1]:
            self._stages.append(slice(start, stop))
            start, stop = stop, stop * _GROWTH
        #: Lower bounds, which are the maxima themselves where ``stages_left`` is zero.
        self.least = np.zeros(len(own))
        self.stages_left = np.full(len(own), len(self._stages))
        if not (is_large and runner.defers):
            self.finish(np.arange(len(own)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=RLock())

    def record(self, index: Indices, values: Floats | float) -> None:
        """Take these as exact. When all are, the matrices are freed."""
        with self._lock:
            self.least[index], self.stages_left[index] = values, 0
            if not self.stages_left.any():
                self._left = self._right = np.empty((0, 0))

    def finish(self, index: Indices) -> None:
        """Make these exact."""
        with self._lock:
            index = index[self.stages_left[index] > 0]
            if 2 * len(index) > len(self._own):  # Then one pass over everything is cheaper.
                found = _scan(self._left, self._right, self._own, self._runner)
                self.record(index, self._unit * found[index])
            elif len(index):
                self.record(index, self._against(index, slice(0, None)))

    def advance(self, index: Indices) -> bool:
        """Tighten these bounds by one stage. Return False if all were exact already."""
        with self._lock:
            index = index[self.stages_left[index] > 0]
            if len(index) <= _NEIGHBOURS:
                self.finish(index)
                return len(index) > 0
            for left in np.unique(self.stages_left[index]):
                part, stage = index[self.stages_left[index] == left], self._stages[-left]
                found = self._among(part) if stage is None else self._against(part, stage)
                self.least[part] = np.maximum(self.least[part], found)
                self.stages_left[part] -= 1
            return True

    def _against(self, index: Indices, columns: slice) -> Floats:
        left, right = self._left.take(index, axis=1), self._right[:, columns]
        runner = self._runner if left.size * right.shape[1] > _QUIET else Runner(n_jobs=1)
        return self._unit * _scan(left, right, self._own[index] - columns.start, runner)

    def _among(self, index: Indices) -> Floats:
        found = np.empty(len(index))
        for block in blocks(len(index), _NEIGHBOURS):
            left = self._left.take(index[block], axis=1)
            tile = np.abs(left.T @ self._right.take(self._own[index[block]], axis=1))
            np.fill_diagonal(tile, 0)
            found[block] = tile.max(axis=1)
        return self._unit * found


def _scan(left: Floats, right: Floats, own: Indices, runner: Runner) -> Floats:
    """If ``left`` is ``right``, only one triangle of the symmetric product is computed."""
    symmetric = left is right
    tasks = [
        (rows, columns)
        for rows in blocks(left.shape[1], _TILE)
        for columns in blocks(right.shape[1], _TILES_PER_TASK * _TILE, rows.start * symmetric)
    ]
    largest = np.zeros(left.shape[1])
    found = runner.map(_maxima, (left, right, own, symmetric), tasks, "Bias allowances", "threads")
    for (rows, columns), (of_rows, of_columns) in found:
        largest[rows] = np.maximum(largest[rows], of_rows)
        if symmetric:
            largest[columns] = np.maximum(largest[columns], of_columns)
    return largest


def _maxima(
    left: Floats, right: Floats, own: Indices, symmetric: bool, task: tuple[slice, slice]
) -> tuple[Floats, Floats]:
    """Return the maxima of one block's rows and, if the product is symmetric, of its columns."""
    rows, right, own = left[:, task[0]].T, right[:, task[1]], own[task[0]] - task[1].start
    of_rows, of_columns = np.zeros(len(rows)), np.zeros(right.shape[1] * symmetric)
    buffer = np.empty(len(rows) * _TILE, dtype=left.dtype)
    for block in blocks(right.shape[1], _TILE):
        tile = buffer[: len(rows) * (block.stop - block.start)].reshape(len(rows), -1)
        np.abs(np.matmul(rows, right[:, block], out=tile), out=tile)
        inside = np.flatnonzero((own >= block.start) & (own < block.stop))
        tile[inside, own[inside] - block.start] = 0
        of_rows = np.maximum(of_rows, tile.max(axis=1))
        if symmetric:
            of_columns[block] = tile.max(axis=0)
    return of_rows, of_columns
