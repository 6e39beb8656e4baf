"""Find the columns whose effect varies between groups."""

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from .covariance import Effects, RandomDesign
from .linalg import Floats, Indices, blocks
from .selected import SelectedModel


def can_have_slopes(random: RandomDesign) -> bool:
    """Tell whether there are groups, with rows enough to show a slope."""
    return 2 < random.n_groups <= len(random.groups) / 2


def slope_term(column: Floats, random: RandomDesign) -> Effects:
    """Return a random slope on the centred column."""
    centred = (column - column.mean())[:, None]
    return Effects.by_level(random.groups, centred, random.n_groups, "diagonal")


def slope_pvalues(selected: SelectedModel, columns: Indices) -> Floats:
    """Test each column by the score Σ_m (x̃_jmᵀr̃_m)², with its own fixed effect removed.

    Without a slope the score is Σ λ_m·χ²₁, which is matched to a χ² in three moments. A column that
    hardly varies within groups has no slope to test, and gets 1.
    """
    covariance, x = selected.covariance, selected.design.x
    groups = covariance.random.groups
    sums = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    sizes, residual = np.bincount(groups)[:, None], selected.residual[:, None] / covariance.sigma
    pvalues = np.ones(len(columns))
    for block in blocks(len(columns), max(2**20 // len(x), 32)):
        centred = x[:, columns[block]]
        centred -= centred.mean(axis=0)
        between = np.sum((sums @ centred) ** 2 / sizes, axis=0)
        varies = np.flatnonzero(between < 0.95 * np.sum(centred**2, axis=0))
        whitened = covariance.whiten(centred[:, varies])
        scores, weights = sums @ (whitened * residual), sums @ whitened**2
        scores -= weights * (scores.sum(axis=0) / weights.sum(axis=0))
        weights *= 1 - weights / weights.sum(axis=0)
        first, second, third = (np.sum(weights**k, axis=0) + 1e-100**k for k in (1, 2, 3))
        df = second * (second / third) ** 2
        statistic = df + (np.sum(scores**2, axis=0) - first) * np.sqrt(df / second)
        pvalues[block.start + varies] = chdtrc(df, statistic.clip(min=0))
    return pvalues
