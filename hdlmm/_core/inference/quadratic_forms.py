"""The tail of a weighted sum of χ² variables, by the saddlepoint (Kuonen, 1999)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

from ..linalg import Floats

# Nearer to the mean than this, the formula divides rounding error by rounding error.
_NEAR_MEAN = 1e-3


def weighted_chi2_tail(
    statistic: float, weights: Floats, noncentralities: Floats, df: float = np.inf
) -> float:
    """Return P(Σ_i weights_i·χ²₁(noncentralities_i) > statistic·χ²_df / df).

    The divisor stands for an estimated variance, and is 1 if ``df`` is infinite. The relative error
    is under a fifth however far out the tail lies, and much less with many weights.
    """
    largest = weights.max(initial=0)
    if statistic <= 1e-12 * largest or largest == 0:
        return 1.0
    statistic = statistic / largest
    weights = weights / largest

    def cumulants(t: float) -> tuple[float, float, float]:
        """Return K(t), K′(t) and K″(t) of the difference between the two sides."""
        tilted = weights / (1 - 2 * t * weights)
        shifted = noncentralities / (1 - 2 * t * weights)
        value = np.sum(t * tilted * noncentralities - np.log1p(-2 * t * weights) / 2)
        slope = np.sum(tilted * (1 + shifted))
        bend = np.sum(2 * tilted**2 * (1 + 2 * shifted))
        if np.isinf(df):
            return value - t * statistic, slope - statistic, bend
        divisor = statistic / (1 + 2 * t * statistic / df)
        value -= df / 2 * np.log1p(2 * t * statistic / df)
        return value, slope - divisor, bend + 2 * divisor**2 / df

    total = len(weights) + noncentralities.sum()
    lowest = -total / statistic if np.isinf(df) else -df / (2 * statistic) * (1 - 1e-12)
    t = brentq(lambda t: cumulants(t)[1], lowest, 0.5 - 1e-15, xtol=1e-15, maxiter=500)
    spread = np.sqrt(cumulants(0.0)[2])
    if abs(t) * spread < _NEAR_MEAN:
        t = -_NEAR_MEAN / spread
    value, slope, bend = cumulants(t)
    root = np.sign(t) * np.sqrt(2 * (t * slope - value))
    return float(np.exp(log_ndtr(-root - np.log(t * np.sqrt(bend) / root) / root)))
