"""Find the discoveries that rest on one row, on one group or on a hidden factor."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ..families import Discrete
from ..inference.deviance import DevianceJudge
from ..inference.imputed import indicators
from ..inference.judge import Judge
from ..linalg import Floats, Indices, orthonormal_basis, project_out
from ..whitened import WhitenedDesign, ZTest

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
    selected: WhitenedDesign,
    column: int,
    evidence: ZTest,
    score: Floats,
    slack: float,
    judge: Judge | None = None,
) -> Fragile | None:
    """Delete the likeliest rows and groups in turn, with V held fixed.

    ``slack`` is the share of its z that the discovery can lose and stay significant. A row or a
    group is tried if its part in z is over half of the loss that it must cause.

    One row can always be a slip. A group often holds most of what is known of a column, in a sound
    study too, so it is a suspect only if the others contradict it or say nothing at all. That
    rests on normal errors, so a logistic model excuses no group.

    A working response that was computed with the column in the model has taken up its effect in
    every row, even if one huge count gave that effect. Pass the ``judge`` of such a model, so that
    it can be fitted again. A score at the null model needs none.
    """
    if evidence.z == 0:
        return None
    covariance = selected.covariance
    sigma = selected.covariance.sigma
    unexplained = project_out(evidence.basis, selected.residual) + sigma * evidence.z * score
    # z = Σ (x_j less its fit by the other columns)_i · (V⁻¹ r)_i, row by row.
    parts = covariance.unwhiten(score) * covariance.on_raw(unexplained) / (sigma * evidence.z)
    z = abs(evidence.z)
    is_linear = not covariance.random.is_working
    loss = min(max(slack, LEAST_LOSS, 1 / z), _ALL_BUT_LOST)
    if is_linear:
        loss = max(loss, LEAST_Z_LOST / z, 1 - SURVIVING_Z / z)
    uncontradicted = None
    by_size = sorted(covariance.random.factors.items(), key=lambda pair: -pair[1].max())
    for factor, units in [(None, np.arange(len(parts))), *by_size]:
        shares = np.bincount(units, parts)
        suspects = np.flatnonzero(shares > loss / 2) if np.ptp(units) else units[:0]
        for unit in suspects[np.argsort(-shares[suspects])]:
            rows = np.flatnonzero(units == unit)
            z_left, overlap = _without(selected, evidence, rows, score)
            if 1 - z_left / evidence.z <= loss:
                continue
            case = Fragile(column, int(rows[0]), factor is not None, factor or 0)
            may_be_excused = is_linear and factor is not None and overlap > 0
            if not may_be_excused or contradicts(evidence.z, z_left, overlap):
                return case
            uncontradicted = uncontradicted or replace(case, is_suspect=False)
    row = int(parts.argmax())
    may_mislead = not is_linear and len(evidence.added) == 0 and parts[row] > _REFITTED_SHARE
    if judge is not None and may_mislead and _lost_on_refit(selected, judge, column, row) > loss:
        return Fragile(column, row, whole_group=False)
    return uncontradicted


def _lost_on_refit(selected: WhitenedDesign, judge: Judge, column: int, row: int) -> float:
    """Return the share of a column's root that goes when the mode is found without one row."""
    assert isinstance(judge.response, Discrete)
    by_deviance = DevianceJudge(judge.response, judge.random, selected.covariance.variances)
    design = selected.design
    without = design.adjusted_for(indicators(len(selected.y), np.array([row])))
    place = int(np.searchsorted(design.columns, column))
    before, after = (by_deviance.root(one, selected.support, place) for one in (design, without))
    return 1 - after / before if before else 0.0


def contradicts(z: float, z_left: float, overlap: float) -> bool:
    """Under the model, ``z_left`` given ``z`` has the mean overlap·z and variance 1 − overlap²."""
    shortfall = np.sign(z) * (overlap * z - z_left)
    return bool(shortfall > _CONTRADICTION * np.sqrt(max(1 - overlap**2, 0)))


def _without(
    selected: WhitenedDesign, evidence: ZTest, rows: Indices, score: Floats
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
    selected: WhitenedDesign, findings: Indices, ratios: Floats, scores: Floats, level: float
) -> Indices:
    """Return the findings that miss ``level`` once these hidden factors join the model.

    ``ratios`` turn each one's z into the root of its deviance.
    """
    if scores.size == 0:
        return findings[:0]
    design = selected.design.adjusted_for(scores)
    support = selected.support
    weighed = WhitenedDesign(
        design, selected.y, design.independent(support), selected.covariance
    ).z_tests(findings)
    z = np.array([0.0 if test is None else abs(test.z) for test in weighed.values()])
    return findings[ratios * z < -ndtri(level / 2)]
