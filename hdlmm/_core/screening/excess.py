"""How much more the z statistics of a class of columns vary than V says they should.

That *ratio* is near 1 if V is right. If V is wrong, screening mistakes the excess for signals, and
selects columns until little of it is left. So the ratio is measured without the doubtful ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from ..linalg import Floats, Indices, blocks, project_out, solve_lower, squared_norms
from ..settings import LEVEL
from ..submodel import Submodel
from .slopes import slope_factors

#: The median of z² if the model is right, which is 0.455.
MEDIAN_SQUARE = float(chdtri(1, 0.5))
#: No working array has many more values than this.
MOST_ENTRIES = 2**20
# A class is judged by a sample of its columns. A larger one hardly steadies White's ratio.
_MOST_COLUMNS = 100
# A median is less steady than a mean, so it needs more columns.
_MOST_FOR_MEDIAN = 400
_FEWEST_COLUMNS = 16


@dataclass(frozen=True)
class Excess:
    """A class's ratio, as the levels of one grouping factor show it."""

    ratio: float
    factor: int
    #: Gives the statistic behind the ratio, for each column of an (N, m) array of unit residuals.
    statistic: Callable[[Floats], Floats]


def sample_of(columns: Indices, model: Submodel) -> Indices:
    """Return as many of a class's columns as the check needs, and always the same ones."""
    most = _MOST_COLUMNS if model.covariance.random.kinship is None else _MOST_FOR_MEDIAN
    size = min(most, max(MOST_ENTRIES // len(model.y), _FEWEST_COLUMNS))
    if len(columns) <= size:
        return columns
    return np.sort(np.random.default_rng(0).choice(columns, size, replace=False))


def excesses(model: Submodel, x: Floats) -> list[Excess]:
    """Measure the ratio for each grouping factor, largest first, or none if nothing is left.

    ``x`` is (N, k): what the model leaves of the whitened columns, scaled to unit length.
    """
    random, basis = model.covariance.random, model.basis
    size, df = float(np.linalg.norm(model.residual)), len(basis) - basis.shape[1]
    if x.shape[1] == 0 or size == 0 or df < 2:
        return []
    residual = model.residual / size
    if random.kinship is not None:  # Relatives are not independent groups, as White's test needs.
        return [Excess(_inflation(x, df, residual[:, None]).item(), 0, partial(_inflation, x, df))]
    found = []
    factors = slope_factors(random)
    # Without a factor whose levels can be compared, each row is a group of its own.
    for factor in factors or [0]:
        levels = np.unique(random.factors[factor], return_inverse=True)[1] if factors else None
        ratio = white_ratio(x, levels, residual, basis)
        found.append(Excess(ratio, factor, partial(_squared_group_scores, x, levels)))
    return sorted(found, key=lambda one: -one.ratio)


def without_doubtful(selected: Submodel, columns: Indices) -> tuple[Submodel, Floats, list[Excess]]:
    """Drop the selected ``columns`` of one class that its own excess could explain.

    A column stays if its z², divided by the ratio, passes Bonferroni's level. Dropping the others
    can raise the ratio, so this is repeated. Return the model, what it leaves of a sample of the
    class in unit columns, and their excesses.
    """
    design, model, ratio = selected.design, selected, 1.0
    needed = chdtri(1, LEVEL / design.x.shape[1])
    sample = sample_of(np.setdiff1d(columns, selected.support), selected)
    whitened = selected.covariance.whiten(design.x[:, sample])
    doubtful = _weakest(model, columns, needed)
    while True:
        model = model.drop(doubtful) if doubtful else model
        x = project_out(model.basis, whitened)
        norms = squared_norms(x)
        is_left = norms > 1e-10 * len(x)  # Of the others, only rounding error is left.
        x = x[:, is_left] / np.sqrt(norms[is_left])
        found = excesses(model, x)
        ratio = max([ratio, *(one.ratio for one in found)])
        if not (doubtful := _weakest(model, columns, needed * ratio)):
            return model, x, found


def _weakest(model: Submodel, columns: Indices, needed: float) -> list[int]:
    """Eliminate ``columns`` backwards, while the weakest has a z² below ``needed``.

    They go one at a time, since two similar columns are each weak beside the other.
    """
    is_open = np.isin(model.support, columns)
    if not is_open.any():
        return []
    candidates = model.support[is_open].tolist()
    units = np.eye(len(model.triangle))[:, model.n_constant :][:, is_open]
    roots = solve_lower(model.triangle.T, units)
    coef, covariance = model.response @ model.basis @ roots, roots.T @ roots
    variance = model.residual @ model.residual / max(len(model.y) - len(model.triangle), 1)
    dropped = []
    while candidates:
        squares = coef**2 / np.diag(covariance)
        k = int(squares.argmin())
        if squares[k] >= needed * variance:
            break
        dropped.append(candidates.pop(k))
        rest = np.arange(len(coef)) != k
        slopes = covariance[rest, k] / covariance[k, k]
        coef = coef[rest] - slopes * coef[k]
        covariance = covariance[rest][:, rest] - np.outer(slopes, covariance[k, rest])
    return dropped


def _squared_group_scores(x: Floats, levels: Indices | None, residuals: Floats) -> Floats:
    """Return Σ_j Σ_m (x_jmᵀr_m)² over the levels m, which pools the columns' sandwich variances."""
    if levels is None:
        return squared_norms(x.T) @ residuals**2
    n_rows, n_levels = len(x), int(levels.max()) + 1
    totals = []
    for block in blocks(residuals.shape[1], max(MOST_ENTRIES // x.size, 1)):
        r = residuals[:, block]
        width = r.shape[1]
        places = (np.arange(width) * n_levels + levels[:, None]).ravel()
        parts = r.ravel(), places, np.arange(n_rows + 1) * width
        scores = sparse.csc_array(parts, shape=(width * n_levels, n_rows)) @ x
        totals.append(squared_norms(scores.reshape(width, -1).T))
    return np.concatenate(totals)


def white_ratio(x: Floats, levels: Indices | None, residual: Floats, basis: Floats) -> float:
    """Divide White's statistic by its mean when the residual is noise beside the ``basis``.

    The statistic is rᵀAr. Its mean is tr(A) less the basis's own statistics, over the residual
    degrees of freedom, and tr(A) is the number of unit columns.
    """
    observed, *of_basis = _squared_group_scores(x, levels, np.column_stack([residual, basis]))
    expected = (x.shape[1] - sum(of_basis)) / (len(basis) - basis.shape[1])
    return float(observed / expected) if expected > 1e-12 else 1.0


def _inflation(x: Floats, df: int, residuals: Floats) -> Floats:
    """Return the median z² of the unit columns over 0.455, which geneticists call λ."""
    return np.median((x.T @ residuals) ** 2, axis=0) * df / MEDIAN_SQUARE
