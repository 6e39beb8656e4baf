"""Maxima over k ≠ j of a p × p product, tile by tile, and only as far as they are needed."""

from dataclasses import dataclass, replace
from threading import RLock
from typing import Any

import numpy as np

from ..._utils.parallel import Runner
from ..columns.factor import Factor, Mapped, take, transformed
from ..linalg import Floats, Indices, blocks, product_blocks, squared_norms

_TILE = 1024
_TILES_PER_TASK = 32
# Streamed columns are read anew for every row of tiles, so those are taller.
_STREAMED_HEIGHT = 3072
# The allowance needs about five digits. Above this many multiplications it is worth using float32,
# and waiting to be asked.
_LARGE = 2e8
# Below this many, part of the work shows no progress bar.
_QUIET = 1e11
_NEIGHBOURS = 128
_BESIDE = 2
_FIRST_STAGE = 512
_GROWTH = 8


@dataclass(frozen=True)
class Pending:
    """The state of ``Maxima`` that are not yet all exact."""

    left: Factor
    right: Mapped
    own: Indices
    least: Floats
    stages_left: Indices


class Maxima:
    """max over k ≠ own[j] of |left_jᵀ right_k|, for each column j of ``left``.

    Any subset of the k gives a lower bound. A column is multiplied with its neighbours first, and
    then with ever longer stretches of ``right``.

    This is the one part of a result that changes, under its lock.
    ``precise`` maxima are computed at once, and in float64 at any size.
    """

    _unit = 1.0  # what the left was divided by
    _is_symmetric = False  # whether the product is known to be

    def __init__(
        self, left: Factor, right: Factor, own: Indices, runner: Runner, precise: bool = False
    ) -> None:
        is_large = not precise and len(left) * left.shape[1] * right.shape[1] > _LARGE
        self._is_symmetric = left is right
        if isinstance(right, Mapped) and right.map is not None:
            # The map moves to the left, so that a pass over the right is one over the raw columns.
            left = transformed(left, right.map.T.__matmul__)
            right = replace(right, map=None, extra=np.empty((len(right.x), 0)), norms=None)
        elif is_large:
            left, right, self._unit = _in_float32(left, right)
        self._start(left, right, own, runner)
        if not (is_large and runner.defers):
            self.finish(np.arange(len(own)))

    def _start(self, left: Factor, right: Factor, own: Indices, runner: Runner) -> None:
        self._left = left
        self._right = right
        self._own = own
        self._runner = runner
        self._lock = RLock()
        self._stages: list[slice | None] = [None]
        start = 0
        stop = _FIRST_STAGE
        while start < right.shape[1]:
            self._stages.append(slice(start, stop))
            start = stop
            stop = stop * _GROWTH
        #: Lower bounds, which are the maxima themselves where ``stages_left`` is zero.
        self.least = np.zeros(len(own))
        self.stages_left = np.full(len(own), len(self._stages))

    @property
    def pending(self) -> "Pending | None":
        """The work that is left, if it is on columns that are not held."""
        with self._lock:
            if not isinstance(self._right, Mapped):
                return None
            known = self.least.copy(), self.stages_left.copy()
            return Pending(self._left, self._right, self._own, *known)

    @classmethod
    def resumed(cls, pending: "Pending") -> "Maxima":
        """Take up that work again."""
        maxima = cls.__new__(cls)
        maxima._start(pending.left, pending.right, pending.own, Runner())
        maxima.least, maxima.stages_left = pending.least, pending.stages_left
        return maxima

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=RLock())

    def record(self, index: Indices, values: Floats | float) -> None:
        """Take these as exact. When all are, the matrices are freed."""
        with self._lock:
            self.least[index] = values
            self.stages_left[index] = 0
            if not self.stages_left.any():
                self._left = self._right = np.empty((0, 0))

    def finish(self, index: Indices) -> None:
        """Make these exact."""
        with self._lock:
            index = index[self.stages_left[index] > 0]
            if 2 * len(index) > len(self._own):  # Then one pass over everything is cheaper.
                found = _scan(self._left, self._right, self._own, self._runner, self._is_symmetric)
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
                part = index[self.stages_left[index] == left]
                stage = self._stages[-left]
                found = self._among(part) if stage is None else self._against(part, stage)
                self.least[part] = np.maximum(self.least[part], found)
                self.stages_left[part] -= 1
            return True

    def _against(self, index: Indices, columns: slice) -> Floats:
        left = take(self._left, index)
        right = self._right
        if isinstance(right, Mapped) and columns.stop is None and not isinstance(left, Mapped):
            return _against_all(left, right, self._own[index])
        stage = np.arange(*columns.indices(right.shape[1]))
        right = take(right, stage) if isinstance(right, Mapped) else right[:, columns]
        is_long = len(left) * len(index) * len(stage) > _QUIET
        runner = self._runner if is_long else Runner(n_jobs=1)
        return self._unit * _scan(left, right, self._own[index] - columns.start, runner)

    def _among(self, index: Indices) -> Floats:
        """Return maxima over nearby columns alone, which are the likeliest to be correlated."""
        found = np.empty(len(index))
        offsets = np.arange(-_BESIDE, _BESIDE + 1)
        for block in blocks(len(index), _NEIGHBOURS):
            own = self._own[index[block]]
            met = np.unique((own[:, None] + offsets).clip(0, self._right.shape[1] - 1))
            tile = np.abs(self._left[:, index[block]].T @ self._right[:, met])
            tile[np.arange(len(own)), np.searchsorted(met, own)] = 0
            found[block] = tile.max(axis=1)
        return self._unit * found


def _in_float32(left: Any, right: Any) -> tuple[Any, Any, float]:
    """The left may be in the response's units, which float32 need not hold, so it is divided."""
    narrow = right.astype(np.float32, copy=False)
    if left is right:
        return narrow, narrow, 1.0
    unit = float(np.sqrt(squared_norms(left).max(initial=0))) or 1.0
    return np.divide(left, unit, out=np.empty_like(left, dtype=np.float32)), narrow, unit


def _against_all(left: Floats, right: Mapped, own: Indices) -> Floats:
    """Return the maxima of a few columns, by products that standardise no column of ``right``."""
    found = np.empty(len(own))
    for block in product_blocks(len(own), right.shape[1]):
        products = left[:, block].T @ right
        products[np.arange(len(products)), own[block]] = 0
        found[block] = np.maximum(products.max(axis=1), -products.min(axis=1))
    return found


def _scan(
    left: Factor, right: Factor, own: Indices, runner: Runner, symmetric: bool = False
) -> Floats:
    """Return each row's maximum. Of a ``symmetric`` product only one triangle is computed."""
    height = _STREAMED_HEIGHT if isinstance(right, Mapped) else _TILE
    tasks = [
        (rows, columns)
        for rows in blocks(left.shape[1], height)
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
    left: Factor, right: Factor, own: Indices, symmetric: bool, task: tuple[slice, slice]
) -> tuple[Floats, Floats]:
    """Return the maxima of one block's rows and, if the product is symmetric, of its columns."""
    of_task = left[:, task[0]]
    own = own[task[0]] - task[1].start
    unit = 1.0
    if isinstance(right, Mapped) and len(left) * left.shape[1] * right.shape[1] > _LARGE:
        of_task, _, unit = _in_float32(of_task, np.empty(0))
    rows = of_task.T
    width = task[1].stop - task[1].start
    of_rows = np.zeros(len(rows))
    of_columns = np.zeros(width * symmetric)
    buffer = np.empty(len(rows) * _TILE, dtype=rows.dtype)
    for block in blocks(width, _TILE):
        columns = right[:, task[1].start + block.start : task[1].start + block.stop]
        tile = buffer[: len(rows) * (block.stop - block.start)].reshape(len(rows), -1)
        np.abs(np.matmul(rows, columns.astype(rows.dtype, copy=False), out=tile), out=tile)
        inside = np.flatnonzero((own >= block.start) & (own < block.stop))
        tile[inside, own[inside] - block.start] = 0
        of_rows = np.maximum(of_rows, tile.max(axis=1))
        if symmetric:
            of_columns[block] = tile.max(axis=0)
    return unit * of_rows, unit * of_columns
