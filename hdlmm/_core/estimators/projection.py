"""What the estimators on whitened data share.

Each chooses a score z_j that resembles x̃_j and is nearly orthogonal to the other columns. The
estimate is then z_jᵀỹ / z_jᵀx̃_j, with standard error σ·‖z_j‖ / |z_jᵀx̃_j|.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._utils.parallel import Runner
from ..columns.factor import Factor, Mapped, rescaled, take, transformed, with_columns
from ..inference.estimates import Estimates
from ..inference.maxima import Maxima
from ..linalg import Floats, Indices, column_blocks, project_out, squared_norms
from ..settings import Settings
from ..submodel import Submodel

# A column is nearly collinear with Ŝ if Ŝ leaves less than this share of its ‖·‖².
_COLLINEAR_SHARE = 0.02


def estimates_from_scores(
    scores: Factor, own: Floats, x: Factor, targets: Indices, model: Submodel
) -> Estimates:
    """Make each score orthogonal to the rest of Ŝ, and project.

    Parameters
    ----------
    scores : (N, t)
        z_j for each target. An array is overwritten.
    own : (N, s)
        z_j for the targets in Ŝ, in order, whatever ``scores`` holds for those.
    x : (N, t)
        The targets' whitened columns. Each may lack a part that lies in the kept columns.
    targets : (t,)
        Positions in the design.
    model : Submodel
        On Ŝ.

    Returns
    -------
    Estimates
        The factor's columns are σ·z_j / z_jᵀx̃_j, and the allowances are zero. A target outside Ŝ
        that Ŝ reproduces exactly has no score left, and is omitted.
    """
    basis = model.basis
    sigma = model.covariance.sigma
    is_selected = np.isin(targets, model.support)
    selected = np.flatnonzero(is_selected)
    directions = model.unique_directions(targets[selected])
    own = project_out(basis, own) + directions * np.sum(directions * own, axis=0)
    own *= sigma / np.einsum("ij,ij->j", own, model.whitening.columns(targets[selected]))

    is_outside = ~is_selected & (model.norms[targets] > 0)
    if isinstance(scores, Mapped):
        is_near = model.norms[targets] < _COLLINEAR_SHARE * model.whitening.norms[targets]
        scores, slopes = _projected_map(scores, x, basis, np.flatnonzero(is_outside & is_near))
    else:
        for block in column_blocks(scores):
            scores[:, block] = project_out(basis, scores[:, block])
        slopes = np.einsum("ij,ij->j", scores, x[:, :])
    factor = rescaled(scores, sigma / np.where(is_outside, slopes, np.inf))
    factor = with_columns(factor, selected, own)
    identified = np.flatnonzero(is_selected | is_outside)
    if len(identified) < len(targets):
        factor = take(factor, identified)
    values = model.response @ factor / sigma
    return Estimates.of(targets[identified], values, factor, np.zeros(len(values)))


def _projected_map(
    scores: Mapped, x: Any, basis: Floats, collinear: Indices
) -> tuple[Mapped, Floats]:
    """Project Ŝ out of scores that are too many to hold, and return their slopes z_jᵀx̃_j too.

    ‖z_j‖² and the slope are quadratic forms in the raw column, and take one pass together. The
    ``collinear`` columns lie so nearly in Ŝ that the forms would lose their digits to cancellation,
    so the scores of those columns are computed explicitly.
    """
    projected: Any = transformed(scores, partial(project_out, basis))
    map = projected.map
    sources = projected.weights.indices
    forms = projected.x.quadratic_forms([map.T @ map, map.T @ x.map], sources)
    for block in column_blocks(map, len(collinear)):
        raw = projected.x[:, sources[collinear[block]]]
        z = map @ raw
        forms[:, collinear[block]] = squared_norms(z), np.einsum("ij,ij->j", z, x.map @ raw)
    norms = np.zeros(projected.x.shape[1])
    norms[sources] = forms[0]
    return replace(projected, norms=norms), forms[1] * projected.weights.data * x.weights.data


def least_squares(
    selected: Submodel, targets: Indices, settings: Settings, runner: Runner
) -> Estimates:
    """Generalised least squares, which is unbiased in a model held whole."""
    values, factor = (part[..., selected.n_constant + targets] for part in selected.fitted())
    return Estimates.of(targets, values, factor, np.zeros(len(values)))


def leakage(
    estimates: Estimates, whitened: Submodel, x: Factor, runner: Runner, precise: bool = False
) -> Maxima:
    """Return σ times max over k ≠ j of |z_jᵀx̃_k| / |z_jᵀx̃_j|, where ``x`` is all of X̃."""
    maxima = Maxima(estimates.factor, x, estimates.columns, runner, precise)
    # X̃ lacks a kept column's direction, which that column's own score does not.
    kept = np.flatnonzero(whitened.rescaling[estimates.columns] == 0)
    products = len(x) * whitened.correlate(estimates.factor[:, kept])
    maxima.record(kept, np.abs(products).max(axis=1))
    return maxima
