"""Each feature's description, wherever the feature is shown."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._data.study import Study

#: Text shows at most this many columns of a description. Tables have them all.
MOST_DESCRIBED = 4


class FrameOfLists(pd.DataFrame):
    """A frame with lists of names in its cells, which pandas would not escape for LaTeX."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return FrameOfLists

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """Write each list as text, so that ``escape`` applies to it."""

        def as_cell(value: Any) -> Any:
            return ", ".join(map(in_words, value)) if isinstance(value, list) else value

        table = pd.DataFrame(self, copy=True)
        for place in np.flatnonzero(table.dtypes == np.dtype(object)):
            table.isetitem(place, table.iloc[:, place].map(as_cell))
        return table.to_latex(*args, **options)


def described(
    table: pd.DataFrame, study: Study, names: Iterable[str] | None = None
) -> pd.DataFrame:
    """Append the description of the feature that each row is indexed by, or that ``names`` has."""
    if study.info is None:
        return table
    return with_info(table, study.info, table.index if names is None else names)


def with_info(table: pd.DataFrame, info: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Append these rows of ``info``. A column whose name is taken gets the ending "_info"."""
    rows = info.rename(columns=lambda name: f"{name}_info" if name in table else name)
    return pd.concat([table, rows.reindex(list(names)).set_axis(table.index)], axis=1)


def in_words(value: Any) -> str:
    """Write one entry of a description."""
    if isinstance(value, float) and not pd.isna(value):
        return str(int(value)) if value.is_integer() else f"{value:.6g}"
    return "" if pd.isna(value) is True else str(value)
