"""Missing values: refuse them, drop their rows, or fill them in."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ..._core.linalg import Floats, Indices, Mask, blocks
from ..._utils.messages import count, listing, quoted, warn
from ...exceptions import MissingDataWarning

#: Column names, and an (n, k) mask of their missing values.
Gaps = tuple[Sequence[str], Mask]


def complete_rows(
    response: Gaps, others: Sequence[Gaps], missing: str, way_to_impute: Callable[[], str] = str
) -> Mask:
    """Return one mask for all variables, and report what it drops.

    ``way_to_impute`` gives the options under which any gap would be filled, if there are such.
    """
    gaps = [response, *others]
    complete = ~np.any([mask.any(axis=1) for _, mask in gaps], axis=0)
    if len(complete) == 0:
        raise ValueError("The data has no rows. Check how it was read or filtered.")
    if complete.all():
        return complete

    # Wholly blank rows, as spreadsheets leave them, say nothing about any one column.
    blank = np.all([mask.all(axis=1) for _, mask in gaps], axis=0) & bool(others)
    counts: dict[str, int] = {}
    for names, mask in gaps:
        totals = mask[~blank].sum(axis=0)
        counts |= {names[j]: int(totals[j]) for j in np.flatnonzero(totals).tolist()}
    causes = [f"{name!r} ({counts[name]:,})" for name in sorted(counts, key=lambda n: -counts[n])]
    if blank.any():
        causes.insert(0, f"every column ({count(int(blank.sum()), 'blank row')})")
    lost = f"{np.sum(~complete):,} of {count(len(complete), 'row')}"

    remedy = "impute the values or leave out the columns"
    if missing != "impute" and (options := way_to_impute()):
        remedy += f"; {options} fills the gaps of screened columns with their mean"
    elif missing == "impute" and others:
        remedy += "; missing='impute' fills only numeric screened columns that are in no other term"

    if missing not in ("drop", "impute"):
        raise ValueError(
            f"Values are missing (NaN) in {lost}: {listing(causes)}. Pass missing='drop' to leave "
            f"those rows out. To keep them, {remedy}."
        )
    if not complete.any() or 2 * complete.sum() < np.sum(~response[1]):
        raise ValueError(
            f"Missing values would remove {lost}: {listing(causes)}. To keep them, {remedy}. "
            "If the remaining rows are what you want, drop the others yourself."
        )
    warn(
        f"Dropped {lost} for missing values in {listing(causes)}. To keep them, {remedy}.",
        MissingDataWarning,
    )
    return complete


def fill_gaps(
    exog: Floats, columns: Indices, names: Sequence[str]
) -> tuple[Floats, sparse.csr_array]:
    """Write each of these columns' mean into its gaps. Return the means, and the gaps by column.

    A column without any value becomes zero, so that a fit sets it aside as a constant.
    """
    means, counts = np.full(exog.shape[1], np.nan), np.zeros(exog.shape[1], dtype=int)
    places = []
    empty: list[int] = []
    for block in blocks(len(columns), 1024):
        at = columns[block]
        part = exog[:, at]
        is_empty = np.isnan(part).all(axis=0)
        part[:, is_empty] = 0
        empty += at[is_empty].tolist()
        gaps = np.isnan(part)
        counts[at] = gaps.sum(axis=0)
        rows, among = np.nonzero(gaps)
        places.append([at[among], rows])
        with np.errstate(invalid="ignore"):
            means[at] = np.sum(part, axis=0, where=~gaps) / (len(exog) - counts[at])
        exog[:, at] = np.where(gaps, means[at], part)
    if empty:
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
    filled = np.ones(counts.sum(), dtype=bool), tuple(np.hstack(places))
    return means, sparse.csr_array(filled, shape=exog.T.shape)
