"""Which row is which sample: the one rule for features, responses, kinship and new rows.

1. A table without an index, such as an array or a Polars frame, goes by position.
2. Labels match labels, as text, and by family too where both tables have families.
3. An unnamed index of integers is taken for pandas' row numbers. Those match the row numbers of a
   table cut from the same frame, and never match labels.
4. Whatever could be read in two ways is refused. The exception is data that counts its rows from 0
   beside a longer kinship matrix or table of responses: it is their first rows, with a warning.
"""

import re
from collections import Counter

import numpy as np
import pandas as pd

from ..._core.linalg import Indices
from ..._utils.messages import count, quoted, warn
from ...exceptions import InputWarning, MissingDataWarning
from .frames import as_text, is_row_numbers, own_index
from .rows import Rows, warn_matched_by_number
from .samples import FAMILIES, match_samples

_IDENTIFIER = re.compile(r"(?i:#?i?id|sample.*|.*[ ._]id)|.*[a-z]I[dD]")
#: The key in ``attrs`` for the likely column of labels, in a frame that stands for a model's data.
_LABEL_COLUMN = "hdlmm.label_column"


def match_rows(
    data: pd.DataFrame, other: pd.DataFrame, argument: str, *, may_be_longer: bool = False
) -> Indices:
    """Return the row of ``other`` for each row of the data, or −1. Errors call it ``argument``.

    ``may_be_longer`` is as in ``require_comparable``.
    """
    if own_index(data) is None or own_index(other) is None:
        return _by_position(data, other, argument)
    if data.index.has_duplicates and data.index.equals(other.index):
        return np.arange(len(data))
    for name, table in (("data", data), (argument, other)):
        if table.index.has_duplicates:
            raise ValueError(
                f"The index of {name} has repeated samples: "
                f"{quoted(table.index[table.index.duplicated()].unique())}. Keep one row of each. "
                "If a subject has several samples, give each its own label, and pass "
                f"values.loc[data.subject].set_axis(data.index) as the {argument}."
            )
    require_comparable(data, other, argument, may_be_longer=may_be_longer)
    rows = match_samples(data, _with_levels_in_order_of(data, other))
    if np.all(rows < 0):
        raise _mismatch(data, other, argument, "No label is in both.")
    return rows


def require_comparable(
    data: pd.DataFrame, other: pd.DataFrame, argument: str, *, may_be_longer: bool = False
) -> None:
    """Refuse two indexes in which the same number may stand for different samples.

    With ``may_be_longer``, the data may be the first rows of ``other``, as a training set is.
    """
    if has_labels(data) and has_labels(other):
        return
    if not has_labels(data) and not has_labels(other):
        if may_be_longer and _is_head(data.index, other.index):
            warn_matched_by_number(argument, len(other), len(data))
        else:
            _require_one_numbering(data, other, argument)
            _warn_of_rival_column(data, other, argument)
        return
    numbered, labelled = (other, data) if has_labels(data) else (data, other)
    is_same = _text(data.index) == _text(other.index)
    are_labels = is_same or _are_identifiers(numbered.index, labelled.index)
    if not are_labels or _contradicts_index(numbered, labelled.index):
        name = "data" if numbered is data else argument
        cause = f"The index of {name} looks like row numbers, which are never matched to labels."
        raise _mismatch(data, other, argument, cause)


def _with_levels_in_order_of(data: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Put the levels of an index in the data's order, where both have the same named levels."""
    wanted = list(data.index.names)
    given = list(other.index.names)
    if given == wanted or None in wanted or Counter(given) != Counter(set(wanted)):
        return other
    return other.reorder_levels(wanted)


def has_labels(table: pd.DataFrame) -> bool:
    """Tell an index of labels from row numbers, and from none."""
    return not is_row_numbers(table.index)


def with_labels_of(data: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Give data that has no index the labels of a table that it was paired with by position."""
    if own_index(data) is not None or not has_labels(other):
        return data
    labelled = data.set_axis(other.index)
    labelled.attrs = dict(other.attrs)
    return labelled


def rows_of(data: pd.DataFrame) -> Rows:
    """Choose every row, and remember what later tables need to be matched to them."""
    names = [] if has_labels(data) else [n for n in data if _IDENTIFIER.fullmatch(str(n))]
    unique = [name for name in names if data[name].is_unique]
    return Rows(
        own_index(data),
        len(data),
        np.arange(len(data)),
        families=data.attrs.get(FAMILIES, ""),
        label_column=str(unique[0]) if unique else "",
        label_values=_text(data[unique[0]]) if unique else [],
    )


def samples_of(rows: Rows) -> pd.DataFrame:
    """Return a frame of labels alone that is matched as the data behind ``rows`` would be."""
    samples = rows.empty_frame()
    samples.attrs[_LABEL_COLUMN] = rows.label_column
    if rows.label_values:
        samples[rows.label_column] = rows.label_values
    if rows.families:
        samples.attrs[FAMILIES] = rows.families
    return samples


def report_unmatched(
    data: pd.DataFrame, other: pd.DataFrame, found: Indices, argument: str
) -> None:
    """Count the samples that are in only one of the tables."""
    parts = {"data": data.index[found < 0], argument: other.index.delete(found[found >= 0])}
    counts = [
        f"{count(len(labels), 'sample')} only in {name} ({quoted(labels, 3)})"
        for name, labels in parts.items()
        if len(labels)
    ]
    if counts:
        warn(
            f"Left out {' and '.join(counts)}. If both should have them, check their labels.",
            MissingDataWarning,
        )


def column_of_labels(table: pd.DataFrame, labels: pd.Index) -> str | None:
    """Name the column that has most of these labels, one in each row, if there is such."""
    known = set(_text(labels))
    shares = {}
    for place, dtype in enumerate(table.dtypes):
        name = str(table.columns[place])
        if dtype.kind == "O" or _IDENTIFIER.fullmatch(name) or name == labels.name:
            values = table.iloc[:, place].dropna()
            if values.is_unique:
                shares[name] = len(known.intersection(_text(values)))
    best = max(shares, key=shares.__getitem__, default=None)
    return best if best is not None and 2 * shares[best] > min(len(known), len(table)) else None


def _by_position(data: pd.DataFrame, other: pd.DataFrame, argument: str) -> Indices:
    for table, labelled in ((data, other), (other, data)):
        column = column_of_labels(table, labelled.index) if has_labels(labelled) else None
        if column is not None and _text(table[column]) != _text(labelled.index):
            cause = f"A table without an index goes by position, which {column!r} contradicts."
            raise _mismatch(data, other, argument, cause)
    if len(data) != len(other):
        raise ValueError(
            f"Lengths differ, so the samples do not match: {argument} has "
            f"{count(len(other), 'row')} and the data has {len(data):,}. A table without an index "
            "goes by position. Pass one row for each of the data's, or label both with set_index."
        )
    return np.arange(len(data))


def _require_one_numbering(data: pd.DataFrame, other: pd.DataFrame, argument: str) -> None:
    """Refuse two tables of row numbers that do not seem to be cut from one frame."""
    if _renumbered(data.index, other) or _renumbered(other.index, data):
        cause = "Both have row numbers, and one seems to have been numbered afresh."
        remedy = ""
        if 0 in _numbers(data.index) & _numbers(other.index):
            remedy = (
                "If the numbers are right, name both indexes with rename_axis('sample'). If the "
                "rows are in the same order, call reset_index(drop=True) on both. Otherwise label "
                "both by sample with set_index."
            )
        raise _mismatch(data, other, argument, cause, remedy)


def _warn_of_rival_column(data: pd.DataFrame, other: pd.DataFrame, argument: str) -> None:
    """Numbers that count from 1 may be labels, which a column of the data puts on other rows."""
    counts_from_one = _numbers(other.index) == set(range(1, len(other) + 1))
    if counts_from_one and _contradicts_index(data, other.index):
        column = column_of_labels(data, other.index)
        warn(
            f"The data was matched to {argument} by its index, but its column {column!r} would "
            f"match other rows. If that column labels the samples, pass data.set_index({column!r})."
            " If the index does, name both indexes with rename_axis('sample').",
            InputWarning,
        )


def _is_head(index: pd.Index, other: pd.Index) -> bool:
    """Tell whether ``index`` counts from 0, and the other has those numbers and more."""
    numbers = _numbers(index)
    return numbers == set(range(len(numbers))) and numbers < _numbers(other)


def _renumbered(index: pd.Index, other: pd.DataFrame) -> bool:
    """Tell whether ``index`` is a fresh count of its own rows, unrelated to the other's numbers."""
    numbers = _numbers(index)
    others = _numbers(other.index)
    if numbers == set(range(len(numbers))):
        return not others <= numbers
    if numbers != set(range(1, len(numbers) + 1)):
        return False
    if others < numbers:  # R counts its rows from 1, and a subset keeps their numbers.
        return _contradicts_index(other, index)
    lost_its_first_row = others == numbers | {0}
    return others != numbers and not lost_its_first_row


def _contradicts_index(table: pd.DataFrame, labels: pd.Index) -> bool:
    """Tell whether a column holds these labels, and puts them on other rows than the index does."""
    column = column_of_labels(table, labels)
    return column is not None and _text(table[column]) != _text(table.index)


def _numbers(index: pd.Index) -> set[int]:
    return set(map(int, index))


def _are_identifiers(numbers: pd.Index, labels: pd.Index) -> bool:
    """Tell whether unnamed integers are too large for row numbers, or are those very labels."""
    least = min(map(int, numbers), default=0)
    if least > max(len(numbers), len(labels)):
        return True
    return least > 0 and set(_text(labels)) <= set(_text(numbers))


def _mismatch(
    data: pd.DataFrame, other: pd.DataFrame, argument: str, cause: str, remedy: str = ""
) -> ValueError:
    return ValueError(
        f"The samples of data ({quoted(data.index[:3])}, …) do not match those of {argument} "
        f"({quoted(other.index[:3])}, …). {cause} {remedy or _way_to_label(data, other, argument)}"
    )


def _way_to_label(data: pd.DataFrame, other: pd.DataFrame, argument: str) -> str:
    for name, table, labels in (("data", data, other.index), (argument, other, data.index)):
        if column := column_of_labels(table, labels) or table.attrs.get(_LABEL_COLUMN):
            convert = ".to_pandas()" if own_index(table) is None else ""
            return f"Index {name} by its column {column!r}, as in {convert}.set_index({column!r})."
    return (
        "Label both by sample with set_index, or name an index that already holds labels with "
        "rename_axis('sample')."
    )


def _text(labels: pd.Index | pd.Series) -> list[str]:
    return list(map(as_text, labels.tolist()))
