"""Which row is which sample: the one rule for features, responses, kinship and new rows.

1. A table without an index, such as an array or a Polars frame, goes by position.
2. Labels match labels, as text, and by family too where both tables have families.
3. An unnamed index of integers is taken for pandas' row numbers. Those match the row numbers of a
   table cut from the same frame, and never match labels.
4. Whatever could be read in two ways is refused. The exception is data that counts its rows from 0
   beside a longer kinship matrix or table of responses: it is their first rows, with a warning.

``match_rows`` applies the rule. ``feature_rows``, ``response_rows`` and ``kinship_of_rows`` add
what is special to each kind of table. ``argument_rows`` serves weights and other single columns.
``subjects.py`` says when the features are matched to a grouping factor instead.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.linalg import Indices
from ..._utils.messages import count, quoted, warn
from ...exceptions import InputWarning, MissingDataWarning
from .frames import as_text, is_row_numbers, own_index

#: The key in a frame's ``attrs`` for the families of its samples. pandas copies ``attrs`` at every
#: step, so they are one string.
FAMILIES = "hdlmm.families"

#: PLINK's FID and IID.
Sample = tuple[str, str]

_IDENTIFIER = re.compile(r"(?i:#?i?id|sample.*|.*[ ._]id)|.*[a-z]I[dD]")
#: The key in ``attrs`` for the likely column of labels, in a frame that stands for a model's data.
LABEL_COLUMN = "hdlmm.label_column"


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


def feature_rows(
    data: pd.DataFrame,
    values: pd.DataFrame,
    argument: str = "features",
    may_be_longer: bool = False,
) -> Indices:
    """Return each sample's row in a table of samples by features, or −1."""
    labels = _text(data.index)
    in_columns = pd.Index(_text(values.columns)).isin(labels).sum()
    in_rows = pd.Index(_text(values.index)).isin(labels).sum()
    if 2 * in_columns > len(data) >= 2 * in_rows and has_labels(data):
        raise ValueError(
            f"{argument} has the samples as its columns, and the features in rows. Transpose it "
            "with .T."
        )
    return match_rows(data, values, argument, may_be_longer=may_be_longer)


def argument_rows(index: pd.Index, data: pd.Index, chosen: Indices, argument: str) -> Indices:
    """Return where the data's ``chosen`` rows are in the ``index`` of an argument, such as weights.

    An argument is usually cut from the data itself, so its labels must equal the data's exactly.
    """
    if index.equals(data):
        return chosen
    unique = index.is_unique and data.is_unique
    positions = index.get_indexer(data[chosen]) if unique else np.array([-1])
    if (positions < 0).any():
        raise ValueError(
            f"The index of {argument} ({count(len(index), 'row')}) does not match the "
            f"data's ({count(len(data), 'row')}), so their lengths or labels differ. Give "
            f"both the same index, or pass {argument} as an array in the data's row order."
        )
    if is_row_numbers(index) and _may_be_renumbered(data, len(index)):
        _warn_matched_by_number(argument, len(index), len(data))
    return positions


def response_rows(
    data: pd.DataFrame, responses: pd.DataFrame, chosen: Indices, argument: str, may_lack: bool
) -> Indices:
    """Return the row of ``responses`` for each of the data's ``chosen`` rows.

    If they ``may_lack`` some of those samples, each such row is −1, with a warning.
    """
    found = feature_rows(data, responses, argument, may_be_longer=True)
    absent = data.index[chosen[found[chosen] < 0]]
    if len(absent):
        if not may_lack:
            raise ValueError(
                f"The index of {argument} lacks {count(len(absent), 'sample')} of the data: "
                f"{quoted(absent)}. Add them, or build the model with missing='drop'."
            )
        report_unmatched(data, responses, found, argument)
    return found[chosen]


def kinship_of_rows(kinship: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Return the matrix under the labels of the data's index, by the rule of ``match_rows``."""
    subjects = kinship.iloc[:, :0]
    if own_index(data) is not None and own_index(subjects) is not None:
        # A subject may have several rows, and the matrix may have relatives without any.
        distinct = data[~data.index.duplicated()] if data.index.has_duplicates else data
        require_comparable(distinct, subjects, "kinship", may_be_longer=True)
        return kinship
    if _numbers_some_rows(data, len(kinship)):
        _warn_matched_by_number("kinship", len(kinship), len(data))
        return kinship
    match_rows(data, subjects, "kinship")
    if not data.index.is_unique:
        raise ValueError(
            "kinship has no labels, and the data's index repeats some. Label the matrix by "
            "subject, as in pd.DataFrame(K, index=labels, columns=labels)."
        )
    names = dict(zip(kinship.index, data.index, strict=True))
    as_written = {str(label): name for label, name in names.items()}
    return kinship.rename(index=names, columns=as_written | names)


def relabelled(kinship: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Give the subjects of a kinship matrix the labels that they have in the data."""
    if FAMILIES not in kinship.attrs or FAMILIES not in data.attrs:
        return kinship
    found = match_samples(kinship, data)
    taken = set(data.index)
    names = {
        label: data.index[row]
        if row >= 0
        else f"{label} (another family)"
        if label in taken
        else label
        for label, row in zip(kinship.index, found, strict=True)
    }
    return kinship.rename(index=names, columns=names)


def warn_of_numbered_kinship(kinship: pd.DataFrame, groups: pd.Series) -> None:
    """Report a matrix whose rows count from 0, beside groups that may count from 1."""
    if has_labels(kinship) or not kinship.index.equals(pd.RangeIndex(len(kinship))):
        return
    labels = set(map(as_text, groups.dropna().tolist()))
    if "0" not in labels and labels <= set(map(str, kinship.index)):
        warn(
            "kinship has only row numbers, from 0, and no group is 0. Group 1 was given its second "
            "row. If that is meant, confirm it with kinship.rename_axis('group'); otherwise pass "
            "pd.DataFrame(K, index=labels, columns=labels).",
            InputWarning,
        )


def unrelated_error(kinship: pd.DataFrame, data: pd.DataFrame) -> ValueError:
    """Say how to use a matrix whose labels are those of neither the index nor a factor."""
    column = column_of_labels(data, kinship.index)
    example = "" if column is None else f", as in .set_index({column!r})"
    return ValueError(
        "kinship needs a grouping factor. Pass groups as well, or index the data by its "
        f"labels{example}."
    )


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
            _warn_matched_by_number(argument, len(other), len(data))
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


def match_samples(wanted: pd.DataFrame, available: pd.DataFrame) -> Indices:
    """Return the row of ``available`` for each row of ``wanted``, or −1.

    Labels are compared as text. Where both tables came with families, those must agree too.
    """
    keys: list[list[object]] = [list(map(as_text, frame.index)) for frame in (wanted, available)]
    lines = [frame.attrs.get(FAMILIES, "0\t").split("\n") for frame in (wanted, available)]
    if all(any(not line.startswith("0\t") for line in of_table) for of_table in lines):
        for side, of_table in enumerate(lines):
            samples = [(fid, iid) for fid, _, iid in (line.partition("\t") for line in of_table)]
            known: dict[object, Sample] = dict(zip(_labels(samples), samples, strict=True))
            keys[side] = [known.get(label, label) for label in keys[side]]
    rows = {key: row for row, key in enumerate(keys[1])}
    return np.array([rows.get(key, -1) for key in keys[0]], dtype=np.intp)


def label_samples(frame: pd.DataFrame, samples: Sequence[Sample]) -> pd.DataFrame:
    """Index the frame by IID, or by "FID:IID" where an IID repeats, and remember the families."""
    frame.index = pd.Index(_labels(samples), name="IID", dtype=object)
    frame.attrs[FAMILIES] = "\n".join("\t".join(sample) for sample in samples)
    return frame


def _labels(samples: Sequence[Sample]) -> list[str]:
    times = Counter(iid for _, iid in samples)
    return [iid if times[iid] == 1 else f"{fid}:{iid}" for fid, iid in samples]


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


def identifier_column(data: pd.DataFrame) -> tuple[str, list[str]]:
    """Return the name and the text of a column that seems to label data that has row numbers."""
    names = [] if has_labels(data) else [n for n in data if _IDENTIFIER.fullmatch(str(n))]
    unique = [name for name in names if data[name].is_unique]
    return (str(unique[0]), _text(data[unique[0]])) if unique else ("", [])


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


def _numbers_some_rows(data: pd.DataFrame, n_subjects: int) -> bool:
    """Tell whether the data's row numbers pick a part of a matrix too long to go by position."""
    if own_index(data) is None or has_labels(data) or len(data) >= n_subjects:
        return False
    return _numbers(data.index) <= set(range(n_subjects))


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


def _warn_matched_by_number(argument: str, n_available: int, n_rows: int) -> None:
    """Say that row numbers chose among a longer table's rows, though they may be new ones."""
    warn(
        f"The data's {count(n_rows, 'row')} took those with the same row numbers among the "
        f"{n_available:,} of {argument}. That is wrong if the data was numbered afresh, as by "
        "reset_index. If it is right, confirm it by making both pandas objects and naming their "
        "indexes with rename_axis('sample').",
        InputWarning,
    )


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
        if column := column_of_labels(table, labels) or table.attrs.get(LABEL_COLUMN):
            convert = ".to_pandas()" if own_index(table) is None else ""
            return f"Index {name} by its column {column!r}, as in {convert}.set_index({column!r})."
    return (
        "Label both by sample with set_index, or name an index that already holds labels with "
        "rename_axis('sample')."
    )


def _text(labels: pd.Index | pd.Series) -> list[str]:
    return list(map(as_text, labels.tolist()))
