"""Which rows are used: alignment by index, ``subset`` and missing values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg import Indices, Mask
from ..._utils.messages import count, listing, warn
from ...exceptions import MissingDataWarning
from .frames import own_index, to_pandas_or_numpy

#: Column names, and an (n, k) mask of their missing values.
Gaps = tuple[Sequence[str], Mask]


@dataclass(frozen=True)
class Rows:
    """A choice among the rows of the user's data."""

    index: pd.Index | None  # of all the user's rows, if they came with one
    total: int
    positions: Indices

    @classmethod
    def all(cls, index: pd.Index | None, total: int) -> "Rows":
        """Choose every row."""
        return cls(index, total, np.arange(total))

    @property
    def labels(self) -> pd.Index:
        """The index of the chosen rows."""
        return pd.Index(self.positions) if self.index is None else self.index[self.positions]

    def where(self, mask: Mask) -> "Rows":
        """Narrow the choice."""
        return replace(self, positions=self.positions[mask])

    def take(self, values: Any, argument: str) -> Any:
        """Return the chosen rows of ``values``: by index if both have one, else by position."""
        index, values = own_index(values), to_pandas_or_numpy(values)
        positions = self.positions
        if index is not None and self.index is not None and not index.equals(self.index):
            unique = index.is_unique and self.index.is_unique
            positions = index.get_indexer(self.labels) if unique else np.array([-1])
            if (positions < 0).any():
                raise ValueError(
                    f"The index of {argument} ({count(len(index), 'row')}) does not match the "
                    f"data's ({count(self.total, 'row')}), so their lengths or labels differ. Give "
                    f"both the same index, or pass {argument} as an array in the data's row order."
                )
        elif values.ndim == 0 or len(values) != self.total:
            raise ValueError(
                f"Lengths differ: {argument} has {count(len(values) if values.ndim else 1, 'row')} "
                f"and the data has {self.total:,}. Pass one row for each observation."
            )
        if np.array_equal(positions, np.arange(len(values))):
            return values
        return values[positions] if isinstance(values, np.ndarray) else values.iloc[positions]


def choose_subset(rows: Rows, subset: Any) -> Rows:
    """Apply ``subset``: a boolean mask, or index labels."""
    if subset is None:
        return rows
    if isinstance(subset, str) or not (np.ndim(subset) == 1 or hasattr(subset, "to_numpy")):
        raise TypeError("subset must be a boolean mask, such as data.age > 30, or index labels.")
    values = pd.Series(to_pandas_or_numpy(subset))
    if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        mask = pd.Series(rows.take(subset, "subset")).astype("boolean")
        rows = rows.where(mask.to_numpy(dtype=bool, na_value=False))
    else:
        positions = rows.labels.get_indexer_for(pd.Index(values.tolist()))
        if (positions < 0).any():
            raise ValueError(
                "subset holds labels that are not in the data's index. Pass labels from "
                "data.index, or a boolean mask."
            )
        if len(np.unique(positions)) < len(positions):
            raise ValueError(
                "subset repeats a label, which would count rows twice. Pass a boolean mask."
            )
        rows = replace(rows, positions=positions)
    if len(rows.positions) == 0:
        raise ValueError("subset selects no rows. Check its condition.")
    return rows


def complete_rows(response: Gaps, others: Sequence[Gaps], missing: str) -> Mask:
    """Return one mask for all variables, and report what it drops."""
    gaps = [response, *others]
    complete = ~np.any([mask.any(axis=1) for _, mask in gaps], axis=0)
    if len(complete) == 0:
        raise ValueError("The data has no rows. Check how it was read or filtered.")
    if complete.all():
        return complete

    # Wholly blank rows, as spreadsheets leave them, say nothing about any one column.
    blank = np.all([mask.all(axis=1) for _, mask in gaps], axis=0) & bool(others)
    counts: dict[str, int] = {}
    for names, mask in gaps:
        totals = mask[~blank].sum(axis=0)
        counts |= {names[j]: int(totals[j]) for j in np.flatnonzero(totals).tolist()}
    causes = [f"{name!r} ({counts[name]:,})" for name in sorted(counts, key=lambda n: -counts[n])]
    if blank.any():
        causes.insert(0, f"every column ({count(int(blank.sum()), 'blank row')})")
    lost = f"{np.sum(~complete):,} of {count(len(complete), 'row')}"

    if missing != "drop":
        raise ValueError(
            f"Values are missing (NaN) in {lost}: {listing(causes)}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    if not complete.any() or 2 * complete.sum() < np.sum(~response[1]):
        raise ValueError(
            f"Missing values would remove {lost}: {listing(causes)}. Impute them or leave out the "
            "worst columns. If the remaining rows are what you want, drop the others yourself."
        )
    warn(
        f"Dropped {lost} for missing values in {listing(causes)}. To keep those rows, impute the "
        "values or leave out the columns.",
        MissingDataWarning,
    )
    return complete
