"""Examine the columns that look like discoveries, before anyone reports them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..design.terms import Term
from ..inference.estimates import Estimates
from ..inference.imputed import without_gaps
from ..inference.judge import Judge
from ..inference.shortlist import holm_adjusted, leading, pvalues_up_to
from ..inference.stand_ins import (
    PLAUSIBLE,
    StandIns,
    StandInTable,
    joint_swaps,
    nearest_copies,
    own_allowance,
    stand_in_allowance,
    weigh_swaps,
)
from ..inference.term_swaps import resembling_terms, with_term_swaps
from ..linalg import Floats, Indices
from ..screening.pairs import StandInPair, is_tight
from ..screening.slopes import screenable, slope_factors, slope_pvalues
from ..settings import LEVEL
from ..whitened import WhitenedDesign
from .influence import Fragile, find_fragile, owed_to_factors

#: Candidates are the columns that pass at this false discovery rate, and the best few. No one
#: reports findings at a higher rate.
CANDIDATE_RATE = 0.5
_BEST_FEW = 8
#: Below this many degrees of freedom, the normal distribution is a poor stand-in for t.
FEW_DF = 20
# A discovery needs a slope at this level. It is strict, since the remedy costs much power.
_SLOPE_LEVEL = 0.01


@dataclass(frozen=True)
class Checks:
    """What speaks against single columns, by position in the user's matrix."""

    stand_ins: StandInTable = field(default_factory=StandInTable)
    fragile: list[Fragile] = field(default_factory=list)
    few_df: dict[int, float] = field(default_factory=dict)  # of discoveries and kept columns
    needs_slope: list[int] = field(default_factory=list)  # among the discoveries
    near_copies: dict[int, tuple[int, float]] = field(
        default_factory=dict
    )  # of the selected columns
    hidden: list[int] = field(default_factory=list)  # discoveries that may owe to a hidden factor
    stand_in_pairs: dict[int, list[int]] = field(default_factory=dict)  # of the selected columns
    paired: list[int] = field(default_factory=list)  # the discoveries whose pair is tight
    screenable: list[int] = field(default_factory=list)  # of needs_slope, by screen_slopes
    on_one_group: list[Fragile] = field(default_factory=list)  # like fragile, but no suspects


def check_findings(
    selected: WhitenedDesign,
    judge: Judge,
    recoded: Estimates,
    estimates: Estimates,
    covariates: list[int],
    omitted: Callable[[], Floats],
    stand_in_pairs: Sequence[StandInPair],
) -> tuple[Estimates, Checks]:
    """Return the estimates with allowances for their stand-ins, and what else was found.

    ``recoded`` are those of the design's own columns. ``omitted`` gives the hidden factors that the
    model does not hold.
    """
    design = selected.design
    tested = estimates.columns[: len(estimates.columns) - (design.intercept is not None)]
    family = np.flatnonzero(~np.isin(tested, covariates))
    places = np.searchsorted(design.columns, tested)
    examined = np.union1d(selected.support, places[_candidates(estimates, family)])
    by_column: dict[int, StandIns] = {}
    swap_allowance = np.zeros(len(estimates.columns))
    if len(selected.support) < design.x.shape[1]:  # Otherwise no column is left to swap in.
        by_column, swap_allowance = _find_stand_ins(
            selected, judge, examined, recoded, estimates, places
        )
    stand_ins = _with_copies(by_column, design.exact_copies)
    estimates = replace(estimates, swap_allowance=swap_allowance)

    adjusted = holm_adjusted(estimates, family)
    found = family[np.maximum(adjusted, stand_ins.least_pvalues(tested[family])) <= LEVEL]
    discoveries = estimates.take(found)
    discovered = places[found]
    needed = discoveries.coefficients.half_widths(LEVEL / (len(family) - len(found) + 1))
    boosts = np.ones(len(found)) if discoveries.boost is None else discoveries.boost
    slacks = 1 - needed / np.abs(boosts * discoveries.values)  # As shares of each z.
    weighed = selected.z_tests(np.union1d(np.intersect1d(design.keep, places), discovered))
    evidence = {j: e for j, e in weighed.items() if e is not None}
    scores = dict(zip(evidence, selected.unit_scores(list(evidence.values())).T, strict=True))
    names = design.columns
    cases = (
        find_fragile(selected, int(names[j]), evidence[j], scores[j], slack, judge)
        for j, slack in zip(discovered.tolist(), slacks, strict=True)
        if j in evidence
    )

    factors = slope_factors(selected.covariance.random) if len(discovered) else []
    needs_slope = np.zeros(len(discovered), dtype=bool)
    for factor in factors:
        level = _SLOPE_LEVEL / (len(found) * len(factors))
        needs_slope |= slope_pvalues(selected, discovered, factor) < level
    is_screened = ~np.isin(discovered, design.keep)
    screened = discovered[is_screened]
    if len(screened):
        level = LEVEL / len(family)
        screened = owed_to_factors(selected, screened, boosts[is_screened], omitted(), level)
    pairs = {
        int(names[one.column]): names[one.pair].tolist()
        for one in stand_in_pairs
        if not np.isin(one.pair, selected.support).all()
    }
    tight = {int(names[one.column]) for one in stand_in_pairs if is_tight(design, one.pair)}
    vanishing = [case for case in cases if case is not None]
    return estimates, Checks(
        stand_ins,
        fragile=[case for case in vanishing if case.is_suspect],
        few_df={} if estimates.errors else _few_df(selected, judge, scores),
        needs_slope=names[discovered[needs_slope]].tolist(),
        near_copies=nearest_copies(design, selected.support),
        hidden=names[screened].tolist(),
        stand_in_pairs=pairs,
        paired=[j for j in names[discovered].tolist() if j in pairs and j in tight],
        screenable=names[screenable(selected, discovered[needs_slope])].tolist(),
        on_one_group=[case for case in vanishing if not case.is_suspect],
    )


def _candidates(estimates: Estimates, family: Indices) -> Indices:
    """Return the members of the family that some adjustment might call discoveries."""

    def cutoff(pvalues: Floats) -> float:
        ordered = np.sort(pvalues)
        passing = ordered <= CANDIDATE_RATE * np.arange(1, len(ordered) + 1) / len(ordered)
        return float(ordered.max(initial=-1, where=passing))

    best = leading(estimates, family, _BEST_FEW)
    pvalues = pvalues_up_to(estimates, family, cutoff)
    best = np.union1d(best, family[pvalues <= cutoff(pvalues)])
    return best[pvalues[np.searchsorted(family, best)] <= 2 * LEVEL]


def _find_stand_ins(
    selected: WhitenedDesign,
    judge: Judge,
    examined: Indices,
    recoded: Estimates,
    estimates: Estimates,
    places: Indices,
) -> tuple[dict[int, StandIns], Floats]:
    """Return the stand-ins, and the allowances that make intervals hold either column of a swap.

    A selected column's allowance covers losing its effect to a stand-in. The stand-in's covers the
    coefficient that it would have in that column's place, or without the rows of filled gaps.

    Parameters
    ----------
    examined : (m,) array
        The design's columns to try against every other.
    recoded, estimates : Estimates
        Of the design's columns, and of the user's.
    places : (t,) array
        Where each of the user's estimated columns lies in the design.
    """
    design, support = selected.design, selected.support
    swap_allowance = np.zeros(len(estimates.columns))
    as_stand_in = np.zeros(design.x.shape[1])
    # If a column moves with an origin or a reference level, its stand-ins' intervals must not.
    steady = support[np.count_nonzero(design.decoding(support, support), axis=1) == 1]
    stand_ins = {}
    swapped = list(joint_swaps(selected, steady))
    resembling = resembling_terms(selected, design.terms, examined)
    for by_wald in weigh_swaps(selected, examined):
        j = by_wald.column
        swaps = with_term_swaps(selected, judge, judge.of_swaps(selected, by_wald), resembling[j])
        plausible = swaps.plausible()
        found = _in_whole_terms(swaps.stand_ins(), design.terms)
        if abs(swaps.z) < PLAUSIBLE and len(others := support[support != j]):  # Ŝ explains it.
            found = replace(
                found, nearest=others[np.abs(design.x[:, j] @ design.x[:, others]).argmax()]
            )
        stand_ins[int(design.columns[j])] = replace(
            found, columns=design.columns[found.columns], nearest=int(design.columns[found.nearest])
        )
        if j not in support or len(plausible) == 0:
            continue
        for i in np.flatnonzero(places == j):
            z = swaps.given[plausible].min()
            swap_allowance[i] = own_allowance(estimates.z[i], estimates.bse[i], z, LEVEL)
        if j in steady:
            swapped.append((plausible, swaps.coef[plausible], swaps.bse[plausible]))
    for j in examined.tolist() if design.gaps.nnz else []:  # Its own estimate on fewer rows.
        if clean := without_gaps(selected, j):
            swapped.append((np.array([j]), np.array(clean[:1]), np.array(clean[1:])))
    for columns, coef, bse in swapped:
        k, at, own = np.intersect1d(recoded.columns, columns, return_indices=True)
        needed = stand_in_allowance(recoded.values[at], recoded.bse[at], coef[own], bse[own])
        as_stand_in[k] = np.maximum(as_stand_in[k], needed)

    as_stand_in = (abs(design.recoding) @ as_stand_in / design.spread)[places]
    swap_allowance[: len(places)] = np.maximum(swap_allowance[: len(places)], as_stand_in)
    return stand_ins, swap_allowance


def _with_copies(
    stand_ins: dict[int, StandIns], copies: Mapping[int, Sequence[int]]
) -> StandInTable:
    """Add each column's exact copies, which leave it no evidence."""
    for j, exact in copies.items():
        found = stand_ins.get(j, StandIns(np.empty(0, dtype=np.intp), np.empty(0), np.inf))
        columns = np.append(found.columns, exact)
        zs = np.append(found.z, np.zeros(len(exact)))
        stand_ins[j] = replace(found, columns=columns, z=zs)
    return StandInTable(stand_ins)


def _in_whole_terms(stand_ins: StandIns, terms: Sequence[Term]) -> StandIns:
    """A recoded column is a mixture of its term's columns, so each of those is a stand-in."""
    z = dict(zip(stand_ins.columns.tolist(), stand_ins.z, strict=True))
    for term in terms if z else []:
        if shared := [z[j] for j in term.columns if j in z]:
            z |= dict.fromkeys(term.columns, min(shared))
    return replace(
        stand_ins, columns=np.array(list(z), dtype=np.intp), z=np.array(list(z.values()))
    )


def _few_df(selected: WhitenedDesign, judge: Judge, scores: dict[int, Floats]) -> dict[int, float]:
    """Return the degrees of freedom of least squares on Ŝ, for the columns that have few."""
    if not scores or (judge.is_exact and selected.covariance.random.is_working):
        return {}  # A small model of events or counts has z tests only as glmer does.
    if (sensitivity := judge.sensitivity(selected)) is None:
        return {}
    df = sensitivity.df(np.column_stack(list(scores.values())))
    names = selected.design.columns[list(scores)].tolist()
    return {j: float(value) for j, value in zip(names, df, strict=True) if value < FEW_DF}
