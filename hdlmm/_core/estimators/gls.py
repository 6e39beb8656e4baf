"""Ridge de-biasing after whitening, so that the random effects stop counting as noise."""

from dataclasses import replace

import numpy as np

from ..._utils.parallel import Runner
from ..inference.allowances import scaled
from ..inference.estimates import Estimates, new_factor
from ..inference.maxima import precision
from ..linalg import Floats, Indices, column_blocks, smaller_gram
from ..settings import Settings
from ..whitened import WhitenedDesign
from .projection import estimates_from_scores, leakage

#: The scores' ridge penalty, for each column. Less gives less bias and wider intervals;
#: this much held the level in simulation, with the most power.
RIDGE_PER_COLUMN = 0.3


def whitened_ridge(
    selected: WhitenedDesign, targets: Indices, settings: Settings, runner: Runner
) -> Estimates:
    """z_j = (X̃X̃ᵀ + 0.3·p·I)⁻¹ x̃_j, and a_j = σ √(log p / N) · max_{k≠j} |z_jᵀx̃_k| / |z_jᵀx̃_j|."""
    design, covariance = selected.design, selected.covariance
    n_rows, n_columns = design.x.shape
    whitened = selected.on(design.keep)
    # The scores overwrite X̃. The allowances need a copy, which in a large fit is float32.
    scores = whitened.dense(new_factor(n_rows, n_columns))
    inverse = _ridge_inverse(scores, n_columns - len(design.keep))  # Its workspace goes first.
    x: Floats = scores.astype(precision(n_rows * len(targets) * n_columns))
    estimates = estimates_from_scores(
        _scores(scores, inverse, whitened, targets), targets, selected
    )
    if not settings.is_one_of_many:
        covariance.forget(design.x)  # Under kinship that is a copy of X, and memory peaks next.

    bound = settings.bias_bound
    if bound is None:
        bound = covariance.sigma * np.sqrt(np.log(n_columns) / n_rows)
    maxima = leakage(estimates, whitened, x, runner)
    return replace(estimates, allowance=scaled(maxima, bound / covariance.sigma))


def _ridge_inverse(x: Floats, n_penalised: int) -> Floats:
    gram = smaller_gram(x)
    gram[np.diag_indices_from(gram)] += RIDGE_PER_COLUMN * max(n_penalised, 1)
    return np.asarray(np.linalg.inv(gram), dtype=float)


def _scores(x: Floats, inverse: Floats, whitened: WhitenedDesign, targets: Indices) -> Floats:
    """Return, up to scale, each target's residual in a ridge regression on the other columns.

    For a kept column, u is its unit residual on the other kept ones and b holds the penalised
    columns' products with u. By Sherman–Morrison its score is u − (X̃X̃ᵀ + 0.3·p·I)⁻¹X̃b.
    """
    design = whitened.design
    kept = np.flatnonzero(np.isin(targets, design.keep))
    directions = whitened.unique_directions(targets[kept])
    products = -len(x) * whitened.correlate(directions).T
    if design.is_wide:
        of_kept = x @ products
        scores = x if len(targets) == x.shape[1] else x.take(targets, axis=1)
        scores[:, kept] = of_kept
        for block in column_blocks(scores):
            scores[:, block] = inverse @ scores[:, block]
    else:  # (XXᵀ + λI)⁻¹X = X(XᵀX + λI)⁻¹
        weights = inverse[:, targets]
        weights[:, kept] = inverse @ products
        scores = np.matmul(x, weights, out=new_factor(len(x), len(targets)))
    scores[:, kept] += directions
    return scores
