"""Association, one column at a time, beside a null model whose V is held (as in EMMAX)."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, log_ndtr, logit, ndtri_exp, stdtr

from ..linalg import RANK_TOLERANCE, Floats, Indices, column_blocks, project_out, squared_norms
from ..variance_components.laplace import PRIOR_SD
from ..whitened import WhitenedDesign

# A saddlepoint this far out means that the score cannot reach z at all.
_FARTHEST = 1e3


def residual_columns(
    null: WhitenedDesign, exog: Floats, columns: Indices
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield blocks of columns, what the null model leaves of them once whitened, and its ‖·‖².

    That is NaN for a column that the model reproduces.
    """
    for block in column_blocks(np.broadcast_to(0.0, (len(exog), len(columns)))):
        x = exog[:, columns[block]]
        rounding = 1e-26 * squared_norms(x)
        if null.design.intercept is not None:
            x -= x.mean(axis=0)
        own = null.transform(x)
        norms = squared_norms(own)
        norms[norms <= RANK_TOLERANCE**2 * squared_norms(x) + rounding] = np.nan
        yield x, own, norms


def scan_linear(null: WhitenedDesign, exog: Floats, columns: Indices) -> Floats:
    """Return the coefficients, standard errors and p-values, as three rows.

    The ratios of the variances are held. Their scale is estimated anew, which gives a t test.
    """
    parts = [
        (null.residual @ own, norms) for _, own, norms in residual_columns(null, exog, columns)
    ]
    products, norms = np.hstack(parts)
    df = max(len(exog) - null.basis.shape[1] - 1, 1)
    squares = np.maximum(null.residual @ null.residual - products**2 / norms, np.finfo(float).tiny)
    coef, bse = products / norms, np.sqrt(squares / df) / np.sqrt(norms)
    return np.array([coef, bse, 2 * stdtr(df, -np.abs(coef / bse))])


def scan_logistic(null: WhitenedDesign, exog: Floats, columns: Indices, y: Floats) -> Floats:
    """The same for a binary response, by the score test.

    Its normal tail is far too light for a rare allele, so beyond |z| = 2 a saddlepoint
    approximation takes over, as in SAIGE. The standard error there is the one that gives its
    p-value.
    """
    covariance, parts = null.covariance, []
    weights = covariance.random.relative_weights * covariance.random.mean_weight
    mu = (
        y - covariance.solve(null.y - null.design.submodel(null.support) @ null.fitted()[0])
    ).clip(1e-9, 1 - 1e-9)
    basis = np.linalg.qr(null.design.submodel(null.support) * np.sqrt(weights)[:, None])[0]
    for x, own, norms in residual_columns(null, exog, columns):
        bse = covariance.sigma / np.sqrt(norms)
        coef = null.residual @ own / norms
        log_p, far = (
            np.log(2) + log_ndtr(-np.abs(coef / bse)),
            np.flatnonzero(np.abs(coef / bse) > 2),
        )
        g = project_out(basis, x[:, far] * np.sqrt(weights)[:, None]) / np.sqrt(weights)[:, None]
        g /= np.sqrt(mu * (1 - mu) @ g**2) * np.sign(coef[far])
        z = np.abs(coef / bse)[far]
        log_p[far] = np.logaddexp(_log_tail(g, mu, z), _log_tail(-g, mu, z)).clip(max=-1e-3)
        shrinkage = (bse[far] * x[:, far].std(axis=0) / PRIOR_SD) ** 2
        coef[far] = np.sign(coef[far]) * bse[far] * _saddlepoint(g, mu, z, shrinkage)
        bse[far] = np.abs(coef[far] / ndtri_exp(log_p[far] - np.log(2)))
        parts.append([coef, bse, np.exp(log_p)])
    return np.hstack(parts)


def _saddlepoint(g: Floats, mu: Floats, z: Floats, shrinkage: Floats | float) -> Floats:
    """Solve K′(t) + shrinkage·t = z, where K is the cumulant function of each column's gᵀ(y − μ).

    That t is also the column's coefficient with all else held, under a prior.
    """
    t, low, high, eta = z.copy(), np.zeros(len(z)), np.full(len(z), _FARTHEST), logit(mu)[:, None]
    for _ in range(40):
        tilted = expit(eta + g * t)
        excess = np.sum(g * (tilted - mu[:, None]), axis=0) + shrinkage * t - z
        if np.all(np.abs(excess) < 1e-7):
            break
        low, high = np.where(excess < 0, t, low), np.where(excess < 0, high, t)
        guess = t - excess / (np.sum(g**2 * tilted * (1 - tilted), axis=0) + shrinkage + 1e-12)
        t = np.where((guess >= low) & (guess <= high), guess, (low + np.minimum(high, 4 * t)) / 2)
    return t


def _log_tail(g: Floats, mu: Floats, z: Floats) -> Floats:
    """Return log P(gᵀ(y − μ) ≥ z) by Barndorff-Nielsen's formula, capped by Chernoff's bound."""
    t, eta = _saddlepoint(g, mu, z, 0.0), logit(mu)[:, None]
    cumulant = np.sum(
        np.logaddexp(0, eta + g * t) - np.logaddexp(0, eta) - g * t * mu[:, None], axis=0
    )
    bound, tilted = np.minimum(cumulant - t * z, -1e-9), expit(eta + g * t)
    w, v = np.sqrt(-2 * bound), t * np.sqrt(np.sum(g**2 * tilted * (1 - tilted), axis=0) + 1e-300)
    return np.minimum(log_ndtr(-w - np.log(v / w) / w), bound)
