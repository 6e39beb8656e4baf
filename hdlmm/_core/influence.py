"""Find the discoveries that rest on one row or one group."""

from dataclasses import dataclass

import numpy as np

from .linalg import RANK_TOLERANCE, Floats, Indices, orthonormal_basis, project_out
from .selected import SelectedModel

#: Any deletion can tip a borderline discovery. A fragile one also loses this share of its z,
#: and at least 1.
LEAST_LOSS = 0.25
# Rows or groups are tried in order of their part in z, while it is above this share.
_SUSPECT = 0.12
_TRIES = 3


@dataclass(frozen=True)
class Fragile:
    """A discovery that vanishes without one row, or without that row's whole group."""

    column: int
    row: int
    whole_group: bool


def find_fragile(selected: SelectedModel, column: int, margin: float) -> Fragile | None:
    """Delete the likeliest rows and groups in turn, with V held fixed.

    ``margin`` is the share of its z that the discovery can lose and stay significant.
    """
    evidence = selected.evidence(column)
    if evidence is None or evidence.z == 0:
        return None
    covariance, sigma = selected.covariance, selected.covariance.sigma
    basis = np.hstack([selected.basis, evidence.basis])
    score, groups = selected.score(evidence), covariance.random.groups
    unexplained = project_out(evidence.basis, selected.residual) + sigma * evidence.z * score
    # z = Σ (x_j less its fit by the other columns)_i · (V⁻¹ r)_i, row by row.
    parts = covariance.unwhiten(score) * covariance.on_raw(unexplained) / (sigma * evidence.z)
    model = np.concatenate([selected.support, evidence.added])
    data = np.column_stack([selected.design.submodel(model), selected.y])

    for whole_group, units in ((False, np.arange(len(groups))), (True, groups)):
        shares = np.bincount(units, parts)
        for unit in np.argsort(-shares)[:_TRIES]:
            if shares[unit] > _SUSPECT and len(shares) > 1:
                rows = np.flatnonzero(units == unit)
                z = _z_without(selected, data, rows, basis, score)
                if 1 - z / evidence.z > max(margin, LEAST_LOSS, 1 / abs(evidence.z)):
                    return Fragile(column, int(rows[0]), whole_group)
    return None


def _z_without(
    selected: SelectedModel, data: Floats, rows: Indices, basis: Floats, score: Floats
) -> float:
    """Delete rows by giving them their own copy of every column and of the response."""
    local = data[rows] / np.linalg.norm(data, axis=0)
    local = orthonormal_basis(local, 1e-3)
    nuisance = np.zeros((len(data), local.shape[1]))
    nuisance[rows] = local
    nuisance = selected.covariance.whiten(nuisance)
    # Project the rest of the model out of the nuisance, and then the nuisance out of the score.
    nuisance = project_out(basis, nuisance) + np.outer(score, score @ nuisance)
    score = project_out(orthonormal_basis(nuisance, 1.0), score)
    norm = float(np.linalg.norm(score))
    if norm < 100 * RANK_TOLERANCE:
        return 0.0
    return float(score @ selected.response) / norm / selected.covariance.sigma
