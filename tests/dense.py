"""The method's equations with dense matrices, sharing no code with the package."""

import numpy as np
from scipy import stats
from sklearn.linear_model import Lasso


def standardise(x, centre):
    x = x - x.mean(axis=0) * centre
    spread = np.sqrt((x**2).mean(axis=0))
    return x / spread, spread


def blocked(groups, z):
    """The N × Mq matrix Z."""
    return np.hstack([z * (groups == label)[:, None] for label in np.unique(groups)])


def covariance(groups, z, scale, psi):
    return scale * np.eye(len(z)) + (z @ psi @ z.T) * (groups[:, None] == groups)


def matrix_power(v, exponent):
    values, vectors = np.linalg.eigh(v)
    return vectors * values**exponent @ vectors.T


def projector(x):
    return x @ np.linalg.pinv(x, rcond=1e-10)


def lasso(x, y, penalty):
    return Lasso(penalty, fit_intercept=False, tol=1e-13, max_iter=100_000).fit(x, y).coef_


def scaled_lasso_sigma(x, y):
    n, p = x.shape
    sigma = np.sqrt(np.mean(y**2))
    for _ in range(100):
        sigma = np.sqrt(np.mean((y - x @ lasso(x, y, sigma * np.sqrt(2 * np.log(p) / n))) ** 2))
    return sigma


def refined_lasso(x, y):
    n, p = x.shape
    sigma, level = scaled_lasso_sigma(x, y), np.sqrt(2 * np.log(p) / n)
    for _ in range(3):
        chosen = x[:, lasso(x, y, sigma * level) != 0]
        residual = y - projector(chosen) @ y
        sigma = min(sigma, np.sqrt(residual @ residual / max(n - 2 * chosen.shape[1], n / 4)))
    return lasso(x, y, sigma * level)


def henderson(x, z, y, others=None):
    """σ² and τ² from section 3.2 of the paper; ``others`` are random effects to adjust for."""
    x = x if others is None else np.hstack([x, others])
    n, rank = len(y), np.linalg.matrix_rank
    both = np.hstack([x, z])
    scale = y @ (np.eye(n) - projector(both)) @ y / (n - rank(both))
    reduction = y @ (projector(both) - projector(x)) @ y - scale * (rank(both) - rank(x))
    return scale, reduction / np.trace(z.T @ (np.eye(n) - projector(x)) @ z)


def ridge(x, y, v, support, penalty, bound):
    """Section 3.1 of the paper: estimates, covariance, allowances and exact standard errors."""
    n, p = x.shape
    # (XᵀX + NλI)⁻¹Xᵀ, as augmented least squares because λ can be tiny.
    hat = np.linalg.pinv(np.vstack([x, np.sqrt(n * penalty) * np.eye(p)]))[:, :n]
    projection = projector(x.T)
    diagonal = np.diag(projection)
    off_diagonal = projection - np.diag(diagonal)
    initial = np.zeros(p)
    initial[support] = np.linalg.lstsq(x[:, support], y, rcond=None)[0]
    estimate = (hat @ y - off_diagonal @ initial) / diagonal
    paper = hat / diagonal[:, None]
    exact = paper - off_diagonal[:, support] @ np.linalg.pinv(x[:, support]) / diagonal[:, None]
    allowance = bound * np.abs(off_diagonal).max(axis=1) / diagonal
    paper_se, exact_se = (np.sqrt(np.diag(f @ v @ f.T)) for f in (paper, exact))
    weights = np.where((exact_se > paper_se + allowance / 6)[:, None], exact, paper)
    return estimate, weights @ v @ weights.T, allowance, exact_se


def gls(x, y, v):
    cov = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    return cov @ x.T @ np.linalg.solve(v, y), cov


def pvalues(estimate, bse, allowance):
    return 2 * stats.norm.sf(np.maximum(np.abs(estimate) - allowance, 0) / bse)


def whitened_estimator(x, y, v, sigma, keep, support, score):
    """Estimates, their covariance and their leakage, from the definition of "gls" and "lasso".

    The last column of ``x`` is the intercept. ``score`` maps x̃_j and the other columns to z_j.
    """
    whiten = matrix_power(v / sigma**2, -0.5)
    x, y = whiten @ x, whiten @ y
    p = x.shape[1] - 1
    sizes = np.sqrt(np.mean((x - projector(x[:, [*keep, p]]) @ x) ** 2, axis=0))
    weights, leakage = [], []
    for j in range(p):
        projected = x - projector(x[:, [k for k in [*keep, p] if k != j]]) @ x
        others = [k for k in range(p) if k != j and k not in keep]
        z = score(projected[:, j], projected[:, others], sizes[others])
        z = z - projector(x[:, [k for k in [*support, p] if k != j]]) @ z
        weights.append(z / (z @ x[:, j]))
        leakage.append(np.abs(weights[-1] @ x[:, others] / sizes[others]).max())
    weights = np.array(weights)
    return weights @ y, sigma**2 * weights @ weights.T, np.array(leakage)
