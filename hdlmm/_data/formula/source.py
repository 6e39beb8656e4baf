"""Evaluate a formula's terms on the rows that are usable."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import compress, permutations
from typing import Any

import numpy as np
import pandas as pd

from ..._core.columns.arrays import ArrayStorage
from ..._core.columns.matrix import Matrix, Part
from ..._core.families import Family
from ..._core.linalg import Floats, Indices, Mask, blocks
from ..._core.random_effects import Effects
from ..._core.random_effects.effects import rows_by_group
from ..._utils.messages import quoted, warn
from ...exceptions import MissingDataWarning
from ..containers.columns import is_number_dtype, require_numbers
from ..containers.missing import Gaps
from ..containers.rows import Rows
from ..containers.storages import own_copy
from ..response import Outcome, family_for, of_counts, of_two_values
from .algebra import Term
from .coding import (
    Coding,
    apply_coding,
    depends_on_other_rows,
    evaluate,
    learn_coding,
    select_rows,
    variable_of,
)
from .factors import Factors
from .layout import Layout
from .variables import Stored, Variables, read_variables

# More distinct values are data rather than levels, and a saved result may be meant to hold none.
_MOST_TYPICAL = 50


@dataclass(frozen=True)
class Source:
    """The variables, and a choice of their rows, from which terms are coded."""

    frame: pd.DataFrame
    variables: Variables
    factors: Factors
    rows: Indices

    def code(self, terms: Sequence[Term]) -> tuple[Coding, Floats]:
        """Learn a coding of ``terms`` on these rows, and apply it."""
        names = {v for term in terms for key in term for v in self.factors.variables(key)}
        data = select_rows({name: self._column(name) for name in names}, self.rows)
        scope = self.factors.scope
        coding = learn_coding([[self.factors[key] for key in term] for term in terms], data, scope)
        return coding, apply_coding(coding, data, scope, len(self.rows))

    def row_dependent(self, codings: Sequence[Coding]) -> list[str]:
        """Name the expressions whose value in a row changes when other rows are left out."""
        computed = {c.factor.label: c for k in codings for c in k.factors if not c.factor.column}
        return [
            label
            for label, coded in computed.items()
            if depends_on_other_rows(
                coded,
                select_rows({v: self._column(v) for v in coded.factor.variables}, self.rows),
                self.factors.scope,
                len(self.rows),
            )
        ]

    def typical(self, coding: Coding) -> dict[str, list[Any]]:
        """Return each variable's mean or, if it holds a few categories, those."""
        found = {}
        columns = {name: self._column(name) for name in coding.variables}
        for name, values in select_rows(columns, self.rows).items():
            if isinstance(values, pd.Series) and is_number_dtype(values.dtype):
                found[name] = [float(values.mean())]
            elif isinstance(values, pd.Series) and values.nunique() <= _MOST_TYPICAL:
                found[name] = sorted(values.unique().tolist(), key=str)
        return found

    def told_by(self, coding: Coding) -> dict[str, list[str]]:
        """Find the numbers that are constant within a factor's levels, as post is within visits."""
        factors = set(map(variable_of, coding.factors)) & set(coding.variables)
        columns = {name: self._column(name) for name in coding.variables if factors}
        columns = select_rows(columns, self.rows)
        numbers = {
            name: values.to_numpy(float)
            for name, values in columns.items()
            if name not in factors
            and isinstance(values, pd.Series)
            and is_number_dtype(values.dtype)
        }
        found: dict[str, list[str]] = {}
        for factor in (name for name in columns if name in factors and numbers):
            codes = pd.factorize(pd.Series(list(columns[factor])))[0]
            _, first, levels = np.unique(codes, return_index=True, return_inverse=True)
            for name, values in numbers.items():
                if np.ptp(values) and np.array_equal(values, values[first][levels]):
                    found.setdefault(name, []).append(factor)
        return found

    def nested(self, coding: Coding, written: Collection[str]) -> dict[str, dict[str, Mask]]:
        """Find the factors that are nested in others, as sites are if each has a single arm.

        A factor is nested in another if each of its levels meets only one of the other's, or if
        the formula has it only in terms with the other, as in a / b.
        """
        places = {
            name: position
            for position, coded in enumerate(coding.factors)
            if (name := variable_of(coded)) and name in written
        }
        data = select_rows({name: self._column(name) for name in places}, self.rows)
        codes = {
            name: evaluate(coding.factors[position], data, self.factors.scope, len(self.rows), True)
            for name, position in places.items()
        }
        sizes = {name: len(coding.factors[places[name]].categories or []) for name in places}
        blocks = [{position for position, _ in block} for block in coding.blocks]
        terms = {name: {k for k, b in enumerate(blocks) if places[name] in b} for name in places}
        found: dict[str, dict[str, Mask]] = {}
        for inner, outer in permutations(places, 2):
            occurs = np.zeros((sizes[inner], sizes[outer]), dtype=bool)
            occurs[codes[inner], codes[outer]] = True
            is_finer = (sizes[inner], places[inner]) > (sizes[outer], places[outer])
            is_nested = (is_finer and occurs.sum(axis=1).max() == 1) or terms[inner] < terms[outer]
            if is_nested and not occurs.all() and inner not in found.get(outer, {}):
                found.setdefault(inner, {})[outer] = occurs
        return found

    def code_by_group(self, terms: Sequence[Term], groups: Indices) -> tuple[list[Coding], Effects]:
        """Code a variance component within each group, as MixedLM does."""
        members = rows_by_group(groups)
        coded = [replace(self, rows=self.rows[rows]).code(terms) for rows in members]
        return [c for c, _ in coded], Effects.by_group([m for _, m in coded], members, len(groups))

    def exog(self, layout: Layout) -> Matrix:
        """Assemble the fixed-effects matrix: one array, beside any stored features."""
        numeric, stored = self.variables.numeric, self.variables.stored
        is_held = np.array([name in numeric for name in layout.plain], dtype=bool)
        positions = np.union1d(layout.coded_positions, layout.plain_positions[is_held])
        held = np.empty((len(self.rows), len(positions)), order="F")
        held[:, np.searchsorted(positions, layout.coded_positions)] = layout.coded
        sources = np.array([numeric[name] for name in compress(layout.plain, is_held)], np.intp)
        places = np.searchsorted(positions, layout.plain_positions[is_held])
        for block in blocks(len(sources), 256):
            held.T[places[block]] = self.variables.matrix.T[sources[block]].take(self.rows, axis=1)
        parts = [Part(ArrayStorage(held), positions)]
        if stored is not None:
            storage = stored.storage
            if not np.array_equal(self.rows, np.arange(storage.shape[0])):
                storage = own_copy(storage, self.rows, np.arange(storage.shape[1]))
            parts.append(Part(storage, layout.plain_positions[~is_held]))
        return Matrix(parts)

    def outcome(self, keys: Term, family: Family, rows: pd.Index) -> Outcome:
        """Evaluate the response, whose ``rows`` are these. Without one it is all gaps."""
        if not keys:
            event = "" if family.takes_labels else None
            return Outcome(family, np.full(len(self.rows), np.nan), event=event)
        family = family_for(family, len(keys))
        if family.takes_labels:
            return of_two_values(family, self._values(keys[0]), self.factors.label(keys[0]), rows)
        return of_counts(family, np.column_stack([self._numbers(key) for key in keys]))

    def offsets(self, terms: Sequence[Term]) -> tuple[Coding | None, dict[str, Floats]]:
        """Return the coding of the formula's offsets, if it has any, and each one by its name."""
        if not terms:
            return None, {}
        coding, values = self.code(terms)
        if values.shape[1] != len(terms) or any(f.categories is not None for f in coding.factors):
            raise ValueError("offset() takes one column of numbers, and no categories.")
        names = [f"offset({self.factors[key].label})" for (key,) in terms]
        return coding, dict(zip(names, values.T, strict=True))

    def _numbers(self, key: str) -> Floats:
        factor = self.factors[key]
        variables = self.variables
        remedy = "This model needs one column of numbers. For two labels, use HDMixedGLM."
        if key in variables.numeric:
            return variables.matrix[self.rows, variables.numeric[key]]
        if factor.column is not None:
            return require_numbers(variables.other[key].iloc[self.rows], key, remedy)
        coding, values = self.code([(key,)])
        if coding.factors[0].categories == [False, True]:
            return values[:, 1]
        if coding.factors[0].categories is not None or values.shape[1] != 1:
            raise ValueError(f"{factor.label} gives categories or several columns. {remedy}")
        return values[:, 0]

    def _values(self, key: str) -> pd.Series:
        """Evaluate a factor to its numbers or its categories."""
        if self.factors[key].column is not None:
            return self._column(key).iloc[self.rows]
        coding, values = self.code([(key,)])
        if (levels := coding.factors[0].categories) is not None:
            return pd.Series(pd.Categorical.from_codes(values.argmax(axis=1), levels))
        return pd.Series(self._numbers(key))

    def _column(self, name: str) -> Any:
        if name in self.variables.other:
            return self.variables.other[name]
        column = self.frame[name]  # Integers stay integers, for the labels of C(x).
        if is_number_dtype(column.dtype):
            return column
        return pd.Series(self.variables.matrix[:, self.variables.numeric[name]])


def read_terms(
    frame: pd.DataFrame,
    rows: Rows,
    factors: Factors,
    response: Term,
    fixed: list[Term],
    others: list[Term],
    dot: set[str],
    stored: Stored | None,
) -> tuple[Variables, list[Term]]:
    """Read every variable, and drop the terms of empty columns that "." caught."""
    covariates = dict.fromkeys(key for term in fixed for key in term)
    keys = dict.fromkeys([*response, *covariates, *(key for term in others for key in term)])
    code = [factors[key] for key in keys if key.startswith("\0")]
    names = dict.fromkeys(
        [*(k for k in keys if k[:1] != "\0"), *(v for f in code for v in f.variables)]
    )
    as_given = {v for factor in code if not factor.wants_numbers for v in factor.variables}
    as_given -= {*keys, *(v for factor in code if factor.wants_numbers for v in factor.variables)}
    elsewhere = {*factors.vectors, *([] if stored is None else stored.names)}
    in_frame = [name for name in names if name not in elsewhere]
    variables = replace(read_variables(frame, in_frame, as_given, covariates), stored=stored)
    for name in names.keys() & factors.vectors.keys():
        values = rows.take(factors.vectors[name], name)
        variables.other[name] = pd.Series(values) if values.ndim == 1 else values

    empty = (variables.empty() & dot) - {key for term in others for key in term}
    if not empty or len(frame) == 0:
        return variables, fixed
    warn(
        f"Left out {quoted(sorted(empty))}, which '.' caught but which hold no values. "
        "Drop empty columns from the data to silence this warning.",
        MissingDataWarning,
    )
    numeric = [name for name in variables.numeric if name not in empty]
    return Variables(
        {name: j for j, name in enumerate(numeric)},
        variables.matrix[:, [variables.numeric[name] for name in numeric]],
        {name: values for name, values in variables.other.items() if name not in empty},
        stored and stored.without(empty),
    ), [term for term in fixed if empty.isdisjoint(term)]


def response_gaps(gaps: Sequence[Gaps], response: Sequence[str]) -> Gaps:
    """Mark the rows in which each of the response's variables is missing."""
    in_frame = [(names, mask) for names, mask in gaps if isinstance(mask, np.ndarray)]
    own = {n: mask[:, names.index(n)] for names, mask in in_frame for n in response if n in names}
    own = own or {"the response": np.zeros(len(in_frame[0][1]), dtype=bool)}
    return list(own), np.column_stack(list(own.values()))
