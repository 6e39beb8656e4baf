"""Find the stand-ins of likely discoveries, and widen the intervals to allow for a swap.

An *allowance* is an extra half-width of an interval. A selected column's covers losing its effect
to a stand-in. The stand-in's covers the coefficient that it would have in that column's place.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..linalg import Floats, Indices
from ..settings import LEVEL
from ..submodel import Submodel, Units
from ..submodel.swaps import Swaps
from .estimates import Estimates
from .imputed import without_gaps
from .shortlist import leading, pvalues_up_to
from .stand_ins import NEAR_COPY, PLAUSIBLE, StandIns, StandInTable, least_pvalue
from .term_swaps import swaps_with_terms

#: Candidates are the columns that pass at this false discovery rate, and the best few, if
#: their own p-value is at most 0.1. No one reports findings at a higher rate.
CANDIDATE_RATE = 0.5
_BEST_FEW = 8

#: Some columns, with the coefficients and the standard errors that they have in another model.
_Alternative = tuple[Indices, Floats, Floats]


def allow_for_stand_ins(
    selected: Submodel, recoded: Estimates, estimates: Estimates, family: Indices
) -> tuple[Estimates, StandInTable]:
    """Return the estimates with their swap allowances, and the stand-ins of each candidate.

    Parameters
    ----------
    selected : Submodel
        On Ŝ.
    recoded, estimates : Estimates
        Of the design's columns, and of the user's.
    family : array
        The positions, among ``estimates``, of those that can be discoveries.
    """
    design = selected.design
    allowance = np.zeros(len(estimates.columns))
    stand_ins: dict[int, StandIns] = {}
    if len(selected.support) < design.x.shape[1]:  # Otherwise no column is left to swap in.
        n_tested = len(estimates.columns) - (design.intercept is not None)
        places = np.searchsorted(design.columns, estimates.columns[:n_tested])
        examined = np.union1d(selected.support, places[_candidates(estimates, family)])
        stand_ins, least_z, alternatives = _examine(selected, examined)
        for i in np.flatnonzero(np.isin(places, list(least_z))):
            allowance[i] = _own_allowance(estimates.z[i], estimates.bse[i], least_z[places[i]])
        of_stand_ins = _allowances_covering(alternatives, recoded, design.x.shape[1])
        of_stand_ins = (abs(design.recoding) @ of_stand_ins / design.spread)[places]
        allowance[:n_tested] = np.maximum(allowance[:n_tested], of_stand_ins)
    table = _with_copies(stand_ins, design.exact_copies)
    return replace(estimates, swap_allowance=allowance), table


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


def _examine(
    selected: Submodel, examined: Indices
) -> tuple[dict[int, StandIns], dict[int, float], list[_Alternative]]:
    """Try each ``examined`` column beside every other.

    Return its stand-ins by position in the user's matrix, the least |z| that a plausible one leaves
    to each selected column, and the estimates that the intervals of the stand-ins must hold.
    """
    design, support = selected.design, selected.support
    units = Units(design)
    # A main effect's coefficient changes with the origin or the reference level of what it
    # interacts with. Its stand-ins' intervals must not, so they make no allowance for it.
    invariant = support[np.count_nonzero(design.decoding(support, support), axis=1) == 1]
    stand_ins, least_z = {}, {}
    alternatives = list(_replacing_several(selected, invariant))
    for swaps in swaps_with_terms(selected, units, selected.z_beside_each(examined), examined):
        j = swaps.column
        stand_ins[int(design.columns[j])] = _in_users_columns(selected, units, swaps)
        if j in support and len(plausible := _plausible(swaps)):
            least_z[j] = swaps.given[plausible].min()
            if j in invariant:
                alternatives.append((plausible, swaps.coef[plausible], swaps.bse[plausible]))
    for j in examined.tolist() if design.gaps.nnz else []:
        if on_fewer_rows := without_gaps(selected, j):
            alternatives.append((np.array([j]), *on_fewer_rows))
    return stand_ins, least_z, alternatives


def _plausible(swaps: Swaps) -> Indices:
    """Return the stand-ins that explain a column away, and have clear evidence in its place."""
    stand_ins = StandIns.of(swaps)
    columns = stand_ins.columns[stand_ins.z < PLAUSIBLE]
    return columns[np.abs(swaps.coef[columns]) > PLAUSIBLE * swaps.bse[columns]]


def _in_users_columns(selected: Submodel, units: Units, swaps: Swaps) -> StandIns:
    """A recoded column is a mixture of its term's columns, so each of those is a stand-in."""
    design, found = selected.design, StandIns.of(swaps)
    z = dict(zip(found.columns.tolist(), found.z, strict=True))
    for j, value in sorted(z.items()):
        z |= {k: min(value, z.get(k, np.inf)) for k in units[j].columns}
    nearest = found.nearest
    others = selected.support[selected.support != swaps.column]
    if abs(swaps.z) < PLAUSIBLE and len(others):  # Ŝ itself explains the column.
        nearest = others[np.abs(design.x[:, swaps.column] @ design.x[:, others]).argmax()]
    columns = design.columns[np.array(list(z), dtype=np.intp)]
    return StandIns(columns, np.array(list(z.values())), found.beyond, int(design.columns[nearest]))


def _replacing_several(selected: Submodel, chosen: Indices) -> Iterator[_Alternative]:
    """Yield the columns that can replace several near copies in Ŝ at once.

    Copies in Ŝ share an effect, so swapping any one of them hands over only a part of it.
    """
    x = selected.design.x
    # Two near copies of one column cannot be less alike than this.
    related = np.abs(x[:, chosen].T @ x[:, chosen]) > (2 * NEAR_COPY**2 - 1) * len(x)
    chosen = chosen[related.sum(axis=0) > 1]
    alike = np.abs(x[:, chosen].T @ x) > NEAR_COPY * len(x)
    outside = np.setdiff1d(np.flatnonzero(alike.sum(axis=0) > 1), selected.support)
    for copies in set(map(tuple, alike[:, outside].T)):
        columns = outside[np.all(copies == alike[:, outside].T, axis=1)]
        rest = selected.drop(chosen[list(copies)])
        coef, bse = rest.estimate_if_added(x[:, columns])
        squares = (coef / bse) ** 2
        is_plausible = (squares > PLAUSIBLE**2) & (
            selected.gain_over(rest) - squares < PLAUSIBLE**2
        )
        yield columns[is_plausible], coef[is_plausible], bse[is_plausible]


def _own_allowance(z: float, bse: float, z_given: float) -> float:
    """Return the allowance that raises a column's p-value to the least that a stand-in allows."""
    least = least_pvalue(z_given)
    return max(bse * (abs(z) + float(ndtri(least / 2))), 0.0) if least > LEVEL else 0.0


def _allowances_covering(
    alternatives: Sequence[_Alternative], recoded: Estimates, n_columns: int
) -> Floats:
    """Return the allowances at which the columns' 95% intervals hold their alternatives'."""
    allowance = np.zeros(n_columns)
    for columns, coef, bse in alternatives:
        k, at, own = np.intersect1d(recoded.columns, columns, return_indices=True)
        shift = np.abs(coef[own] - recoded.values[at])
        allowance[k] = np.maximum(allowance[k], shift + ndtri(0.975) * (bse[own] - recoded.bse[at]))
    return allowance


def _with_copies(
    stand_ins: dict[int, StandIns], copies: Mapping[int, Sequence[int]]
) -> StandInTable:
    """Add each column's exact copies, which leave it no evidence."""
    for j, exact in copies.items():
        found = stand_ins.get(j, StandIns(np.empty(0, dtype=np.intp), np.empty(0), np.inf))
        columns = np.append(found.columns, exact)
        stand_ins[j] = replace(found, columns=columns, z=np.append(found.z, np.zeros(len(exact))))
    return StandInTable(stand_ins)
