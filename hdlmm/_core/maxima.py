"""Maxima over k ≠ j of a p × p product, tile by tile, without storing it."""

import numpy as np

from .linalg import Floats, Indices, blocks
from .parallel import Runner

_TILE = 1024
# The allowance needs about five digits. Above this many multiplications it is worth using float32.
_SINGLE_PRECISION_ABOVE = 2e8


def largest_off_diagonal(left: Floats, right: Floats, own: Indices, runner: Runner) -> Floats:
    """Return max over k ≠ own[j] of |left_jᵀ right_k|, for each column j of ``left``.

    If ``left`` is ``right``, only one triangle of the symmetric product is computed.
    """
    largest = np.zeros(left.shape[1])
    symmetric = left is right
    if left.size * right.shape[1] > _SINGLE_PRECISION_ABOVE:
        right = right.astype(np.float32)
        left = right if symmetric else left.astype(np.float32)
    shared, strips = (left, right, own, symmetric), list(blocks(left.shape[1], _TILE))
    for strip, found in runner.map(_strip_maxima, shared, strips, "Bias allowances", "threads"):
        span = slice(strip.start, strip.start + len(found))
        largest[span] = np.maximum(largest[span], found)
    return largest


def _strip_maxima(
    left: Floats, right: Floats, own: Indices, symmetric: bool, strip: slice
) -> Floats:
    """Return maxima from column ``strip.start`` on: the strip's, and by symmetry later ones'."""
    rows, own = left[:, strip].T, own[strip]
    first = strip.start if symmetric else 0
    largest = np.zeros(right.shape[1] - first if symmetric else len(rows))
    buffer = np.empty(len(rows) * _TILE, dtype=left.dtype)
    for block in blocks(right.shape[1] - first, _TILE):
        start, stop = first + block.start, first + block.stop
        tile = buffer[: len(rows) * (stop - start)].reshape(len(rows), -1)
        np.matmul(rows, right[:, start:stop], out=tile)
        np.abs(tile, out=tile)
        inside = np.flatnonzero((own >= start) & (own < stop))
        tile[inside, own[inside] - start] = 0
        largest[: len(rows)] = np.maximum(largest[: len(rows)], tile.max(axis=1))
        if symmetric:
            largest[block] = np.maximum(largest[block], tile.max(axis=0))
    return largest
