"""Examine the columns that look like discoveries, before anyone reports them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..design.standardise import Design
from ..inference.estimates import Estimates
from ..inference.satterthwaite import Sensitivity
from ..inference.shortlist import holm_adjusted
from ..inference.stand_ins import NEAR_COPY, StandInTable
from ..linalg import Floats, Indices
from ..screening.pairs import StandInPair, is_tight
from ..screening.slopes import screenable, slope_factors, slope_pvalues
from ..settings import LEVEL
from ..submodel import Submodel
from .covariance import ClassCheck, check_covariance
from .influence import Fragile, fragile_column, owed_to_factors

#: Below this many degrees of freedom, the normal distribution is a poor stand-in for t.
FEW_DF = 20
# A discovery needs a slope at this level. It is strict, since the remedy costs much power.
_SLOPE_LEVEL = 0.01


@dataclass(frozen=True)
class Checks:
    """What speaks against single columns or classes of them, by position in the user's matrix."""

    stand_ins: StandInTable = field(default_factory=StandInTable)
    fragile: list[Fragile] = field(default_factory=list)
    few_df: dict[int, float] = field(default_factory=dict)  # of discoveries and kept columns
    needs_slope: list[int] = field(default_factory=list)  # among the discoveries
    #: Each selected column's most similar one outside Ŝ, with their |r|.
    near_copies: dict[int, tuple[int, float]] = field(default_factory=dict)
    hidden: list[int] = field(default_factory=list)  # discoveries that may owe to a hidden factor
    stand_in_pairs: dict[int, list[int]] = field(default_factory=dict)  # of the selected columns
    paired: list[int] = field(default_factory=list)  # the discoveries whose pair is tight
    screenable: list[int] = field(default_factory=list)  # of needs_slope, by screen_slopes
    on_one_group: list[Fragile] = field(default_factory=list)  # like fragile, but no suspects
    covariance: list[ClassCheck] = field(default_factory=list)  # empty if no class was checked

    @property
    def nearly_copied(self) -> dict[int, int]:
        """Map each selected column to its most similar one, where that is a near copy."""
        return {j: other for j, (other, r) in self.near_copies.items() if r > NEAR_COPY}


@dataclass(frozen=True)
class _Discoveries:
    """The columns that pass Holm's level, among ``n_tests``."""

    columns: Indices  # positions in the design
    root_ratios: Floats  # each one's root over its z
    slacks: Floats  # the share of its z that each could lose and still pass
    n_tests: int


def check_findings(
    selected: Submodel,
    estimates: Estimates,
    family: Indices,
    stand_ins: StandInTable,
    omitted: Callable[[], Floats],
    stand_in_pairs: Sequence[StandInPair],
) -> Checks:
    """Run every check on the discoveries. None changes a p-value.

    ``family`` are the positions, among ``estimates``, of those that can be discoveries. ``omitted``
    gives the hidden factors that the model does not hold.
    """
    design = selected.design
    names = design.columns
    found = _discoveries(design, estimates, family, stand_ins)
    columns = zip(found.columns.tolist(), found.slacks, strict=True)
    vanishing = list(filter(None, (fragile_column(selected, j, slack) for j, slack in columns)))
    needs_slope = _needing_slopes(selected, found.columns)
    pairs, tight = _replaceable_by_pairs(selected, stand_in_pairs)
    kept = design.keep[np.isin(names[design.keep], estimates.columns)]
    return Checks(
        stand_ins,
        fragile=[case for case in vanishing if case.is_suspect],
        few_df={} if estimates.errors else _few_df(selected, np.union1d(kept, found.columns)),
        needs_slope=names[needs_slope].tolist(),
        near_copies=_nearest_copies(selected),
        hidden=names[_owed_to_hidden_factors(selected, found, omitted)].tolist(),
        stand_in_pairs=pairs,
        paired=[j for j in names[found.columns].tolist() if j in pairs and j in tight],
        screenable=names[screenable(selected, needs_slope)].tolist(),
        on_one_group=[case for case in vanishing if not case.is_suspect],
        covariance=check_covariance(selected),
    )


def _discoveries(
    design: Design, estimates: Estimates, family: Indices, stand_ins: StandInTable
) -> _Discoveries:
    least = stand_ins.least_pvalues(estimates.columns[family])
    found = estimates.take(family[np.maximum(holm_adjusted(estimates, family), least) <= LEVEL])
    needed = found.coefficients.half_widths(LEVEL / (len(family) - len(found.values) + 1))
    ratios = np.ones(len(found.values)) if found.root_ratio is None else found.root_ratio
    slacks = 1 - needed / np.abs(ratios * found.values)
    return _Discoveries(np.searchsorted(design.columns, found.columns), ratios, slacks, len(family))


def _needing_slopes(selected: Submodel, columns: Indices) -> Indices:
    """Return the columns whose effect differs between the levels of some grouping factor."""
    factors = slope_factors(selected.covariance.random) if len(columns) else []
    needs_slope = np.zeros(len(columns), dtype=bool)
    for factor in factors:
        level = _SLOPE_LEVEL / (len(columns) * len(factors))
        needs_slope |= slope_pvalues(selected, columns, factor) < level
    return columns[needs_slope]


def _owed_to_hidden_factors(
    selected: Submodel, found: _Discoveries, omitted: Callable[[], Floats]
) -> Indices:
    is_screened = ~np.isin(found.columns, selected.design.keep)
    if not is_screened.any():
        return found.columns[:0]
    columns, ratios = found.columns[is_screened], found.root_ratios[is_screened]
    return owed_to_factors(selected, columns, ratios, omitted(), LEVEL / found.n_tests)


def _replaceable_by_pairs(
    selected: Submodel, stand_in_pairs: Sequence[StandInPair]
) -> tuple[dict[int, list[int]], set[int]]:
    """Return the pair outside Ŝ that can replace each column, and those with a tight pair."""
    design = selected.design
    names = design.columns
    pairs = {
        int(names[one.column]): names[one.pair].tolist()
        for one in stand_in_pairs
        if not np.isin(one.pair, selected.support).all()
    }
    return pairs, {int(names[one.column]) for one in stand_in_pairs if is_tight(design, one.pair)}


def _nearest_copies(selected: Submodel) -> dict[int, tuple[int, float]]:
    """Give each column that screening chose the most similar one left out, and their |r|."""
    design, chosen = selected.design, selected.screened
    correlations = np.abs(design.x[:, chosen].T @ design.x) / len(design.x)
    correlations[:, selected.support] = 0
    return {
        int(design.columns[j]): (int(design.columns[row.argmax()]), float(row.max()))
        for j, row in zip(chosen, correlations, strict=True)
    }


def _few_df(selected: Submodel, columns: Indices) -> dict[int, float]:
    """Return the degrees of freedom of least squares on Ŝ, for the columns that have few."""
    tests = {j: test for j, test in selected.z_tests(columns).items() if test is not None}
    if not tests or (sensitivity := Sensitivity.of(selected)) is None:
        return {}
    df = sensitivity.df(selected.unit_scores(list(tests.values())))
    names = selected.design.columns[list(tests)].tolist()
    return {j: float(value) for j, value in zip(names, df, strict=True) if value < FEW_DF}
