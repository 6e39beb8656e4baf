"""The columns that can take the place of one that looks like a discovery.

To check a column j, add each other column k to the model in turn, and test j again. Call that
statistic z_{j|k}. If it is small for some k, the data cannot say that the effect belongs to j and
not to k, and k is a *stand-in* for j.

Stand-ins change two things. The adjusted p-value of j is at least three times the largest p-value
of those tests. And the intervals of both columns are widened, to hold the effect whichever of them
has it. ``swap_allowances.py`` computes that widening.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from ..linalg import Floats, Indices, Mask
from ..submodel.swaps import LISTED, Swaps

#: An adjusted p-value is at least this many times that of z_{j|k}, since k is the best of many.
MULTIPLIER = 3
#: Intervals allow for a swap up to this |z_{j|k}|. Beside the true column, a null one has a larger
#: z than this, in the direction of the effect, once in 700.
PLAUSIBLE = 3.0
# Below this |z_j| there is no evidence to take away.
_EVIDENT = ndtri(0.975)
# A stand-in divides |z_j| by more than this, and so removes over half of z_j².
_WEAKENING = np.sqrt(2)
#: Columns with this |r| are near copies. They share four fifths of their variance.
NEAR_COPY = 0.9


@dataclass(frozen=True)
class StandIns:
    """The columns that take most of one column's evidence away."""

    columns: Indices
    z: Floats  # |z_{j|k}| for each
    beyond: float  # the least |z_{j|k}| among the columns that are not listed
    nearest: int = -1  # the column that gives it

    @classmethod
    def of(cls, swaps: Swaps) -> "StandIns":
        """List the columns that remove more than half of z_j²."""
        size = abs(swaps.z)
        listed = swaps.given < min(size / _WEAKENING, LISTED) * (size > _EVIDENT)
        others = np.where(listed, np.inf, swaps.given)
        beyond, nearest = float(others.min()), int(others.argmin())
        return cls(np.flatnonzero(listed), swaps.given[listed], beyond, nearest)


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
        return float(least_pvalue(z.min(initial=stand_ins.beyond)))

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
        return columns[order][least_pvalue(z[order]) > alpha]

    def settled_within(self, members: Indices) -> Indices:
        """Return the members of a group that have no plausible swap with a column outside it."""
        open_to_others: list[int] = []
        for column, stand_ins in self.by_column.items():
            plausible = stand_ins.columns[stand_ins.z < PLAUSIBLE]
            if column not in members:
                open_to_others += plausible.tolist()
            elif not np.isin(plausible, members).all():
                open_to_others.append(column)
        return np.setdiff1d(members, open_to_others)


def least_pvalue(z: Floats | float) -> Floats:
    """Return the least adjusted p-value of a column that has this |z| beside a stand-in."""
    return np.minimum(MULTIPLIER * 2 * ndtr(-np.asarray(z)), 1)
