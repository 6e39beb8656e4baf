"""What a slot may hold: a unit of screened columns, or a row."""

from dataclasses import dataclass

import numpy as np

from ..design.standardise import Design
from ..linalg import Floats, Indices
from ..submodel import Units

#: The two kinds of slot.
SIGNALS, OUTLIERS = 0, 1


@dataclass(frozen=True)
class Block:
    """The n candidates of one kind that bring w columns each."""

    columns: Indices  # (w, n) among the working columns
    pairs: Indices  # (w, w, n) where the products of those columns lie among all that are kept


def unit_heads(design: Design) -> Indices:
    """Return the first column of every screened unit, which stands for that unit."""
    later = [j for term in design.terms for j in term.columns[1:]]
    return np.setdiff1d(np.arange(design.x.shape[1]), [*design.keep, *later])


class Candidates:
    """Units and rows, numbered with the units first, and the *working columns* that they bring.

    A unit brings its own columns and its screened lower-order terms. A row brings its indicator.

    Attributes
    ----------
    heads : array
        Each unit's first column in the design.
    columns, rows : arrays
        The design's columns that come first among the working ones, and the rows that follow.
    own, members : lists of arrays
        Each unit's own working columns, and all that each candidate brings.
    shares : array
        Each working column's share of its unit's prior variance.
    left, right : arrays
        The pairs of different working columns that enter together.
    """

    def __init__(self, design: Design, heads: Indices, rows: Indices) -> None:
        units, kept = Units(design), set(design.keep.tolist())
        brought = {}
        for head in heads.tolist():
            unit = units[head]
            brought[head] = unit.columns, [j for j in unit.lower_order if j not in kept]
        ordered = sorted(brought, key=lambda head: sum(map(len, brought[head])))
        self.heads = np.array(ordered, dtype=np.intp)
        self.columns = np.unique([j for own, lower in brought.values() for j in own + lower])
        self.rows = rows
        self.own = [np.searchsorted(self.columns, brought[head][0]) for head in ordered]
        self.members = [
            np.searchsorted(self.columns, own + lower)
            for own, lower in map(brought.__getitem__, ordered)
        ]
        self.members += list(len(self.columns) + np.arange(len(rows))[:, None])
        self.n_units = len(ordered)
        self.size = len(self.columns) + len(rows)
        widths = [len(units[j].columns) for j in self.columns.tolist()]
        self.shares: Floats = 1 / np.append(widths, np.ones(len(rows)))
        self.left = self.right = np.empty(0, dtype=np.intp)
        self.blocks = [self._blocks(self.members[self.of_kind(k)]) for k in (SIGNALS, OUTLIERS)]

    def of_kind(self, kind: int) -> slice:
        """Return the numbers of the units, or of the rows."""
        return slice(0, self.n_units) if kind == SIGNALS else slice(self.n_units, len(self.members))

    def brought_by(self, held: list[int]) -> Indices:
        """Return the working columns of these candidates. A shared main effect is repeated."""
        return np.concatenate([self.left[:0], *(self.members[c] for c in held)])

    def _blocks(self, members: list[Indices]) -> list[Block]:
        blocks = []
        for width in sorted(set(map(len, members))):
            columns = np.array([one for one in members if len(one) == width]).T
            pairs = np.empty((width, *columns.shape), dtype=np.intp)
            pairs[np.diag_indices(width)] = columns
            i, j = np.triu_indices(width, 1)
            places = self.size + len(self.left) + np.arange(len(i) * columns.shape[1])
            pairs[i, j] = pairs[j, i] = places.reshape(len(i), columns.shape[1])
            self.left = np.append(self.left, columns[i])
            self.right = np.append(self.right, columns[j])
            blocks.append(Block(columns, pairs))
        return blocks

    def products(self, x: Floats, y: Floats) -> Floats:
        """Return xᵀy for each working column with itself, and then for each pair that is kept."""
        own = np.einsum("ij,ij->j", x, y)
        if len(self.left) == 0:
            return own
        return np.append(own, np.einsum("ij,ij->j", x[:, self.left], y[:, self.right]))
