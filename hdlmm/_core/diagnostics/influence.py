"""Find the discoveries that rest on one row, on one group or on a hidden factor."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import ndtri

from ..linalg import Floats, Indices, orthonormal_basis, project_out
from ..random_effects import Covariance
from ..submodel import Submodel, ZTest

#: What becomes of a finding without some rows. It may vanish only because the rest lack the power.
Fate = Literal["survives", "vanishes", "lacks power"]

#: Any deletion can tip a borderline discovery. A fragile one also loses this share of its z,
#: and at least 1.
LEAST_LOSS = 0.25
#: In a linear model it loses this much, since deleting one of a few sound groups often costs 1.
LEAST_Z_LOST = 1.5
#: There, a discovery that keeps this z is weakened, and has not vanished.
SURVIVING_Z = 3.0
# Under separation Wald's z is far below the evidence, and to lose this share of it is enough.
_ALL_BUT_LOST = 0.9
# The other groups contradict one group if their estimate falls short of its own by this z.
_CONTRADICTION = 1.96
# A working model is fitted again without the row that has most part in z, if that is over this.
_REFITTED_SHARE = 0.1


@dataclass(frozen=True)
class Fragile:
    """A discovery that vanishes without one row, or without that row's whole group."""

    column: int
    row: int
    whole_group: bool
    factor: int = 0  # the term of that group's factor
    is_suspect: bool = True  # False if the other groups agree with it, and only lack the power


def find_fragile(
    covariance: Covariance,
    parts: Floats,
    suspects: Callable[[Floats], Iterable[int]],
    without: Callable[[Indices, bool], Fate],
) -> Fragile | None:
    """Delete the likeliest rows in turn, and then the likeliest levels of each factor.

    One row can always be a slip. But one group often holds most of what is known of a column, in a
    sound study too. So a group is a suspect only if the others contradict it or say nothing at all.
    That test rests on normal errors, so events and counts excuse no group.

    Parameters
    ----------
    covariance : Covariance
    parts : (N,)
        Each row's share in the statistic.
    suspects : callable
        Chooses the rows or levels to delete, given their shares.
    without : callable
        Tests the finding without some rows. Its second argument says whether they are a group.
    """
    excused = None
    by_size = sorted(covariance.random.factors.items(), key=lambda pair: -pair[1].max())
    for factor, units in [(None, np.arange(len(parts))), *by_size]:
        for unit in suspects(np.bincount(units, parts).astype(float)) if np.ptp(units) else ():
            rows = np.flatnonzero(units == unit)
            if (fate := without(rows, factor is not None)) == "survives":
                continue
            case = Fragile(-1, int(rows[0]), factor is not None, factor or 0)
            if fate == "vanishes" or covariance.random.is_working:
                return case
            excused = excused or replace(case, is_suspect=False)
    return excused


def fragile_column(model: Submodel, column: int, slack: float) -> Fragile | None:
    """Examine a column that could lose the share ``slack`` of its z, and stay significant."""
    test = model.z_test(column)
    if test is None:
        return None
    name = int(model.design.columns[column])
    lost_on_refit = None if len(test.added) else lambda row: model.lost_on_refit(column, row)
    return fragile_test(model, name, test, model.unit_scores([test])[:, 0], slack, lost_on_refit)


def fragile_test(
    model: Submodel,
    name: int,
    test: ZTest,
    score: Floats,
    slack: float,
    lost_on_refit: Callable[[int], float] | None = None,
) -> Fragile | None:
    """Do the same for a test with its unit ``score``, of the user's column ``name``, at fixed V.

    A row or a group is tried if its part in z is over half of the loss that it must cause.
    ``lost_on_refit`` is as in ``Submodel``. A score at the null model needs none.
    """
    if test.z == 0:
        return None
    covariance, z = model.covariance, abs(test.z)
    unexplained = project_out(test.basis, model.residual) + covariance.sigma * test.z * score
    # z = Σ (x_j less its fit by the other columns)_i · (V⁻¹ r)_i, row by row.
    parts = covariance.unwhiten(score) * covariance.on_raw(unexplained) / covariance.sigma / test.z
    loss = min(max(slack, LEAST_LOSS, 1 / z), _ALL_BUT_LOST)
    if not covariance.random.is_working:
        loss = max(loss, LEAST_Z_LOST / z, 1 - SURVIVING_Z / z)

    def suspects(shares: Floats) -> Indices:
        found = np.flatnonzero(shares > loss / 2)
        return found[np.argsort(-shares[found])]

    def without(rows: Indices, is_group: bool) -> Fate:
        z_left, overlap = _without(model, test, rows, score)
        if 1 - z_left / test.z <= loss:
            return "survives"
        agrees = is_group and overlap > 0 and not contradicts(test.z, z_left, overlap)
        return "lacks power" if agrees else "vanishes"

    case = find_fragile(covariance, parts, suspects, without)
    row = int(parts.argmax())
    if not case and lost_on_refit and parts[row] > _REFITTED_SHARE and lost_on_refit(row) > loss:
        case = Fragile(name, row, whole_group=False)
    return case and replace(case, column=name)


def contradicts(z: float, z_left: float, overlap: float) -> bool:
    """Under the model, ``z_left`` given ``z`` has the mean overlap·z and variance 1 − overlap²."""
    shortfall = np.sign(z) * (overlap * z - z_left)
    return bool(shortfall > _CONTRADICTION * np.sqrt(max(1 - overlap**2, 0)))


def _without(
    selected: Submodel, evidence: ZTest, rows: Indices, score: Floats
) -> tuple[float, float]:
    """Return z without these rows, and its correlation with the z of all rows.

    Rows are deleted by giving them their own copy of every column and of the response.
    """
    y = selected.y
    model = np.concatenate([selected.support, evidence.added])
    local = selected.design.submodel(model, rows) / np.sqrt(len(y))
    local = orthonormal_basis(np.column_stack([local, y[rows] / np.linalg.norm(y)]), 1e-3)
    nuisance = np.zeros((len(y), local.shape[1]))
    nuisance[rows] = local
    z, overlap, _ = selected.z_beside(evidence, score, nuisance, 1.0)
    return z, overlap


def owed_to_factors(
    selected: Submodel, findings: Indices, ratios: Floats, scores: Floats, level: float
) -> Indices:
    """Return the findings that miss ``level`` once these hidden factors join the model.

    ``ratios`` turn each one's z into the root of its deviance.
    """
    if scores.size == 0:
        return findings[:0]
    tests = selected.adjusted_for(scores).z_tests(findings)
    z = np.array([0.0 if test is None else abs(test.z) for test in tests.values()])
    return findings[ratios * z < -ndtri(level / 2)]
