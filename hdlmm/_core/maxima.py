"""Maxima over k ≠ j of a p × p product, tile by tile, without storing it."""

import numpy as np

from .._utils.parallel import Runner
from .linalg import Floats, Indices, blocks, squared_norms

_TILE = 1024
_TILES_PER_TASK = 32
# The allowance needs about five digits. Above this many multiplications it is worth using float32.
_SINGLE_PRECISION_ABOVE = 2e8


def largest_off_diagonal(left: Floats, right: Floats, own: Indices, runner: Runner) -> Floats:
    """Return max over k ≠ own[j] of |left_jᵀ right_k|, for each column j of ``left``.

    If ``left`` is ``right``, only one triangle of the symmetric product is computed.
    """
    symmetric, unit = left is right, 1.0
    if left.size * right.shape[1] > _SINGLE_PRECISION_ABOVE:
        right = right.astype(np.float32)
        if symmetric:
            left = right
        else:  # It may be in the response's units, which float32 need not be able to hold.
            unit = float(np.sqrt(squared_norms(left).max()))
            left = np.divide(left, unit, out=np.empty_like(left, dtype=np.float32))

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
    return largest * unit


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
