"""Joint tests and adjustments that allow for the remaining bias."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr

from ..._utils.memory import require_memory
from ..columns.factor import Factor, chosen, measured, sizes, summed, transformed
from ..linalg import Floats, blocks, independent_columns
from .estimates import Estimates


def maximum_test(estimates: Estimates, n_draws: int, seed: int) -> tuple[float, float]:
    """Test that all are zero; return T = max |estimate| / se and its p-value.

    The p-value is the smaller of the share of draws of max(|W_j| + a_j) / se_j that reach T, and
    the union bound. The bound is exact for one estimate, and resolves the far tail. The swap
    allowance of an estimate is taken off that estimate, where it cannot drown the evidence of the
    others. A t statistic counts as the normal one with the same p-value.
    """
    largest = float(np.max(np.abs(estimates.z)))
    shift = np.asarray(estimates.allowance) / estimates.bse
    statistic = float(np.max(estimates.coefficients.evidence + shift))
    pvalue = min(float(np.sum(2 * ndtr(-np.maximum(statistic - shift, 0)))), 1.0)
    if len(shift) > 1 and pvalue > 1 / (1 + n_draws):
        exceedances = np.sum(null_maxima(estimates.factor, shift, n_draws, seed) >= statistic)
        pvalue = min(pvalue, (1 + int(exceedances)) / (1 + n_draws))
    return largest, max(pvalue, float(np.finfo(float).tiny))


def wald_f(estimates: Estimates, any_coding: bool = False) -> tuple[float, float, float]:
    """Return the F statistic of unbiased estimates, its denominator df and its p-value."""
    independent = independent_columns(estimates.factor[:, :] / estimates.bse)
    estimates = estimates.take(np.flatnonzero(independent))
    size = len(estimates.values)
    root = estimates.root / estimates.bse
    multiplier = 1.0
    df = np.inf if len(root) >= size else 0.0
    if estimates.errors and df > 0:
        multiplier, df = estimates.errors.joint(estimates.factor[:, :], any_coding)
    if df <= 0:
        return np.nan, np.nan, np.nan
    scores = np.linalg.lstsq(root.T, estimates.z, rcond=None)[0]
    f = float(multiplier * scores @ scores / size)
    return f, df, float(chdtrc(size, size * f) if df == np.inf else fdtrc(size, df, f))


def westfall_young(factor: Factor, n_draws: int, seed: int) -> Callable[[Floats], Floats]:
    """Return what compares p-values with draws of the smallest null one, capped by Bonferroni."""
    smallest = np.sort(2 * ndtr(-null_maxima(factor, None, n_draws, seed)))

    def adjust(pvalues: Floats) -> Floats:
        simulated = (1 + np.searchsorted(smallest, pvalues, side="right")) / (1 + n_draws)
        return np.clip(simulated, pvalues, len(pvalues) * pvalues)

    return adjust


def null_maxima(factor: Factor, shift: Floats | None, n_draws: int, seed: int) -> Floats:
    """Draw max_j (|W_j| / se_j + shift_j), where W has the correlations of FᵀF.

    Those of robust errors would have the rank of the clusters, and too small a maximum.
    """
    rng = np.random.default_rng(seed)
    factor = measured(factor)
    scales = 1 / np.sqrt(sizes(factor))
    rotated = transformed(factor, _canonical_rotation(factor, scales).__matmul__)
    maxima = np.zeros(n_draws)
    for draws in blocks(n_draws, max(2**25 // len(rotated), 1000)):
        normals = rng.standard_normal((draws.stop - draws.start, len(rotated)), dtype=np.float32)
        for columns in blocks(rotated.shape[1], 1024):
            root = (rotated[:, columns] * scales[columns]).astype(np.float32)
            for part in blocks(len(normals), 1000):
                tile = normals[part] @ root
                np.abs(tile, out=tile)
                if shift is not None:
                    tile += shift[columns].astype(np.float32)
                found = maxima[draws][part]
                np.maximum(found, tile.max(axis=1), out=found)
    return maxima


def correlated_maxima(units: Floats, n_draws: int, seed: int) -> Floats:
    """Draw max_j |u_jᵀW| for a few unit columns, where W is standard normal."""
    what = f"Simulating n_draws={n_draws:,} for {units.shape[1]:,} columns"
    require_memory(4.0 * n_draws * (32 + 3 * units.shape[1]), what, "Lower n_draws.")
    correlations = units.T @ units + 1e-8 * np.eye(units.shape[1])
    normals = _normals(n_draws, seed, -(-len(correlations) // 32) * 32)[: len(correlations)]
    return np.abs(np.linalg.cholesky(correlations).astype(np.float32) @ normals).max(axis=0)


@lru_cache(4)
def _normals(n_draws: int, seed: int, size: int) -> np.ndarray:
    """Drawing takes longer than all else in the test of a small group, so groups share draws."""
    return np.random.default_rng(seed).standard_normal((size, n_draws), dtype=np.float32)


def _canonical_rotation(factor: Factor, scales: Floats) -> Floats:
    """Return what turns F, with unit columns, to a form that depends on FᵀF alone and is not tall.

    Seeded draws then do not change with the order of the data's rows. The rotation is the polar
    factor of F, or of a fixed sketch of F if it is wide.
    """
    n_rows, n_columns = factor.shape
    if n_columns > n_rows:
        rng = np.random.default_rng(0)
        weights = rng.standard_normal(n_columns) * scales
        bins = rng.permutation(n_columns) % n_rows
        sketch = summed(factor, chosen(bins, n_rows, weights).T)
    else:
        sketch = factor[:, :] * scales
    left, _, right = np.linalg.svd(sketch, full_matrices=False)
    return (left @ right).T


def holm(pvalues: Floats) -> Floats:
    """Holm's step-down adjustment."""
    order = np.argsort(pvalues)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def simes(pvalues: Floats) -> float:
    """Combine p-values that depend on each other positively, if at all, by Simes' rule."""
    return float(np.min(np.sort(pvalues) * len(pvalues) / np.arange(1, len(pvalues) + 1)))
