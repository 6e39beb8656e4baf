"""Find the columns whose effect varies between groups."""

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from ..design.standardise import Design
from ..linalg import Floats, Indices, Mask, blocks
from ..random_effects import Effects, RandomDesign
from ..settings import LEVEL
from ..submodel import Submodel
from ..variance_components.henderson import residual_dof


def slope_factors(random: RandomDesign) -> list[int]:
    """Return the factors that have levels, and rows, enough to show a slope."""
    factors = random.factors
    n_rows = len(random.groups)
    return [t for t, levels in factors.items() if 2 < len(np.unique(levels)) <= n_rows / 2]


def slope_term(column: Floats, random: RandomDesign, factor: int) -> Effects:
    """Return a random slope on the centred column."""
    centred = (column - column.mean())[:, None]
    levels = random.factors[factor]
    n_levels = random.terms[factor].n_levels or random.n_groups
    return Effects.by_level(levels, centred, n_levels, "diagonal")


def plain_columns(design: Design) -> Indices:
    """Return the columns that screening may give a slope: those that no term has recoded."""
    recoded = [j for term in design.terms for j in term.columns]
    return np.setdiff1d(np.arange(design.x.shape[1]), recoded)


def varies_within(centred: Floats, levels: Indices) -> Mask:
    """Tell which (N, k) centred columns have a twentieth of their variance within the levels."""
    groups = np.unique(levels, return_inverse=True)[1]
    sums = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    between = np.sum((sums @ centred) ** 2 / np.bincount(groups)[:, None], axis=0)
    return between < 0.95 * np.sum(centred**2, axis=0)


def widens(random: RandomDesign, larger: RandomDesign) -> bool:
    """Tell whether the ``larger`` design spans anything that the other does not."""
    before, after = (r.spans.of(tuple(range(len(r.mean_squares)))).rank for r in (random, larger))
    return after > before


def leaves_noise(x: Floats, random: RandomDesign) -> bool:
    """Tell whether a tenth of the rows remain for the noise."""
    return bool(residual_dof(x, random) >= len(x) / 10)


def screenable(selected: Submodel, columns: Indices) -> Indices:
    """Return those of ``columns`` that ``screen_slopes`` would give a slope, at these variances."""
    design = selected.design
    random = selected.covariance.random
    if len(columns) == 0 or random.is_working:
        return columns[:0]
    plain = plain_columns(design)
    candidates = np.intersect1d(columns, plain)
    factors = slope_factors(random)
    x = design.submodel(selected.support)
    found: list[int] = []
    for factor in factors:
        adjusted = slope_pvalues(selected, candidates, factor) * len(plain) * len(factors)
        for column in np.setdiff1d(candidates[adjusted <= LEVEL], found).tolist():
            slope = slope_term(design.x[:, column], random, factor)
            larger = random.with_terms([*random.terms, slope])
            if widens(random, larger) and leaves_noise(x, larger):
                found.append(column)
    return np.unique(np.array(found, dtype=np.intp))


def slope_pvalues(selected: Submodel, columns: Indices, factor: int) -> Floats:
    """Test each column by the score Σ_m (x̃_jmᵀr̃_m)², with its own fixed effect removed.

    Without a slope the score is Σ λ_m·χ²₁, which is matched to a χ² in three moments. A column that
    hardly varies within groups has no slope to test, and gets 1.
    """
    covariance = selected.covariance
    x = selected.design.x
    groups = np.unique(covariance.random.factors[factor], return_inverse=True)[1]
    sums = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    residual = covariance.by_row(selected.residual)[:, None] / covariance.sigma
    pvalues = np.ones(len(columns))
    for block in blocks(len(columns), max(2**20 // len(x), 32)):
        centred = selected.design.unrecoded(columns[block])
        centred -= centred.mean(axis=0)
        varies = np.flatnonzero(varies_within(centred, groups))
        whitened = covariance.by_row(covariance.whiten(centred[:, varies]))
        scores = sums @ (whitened * residual)
        weights = sums @ whitened**2
        scores -= weights * (scores.sum(axis=0) / weights.sum(axis=0))
        weights *= 1 - weights / weights.sum(axis=0)
        first, second, third = (np.sum(weights**k, axis=0) + 1e-100**k for k in (1, 2, 3))
        df = second * (second / third) ** 2
        statistic = df + (np.sum(scores**2, axis=0) - first) * np.sqrt(df / second)
        pvalues[block.start + varies] = chdtrc(df, statistic.clip(min=0))
    return pvalues
