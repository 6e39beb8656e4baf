"""Read the columns that a formula uses, and catch those that should not be covariates."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.columns.storage import Storage
from ..._core.linalg import Floats, Mask
from ..._utils.messages import quoted, warn
from ...exceptions import InputWarning
from ..containers.columns import (
    as_numbers,
    holds_text,
    is_blank,
    is_number_dtype,
    warn_converted,
    warn_similar_labels,
)
from ..containers.frames import column_arrays
from ..containers.missing import Gaps, without_values

_ID_NAME = re.compile(r"(?i:id|index|row|unnamed: \d+|.*[ ._]id|id[ ._].*)|.*[a-z]I[dD]|")


@dataclass(frozen=True)
class Stored:
    """Plain numeric features that stay in their storage, and never enter a frame."""

    names: list[str]
    storage: Storage  # of these features, on the chosen rows

    @cached_property
    def gaps(self) -> sparse.csc_array:
        """The missing values, which take a pass to find."""
        return self.storage.gaps()

    def without(self, names: Collection[str]) -> "Stored":
        """Leave some out."""
        left = np.flatnonzero([name not in names for name in self.names])
        storage = self.storage.subset(np.arange(self.storage.shape[0]), left)
        return Stored([self.names[j] for j in left], storage)


@dataclass(frozen=True)
class Variables:
    """The columns in use, before incomplete rows are dropped."""

    numeric: dict[str, int]  # positions in ``matrix``
    matrix: Floats
    other: dict[str, Any]  # categories, booleans, and the caller's arrays
    stored: Stored | None = None

    @cached_property
    def plain_numbers(self) -> Collection[str]:
        """The names of the numeric columns, stored or not."""
        return self.numeric if self.stored is None else {*self.numeric, *self.stored.names}

    def gaps(self) -> list[Gaps]:
        """Mark the missing values."""
        masks: list[Gaps] = [(list(self.numeric), np.isnan(self.matrix))]
        masks += [([name], _missing(values)[:, None]) for name, values in self.other.items()]
        if self.stored is not None:
            masks.append((self.stored.names, self.stored.gaps))
        return masks

    def empty(self) -> set[str]:
        """Name the columns that have no values at all."""
        return without_values(self.gaps())


def read_variables(
    frame: pd.DataFrame, names: Sequence[str], as_given: Collection[str], bare: Collection[str]
) -> Variables:
    """Read the named columns.

    Numbers stored as text are converted, except in ``as_given``. A column in ``bare`` stands in
    the formula by itself, and is refused if it looks like an identifier.
    """
    arrays = column_arrays(frame)
    is_number = {name: is_number_dtype(arrays[name].dtype) for name in names}
    converted: dict[str, Floats] = {}
    other = {}
    for name in (name for name in names if not is_number[name]):
        column = frame[name]
        dates_in_code = column.dtype.kind in "Mm" and name not in bare
        numbers = None if name in as_given or dates_in_code else as_numbers(column, name)
        if numbers is not None:
            converted[name] = numbers.to_numpy()
            continue
        other[name] = column
        if name in bare:
            _check_categories(column[~is_blank(column)], name)
    warn_converted(
        [n for n, v in converted.items() if holds_text(frame[n]) and np.isfinite(v).any()]
    )

    numeric = {name: arrays[name] for name in names if is_number[name]}
    numeric.update(converted)
    matrix = np.empty((len(frame), len(numeric)), order="F")
    for j, values in enumerate(numeric.values()):
        plain = isinstance(values, np.ndarray)
        matrix[:, j] = values if plain else values.to_numpy(dtype=float, na_value=np.nan)
    return Variables({name: j for j, name in enumerate(numeric)}, matrix, other)


def warn_about_identifiers(
    variables: Variables, dot: Collection[str], complete: Mask, groups: np.ndarray | None
) -> None:
    """Report columns caught by "." that number the rows or name the groups."""
    matrix = variables.matrix
    rows = np.flatnonzero(complete)
    counting = np.all(np.diff(matrix[rows[:3]], axis=0) == 1, axis=0) & (len(rows) > 10)
    suspects = []
    for name, j in variables.numeric.items():
        if name in dot and (counting[j] or _ID_NAME.fullmatch(name)):
            column = matrix[rows, j]
            steps = np.diff(column)
            counts = np.all(steps >= 1) and np.median(steps) == 1
            if np.all(column == np.round(column)) and (counts or _ID_NAME.fullmatch(name)):
                suspects.append(name)
    if groups is not None:
        for name, column in variables.other.items():
            if name in dot and np.array_equal(
                pd.factorize(column[complete])[0], pd.factorize(groups)[0]
            ):
                suspects.append(name)
    if suspects:
        warn(
            f"'.' took {quoted(suspects)} as covariates, but they look like identifiers. Leave "
            f"them out with '- `{suspects[0]}`', or name them in the formula to keep them.",
            InputWarning,
        )


def _check_categories(column: pd.Series, name: str) -> None:
    levels = column.unique().tolist()
    if (len(levels) > 10 and 2 * len(levels) > len(column)) or len(levels) == len(column) > 2:
        raise ValueError(
            f"Column {name!r} looks like an identifier: it has {len(levels)} different labels in "
            f"{len(column)} rows. Leave it out with '- `{name}`', or write C({name}) to fit one "
            "effect for each label."
        )
    warn_similar_labels(levels, name, "categories")


def _missing(values: Any) -> Mask:
    if values.ndim == 1:
        return is_blank(pd.Series(values))
    return np.asarray(pd.isna(values).any(axis=1))
