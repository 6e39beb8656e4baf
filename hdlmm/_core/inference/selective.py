"""Intervals for an estimate that was reported only because |z| passed a threshold."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr


def selective_interval(z: float, threshold: float, alpha: float) -> tuple[float, float]:
    """Return limits for the mean of z, by inverting its distribution given |z| > ``threshold``.

    Far above the threshold they are the usual ones. Just above it they reach down to zero.
    """
    if z < 0:
        lower, upper = selective_interval(-z, threshold, alpha)
        return -upper, -lower
    threshold = min(threshold, z)

    def excess_tail(mean: float, wanted: float) -> float:
        passing = np.logaddexp(log_ndtr(mean - threshold), log_ndtr(-mean - threshold))
        return float(np.exp(log_ndtr(mean - z) - passing)) - wanted

    lower, upper = (
        brentq(excess_tail, -40, z + 40, (tail,)) for tail in (alpha / 2, 1 - alpha / 2)
    )
    return lower, upper
