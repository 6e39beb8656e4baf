"""Catch what makes counts of alleles wrong: codes for missing calls, and other alleles."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.columns import Matrix
from .._core.linalg import Floats, Mask, blocks
from .._utils.messages import quoted, warn
from ..exceptions import InputWarning

# A value this low beside 0, 1 and 2 is a code, even in a single column.
_PLAINLY_A_CODE = -9
# 3 and 4 are ordinary scores, and the counts of tetraploids.
_LEAST_POSITIVE_CODE = 5
_UNKNOWN_ALLELES = ["0", ".", ""]


def warn_of_missing_codes(x: Matrix, names: Sequence[str]) -> None:
    """Report columns of 0, 1 and 2 that have one other value, such as −9 or −127.

    A code such as −1 or 9 could be a measurement, so it must be the only other value in most of
    the columns that have any.
    """
    if len(x) == 0:
        return
    lowest, highest = x.summary.low, x.summary.high
    outside = (lowest < 0) | (highest > 2)
    extremes = np.where(lowest < 0, lowest, highest)
    is_code = (extremes <= -1) | (extremes >= _LEAST_POSITIVE_CODE)
    candidates = np.flatnonzero(is_code & (extremes == np.round(extremes)) & np.isfinite(extremes))
    coded = defaultdict(list)
    for block in blocks(len(candidates), 256):
        columns = candidates[block]
        for j in columns[_are_calls_but_for(x[:, columns], extremes[columns])].tolist():
            coded[int(extremes[j])].append(names[j])
    for code, found in coded.items():
        if code <= _PLAINLY_A_CODE or (len(found) > 2 and 2 * len(found) > outside.sum()):
            _warn_of_code(code, found)


def _are_calls_but_for(x: Floats, codes: Floats) -> Mask:
    """Mark the columns whose other values are counts, or beside a plain code also dosages."""
    ignored = np.isnan(x) | (x == codes)
    are_counts = np.all(ignored | (x == 0) | (x == 1) | (x == 2), axis=0)
    are_dosages = np.all(ignored | ((x >= 0) & (x <= 2)), axis=0)
    # −1, 0 and 1 are a coding of their own, and 0 and 9 may be two doses.
    has_calls = np.any(x == 2, axis=0) | (np.any(x == 1, axis=0) & (codes != -1))
    return np.where(codes <= _PLAINLY_A_CODE, are_dosages, are_counts & has_calls)


def warn_of_codes_in_genotypes(x: Floats, names: Sequence[str]) -> None:
    """Report such codes in columns that are known to count alleles, however few their rows."""
    is_code = (x < 0) | (x >= _LEAST_POSITIVE_CODE)
    if is_code.any():
        columns = np.flatnonzero(is_code.any(axis=0)).tolist()
        _warn_of_code(x[is_code][0], [names[j] for j in columns])


def _warn_of_code(code: float, names: Sequence[str]) -> None:
    warn(
        f"The value {code:g} stands among genotypes of 0, 1 and 2 in {quoted(names, 3)}, and is "
        "used as a number. If it marks a missing call, make it NaN, as in "
        f"frame.where(frame != {code:g}). missing='impute' then fills the gaps.",
        InputWarning,
    )


def swapped_markers(new: pd.DataFrame, fitted: pd.DataFrame) -> pd.Index:
    """Name the markers that count the other allele than was fitted, and refuse a third allele.

    Both frames describe markers. PLINK writes 0 for an allele that none of the samples has.
    """
    if "allele" not in new or "allele" not in fitted:
        return new.index[:0]
    names = fitted.index.intersection(new.index)
    old_counted, old_other = _alleles(fitted.loc[names])
    new_counted, new_other = _alleles(new.loc[names])
    as_fitted = _may_equal(old_counted, new_counted) & _may_equal(old_other, new_other)
    crossed = _may_equal(old_counted, new_other) & _may_equal(old_other, new_counted)
    is_shared = _known_equal(old_counted, new_other) | _known_equal(old_other, new_counted)
    swapped = crossed & is_shared
    if len(others := names[~as_fitted & ~swapped]):
        raise ValueError(
            f"The markers {quoted(others)} have other alleles than the fitted ones. Put both sets "
            "of genotypes on one strand, and set the calls of a different variant to NaN under "
            "the fitted alleles."
        )
    return names[swapped]


def _alleles(info: pd.DataFrame) -> np.ndarray:
    """Return the counted and the other alleles in capitals, with "" for an unknown one."""
    written = info.reindex(columns=["allele", "other_allele"]).astype(object)
    alleles = np.char.upper(written.where(written.notna(), "").to_numpy(str).T)
    return np.where(np.isin(alleles, _UNKNOWN_ALLELES), "", alleles)


def _may_equal(first: np.ndarray, second: np.ndarray) -> Mask:
    return (first == second) | (first == "") | (second == "")


def _known_equal(first: np.ndarray, second: np.ndarray) -> Mask:
    return (first == second) & (first != "")
