"""Ridge de-biasing after whitening, so that the random effects stop counting as noise."""

from dataclasses import replace

import numpy as np

from ..._utils.parallel import Runner
from ..columns.factor import Factor, Mapped, chosen, times, transformed
from ..inference.allowances import scaled
from ..inference.estimates import Estimates
from ..linalg import Floats, Indices, smaller_gram
from ..settings import Settings
from ..submodel import Submodel
from .projection import estimates_from_scores, leakage

#: The scores' ridge penalty, for each column. Less gives less bias and wider intervals;
#: this much held the level in simulation, with the most power.
RIDGE_PER_COLUMN = 0.3


def whitened_ridge(
    selected: Submodel, targets: Indices, settings: Settings, runner: Runner
) -> Estimates:
    """z_j = (X̃X̃ᵀ + 0.3·p·I)⁻¹ x̃_j, and a_j = σ √(log p / N) · max_{k≠j} |z_jᵀx̃_k| / |z_jᵀx̃_j|."""
    design, covariance = selected.design, selected.covariance
    n_rows, n_columns = design.x.shape
    whitened = selected.on(design.keep)
    x = whitened.all_columns()
    gram = whitened.gram() if isinstance(x, Mapped) else smaller_gram(x)
    gram[np.diag_indices_from(gram)] += RIDGE_PER_COLUMN * max(n_columns - len(design.keep), 1)
    inverse = np.asarray(np.linalg.inv(gram), dtype=float)
    del gram

    units = chosen(targets, n_columns)
    if design.is_wide:
        scores = transformed(
            x if len(targets) == n_columns else times(x, units), inverse.__matmul__
        )
    else:  # (XXᵀ + λI)⁻¹X = X(XᵀX + λI)⁻¹
        scores = np.asarray(x) @ inverse[:, targets]
    own = _scores_of_selected(selected, whitened, scores, inverse, targets)
    # X̃ has been rescaled, and the estimates are to be those of the design's columns.
    scales = np.sqrt(whitened.norms[targets] / n_rows)
    of_targets = times(x, chosen(targets, n_columns, scales))
    estimates = estimates_from_scores(scores, own, of_targets, targets, selected)
    del of_targets

    bound = settings.bias_bound
    if bound is None:
        bound = covariance.sigma * np.sqrt(np.log(n_columns) / n_rows)
    maxima = leakage(estimates, whitened, x, runner)
    return replace(estimates, allowance=scaled(maxima, bound / covariance.sigma))


def _scores_of_selected(
    selected: Submodel,
    whitened: Submodel,
    scores: Factor,
    inverse: Floats,
    targets: Indices,
) -> Floats:
    """Return the (N, s) scores of the targets in Ŝ. A kept column is not in X̃, and needs its own.

    Let u be its unit residual on the other kept columns, and b the penalised columns' products with
    u. By Sherman–Morrison its score is u − (X̃X̃ᵀ + 0.3·p·I)⁻¹X̃b.
    """
    design = whitened.design
    places = np.flatnonzero(np.isin(targets, selected.support))
    own = scores[:, places]
    kept = np.flatnonzero(np.isin(targets[places], design.keep))
    directions = whitened.unique_directions(targets[places[kept]])
    products = len(directions) * whitened.correlate(directions).T
    if design.is_wide:
        own[:, kept] = directions - inverse @ whitened.combine(products)
    else:
        own[:, kept] = directions - whitened.combine(inverse @ products)
    return own
