"""Examine the columns that look like discoveries, before anyone reports them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .estimates import Estimates
from .inference import holm, two_sided_pvalues
from .influence import Fragile, find_fragile
from .linalg import Floats, Indices
from .selected import SelectedModel
from .stand_ins import Rivals, StandIns, own_doubt, rival_doubt, weigh_swaps
from .terms import Term

#: The level at which a fit speaks of discoveries unasked.
LEVEL = 0.05
#: Candidates are the columns that pass at this false discovery rate, and the best few.
CANDIDATE_RATE = 0.5
_BEST_FEW = 8


def candidates(estimates: Estimates) -> Indices:
    """Return the columns that some adjustment might call discoveries."""
    pvalues = two_sided_pvalues(estimates.values, estimates.bse, estimates.allowance)
    order = np.argsort(pvalues, kind="stable")
    ranks = np.arange(1, len(order) + 1)
    passing = ranks[pvalues[order] <= CANDIDATE_RATE * ranks / len(order)]
    best = order[: passing.max(initial=_BEST_FEW)]
    return estimates.columns[best[pvalues[best] <= 2 * LEVEL]]


def find_stand_ins(
    selected: SelectedModel, recoded: Estimates, estimates: Estimates
) -> tuple[StandIns, Floats]:
    """Return the rivals, and the allowances that make intervals hold either column of a swap.

    ``estimates`` are of the user's standardised columns, and ``recoded`` of the design's own.
    """
    design, support = selected.design, selected.support
    n_columns = design.x.shape[1]
    own, as_rival = np.zeros(n_columns), np.zeros(n_columns)
    rivals = {}
    examined = (
        np.union1d(support, candidates(estimates)) if len(support) < n_columns else support[:0]
    )
    for swaps in weigh_swaps(selected, map(int, examined)):
        j, plausible = swaps.column, swaps.plausible()
        rivals[j] = _in_whole_terms(swaps.rivals(), design.terms)
        if j in support and len(plausible):
            for place in np.flatnonzero(estimates.columns == j):
                value, bse = estimates.values[place], estimates.bse[place]
                own[j] = own_doubt(value, bse, swaps.given[plausible].min(), LEVEL)
            if np.count_nonzero(design.coefficient(j, support)) > 1:
                continue  # j moves with an origin or a reference level, and its rivals must not.
            places = np.flatnonzero(np.isin(recoded.columns, plausible))
            k = recoded.columns[places]
            doubt = rival_doubt(
                recoded.values[places], recoded.bse[places], swaps.coef[k], swaps.bse[k]
            )
            as_rival[k] = np.maximum(as_rival[k], doubt)

    by_user_column = {
        int(design.columns[j]): replace(found, columns=design.columns[found.columns])
        for j, found in rivals.items()
    }
    for j, copies in design.exact_rivals.items():
        found = by_user_column.get(j, Rivals(support[:0], np.empty(0), np.inf))
        columns, z = np.append(found.columns, copies), np.append(found.z, np.zeros(len(copies)))
        by_user_column[j] = Rivals(columns, z, found.beyond)
    doubt = np.maximum(own, abs(design.recoding) @ as_rival)
    return StandIns(by_user_column), doubt[estimates.columns]


def _in_whole_terms(rivals: Rivals, terms: Sequence[Term]) -> Rivals:
    """A recoded column is a mixture of its term's columns, so each of those is a rival."""
    z = dict(zip(rivals.columns.tolist(), rivals.z, strict=True))
    for term in terms if z else []:
        if shared := [z[j] for j in term.columns if j in z]:
            z |= dict.fromkeys(term.columns, min(shared))
    return Rivals(np.array(list(z), dtype=np.intp), np.array(list(z.values())), rivals.beyond)


def fragile_discoveries(
    selected: SelectedModel, estimates: Estimates, stand_ins: StandIns, groups: Indices
) -> list[Fragile]:
    """Check each of Holm's discoveries."""
    columns, allowance = selected.design.columns, estimates.total_allowance
    adjusted = holm(two_sided_pvalues(estimates.values, estimates.bse, allowance))
    adjusted = np.maximum(adjusted, stand_ins.floors(columns[estimates.columns]))
    found = np.flatnonzero(adjusted <= LEVEL)
    fragile = []
    for place in found:
        critical = -ndtri(LEVEL / 2 / (len(adjusted) - len(found) + 1))
        needed = critical * estimates.bse[place] + allowance[place]
        margin = 1 - needed / abs(estimates.values[place])
        if case := find_fragile(selected, int(estimates.columns[place]), margin, groups):
            fragile.append(replace(case, column=int(columns[case.column])))
    return fragile
