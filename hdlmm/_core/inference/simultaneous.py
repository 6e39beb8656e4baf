"""The distribution of the largest |t| among a family of comparisons."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtrc, ndtri, stdtr, stdtrit
from scipy.stats import qmc, studentized_range

from ..linalg import Floats, squared_norms

# 2¹⁴ directions give Dunnett's p-values to about three decimals.
_LOG_DIRECTIONS = 14


@dataclass(frozen=True)
class Maximum:
    """The largest |t| of ``size`` comparisons. Without a ``tail``, Bonferroni's bound serves."""

    size: int
    tail: Callable[[float, float], float] | None = None  # of a t and its degrees of freedom
    least: float = 0.0  # below which that is inexact, and the bound takes over

    def pvalue(self, single: float, df: float) -> float:
        """Adjust one comparison's two-sided p-value."""
        bound = min(self.size * single, 1.0)
        if self.tail is None or self.size == 1 or bound <= self.least or single >= 1:
            return bound
        found = self.tail(-float(stdtrit(df, single / 2)), df)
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


def tukey(n_means: int) -> Maximum:
    """Compare every two means, by the studentised range (Tukey and Kramer)."""

    def tail(t: float, df: float) -> float:
        return float(studentized_range.sf(t * np.sqrt(2), n_means, df if df < 1e5 else np.inf))

    return Maximum(n_means * (n_means - 1) // 2, tail, least=1e-8)


def dunnett(factor: Floats) -> Maximum:
    """Compare by the multivariate t whose correlations are those of FᵀF, for an (r, k) F.

    Along each direction in k dimensions, the largest |t| is a multiple of the radius, whose square
    has an F distribution. So only the directions are integrated numerically.
    """
    size = factor.shape[1]
    units = factor / np.sqrt(squared_norms(factor))
    values, vectors = np.linalg.eigh(units.T @ units)
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    points = qmc.Sobol(size, scramble=False).random_base2(_LOG_DIRECTIONS)
    normals = ndtri(points + 2.0 ** -(_LOG_DIRECTIONS + 1))
    reach = np.max((normals @ root) ** 2, axis=1) / squared_norms(normals.T)

    def tail(t: float, df: float) -> float:
        squares = t**2 / reach
        return float(
            np.mean(fdtrc(size, df, squares / size) if df < 1e5 else chdtrc(size, squares))
        )

    return Maximum(size, tail, least=1e-4)
