"""Each feature's description, wherever the feature is shown."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from .._data.study import Study

#: Text shows so many columns of a description. Tables have them all.
MOST_DESCRIBED = 4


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
