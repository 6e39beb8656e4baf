"""Which rows are used: alignment by index, and ``subset``."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg import Indices, Mask
from ..._utils.messages import count, warn
from ...exceptions import InputWarning
from .frames import is_row_numbers, own_index, to_pandas_or_numpy, unlabelled


@dataclass(frozen=True)
class Rows:
    """A choice among the rows of the user's data."""

    index: pd.Index | None  # of all the user's rows, if they came with one
    total: int
    positions: Indices
    families: str = ""  # each sample's FID and IID, if the data came from PLINK's files
    label_column: str = ""  # a column that seems to label the samples, for errors to name
    label_values: list[str] = field(default_factory=list)  # that column, as text

    @classmethod
    def all(cls, index: pd.Index | None, total: int) -> "Rows":
        """Choose every row."""
        return cls(index, total, np.arange(total))

    @property
    def labels(self) -> pd.Index:
        """The index of the chosen rows."""
        return pd.Index(self.positions) if self.index is None else self.index[self.positions]

    def empty_frame(self) -> pd.DataFrame:
        """Return all the user's rows, without columns."""
        if self.index is None:
            return unlabelled(pd.DataFrame(index=pd.RangeIndex(self.total)))
        return pd.DataFrame(index=self.index)

    def where(self, mask: Mask) -> "Rows":
        """Narrow the choice."""
        return replace(self, positions=self.positions[mask])

    def take(self, values: Any, argument: str) -> Any:
        """Return the chosen rows of ``values``: by index if both have one, else by position."""
        index = own_index(values)
        values = to_pandas_or_numpy(values)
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
            if is_row_numbers(index) and _may_be_renumbered(self.index, len(index)):
                warn_matched_by_number(argument, len(index), self.total)
        elif values.ndim == 0 or len(values) != self.total:
            raise ValueError(
                f"Lengths differ: {argument} has {count(len(values) if values.ndim else 1, 'row')} "
                f"and the data has {self.total:,}. Pass one row for each observation."
            )
        if np.array_equal(positions, np.arange(len(values))):
            return values
        return values[positions] if isinstance(values, np.ndarray) else values.iloc[positions]


def _may_be_renumbered(index: pd.Index, n_available: int) -> bool:
    """Tell whether row numbers pick the first rows of a longer table, as fresh numbers would.

    They may count from 1, as in R, and further rows may have been dropped since.
    """
    if not is_row_numbers(index) or not 0 < len(index) < n_available:
        return False
    numbers = index.astype(int)
    spacing = (numbers.max() - numbers.min() + 1) / len(index)
    if spacing == 1 and numbers.min() <= 1:
        return True
    return numbers.min() < 5 * spacing and n_available - numbers.max() > 10 * spacing


def warn_matched_by_number(argument: str, n_available: int, n_rows: int) -> None:
    """Say that row numbers chose among a longer table's rows, though they may be new ones."""
    warn(
        f"The data's {count(n_rows, 'row')} took those with the same row numbers among the "
        f"{n_available:,} of {argument}. That is wrong if the data was numbered afresh, as by "
        "reset_index. If it is right, confirm it by making both pandas objects and naming their "
        "indexes with rename_axis('sample').",
        InputWarning,
    )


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
