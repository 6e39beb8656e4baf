"""A peer's rule for groups: SKAT's sum, with equal weights and no adjustment for other columns."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm


def pvalues(
    y: np.ndarray, x: np.ndarray, clusters: np.ndarray, groups: list[np.ndarray]
) -> np.ndarray:
    """Test each group of columns by Q = ‖X_Gᵀ·P·y‖², where P is the null model's projection."""
    whitener = null_whitener(y, clusters)
    residual, x = whitener @ y, whitener @ x
    tails = []
    for group in groups:
        members = x[:, group]
        statistic = np.sum((members.T @ residual) ** 2)
        tails.append(chi2_sum_tail(statistic, np.linalg.eigvalsh(members.T @ members)))
    return np.array(tails)


def null_whitener(y: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Return W with WᵀW = P, at the REML variances of an intercept and a random intercept."""
    contrasts = null_space(np.ones((1, len(y))))
    together = clusters[:, None] == clusters
    values, vectors = np.linalg.eigh(contrasts.T @ together @ contrasts)
    rotation = (contrasts @ vectors).T
    squares = (rotation @ y) ** 2

    def variances(log_ratio: float) -> np.ndarray:
        shape = 1 + np.exp(log_ratio) * values.clip(0)
        return shape * np.mean(squares / shape)

    best = minimize_scalar(lambda log_ratio: np.log(variances(log_ratio)).sum(), bounds=(-12, 12))
    return rotation / np.sqrt(variances(best.x))[:, None]


def chi2_sum_tail(statistic: float, weights: np.ndarray) -> float:
    """Return P(Σ wⱼ·χ²₁ > statistic) by the saddlepoint."""
    statistic, weights = statistic / weights.max(), weights.clip(0) / weights.max()

    def excess(t: float) -> float:
        return np.sum(weights / (1 - 2 * t * weights)) - statistic

    t = brentq(excess, -len(weights) / statistic, 0.5 - 1e-12)
    if abs(t) < 1e-5:  # The formula is 0/0 at the mean, which is far from any level in use.
        return 0.5
    cumulant = -0.5 * np.log1p(-2 * t * weights).sum()
    curvature = 2 * np.sum((weights / (1 - 2 * t * weights)) ** 2)
    root = np.sign(t) * np.sqrt(2 * (t * statistic - cumulant))
    return norm.sf(root + np.log(t * np.sqrt(curvature) / root) / root)
