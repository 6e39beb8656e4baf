"""PLINK's files of phenotypes and covariates."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from .._data.containers.columns import MAYBE_THOUSANDS
from .._data.containers.matching import Sample, label_samples
from .._utils.messages import count, quoted, warn
from .._utils.text_files import FilePath, TextTable, read_table
from ..exceptions import InputWarning
from ._samples import header_ids, read_samples, require_fam_fields

_MISSING = {"", ".", "-9", "na", "nan", "-nan", "n/a", "#n/a"}
# Among labels these are levels, as in none, light and heavy. Only in capitals, as PLINK 2 and
# databases write them, are they missing there too.
_MISSING_AMONG_NUMBERS = {"-", "none", "null"}
_MISSING_LABELS = {"NONE", "NULL"}
_UNKNOWN_SEX = {"0", "u", "unknown"}
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_NUMBER_IN_DISGUISE = re.compile(
    r"[-+(<>$€£']*\s?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s?[-%)$€£]?|[-+]?inf", re.IGNORECASE
)


def read_phenotypes(
    path: FilePath, *covariates: FilePath, case_control: bool = True
) -> pd.DataFrame:
    """Read a file of phenotypes, and join files of covariates to it.

    Each line has a sample's FID and IID, and then its values. A header starts with ``FID IID``,
    ``#FID IID`` or ``#IID``. Without one the columns are ``PHENO1``, ``COVAR1`` and so on. A
    ``.fam`` gives ``SEX`` and its phenotypes. −9, ``NA``, ``nan`` and ``NONE`` are missing,
    and so is an unknown sex in a ``.fam`` or ``.psam``: ``U``, or any number but 1 and 2. Among
    labels, ``none`` and ``-`` are levels.

    Parameters
    ----------
    path, *covariates : path
        Text with blanks, tabs, commas or semicolons between its fields.
    case_control : bool
        Read a phenotype of 1 and 2 as PLINK does: the control becomes 0, the case 1, and 0 is
        missing. A phenotype of 0 and 1, and every covariate, stays as it is.

    Returns
    -------
    DataFrame
        One row for each sample in any of the files.
    """
    joined: dict[str, dict[Sample, object]] = {}
    everyone: dict[Sample, None] = {}
    for number, file in enumerate([path, *covariates]):
        table = read_table(file, least_width=5 if _has_ending(Path(file), "fam") else 0)
        is_trait = number == 0 and not _has_ending(table.path, "q?cov(ar)?")
        table.width()
        samples = _in_known_families(read_samples(table), everyone)
        if all(fid == "0" for fid, _ in everyone):  # The earlier files may have had no families.
            renamed = dict(
                zip(
                    everyone,
                    _in_known_families(list(everyone), dict.fromkeys(samples)),
                    strict=True,
                )
            )
            everyone = dict.fromkeys(renamed.values())
            joined = {k: {renamed[s]: value for s, value in v.items()} for k, v in joined.items()}
        everyone |= dict.fromkeys(samples)
        for name, values in _columns(table, is_trait, joined).items():
            if name.upper() == "SEX":
                values = _known_sex(values, name, table)
            if is_trait and case_control and name not in ("SEX", "PAT", "MAT"):
                values = _case_or_control(values, name, table)
            joined[name] = dict(zip(samples, values, strict=True))
    columns = {name: [of.get(s, np.nan) for s in everyone] for name, of in joined.items()}
    return label_samples(pd.DataFrame(columns), list(everyone))


def _has_ending(path: Path, pattern: str) -> bool:
    return bool(re.search(rf"\.({pattern})(\.gz)?$", path.name, re.IGNORECASE))


def _in_known_families(samples: list[Sample], known: dict[Sample, None]) -> list[Sample]:
    """Give the samples of a file without families theirs, where the IID alone tells."""
    if any(fid != "0" for fid, _ in samples):
        return samples
    times = Counter(iid for _, iid in known)
    families = {iid: fid for fid, iid in known if times[iid] == 1}
    return [(families.get(iid, "0"), iid) for _, iid in samples]


def _columns(table: TextTable, is_trait: bool, taken: Collection[str]) -> dict[str, np.ndarray]:
    width = table.width()
    n_ids = header_ids(table)
    names = dict(enumerate(table.rows[0]))
    if not n_ids:
        is_fam = _has_ending(table.path, "fam")
        if is_fam:
            require_fam_fields(table)
        else:
            _require_identifiers(table)
        stem = "PHENO" if is_trait else "COVAR"
        first = 5 if is_fam else 2
        offset = 1 + sum(bool(re.fullmatch(rf"{stem}\d+", name)) for name in taken) - first
        names = {4: "SEX"} if is_fam else {}
        names |= {j: f"{stem}{j + offset}" for j in range(first, width)}
    names = {j: name for j, name in names.items() if j >= n_ids}
    repeated = [name for name, n in Counter([*names.values(), *taken]).items() if n > 1 or not name]
    if repeated or not names:
        cause = f"the column name {quoted(repeated)} is empty or used twice. Name each once."
        raise table.error(
            0, cause if names else "no value follows the FID and IID. Add the columns."
        )
    _refuse_ambiguous_marks(table, names, bool(n_ids))
    return {name: _values(table, j, name, bool(n_ids)) for j, name in names.items()}


def _refuse_ambiguous_marks(table: TextTable, names: dict[int, str], start: int) -> None:
    """Refuse a column of numbers such as 1.973, if another column has the other decimal mark."""
    marked: dict[tuple[int, str], list[int]] = {}
    for row in range(start, len(table.rows)) if table.delimiter == ";" else ():
        for j in names:
            if match := re.fullmatch(r"[-+−]?\d*([.,])\d+(?:[eE][-+]?\d+)?", table.rows[row][j]):
                marked.setdefault((j, match[1]), []).append(row)
    if len({mark for _, mark in marked}) < 2:
        return
    for (j, _), rows in marked.items():
        cells = [table.rows[row][j] for row in rows]
        if all(MAYBE_THOUSANDS.fullmatch(cell.replace("−", "-")) for cell in cells):
            raise table.error(
                rows[0],
                f"{names[j]} is {cells[0]!r}, and the file has both points and commas in its "
                "numbers, so this mark may separate thousands. Save the file without thousands "
                "separators, and with one decimal mark.",
            )


def _require_identifiers(table: TextTable) -> None:
    """GEMMA's own phenotype files have none, and their first two traits would pass for them."""
    cells = [cell for row in table.rows for cell in row[:2]]
    if 2 * sum("." in cell and bool(_NUMBER.fullmatch(cell)) for cell in cells) >= len(table.rows):
        raise table.error(
            0, "it starts with measurements. Begin each line with the FID and IID of the .fam."
        )


def _values(table: TextTable, column: int, name: str, start: int) -> np.ndarray:
    """Return numbers or labels. A column that is mostly numbers must be nothing else."""
    cells = [row[column] for row in table.rows[start:]]
    plain = [cell.replace("−", "-") for cell in cells]
    if table.delimiter == ";" and not any("." in cell and cell != "." for cell in plain):
        plain = [cell.replace(",", ".") for cell in plain]
    numbers = np.array([float(cell) if _NUMBER.fullmatch(cell) else np.nan for cell in plain])
    is_gap = np.array([c.lower() in _MISSING or c in _MISSING_LABELS for c in plain])
    is_gap |= numbers == -9
    missing = is_gap | np.array([cell.lower() in _MISSING_AMONG_NUMBERS for cell in plain])
    text = np.flatnonzero(np.isnan(numbers) & ~missing)
    if len(text) == 0:
        return np.where(missing, np.nan, numbers)
    disguised = [row for row in text if _NUMBER_IN_DISGUISE.fullmatch(plain[row])]
    if name not in ("PAT", "MAT") and 2 * (len(text) - len(disguised)) <= np.sum(~missing):
        is_header = text[0] == 0 == start
        remedy = (
            "A header must start with FID and IID."
            if is_header
            else "Write a plain number with a decimal point, or NA."
        )
        raise table.error(start + text[0], f"{name} is {cells[text[0]]!r} among numbers. {remedy}")
    return np.where(is_gap, np.nan, np.array(cells, dtype=object))


def _known_sex(values: np.ndarray, name: str, table: TextTable) -> np.ndarray:
    """PLINK's 0 is an unknown sex. Other files may code the two sexes as 0 and 1."""
    if _has_ending(table.path, "fam|psam"):
        if values.dtype == object:
            is_unknown = [str(value).lower() in _UNKNOWN_SEX for value in values]
            return np.where(is_unknown, np.nan, values)
        return np.where(np.isin(values, (1, 2)), values, np.nan)
    if values.dtype == object or not (np.any(values == 0) and np.any(values == 2)):
        return values
    warn(
        f"{name} in {table.path} is read as male (1) and female (2), so 0 is missing in "
        f"{count(int(np.sum(values == 0)), 'sample')}. If it is a level, rename the column.",
        InputWarning,
    )
    return np.where(values == 0, np.nan, values)


def _case_or_control(values: np.ndarray, name: str, table: TextTable) -> np.ndarray:
    if values.dtype == object or not {1, 2} <= set(present := values[~np.isnan(values)]) <= {
        0,
        1,
        2,
    }:
        return values
    if n_zero := int(np.sum(present == 0)):
        warn(
            f"{name} in {table.path} is read as control (1) and case (2), so 0 is missing in "
            f"{count(n_zero, 'sample')}. If it is a count, pass case_control=False.",
            InputWarning,
        )
    return np.where(values == 0, np.nan, values - 1)
