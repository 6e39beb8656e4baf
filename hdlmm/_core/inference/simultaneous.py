"""The distribution of the largest |t| among a family of comparisons.

Each method tabulates the tail of the largest |z| once. The tail of the largest |t| is then its
average over the estimated standard deviation, for any degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import chdtri, ndtr, ndtri, stdtr, stdtrit
from scipy.stats import qmc

from ..linalg import Floats, squared_norms

# Beyond this z, two comparisons hardly ever exceed it together, and the table ends.
_LAST_Z = 10.0
# The standard deviation is integrated over so many points.
_N_NODES = 800
# 2¹⁵ quasi-random draws give Dunnett's p-values to about three decimals.
_LOG_DRAWS = 15


@dataclass(frozen=True)
class Maximum:
    """The largest |t| of ``size`` comparisons. Without ``log_ratio``, Bonferroni's serves."""

    size: int
    #: The logarithm of the tail of the largest |z| over that of a single |z|, as a function of z.
    log_ratio: Callable[[Floats], Floats] | None = None
    least: float = 0.0  # the p-value below which that is inexact, and the bound takes over

    def pvalue(self, single: float, df: float) -> float:
        """Adjust one comparison's two-sided p-value."""
        bound = min(self.size * single, 1.0)
        if self.log_ratio is None or self.size == 1 or bound <= self.least or single >= 1:
            return bound
        t = -float(stdtrit(df, single / 2))
        deviations, weights = _standard_deviations(t, df)
        z = t * deviations
        found = weights @ (2 * ndtr(-z) * np.exp(self.log_ratio(z.clip(max=_LAST_Z))))
        return float(np.clip(found, max(single, self.least), bound))

    def level(self, alpha: float, df: float) -> float:
        """Return the level of each interval at which all hold with the chance 1 − ``alpha``."""
        least = alpha / self.size
        if self.pvalue(least, df) >= alpha * (1 - 1e-9):
            return least
        ends = -stdtrit(df, np.array([alpha, least]) / 2)
        t = brentq(
            lambda t: self.pvalue(2 * stdtr(df, -t), df) / alpha - 1 - 1e-9, *ends, xtol=1e-6
        )
        return 2 * float(stdtr(df, -t))


def _standard_deviations(t: float, df: float) -> tuple[Floats, Floats]:
    """Return values of s = √(χ²/df) with their weights, wherever they matter to the tail at t.

    They are evenly spaced in log s. A large t comes mostly from s² near df / (df + t²).
    """
    if df >= 1e5:
        return np.ones(1), np.ones(1)
    lowest = np.log(df / (df + t**2)) / 2 - 25 / df - 7 / np.sqrt(df)
    logs = np.linspace(lowest, np.log(chdtri(df, 1e-16) / df) / 2, _N_NODES)
    weights = np.exp(df * (logs - np.expm1(2 * logs) / 2))
    return np.exp(logs), weights / weights.sum()


def _tabulated(z: Floats, tail: Floats) -> CubicSpline:
    return CubicSpline(z, np.log(tail / (2 * ndtr(-z))))


def tukey(n_means: int) -> Maximum:
    """Compare every two means, by the studentised range (Tukey and Kramer).

    If the largest of k normal values is x, their range exceeds w unless all the others lie above
    x − w. So the tail is k·∫ φ(x)·[Φ(x)^(k−1) − (Φ(x) − Φ(x − w))^(k−1)] dx.
    """
    z = np.linspace(0, _LAST_Z, 501)
    x = np.linspace(-8, 14, 441)
    share_below = (ndtr(x - np.sqrt(2) * z[:, None]) / ndtr(x)).clip(max=1 - 1e-16)
    largest = np.exp(-(x**2) / 2) * ndtr(x) ** (n_means - 1)
    tail = -np.expm1((n_means - 1) * np.log1p(-share_below)) @ largest / largest.sum()
    return Maximum(n_means * (n_means - 1) // 2, _tabulated(z, tail), least=1e-8)


def dunnett(factor: Floats) -> Maximum:
    """Compare by the multivariate t whose correlations are those of FᵀF, for an (r, k) F.

    Each draw is moved so that one comparison exceeds z. If S then exceed it, the tail is k times a
    single one's, times the mean of 1/S (Owen, Maximov and Chertkov, 2019). That is precise for a
    small tail, and the share of plain draws that exceed z is for a large one. The two are averaged
    by their precisions.
    """
    size = factor.shape[1]
    units = factor / np.sqrt(squared_norms(factor))
    correlations = units.T @ units
    values, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    points = qmc.Sobol(size + 2, seed=0).random_base2(_LOG_DRAWS).clip(1e-12, 1 - 1e-12)
    draws = (ndtri(points[:, 2:]) @ root).astype(np.float32)
    largest = np.abs(draws).max(axis=1)
    moved = (size * points[:, 0]).astype(np.intp)
    slopes = correlations.astype(np.float32)[moved]
    draws -= slopes * draws[np.arange(len(draws)), moved, None]

    z = np.linspace(0, _LAST_Z, 41)
    tail = np.ones(len(z))
    for i, bound in enumerate(z[1:], 1):
        beyond = -ndtri(points[:, 1:2] * ndtr(-bound)).astype(np.float32)
        n_beyond = np.count_nonzero(np.abs(draws + slopes * beyond) > bound, axis=1)
        estimates = 2 * size * ndtr(-bound) / n_beyond.clip(min=1)
        mean = estimates.mean()
        plain_variance = max(mean * (1 - mean), np.finfo(float).tiny)
        weight = estimates.var() / (estimates.var() + plain_variance)
        tail[i] = mean + weight * (np.mean(largest > bound) - mean)
    return Maximum(size, _tabulated(z, tail), least=1e-4)
