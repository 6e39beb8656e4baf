"""Ask whether another column can stand in for one that looks like a discovery.

z_{j|k} is the z statistic of column j in the model that holds Ŝ, j and k. If it is small for some
k, the data cannot say that the effect is j's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..design.standardise import Design
from ..linalg import RANK_TOLERANCE, Floats, Indices, Mask, blocks, project_out, squared_norms
from ..whitened import WhitenedDesign, ZTest
from .imputed import refilled_neighbours

#: An adjusted p-value is at least this many times that of z_{j|k}, since k is the best of many.
MULTIPLIER = 3
#: Intervals allow for a swap up to this |z_{j|k}|. A true column falls so far behind once in 700.
PLAUSIBLE = 3.0
# Below this |z_j| there is no evidence to take away.
_EVIDENT = ndtri(0.975)
# A stand-in divides |z_j| by more than this, and so removes over half of z_j².
_WEAKENING = np.sqrt(2)
#: Beyond this |z_{j|k}| a column is not listed: it could only raise a p-value to 2e-6.
LISTED = 5.0
#: Columns with this |r| are near copies. They share four fifths of their variance.
NEAR_COPY = 0.9


@dataclass(frozen=True)
class StandIns:
    """The columns that take most of one column's evidence away."""

    columns: Indices
    z: Floats  # |z_{j|k}| for each
    beyond: float  # the least |z_{j|k}| of all others
    nearest: int = -1  # the column that gives it


@dataclass(frozen=True)
class StandInTable:
    """The stand-ins of every candidate for a discovery."""

    by_column: dict[int, StandIns] = field(default_factory=dict)

    def least_pvalue(self, column: int, inside: Indices | None = None) -> float:
        """Return the least adjusted p-value of a column, ignoring stand-ins ``inside`` a set."""
        stand_ins = self.by_column.get(column)
        if stand_ins is None:
            return 0.0
        z = stand_ins.z if inside is None else stand_ins.z[~np.isin(stand_ins.columns, inside)]
        return float(_least_pvalue(z.min(initial=stand_ins.beyond)))

    def least_pvalues(self, columns: Indices, inside: Indices | None = None) -> Floats:
        """Return ``least_pvalue`` for each column."""
        least_pvalues = np.zeros(len(columns))
        for place in np.flatnonzero(np.isin(columns, list(self.by_column))):
            least_pvalues[place] = self.least_pvalue(int(columns[place]), inside)
        return least_pvalues

    def contested(self, columns: Indices, z: Floats) -> Mask:
        """Mark the columns from which another takes over half of z², given their own ``z``."""
        marked = np.zeros(len(columns), dtype=bool)
        for place in np.flatnonzero(np.isin(columns, list(self.by_column))):
            stand_ins = self.by_column[int(columns[place])]
            marked[place] = len(stand_ins.columns) or stand_ins.beyond < abs(z[place]) / _WEAKENING
        return marked

    def of(self, column: int, alpha: float = 0.05) -> Indices:
        """Return the columns that can stand in for this one at level ``alpha``, the best first."""
        stand_ins = self.by_column.get(column)
        if stand_ins is None:
            return np.empty(0, dtype=np.intp)
        columns, z = stand_ins.columns, stand_ins.z
        if len(columns) == 0 and stand_ins.nearest >= 0:
            columns = np.array([stand_ins.nearest])
            z = np.array([stand_ins.beyond])
        order = np.argsort(z, kind="stable")
        return columns[order][_least_pvalue(z[order]) > alpha]

    def settled_within(self, members: Indices) -> Indices:
        """Return the members whose effect, if it is not theirs, is another member's."""
        open_to_others: list[int] = []
        for column, stand_ins in self.by_column.items():
            plausible = stand_ins.columns[stand_ins.z < PLAUSIBLE]
            if column not in members:
                open_to_others += plausible.tolist()
            elif not np.isin(plausible, members).all():
                open_to_others.append(column)
        return np.setdiff1d(members, open_to_others)


@dataclass(frozen=True)
class Swaps:
    """What each other column k does to the evidence for column j."""

    column: int
    z: float  # z_j
    given: Floats  # (p,) |z_{j|k}|; infinite for the columns already in the model
    coef: Floats  # (p,) k's coefficient when it takes j's place
    bse: Floats  # (p,) and its standard error

    def stand_ins(self) -> StandIns:
        """List the columns that remove more than half of z_j²."""
        listed = self.given < min(abs(self.z) / _WEAKENING, LISTED) * (abs(self.z) > _EVIDENT)
        others = np.where(listed, np.inf, self.given)
        return StandIns(
            np.flatnonzero(listed), self.given[listed], float(others.min()), int(others.argmin())
        )

    def plausible(self) -> Indices:
        """Return the stand-ins that would have clear evidence in j's place, and explain j away."""
        stand_ins = self.stand_ins()
        columns = stand_ins.columns[stand_ins.z < PLAUSIBLE]
        return columns[np.abs(self.coef[columns]) > PLAUSIBLE * self.bse[columns]]


def weigh_swaps(selected: WhitenedDesign, candidates: Indices) -> Iterator[Swaps]:
    """Yield the swaps of each candidate. They cost one product with X for every few.

    For a candidate j with the unit score f, each other column k splits into ``shared`` = fᵀx̃_k and
    a part that the model lacks, whose squared norm is ``own``. From those and the part's product
    with the residual follow j's z beside k, and k's coefficient in j's place, for all k at once.
    """
    design, covariance = selected.design, selected.covariance
    n_rows, n_columns = design.x.shape
    if len(candidates) == 0:
        return
    both = covariance.on_raw(np.column_stack([selected.basis, selected.residual])).T @ design.x
    on_support = both[:-1]
    on_response = both[-1]

    def swaps(column: int, evidence: ZTest, on_added: Floats, neighbours: Any) -> Swaps:
        n_model = len(on_support)
        shared = evidence.direction[:n_model] @ on_support + evidence.direction[n_model:] @ on_added
        own = (selected.norms - np.sum(on_added**2, axis=0)).clip(min=0)
        own_response = (on_response - selected.residual @ evidence.basis @ on_added) * (own > 0)
        own_response /= covariance.sigma
        total = own + shared**2
        inside = total <= 1e-12 * n_rows
        inside[selected.support] = inside[evidence.added] = True
        total[inside] = 1
        given = _z_given(evidence.z, shared, own, own_response)
        if neighbours is not None:  # A column's gaps must not count against it.
            similar, x = neighbours
            x = covariance.whiten(x)
            apart = project_out(evidence.basis, project_out(selected.basis, x))
            parts = selected.unit_scores([evidence])[:, 0] @ x, squared_norms(apart)
            refilled = _z_given(evidence.z, *parts, selected.residual @ apart / covariance.sigma)
            given[similar] = np.minimum(given[similar], refilled)
        given[inside] = np.inf
        coef = covariance.sigma * (evidence.z * shared + own_response) / total
        return Swaps(column, evidence.z, given, coef, covariance.sigma / np.sqrt(total))

    for block in blocks(len(candidates), 16):
        weighed = selected.z_tests(candidates[block])
        bases = [np.empty((n_rows, 0)), *(e.basis for e in weighed.values() if e is not None)]
        products = covariance.on_raw(np.hstack(bases)).T @ design.x
        refilled = (
            refilled_neighbours(design, candidates[block]) if design.gaps.nnz else repeat(None)
        )
        for (column, evidence), neighbours in zip(weighed.items(), refilled, strict=False):
            if evidence is None:
                yield Swaps(column, 0.0, *np.zeros((3, n_columns)))
            else:
                on_added, products = np.split(products, [len(evidence.added)])
                yield swaps(column, evidence, on_added, neighbours)


def _z_given(z: float, shared: Floats, own: Floats, own_response: Floats) -> Floats:
    """Return |z_{j|k}|, from k's product with j's score and from what the model leaves of k."""
    total = own + shared**2
    # A copy of j leaves nothing of its own but rounding error, and stands in exactly.
    scale = np.sqrt(np.where(own <= 1e-10 * total, np.inf, own * total))
    return np.abs(z * own - shared * own_response) / scale


def joint_swaps(
    selected: WhitenedDesign, chosen: Indices
) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yield the columns that can replace several near copies at once, their coef and their bse.

    Copies in Ŝ share an effect, so swapping any one of them hands over only a part of it.
    """
    covariance = selected.covariance
    x = selected.design.x
    # Two near copies of one column cannot be less alike than this.
    related = np.abs(x[:, chosen].T @ x[:, chosen]) > (2 * NEAR_COPY**2 - 1) * len(x)
    chosen = chosen[related.sum(axis=0) > 1]
    alike = np.abs(x[:, chosen].T @ x) > NEAR_COPY * len(x)
    outside = np.setdiff1d(np.flatnonzero(alike.sum(axis=0) > 1), selected.support)
    for copies in set(map(tuple, alike[:, outside].T)):
        columns = outside[np.all(copies == alike[:, outside].T, axis=1)]
        rest = selected.on(np.setdiff1d(selected.support, chosen[list(copies)]))
        own = rest.transform(x[:, columns])
        norms = np.sqrt(squared_norms(own))
        norms[norms <= RANK_TOLERANCE * np.sqrt(len(x))] = np.inf  # The rest reproduce these.
        z = rest.residual @ own / norms / covariance.sigma
        lost = (np.sum(rest.residual**2) - np.sum(selected.residual**2)) / covariance.sigma**2
        plausible = (np.abs(z) > PLAUSIBLE) & (lost - z**2 < PLAUSIBLE**2)
        bse = covariance.sigma / norms[plausible]
        yield columns[plausible], z[plausible] * bse, bse


def nearest_copies(design: Design, support: Indices) -> dict[int, tuple[int, float]]:
    """Give each column that screening chose the most similar one left out, and their |r|."""
    chosen = np.setdiff1d(support, design.keep)
    correlations = np.abs(design.x[:, chosen].T @ design.x) / len(design.x)
    correlations[:, support] = 0
    return {
        int(design.columns[j]): (int(design.columns[row.argmax()]), float(row.max()))
        for j, row in zip(chosen, correlations, strict=True)
    }


def own_allowance(z: float, bse: float, z_given: float, level: float) -> float:
    """Return the allowance that raises a column's p-value to the least that a stand-in allows."""
    least = _least_pvalue(z_given)
    return max(bse * (abs(z) + float(ndtri(least / 2))), 0.0) if least > level else 0.0


def stand_in_allowance(values: Floats, bse: Floats, coef: Floats, coef_bse: Floats) -> Floats:
    """Return the allowances at which 95% intervals hold those that stand-ins have when swapped."""
    return (np.abs(coef - values) + ndtri(0.975) * (coef_bse - bse)).clip(min=0)


def _least_pvalue(z: Floats | float) -> Floats:
    return np.minimum(MULTIPLIER * 2 * ndtr(-np.asarray(z)), 1)
