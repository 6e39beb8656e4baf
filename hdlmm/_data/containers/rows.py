"""Which rows are used. ``matching.py`` finds the same samples in other tables."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg import Indices, Mask
from ..._utils.messages import count
from .frames import own_index, to_pandas_or_numpy, unlabelled
from .matching import FAMILIES, LABEL_COLUMN, argument_rows, identifier_column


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
        if index is not None and self.index is not None:
            positions = argument_rows(index, self.index, positions, argument)
        elif values.ndim == 0 or len(values) != self.total:
            raise ValueError(
                f"Lengths differ: {argument} has {count(len(values) if values.ndim else 1, 'row')} "
                f"and the data has {self.total:,}. Pass one row for each observation."
            )
        if np.array_equal(positions, np.arange(len(values))):
            return values
        return values[positions] if isinstance(values, np.ndarray) else values.iloc[positions]


def rows_of(data: pd.DataFrame) -> Rows:
    """Choose every row, and remember what later tables need to be matched to them."""
    families = data.attrs.get(FAMILIES, "")
    every_row = np.arange(len(data))
    return Rows(own_index(data), len(data), every_row, families, *identifier_column(data))


def samples_of(rows: Rows) -> pd.DataFrame:
    """Return a frame of labels alone that is matched as the data behind ``rows`` would be."""
    samples = rows.empty_frame()
    samples.attrs[LABEL_COLUMN] = rows.label_column
    if rows.label_values:
        samples[rows.label_column] = rows.label_values
    if rows.families:
        samples.attrs[FAMILIES] = rows.families
    return samples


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
