"""What enters or leaves a model as one: a column, or a whole term."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.standardise import Design
from ..design.terms import Term, higher_order, with_whole_terms
from ..linalg import Indices


@dataclass(frozen=True)
class Unit:
    """A plain column, or the columns of a factor, a spline or an interaction."""

    columns: list[int]  # positions in the design
    lower_order: list[int]  # likewise; the main effects that must be in a model with it
    copies: list[list[int]]  # for each column, its exact copies by position in the user's matrix


class Units:
    """The units of a design's columns, under its own ``terms`` unless others are given."""

    def __init__(self, design: Design, terms: Sequence[Term] | None = None) -> None:
        self._design = design
        self.terms = list(design.terms if terms is None else terms)
        self._term_of = {j: term for term in self.terms for j in term.columns}

    def __getitem__(self, column: int) -> Unit:
        term = self._term_of.get(column) or Term([int(column)], [])
        names = self._design.columns[term.columns].tolist()
        copies = [self._design.exact_copies.get(j, []) for j in names]
        return Unit(term.columns, term.lower_order, copies)

    def members(self, column: int) -> list[int]:
        """Return the user's columns that a column's unit stands for, each before its copies."""
        unit = self[column]
        pairs = zip(self._design.columns[unit.columns].tolist(), unit.copies, strict=True)
        return [member for own, copies in pairs for member in (own, *copies)]

    @cached_property
    def widths(self) -> dict[int, int]:
        """The number of columns in the term of each of the user's columns that is in a term."""
        terms = self.terms
        return {j: len(term.columns) for term in terms for j in self.members(term.columns[0])}

    def completed(self, columns: Iterable[int]) -> Indices:
        """Return these columns with the rest of their units and their lower-order terms."""
        return with_whole_terms(np.fromiter(columns, np.intp), self.terms)

    def above(self, column: int) -> Indices:
        """Return the columns of the interactions and powers that contain this one."""
        return higher_order([column], self.terms)
