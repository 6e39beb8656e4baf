"""Encode new rows the way a formula encoded the data."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.columns.arrays import ArrayStorage
from ..._core.columns.matrix import Matrix, Part
from ..._core.columns.sparse_storage import SparseStorage
from ..._core.linalg import Floats, Indices, Mask
from ..._utils.messages import quoted, suggestion, warn
from ...exceptions import InputWarning
from ..containers.columns import is_blank, numeric_matrix, require_numbers
from .coding import Coding, apply_coding, select_rows
from .factors import caller_namespace

#: Stands in ``Encoder.scope`` for a function that a loaded result does not have.
UNSAVED = ...

_REMEDY = "It held numbers when the model was built."


@dataclass(frozen=True)
class Encoder:
    """All that a formula learnt from the data, and none of its rows."""

    formula: str
    plain: list[str]  # numeric columns that are taken as they are
    plain_positions: Indices
    fixed: Coding  # the other fixed effects
    fixed_positions: Indices
    random: list[Coding]  # for each grouping factor
    components: list[list[Coding]]  # by component, then by group, as in MixedLM
    numeric: list[str]  # the codings' variables that hold numbers
    group_columns: list[list[str]]  # for each grouping factor, if they are known
    scope: dict[str, Any]
    row_dependent: list[str] = field(default_factory=list)  # factors such as I(x - x.mean())
    offset: Coding | None = None  # of the offset(…) terms
    #: For each variable of ``fixed``, its mean alone, or else its distinct values.
    typical: dict[str, list[Any]] = field(default_factory=dict)
    #: For each of its numbers, the factors whose level tells that number's value.
    told_by: dict[str, list[str]] = field(default_factory=dict)
    #: For each factor that is nested in others, which pairs of levels occur with each of those.
    nested: dict[str, dict[str, Mask]] = field(default_factory=dict)
    variance: Coding | None = None  # of the errors' log variance, with the intercept first

    def warn_row_dependent(self) -> None:
        """Warn of transforms that new rows would compute afresh."""
        if self.row_dependent:
            warn(
                f"The value of {quoted(self.row_dependent)} in one row depends on the other rows, "
                "so predictions for new rows depend on which are passed together. Use center() or "
                "standardize(), which remember the data, or compute the column beforehand.",
                InputWarning,
            )

    def variables(self, columns: Indices) -> list[str]:
        """Name what a prediction from these columns and from the random effects reads."""
        codings = [self.fixed, *self.random, *(c for codings in self.components for c in codings)]
        codings += filter(None, [self.offset, self.variance])
        plain = compress(self.plain, np.isin(self.plain_positions, columns))
        coded = (name for coding in codings for name in coding.variables)
        return [*plain, *coded, *(name for names in self.group_columns for name in names)]

    def exog(self, frame: pd.DataFrame, unread: Collection[str] = ()) -> Matrix:
        """Return the fixed effects, with NaN where a value is missing, and ``unread`` ones as 0."""
        is_read = np.array([name not in unread for name in self.plain], dtype=bool)
        names = list(compress(self.plain, is_read))
        require_columns(frame, names)
        self.warn_row_dependent()
        plain = numeric_matrix(frame[names], names, _REMEDY)
        zeros = sparse.csc_array((len(frame), len(self.plain) - len(names)))
        return Matrix(
            [
                Part(ArrayStorage(plain), self.plain_positions[is_read]),
                Part(ArrayStorage(self.coded(self.fixed, frame)), self.fixed_positions),
                Part(SparseStorage(zeros), self.plain_positions[~is_read]),
            ]
        )

    def coded(self, coding: Coding, frame: pd.DataFrame, *, zero_unseen: bool = False) -> Floats:
        """Apply one of the codings, with NaN in the rows that lack one of its variables."""
        require_columns(frame, coding.variables)
        data = {name: frame[name] for name in coding.variables}
        complete = np.ones(len(frame), dtype=bool)
        for name, column in data.items():
            if name in self.numeric and column.dtype.kind not in "fiu":
                data[name] = pd.Series(require_numbers(column, name, _REMEDY))
            complete &= ~is_blank(data[name])
        matrix = np.full((len(frame), len(coding.columns)), np.nan)
        if complete.any():
            matrix[complete] = apply_coding(
                coding,
                select_rows(data, complete),
                self.whole_scope(),
                int(complete.sum()),
                zero_unseen=zero_unseen,
            )
        return matrix

    def whole_scope(self) -> dict[str, Any]:
        """Take from the caller whatever could not be saved."""
        unsaved = [n for n, v in self.scope.items() if v is UNSAVED]
        caller = caller_namespace()
        if absent := [name for name in unsaved if name not in caller]:
            raise ValueError(
                f"The formula uses {quoted(absent)}, which could not be saved with the result or "
                "imported here. To predict, define it again where you call this."
            )
        return self.scope | {name: caller[name] for name in unsaved}


def require_columns(frame: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse a frame that lacks any of these columns."""
    present = set(frame.columns.tolist())
    if absent := [name for name in names if name not in present]:
        raise ValueError(
            f"The data has no column {quoted(absent)}."
            f"{suggestion(absent[0], present - set(names))} Add it, or correct the name."
        )
