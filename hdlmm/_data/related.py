"""Which samples a kinship matrix relates: those of the data's index, or a factor's groups."""

import pandas as pd

from .._utils.messages import warn
from ..exceptions import InputWarning
from .containers.frames import as_text, own_index
from .containers.matching import (
    column_of_labels,
    has_labels,
    match_rows,
    require_comparable,
)
from .containers.rows import warn_matched_by_number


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


def kinship_of_rows(kinship: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Return the matrix under the labels of the data's index, by the rule of ``match_rows``."""
    subjects = kinship.iloc[:, :0]
    if own_index(data) is not None and own_index(subjects) is not None:
        # A subject may have several rows, and the matrix may have relatives without any.
        distinct = data[~data.index.duplicated()] if data.index.has_duplicates else data
        require_comparable(distinct, subjects, "kinship", may_be_longer=True)
        return kinship
    if _numbers_some_rows(data, len(kinship)):
        warn_matched_by_number("kinship", len(kinship), len(data))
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


def _numbers_some_rows(data: pd.DataFrame, n_subjects: int) -> bool:
    """Tell whether the data's row numbers pick a part of a matrix too long to go by position."""
    if own_index(data) is None or has_labels(data) or len(data) >= n_subjects:
        return False
    return set(map(int, data.index)) <= set(range(n_subjects))
