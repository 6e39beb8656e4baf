"""Missing values: refuse them, drop their rows, or fill them in."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.columns import Matrix
from ..._core.linalg import Floats, Indices, Mask
from ..._utils.messages import count, listing, quoted, warn
from ...exceptions import MissingDataWarning

#: Column names, and an (n, k) mask of their missing values, which may be sparse.
Gaps = tuple[Sequence[str], Any]


def _counts(mask: Any, axis: int) -> Indices:
    return np.asarray(mask.sum(axis=axis)).ravel()


def with_gaps(gaps: Sequence[Gaps]) -> set[str]:
    """Name the columns that lack any value."""
    return {name for names, mask in gaps for name in compress(names, _counts(mask, 0).tolist())}


def without_values(gaps: Sequence[Gaps]) -> set[str]:
    """Name the columns that lack every value."""
    marked = ((names, _counts(mask, 0) == mask.shape[0]) for names, mask in gaps)
    return {name for names, is_empty in marked for name in compress(names, is_empty.tolist())}


def complete_rows(
    response: Gaps, others: Sequence[Gaps], missing: str, way_to_impute: Callable[[], str] = str
) -> Mask:
    """Return one mask for all variables, and report what it drops.

    ``way_to_impute`` gives the options under which any gap would be filled, if there are such.
    """
    complete, message = mark_complete_rows(response, others, missing, way_to_impute)
    if message:
        warn(message, MissingDataWarning)
    return complete


def mark_complete_rows(
    response: Gaps, others: Sequence[Gaps], missing: str, way_to_impute: Callable[[], str] = str
) -> tuple[Mask, str]:
    """Do the same, but return the report, which is empty if no row is dropped."""
    gaps = [response, *others]
    complete = ~np.any([_counts(mask, 1) for _, mask in gaps], axis=0)
    if len(complete) == 0:
        raise ValueError("The data has no rows. Check how it was read or filtered.")
    if complete.all():
        return complete, ""

    # Wholly blank rows, as spreadsheets leave them, say nothing about any one column.
    blank = np.all([_counts(mask, 1) == mask.shape[1] for _, mask in gaps], axis=0) & bool(others)
    counts: dict[str, int] = {}
    for names, mask in gaps:
        totals = _counts(mask, 0) - blank.sum()
        counts |= {names[j]: int(totals[j]) for j in np.flatnonzero(totals).tolist()}
    causes = [f"{name!r} ({counts[name]:,})" for name in sorted(counts, key=lambda n: -counts[n])]
    if blank.any():
        causes.insert(0, f"every column ({count(int(blank.sum()), 'blank row')})")
    lost = f"{np.sum(~complete):,} of {count(len(complete), 'row')}"

    advice = ""
    if counts.keys() & set(response[0]):
        advice = " A row without a response cannot be used."
    if counts.keys() - set(response[0]):
        kept = "the others" if advice else "them"
        advice += f" To keep {kept}, {_remedy(missing, way_to_impute)}."

    if missing not in ("drop", "impute"):
        raise ValueError(
            f"Values are missing (NaN) in {lost}: {listing(causes)}. Pass missing='drop' to leave "
            f"those rows out.{advice}"
        )
    if not complete.any() or 2 * complete.sum() < np.sum(~response[1].any(axis=1)):
        raise ValueError(
            f"Missing values would remove {lost}: {listing(causes)}.{advice} "
            "If the remaining rows are what you want, drop the others yourself."
        )
    return complete, f"Dropped {lost} for missing values in {listing(causes)}.{advice}"


def _remedy(missing: str, way_to_impute: Callable[[], str]) -> str:
    remedy = "impute the values or leave out the columns"
    if missing == "impute":
        return (
            f"{remedy}; missing='impute' fills only numeric screened columns that are in no other "
            "term"
        )
    if options := way_to_impute():
        return f"{remedy}; {options} fills the gaps of screened columns with their mean"
    return remedy


def fill_gaps(
    exog: Matrix, columns: Indices, names: Sequence[str]
) -> tuple[Matrix, Floats, sparse.csr_array]:
    """Give each of these columns' gaps its mean. Also return the means, and the gaps by column.

    A column without any value becomes zero, so that a fit sets it aside as a constant.
    """
    n_rows, n_columns = exog.shape
    is_filled = np.isin(np.arange(n_columns), columns)
    order = np.argsort(np.concatenate([part.positions for part in exog.parts]))
    found = sparse.vstack([part.storage.gaps().T for part in exog.parts], "csr")
    found = sparse.csr_array(found)[order]
    found.data &= np.repeat(is_filled, np.diff(found.indptr))
    found.eliminate_zeros()
    counts = np.diff(found.indptr)
    with np.errstate(invalid="ignore"):
        means = np.where(is_filled, np.ones(n_rows) @ exog / np.maximum(n_rows - counts, 1), np.nan)
    filled = replace(exog, gaps=found, fill=means) if found.nnz else exog

    empty = np.flatnonzero(counts == n_rows).tolist()
    if empty:
        found = found.copy()
        found.data &= np.repeat(counts < n_rows, counts)
        found.eliminate_zeros()
        counts = np.diff(found.indptr)
        warn(
            f"There are no values of {quoted(names[j] for j in empty)} in the rows that are used, "
            "so their results are NaN. Drop those columns to silence this warning.",
            MissingDataWarning,
        )
    if counts.any():
        worst = int(counts.argmax())
        warn(
            f"Filled {count(int(counts.sum()), 'missing value')} in "
            f"{count(int(np.count_nonzero(counts)), 'column')} with the column's mean; the most, "
            f"{counts[worst]:,}, in {names[worst]!r}. Leave out columns that have many gaps.",
            MissingDataWarning,
        )
    return filled, means, found
