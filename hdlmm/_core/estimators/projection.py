"""What the estimators on whitened data share.

Each chooses a score z_j that resembles x̃_j and is nearly orthogonal to the other columns. The
estimate is then z_jᵀỹ / z_jᵀx̃_j, with standard error σ·‖z_j‖ / |z_jᵀx̃_j|.
"""

import numpy as np
from scipy.linalg import solve_triangular

from ..covariance import BlockCovariance
from ..design import Design
from ..estimates import Estimates
from ..linalg import RANK_TOLERANCE, Floats, Indices, column_blocks, project_out, squared_norms
from ..parallel import Runner
from ..settings import Settings


class WhitenedEstimator:
    """Whitening depends on the response's variances, so no work can be done ahead of it."""

    def __init__(
        self, design: Design, targets: Indices, settings: Settings, runner: Runner
    ) -> None:
        self.design, self.targets, self.settings = design, targets, settings


def unique_directions(
    design: Design, covariance: BlockCovariance, model: Indices, wanted: Indices
) -> tuple[Floats, Floats]:
    """Whiten the intercept and the sorted columns ``model``, and return an orthonormal basis.

    Also return each of the ``wanted`` ones' unit residual on all the others.
    """
    basis, triangle = np.linalg.qr(covariance.whiten(design.submodel(model)))
    duals = solve_triangular(triangle, basis.T).T if len(triangle) else basis
    duals = duals[:, len(triangle) - len(model) + np.searchsorted(model, wanted)]
    return basis, duals / np.sqrt(squared_norms(duals))


def estimates_from_scores(
    scores: Floats,
    targets: Indices,
    design: Design,
    y: Floats,
    support: Indices,
    covariance: BlockCovariance,
) -> Estimates:
    """Make each score orthogonal to the rest of Ŝ, and project. ``scores`` is overwritten.

    The factor's columns are σ·z_j / z_jᵀx̃_j, and the allowances are zero. A target outside Ŝ
    that Ŝ reproduces exactly has no score left, and is omitted.
    """
    selected = np.flatnonzero(np.isin(targets, support))
    basis, own = unique_directions(design, covariance, support, targets[selected])
    own *= np.sum(own * scores[:, selected], axis=0)
    for block in column_blocks(scores):
        scores[:, block] = project_out(basis, scores[:, block])
    scores[:, selected] += own

    identified = np.isin(targets, support)
    for block in column_blocks(scores):
        columns = covariance.whiten(design.x.take(targets[block], axis=1))
        norms = squared_norms(columns)
        identified[block] |= squared_norms(project_out(basis, columns)) > norms * RANK_TOLERANCE**2
        slopes = np.einsum("ij,ij->j", scores[:, block], columns)
        scores[:, block] *= covariance.sigma / np.where(identified[block], slopes, np.inf)
    factor = scores if identified.all() else scores[:, identified]
    values = covariance.whiten(y) @ factor / covariance.sigma
    return Estimates(targets[identified], values, factor, np.zeros(len(values)))
