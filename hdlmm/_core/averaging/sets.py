"""Sets of similar units, with the probability that one of them is a signal.

Take a likely unit, the *lead*, and its neighbours: the units with |r| > 0.5 to it. In each snapshot
of the chains, take out the neighbour whose place the lead could best take, if there is one. The
posterior odds of each neighbour then give its chance of being that one signal. The mean over the
snapshots is its probability in the set. A signal that one set has taken out is not offered to the
next, so two signals among the same neighbours get two sets.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices
from .chain import Snapshot
from .spectrum import Data

_NEIGHBOUR = 0.5
# A thousand loosely similar columns would hold some signal by their number alone. So a member needs
# this chance, unless it is a near copy of the lead, of which there may be any number.
_LEAST_CHANCE = 0.002
_NEAR_COPY = 0.8
#: No set is recorded whose whole probability is below this.
LEAST_PROBABILITY = 0.2
# A neighbour is taken for a separate signal if the lead is so much likelier beside it than in its
# place.
_SEPARATE = 10


@dataclass(frozen=True)
class UnitSet:
    """Units, by their number among the candidates."""

    units: Indices  # the likeliest first
    chances: Floats
    carriers: list[list[int]]  # for each snapshot, the units that held the signal, if any did


def find_sets(data: Data, probabilities: Floats, snapshots: list[Snapshot]) -> list[UnitSet]:
    """Try each unit as a lead, the likeliest first, unless earlier sets account for it."""
    rows = [one for snapshot in snapshots for one in snapshot.alternatives]
    of_snapshot = np.repeat(range(len(snapshots)), [len(s.alternatives) for s in snapshots])
    removed = np.array([one.removed for one in rows])
    none = np.array([one.none for one in rows])
    ends = np.cumsum([0, *(len(one.units) for one in rows)])
    parts = np.concatenate([r.shares for r in rows]), np.concatenate([r.units for r in rows]), ends
    shares = sparse.csc_array(sparse.csr_array(parts, (len(rows), len(probabilities))))

    is_free = np.ones(len(rows), dtype=bool)
    unexplained = probabilities.copy()
    likeness_to = _Likeness(data)
    sets: list[UnitSet] = []
    for lead in np.argsort(-probabilities, kind="stable").tolist():
        if probabilities[lead] < 1e-3:
            break
        if unexplained[lead] < probabilities[lead] / 2:
            continue
        likeness = likeness_to(lead)
        near = np.flatnonzero(likeness > _NEIGHBOUR)
        if unexplained[near].sum() < LEAST_PROBABILITY:
            continue
        usable = np.flatnonzero(is_free & ((removed < 0) | np.isin(removed, near)))
        # What earlier sets have accounted for must not be counted again.
        left = (unexplained[near] / probabilities[near].clip(min=1e-300)).clip(min=1e-3)
        odds = sparse.csr_array(shares[:, near].multiply(left))[usable]
        totals = none[usable] + odds @ np.ones(len(near))
        of_lead = odds @ (near == lead) / totals
        scores = np.where(removed[usable] < 0, of_lead, _SEPARATE * of_lead + 1e-9)
        order = np.lexsort((-scores, of_snapshot[usable]))
        firsts = np.unique(of_snapshot[usable][order], return_index=True)[1]
        best = order[firsts]
        chances = (1 / totals[best]) @ odds[best]
        # If two neighbours share the signal, it is still there when the first has been taken out.
        second = order[np.minimum(firsts + 1, len(order) - 1)]
        other = removed[usable[second]]
        shared = (second != best) & (of_snapshot[usable[second]] == of_snapshot[usable[best]])
        shared &= (other >= 0) & (removed[usable[best]] >= 0)
        rest = (none[usable] / totals)[best[shared]]
        chances += np.bincount(np.searchsorted(near, other[shared]), rest, len(near))
        chances /= len(snapshots)
        chances[(chances < _LEAST_CHANCE) & (likeness[near] < _NEAR_COPY)] = 0
        is_new = all(one.units[0] != near[chances.argmax()] for one in sets)
        if is_new and chances.sum() >= LEAST_PROBABILITY:
            chosen = usable[best]
            is_free[chosen[removed[chosen] >= 0]] = False
            unexplained[near] = (unexplained[near] - chances).clip(min=0)
            order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances)]
            carriers = [[unit] if unit >= 0 else [] for unit in removed[chosen].tolist()]
            sets.append(UnitSet(near[order], chances[order], carriers))
    sets.sort(key=lambda one: -one.chances.sum())
    _add_sharers(sets, snapshots, likeness_to)
    return sets


def _add_sharers(sets: list[UnitSet], snapshots: list[Snapshot], likeness_to: "_Likeness") -> None:
    """Count a lead's near copies among its carriers, unless they carry another likely signal.

    Side by side, two near copies can have large effects of opposite sign. Only their sum is known.
    """
    likely = [one for one in sets if one.chances.sum() > 0.5]
    taken = [{u for one in likely for u in one.carriers[k]} for k in range(len(snapshots))]
    for one in likely:
        copies = set(np.flatnonzero(likeness_to(int(one.units[0])) > _NEAR_COPY).tolist())
        for carriers, snapshot, others in zip(one.carriers, snapshots, taken, strict=True):
            carriers += sorted(copies.intersection(snapshot.state.held) - others)
            others.update(carriers)


class _Likeness:
    """Gives every unit's largest |r| between a column that it brings and a given unit's own.

    So an interaction is like its main effect, whose signal it can carry.
    """

    def __init__(self, data: Data) -> None:
        candidates = data.candidates
        self._own = candidates.own
        x = data.working[:, : len(candidates.columns)]
        self._x = x / np.linalg.norm(x, axis=0)
        members = candidates.members[: candidates.n_units]
        self._brought = np.concatenate(members)
        self._starts = np.cumsum([0, *map(len, members[:-1])])

    def __call__(self, unit: int) -> Floats:
        r = np.abs(self._x[:, self._own[unit]].T @ self._x).max(axis=0)
        return np.maximum.reduceat(r[self._brought], self._starts)
