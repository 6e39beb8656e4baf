"""The names that the numerical core does without."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Indices
from .._utils.messages import quoted, suggestion

#: A column name, a formula term or a position; or several of them.
ColumnSpec = str | int | Iterable[str | int]


@dataclass(frozen=True)
class FactorLabels:
    """Names for a grouping factor beyond the first."""

    name: str
    levels: list[Hashable]
    effects: list[str]


@dataclass(frozen=True)
class Labels:
    """Names for a model's columns, groups and random effects."""

    response: str
    columns: list[str]
    terms: dict[str, list[int]]  # formula terms, except those that are one column of that name
    synonyms: dict[str, list[int]]  # the variable inside a term such as C(diet)
    group_name: str
    group_labels: list[Hashable] | None  # None for independent rows
    re_names: list[str]
    vc_names: list[str]
    vc_columns: list[list[list[str]]]  # by component, then by group
    factors: list[FactorLabels] = field(default_factory=list)
    relatives: list[str] = field(default_factory=list)  # in the kinship matrix, without a response
    sources: dict[str, str] = field(default_factory=dict)  # the feature behind a derived column
    visit_name: str = ""  # the column that ``unstructured`` named, if it named one
    visits: list[Hashable] = field(default_factory=list)
    variance_names: list[str] = field(default_factory=list)  # the covariates of ``variance``

    @cached_property
    def index(self) -> pd.Index:
        """The column names, as an index."""
        return pd.Index(self.columns)

    @cached_property
    def position(self) -> dict[str, int]:
        """The position of each column name."""
        return {name: j for j, name in enumerate(self.columns)}

    @cached_property
    def _term_positions(self) -> dict[str, list[int]]:
        return {_term_key(name): found for name, found in (self.synonyms | self.terms).items()}

    @property
    def n_levels(self) -> list[int]:
        """How many levels each factor has, the model's groups first."""
        groups = [] if self.group_labels is None else [self.group_labels]
        return [len(levels) for levels in groups + [factor.levels for factor in self.factors]]

    def names(self, positions: Iterable[int]) -> list[str]:
        """Name the columns at these positions."""
        return [self.columns[j] for j in positions]

    def find(self, spec: ColumnSpec) -> tuple[Indices, list[str]]:
        """Return the distinct positions that ``spec`` means, and the names that are absent."""
        items = list(spec) if isinstance(spec, Iterable) and not isinstance(spec, str) else [spec]
        found: list[int] = []
        absent = []
        for item in items:
            positions = self._find_one(item)
            found += positions
            if not positions:
                absent.append(str(item))
        return np.array(list(dict.fromkeys(found)), dtype=np.intp), absent

    def require(self, spec: ColumnSpec, argument: str) -> Indices:
        """Return the positions that ``spec`` means, refusing any absent name."""
        positions, absent = self.find(spec)
        if absent:
            raise ValueError(
                f"{argument} names {quoted(absent)}, which the model has no column or term for."
                f"{suggestion(absent[0], [*self.columns, *self.terms])} "
                "The columns are listed in model.exog_names."
            )
        return positions

    def _find_one(self, item: Any) -> list[int]:
        if isinstance(item, bool | np.bool_):
            raise TypeError("Columns are chosen by name, not by a mask. Pass params.index[mask].")
        name = str(item)
        for spelling in (name, re.sub(r"^`(.*)`$|^Q\((['\"])(.*)\2\)$", r"\1\3", name)):
            if spelling in self.position:
                return [self.position[spelling]]
        # Where some labels are numbers, a number that is not among them is no position.
        if isinstance(item, int | np.integer) and not self._has_numeric_names:
            return [int(item)] if 0 <= item < len(self.columns) else []
        return self.terms.get(name) or self._term_positions.get(_term_key(name), [])

    @cached_property
    def _has_numeric_names(self) -> bool:
        return any(name.isdigit() for name in self.columns)


def _term_key(term: str) -> str:
    """Ignore spacing, the style of quotes and the order of an interaction's factors."""
    return ":".join(sorted(re.sub(r"[\s`]", "", term).replace('"', "'").split(":")))
