"""What the estimators on whitened data share.

Each chooses a score z_j that resembles x̃_j and is nearly orthogonal to the other columns. The
estimate is then z_jᵀỹ / z_jᵀx̃_j, with standard error σ·‖z_j‖ / |z_jᵀx̃_j|.
"""

import numpy as np

from ..._utils.parallel import Runner
from ..inference.estimates import Estimates
from ..inference.maxima import Maxima
from ..linalg import Floats, Indices, column_blocks, project_out
from ..settings import Settings
from ..whitened import WhitenedDesign


def estimates_from_scores(scores: Floats, targets: Indices, model: WhitenedDesign) -> Estimates:
    """Make each score orthogonal to the rest of Ŝ, and project. ``scores`` is overwritten.

    The factor's columns are σ·z_j / z_jᵀx̃_j, and the allowances are zero. A target outside Ŝ
    that Ŝ reproduces exactly has no score left, and is omitted.
    """
    design, support, covariance, basis = model.design, model.support, model.covariance, model.basis
    selected = np.flatnonzero(np.isin(targets, support))
    own = model.unique_directions(targets[selected])
    own *= np.sum(own * scores[:, selected], axis=0)
    for block in column_blocks(scores):
        scores[:, block] = project_out(basis, scores[:, block])
    scores[:, selected] += own

    identified = np.isin(targets, support) | (model.norms[targets] > 0)
    for block in column_blocks(scores):
        columns = covariance.whiten_columns(design.x, targets[block])
        slopes = np.einsum("ij,ij->j", scores[:, block], columns)
        scores[:, block] *= covariance.sigma / np.where(identified[block], slopes, np.inf)
    factor = scores if identified.all() else scores[:, identified]
    values = model.response @ factor / covariance.sigma
    return Estimates.of(targets[identified], values, factor, np.zeros(len(values)))


def least_squares(
    selected: WhitenedDesign, targets: Indices, settings: Settings, runner: Runner
) -> Estimates:
    """Generalised least squares, which is unbiased in a model held whole."""
    values, factor = (part[..., selected.n_constant + targets] for part in selected.fitted())
    return Estimates.of(targets, values, factor, np.zeros(len(values)))


def leakage(
    estimates: Estimates, whitened: WhitenedDesign, x: Floats, runner: Runner, precise: bool = False
) -> Maxima:
    """Return σ times max over k ≠ j of |z_jᵀx̃_k| / |z_jᵀx̃_j|, where ``x`` is all of X̃."""
    maxima = Maxima(estimates.factor, x, estimates.columns, runner, precise)
    # X̃ lacks a kept column's direction, which that column's own score does not.
    kept = np.flatnonzero(whitened.rescaling[estimates.columns] == 0)
    largest = [len(x) * np.abs(whitened.correlate(estimates.factor[:, j])).max() for j in kept]
    maxima.record(kept, np.array(largest))
    return maxima
