"""Accept pandas, Polars, SciPy and NumPy containers alike."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._utils.memory import require_memory
from ..._utils.messages import quoted

#: The key in ``attrs`` of a frame whose rows came without an index.
_UNLABELLED = "hdlmm.unlabelled"


def to_pandas_or_numpy(values: Any) -> Any:
    """Return a pandas object if ``values`` has names, and otherwise an array."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return _in_native_byte_order(values)
    if _is_polars(values):
        if hasattr(values, "collect"):
            values = values.collect()
        if hasattr(values, "get_columns"):
            return pd.DataFrame({c.name: _from_polars(c) for c in values.get_columns()})
        return _from_polars(values)
    if sparse.issparse(values):
        what = f"A dense copy of the {values.shape[0]:,} × {values.shape[-1]:,} sparse matrix"
        require_memory(
            8.0 * math.prod(values.shape), what, "Leave out rare or uninformative columns."
        )
        return values.astype(float).toarray()
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.astype(object))
    if hasattr(values, "design_info"):  # A matrix from patsy carries its column names.
        return pd.DataFrame(np.asarray(values), columns=values.design_info.column_names)
    array = _in_native_byte_order(np.asarray(values))
    # NumPy would write a NaN among strings as the text "nan".
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def _in_native_byte_order(values: Any) -> Any:
    """Some file formats give big-endian numbers, among which pandas cannot select rows."""

    def is_foreign(dtype: Any) -> bool:
        return isinstance(dtype, np.dtype) and not dtype.isnative

    if not isinstance(values, pd.DataFrame):
        return values.astype(values.dtype.newbyteorder("=")) if is_foreign(values.dtype) else values
    if not any(map(is_foreign, set(values.dtypes))):
        return values
    columns = [_in_native_byte_order(column) for _, column in values.items()]
    native = pd.concat(columns, axis=1).set_axis(values.columns, axis=1)
    native.attrs = values.attrs
    return native


def as_text(label: Any) -> str:
    """Write a label, with 1 and 1.0 alike."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def is_row_numbers(index: pd.Index) -> bool:
    """Tell the numbers that pandas gives to rows from labels that the user chose."""
    if index.name is not None or index.nlevels > 1:
        return False
    if index.dtype.kind in "iu":
        return True
    # AnnData writes its row numbers as text.
    text = list(map(as_text, index.tolist()))
    if text[:1] != ["0"] or not all(re.fullmatch("0|[1-9][0-9]*", label) for label in text):
        return False
    return pd.Index(list(map(int, text))).is_monotonic_increasing


def own_index(values: Any) -> pd.Index | None:
    """Return the index that the rows came with. Those without one go by position."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return None
    index = values.index
    is_default = index.name is None and index.equals(pd.RangeIndex(len(index)))
    return None if _UNLABELLED in values.attrs and is_default else index


def unlabelled(table: Any) -> Any:
    """Mark a new pandas object whose index is only the default that pandas gave it."""
    table.attrs[_UNLABELLED] = True
    return table


def keeping_categories(values: Any) -> Any:
    """Hold a bare Categorical in a Series, since an array would lose the categories' order."""
    if isinstance(values, pd.Categorical | pd.CategoricalIndex):
        return unlabelled(pd.Series(values))
    return values


def to_frame(data: Any, argument: str) -> pd.DataFrame:
    """Return ``data`` as a frame whose column names are distinct strings."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    has_index = any(own_index(part) is not None for part in parts)
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        data = pd.DataFrame(dict(data), index=[0] if scalars else None)
    frame = to_pandas_or_numpy(data)
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{argument} must have named columns, but is a {type(data).__name__}. "
            "Pass a pandas or Polars DataFrame, or a dict of columns."
        )
    labels = frame.columns.tolist()
    names = distinct_names(labels, argument)
    if names != labels:
        frame = frame.copy(deep=False)
        frame.columns = pd.Index(names)
    return frame if has_index else unlabelled(frame)


def column_arrays(frame: pd.DataFrame) -> dict[str, Any]:
    """Return each column's values, not to be written to.

    A frame from ``read_csv`` holds every column apart, and pandas' public ways to take thousands of
    them cost more than the fit. So its internal iterator is used wherever it exists.
    """
    internal = getattr(frame, "_iter_column_arrays", None)
    arrays = internal() if internal else (column.array for _, column in frame.items())
    return dict(zip(frame.columns.tolist(), arrays, strict=True))


def distinct_names(labels: Iterable[Any], argument: str) -> list[str]:
    """Write column labels as strings, refusing repeats."""
    names = ["_".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
    if len(set(names)) < len(names):
        repeated = [name for name, times in Counter(names).items() if times > 1]
        raise ValueError(
            f"{argument} has duplicate column names: {quoted(repeated)}. "
            "Rename or drop the repeats, so that each result has one meaning."
        )
    return names


def _is_polars(values: Any) -> bool:
    return type(values).__module__.split(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, keeping categories as categories."""
    kind = type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(column.to_list(), categories=levels), name=column.name)
    return pd.Series(column.to_numpy(), name=column.name)
