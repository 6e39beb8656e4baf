"""Find the columns whose effect varies between groups."""

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from ..linalg import Floats, Indices, blocks
from ..random_effects import Effects, RandomDesign
from ..whitened import WhitenedDesign


def slope_factors(random: RandomDesign) -> list[int]:
    """Return the factors that have levels, and rows, enough to show a slope."""
    factors, n_rows = random.factors, len(random.groups)
    return [t for t, levels in factors.items() if 2 < len(np.unique(levels)) <= n_rows / 2]


def slope_term(column: Floats, random: RandomDesign, factor: int) -> Effects:
    """Return a random slope on the centred column."""
    centred, levels = (column - column.mean())[:, None], random.factors[factor]
    n_levels = random.terms[factor].n_levels or random.n_groups
    return Effects.by_level(levels, centred, n_levels, "diagonal")


def slope_pvalues(selected: WhitenedDesign, columns: Indices, factor: int) -> Floats:
    """Test each column by the score Σ_m (x̃_jmᵀr̃_m)², with its own fixed effect removed.

    Without a slope the score is Σ λ_m·χ²₁, which is matched to a χ² in three moments. A column that
    hardly varies within groups has no slope to test, and gets 1.
    """
    covariance, x = selected.covariance, selected.design.x
    groups = np.unique(covariance.random.factors[factor], return_inverse=True)[1]
    sums = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    sizes, residual = (
        np.bincount(groups)[:, None],
        covariance.by_row(selected.residual)[:, None] / covariance.sigma,
    )
    pvalues = np.ones(len(columns))
    for block in blocks(len(columns), max(2**20 // len(x), 32)):
        centred = x[:, columns[block]]
        centred -= centred.mean(axis=0)
        between = np.sum((sums @ centred) ** 2 / sizes, axis=0)
        varies = np.flatnonzero(between < 0.95 * np.sum(centred**2, axis=0))
        whitened = covariance.by_row(covariance.whiten(centred[:, varies]))
        scores, weights = sums @ (whitened * residual), sums @ whitened**2
        scores -= weights * (scores.sum(axis=0) / weights.sum(axis=0))
        weights *= 1 - weights / weights.sum(axis=0)
        first, second, third = (np.sum(weights**k, axis=0) + 1e-100**k for k in (1, 2, 3))
        df = second * (second / third) ** 2
        statistic = df + (np.sum(scores**2, axis=0) - first) * np.sqrt(df / second)
        pvalues[block.start + varies] = chdtrc(df, statistic.clip(min=0))
    return pvalues
