"""Decide whether a column holds numbers or categories, as real files deliver them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg import Floats
from ..._utils.messages import count, listing, quoted, warn
from ...exceptions import InputWarning

_MISSING_NUMBER = ["", ".", "na", "n/a", "#n/a", "nan", "null", "none"]
_LOCAL_NUMBER = re.compile(r"[-+−]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*%?")
#: A number such as 1.973 or 1,973, whose mark may be a decimal one or may separate thousands.
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DATE = re.compile(r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})(?:[ T]\d.*)?")
_TEMPORAL = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}


def is_number_dtype(dtype: Any) -> bool:
    """Tell whether a dtype holds real numbers; booleans do not count."""
    return dtype.kind in "fiu"


def is_blank(column: pd.Series) -> np.ndarray:
    """Mark missing values, counting empty text as missing."""
    missing = column.isna().to_numpy()
    if column.dtype.kind in "OU":
        return missing | np.array([isinstance(v, str) and not v.strip() for v in column], bool)
    return missing


def as_numbers(column: pd.Series, name: str) -> pd.Series | None:
    """Return the column as floats if it holds numbers, or None if it holds categories.

    Dates, and numbers that can be read only in part, are refused.
    """
    if is_number_dtype(column.dtype):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return None
    if kind == "complex":
        raise ValueError(f"Column {name!r} holds complex numbers. Pass real numbers.")
    if kind in _TEMPORAL:
        raise _date_error(name)

    text = column.astype(object).where(column.notna(), "").map(str).astype(object).str.strip()
    present = ~text.str.lower().isin(_MISSING_NUMBER).to_numpy()
    numbers = np.array([_read_number(value) for value in text], dtype=float)
    unread = text[present & np.isnan(numbers)].tolist()
    unread = unread or _with_thousands_points(text[present].tolist())
    if not unread:
        return pd.Series(numbers, index=column.index)
    if all(_DATE.fullmatch(value) for value in unread):
        raise _date_error(name)
    if all(_LOCAL_NUMBER.fullmatch(value) for value in unread):
        raise ValueError(
            f"Column {name!r} holds numbers such as {unread[0]!r}, with a decimal comma, a "
            "thousands separator or a sign that cannot be read safely. Read the file with "
            f"decimal=',' or thousands=..., or write C({name}) if they are categories."
        )
    if 2 * len(unread) <= present.sum() or len(np.unique(numbers[~np.isnan(numbers)])) > 5:
        raise ValueError(
            f"Column {name!r} mixes numbers with text: {quoted(dict.fromkeys(unread), 3)}. "
            f"Correct those values or set them to NaN, or write C({name}) if they are categories."
        )
    return None


def _with_thousands_points(values: list[str]) -> list[str]:
    """Return the values such as 1.973, if all others are whole numbers such as 950."""
    marked = [value for value in values if MAYBE_THOUSANDS.fullmatch(value)]
    others = set(values).difference(marked)
    are_whole = all(re.fullmatch(r"[-+]?\d{1,3}", value) for value in others)
    return marked if are_whole and others - {"0"} else []


def require_numbers(column: pd.Series, name: str, remedy: str) -> Floats:
    """Return the column as floats, with booleans as 0 and 1, refusing categories."""
    numbers = as_numbers(column, name)
    if numbers is not None:
        return numbers.to_numpy()
    if pd.api.types.infer_dtype(column, skipna=True) == "boolean":
        return column.astype("boolean").to_numpy(dtype=float, na_value=np.nan)
    raise ValueError(
        f"Column {name!r} must be numeric, but holds text or categories such as "
        f"{str(column.dropna().iloc[0])!r}. {remedy}"
    )


def numeric_matrix(frame: pd.DataFrame, names: Sequence[str], remedy: str) -> Floats:
    """Return every column as floats, with NaN where one is missing."""
    others = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "fiub"]
    if not others:
        return _floats(frame)
    matrix = np.empty(frame.shape)
    numeric = np.setdiff1d(np.arange(frame.shape[1]), others)
    matrix[:, numeric] = _floats(frame.iloc[:, numeric])
    for j in others:
        matrix[:, j] = require_numbers(frame.iloc[:, j], names[j], remedy)
    warn_converted([names[j] for j in others if holds_text(frame.iloc[:, j])])
    return matrix


def holds_text(column: pd.Series) -> bool:
    """Tell whether any value is a string."""
    return column.dtype.kind in "OU" and any(isinstance(value, str) for value in column)


def holds_dates(column: pd.Series) -> bool:
    """Tell whether any value is a date written as text."""
    return any(isinstance(value, str) and _DATE.fullmatch(value.strip()) for value in column)


def warn_converted(names: Sequence[str]) -> None:
    """Report columns whose numbers were stored as text."""
    if names:
        warn(
            f"Numbers stored as text were converted in {quoted(names)}. If they are categories, "
            "write C(name) in a formula; otherwise pd.to_numeric silences this warning.",
            InputWarning,
        )


def warn_similar_labels(labels: Iterable[Any], name: str, noun: str) -> None:
    """Report distinct labels that differ only in case, stray characters, encoding or type."""
    spellings = defaultdict(list)
    for label in labels:
        plain = unicodedata.normalize("NFKC", str(label)).casefold()
        spellings[plain.strip().rstrip(".\0")].append(ascii(label))
    clashes = [" and ".join(found) for found in spellings.values() if len(found) > 1]
    if clashes:
        warn(
            f"Labels in {name!r} differ only in case, spaces or encoding, and count as separate "
            f"{noun}: {listing(clashes, 3)}. If they are the same, clean them with "
            ".astype(str).str.strip().str.lower().",
            InputWarning,
        )


def require_finite(matrix: Floats, names: Sequence[str]) -> None:
    """Refuse infinities, and any NaN that a transformation made after missing rows had gone."""
    finite = np.isfinite(matrix)
    if not finite.all():
        bad = np.flatnonzero(~finite.all(axis=0)).tolist()
        kind = "infinite" if np.isinf(matrix[:, bad]).any() else "undefined (NaN)"
        raise ValueError(
            f"There are {kind} values in {quoted(names[j] for j in bad)}, in "
            f"{count(int(np.sum(~finite.all(axis=1))), 'row')}. Look for a division by zero or the "
            "logarithm of a value that is not positive; correct those rows or leave them out."
        )


def _floats(frame: pd.DataFrame) -> Floats:
    try:
        return frame.to_numpy(dtype=float)
    except (TypeError, ValueError):  # pd.NA in a nullable column
        return frame.astype("Float64").to_numpy(dtype=float, na_value=np.nan)


def _read_number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)  # Python would read the label "1_2" as 12.
    except ValueError:
        return np.nan


def _date_error(name: str) -> ValueError:
    return ValueError(
        f"Column {name!r} holds dates or times. Leave it out ('- {name}' in a formula), or convert "
        "it to a number, such as days since the start."
    )
