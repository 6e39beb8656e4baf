"""Pick out the responses whose discoveries a single fit might call fragile, or short of a slope."""

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from ..diagnostics.influence import LEAST_LOSS, LEAST_Z_LOST, SURVIVING_Z
from ..linalg import Floats, Mask, blocks
from ..screening.slopes import slope_factors, varies_within
from .products import Layout

# A row or a group is in doubt if it has this much of the share of z that makes a finding fragile.
_NEARLY = 0.7
# A slope is in doubt at this level, which is more lenient than that of the exact test.
_SLOPE_LEVEL = 0.1


def in_doubt(
    layout: Layout, y: Floats, weights: Floats, theta: Floats, matrix: Floats, z: Floats
) -> Mask:
    """Take (B, N) residual responses and weights, and the (B, r) ``z`` of the rows of ``matrix``.

    A z is zero unless it is a discovery. The estimate is a sum over the rows, of what the other
    columns leave of its own, times V⁻¹ of the residual. Those parts are examined.
    """
    found = np.zeros(len(y), dtype=bool)
    suspects = np.flatnonzero(z.any(axis=1))
    size = max(2**21 // (layout.entries + layout.n_effects * (y.shape[1] + layout.n_effects)), 1)
    for block in blocks(len(suspects), size):
        index = suspects[block]
        found[index] = _of_block(layout, y[index], weights[index], theta[index], matrix, z[index])
    return found


def _of_block(
    layout: Layout, y: Floats, weights: Floats, theta: Floats, matrix: Floats, z: Floats
) -> Mask:
    random, x = layout.random, layout.basis
    data = np.concatenate([np.broadcast_to(x, (len(y), *x.shape)), y[:, :, None]], axis=2)
    solved = weights[:, :, None] * data
    if layout.n_effects:
        parts = [
            (term.z.toarray().reshape(-1, term.q) @ root).reshape(len(y), len(x), -1)
            for term, root in zip(random.terms, layout.parameters.roots(theta), strict=True)
            if term.q
        ]
        scaled = np.concatenate(parts, axis=2)
        weighted, turned = weights[:, :, None] * scaled, scaled.transpose(0, 2, 1)
        inner = np.eye(layout.n_effects) + turned @ weighted
        solved -= weighted @ np.linalg.solve(inner, turned @ solved)
    covariance = np.linalg.inv(x.T @ solved[:, :, :-1])
    coef = covariance @ x.T @ solved[:, :, -1:]
    residual = solved[:, :, -1:] - solved[:, :, :-1] @ coef
    squares = np.sum(y[:, :, None] * residual, axis=1, keepdims=True)
    sigma = np.sqrt(squares / (np.count_nonzero(weights, axis=1) - x.shape[1])[:, None, None])
    directions = covariance @ matrix.T
    directions /= np.sqrt(np.sum(directions * matrix.T, axis=1, keepdims=True))
    own, own_solved = x @ directions, solved[:, :, :-1] @ directions
    z = z[:, None, :]
    size = np.where(z == 0, np.nan, np.abs(z))
    noise, leverage = own * residual / sigma, own * own_solved
    loss = np.maximum(LEAST_LOSS, np.maximum(LEAST_Z_LOST / size, 1 - SURVIVING_Z / size))
    shares = leverage + noise * np.sign(z) / size
    is_doubted = shares.max(axis=1, keepdims=True) > _NEARLY * loss.clip(max=0.9)
    for factor, levels in random.factors.items():
        if not 1 < len(np.unique(levels)) < len(levels):
            continue
        sums = sparse.csr_array((np.ones(len(levels)), (levels, range(len(levels))))).toarray()
        is_doubted |= (sums @ shares).max(axis=1, keepdims=True) > _NEARLY * loss.clip(max=0.9)
        if factor in slope_factors(random):
            # Without a slope, the groups' squared parts add up to about 1, like a mean of χ².
            df = np.maximum(1 / np.sum((sums @ leverage) ** 2, axis=1, keepdims=True) - 1, 1)
            statistic = np.sum((sums @ noise) ** 2, axis=1, keepdims=True) * (df + 1)
            columns = x @ np.linalg.pinv(matrix)
            varies = varies_within(columns - columns.mean(axis=0), levels)
            is_doubted |= (statistic > chdtri(df, _SLOPE_LEVEL)) & (z != 0) & varies
    return np.asarray(is_doubted.any(axis=(1, 2)))
