"""The 111-row riboflavin study that the paper analyses."""

import csv
import hashlib
import http.client
import io
import os
import re
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd

from .._saving.files import replacing
from .._utils.messages import quoted
from ._cache import cache_folder

_URL = (
    "https://raw.githubusercontent.com/linlina/mlminf/3942a980b595f3046e3fe0a9cbb81b23bf11dec1/Data"
)
_MEASUREMENTS, _STRUCTURE = "riboflavingrouped.csv", "riboflavingrouped_structure.csv"
_GIT_HASHES = {
    _MEASUREMENTS: "705b30508a8bfbc0c7b436e7f2a9a711487de44d",
    _STRUCTURE: "c1fefde41b7f1fcf5e406f4ce26e4eb48450c892",
}
_GENE = re.compile(r"[-_.][as]t$", re.IGNORECASE)
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|median|count)\W*")


def load_riboflavin(folder: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Return the paper's riboflavin study: 111 samples in 28 groups, and 4,088 genes.

    The data is DSM's, published by Bühlmann, Kalisch and Meier (2014). **The real download is
    untested**: the loader has run only on small files with the layout described below.

    Parameters
    ----------
    folder : path, optional
        A folder with ``riboflavingrouped.csv`` (a header of sample names, then a named row for the
        response and for each gene) and ``riboflavingrouped_structure.csv`` (each sample's group,
        with no header). By default both are downloaded from the authors' GitHub repository
        ``linlina/mlminf``, checked against their hashes, and cached in the folder that
        ``HDLMM_DATA`` names, or in ``~/.cache/hdlmm``.

    Returns
    -------
    DataFrame
        One row a sample, indexed by its name, with the response ``q_RIBFLV``, the ``group`` as
        text, and the genes. Fit it with ``"q_RIBFLV ~ ."`` and ``groups="group"``.
    """
    source = _download() if folder is None else Path(folder).expanduser()
    frame = _read_measurements(source / _MEASUREMENTS)
    rows = _read_rows(source / _STRUCTURE)
    groups = [cell for row in rows for cell in row if cell]
    if len(groups) != len(frame):
        raise ValueError(
            f"{_STRUCTURE} has {len(groups)} labels, but {_MEASUREMENTS} has {len(frame)} samples. "
            "It must hold one label for each sample, and no header."
        )
    frame.insert(1, "group", groups)
    return frame


def _git_hash(content: bytes) -> str:
    return hashlib.sha1(b"blob %d\0%b" % (len(content), content)).hexdigest()


def _download() -> Path:
    """Fetch whichever file is absent from the cache or damaged in it."""
    cache = cache_folder()
    for name, expected in _GIT_HASHES.items():
        path = cache / name
        url = f"{_URL}/{name}"
        if path.is_file() and _git_hash(path.read_bytes()) == expected:
            continue
        remedy = (
            f"Try again, or fetch both files yourself. Put them in {cache}, or pass their folder."
        )
        try:
            with urllib.request.urlopen(url, timeout=60) as response:
                content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise OSError(f"Could not download {url}: {error}. {remedy}") from error
        if _git_hash(content) != expected:
            raise OSError(f"{url} does not have the expected hash, and was discarded. {remedy}")
        cache.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            stream.write(content)
    return cache


def _read_rows(path: Path) -> list[list[str]]:
    """Return the trimmed cells of the rows that are not blank."""
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} does not exist. Pass the folder that holds {_MEASUREMENTS} and {_STRUCTURE}."
        )
    content = path.read_bytes()
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = io.StringIO(content.decode(encoding), newline=None)
        unquoted = re.sub(r'"[^"]*"', "", text.getvalue())
        delimiter = next((mark for mark in "\t;" if mark in unquoted), ",")
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        rows = [[cell.strip() for cell in row] for row in reader]
        if "\0" in text.getvalue():
            raise csv.Error("it holds NUL characters")
    except (UnicodeError, csv.Error) as error:
        raise ValueError(f"{path.name} cannot be read ({error}). Save it as UTF-8 CSV.") from error
    return [row for row in rows if any(row)]


def _read_measurements(path: Path) -> pd.DataFrame:
    rows = _read_rows(path)
    while rows and not any(row[-1] for row in rows):  # empty columns, as spreadsheets leave them
        rows = [row[:-1] for row in rows]
    width = len(rows[-1]) if rows else 0
    # R writes the header with or without a cell above the row names.
    ragged = any(len(row) != width for row in rows[1:])
    unnamed = not all(row[0] for row in rows[1:])  # a title or a second header
    if len(rows) < 3 or width < 2 or ragged or unnamed or len(rows[0]) not in (width, width - 1):
        raise ValueError(
            f"{path.name} must have one header of sample names, and then a named row of that "
            "length for the response and for each gene, separated by commas, semicolons or tabs."
        )
    names = pd.Index(["q_RIBFLV", *(row[0] for row in rows[2:])])
    if names.has_duplicates:
        raise ValueError(
            f"{path.name} repeats {quoted(names[names.duplicated()])}. Keep one of each."
        )
    cells = pd.Series([cell for row in rows[1:] for cell in row[1:]])
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float)
    samples = pd.Index(rows[0][1 - width :], name="sample")
    for place in np.flatnonzero(~np.isfinite(values))[:1].tolist():
        row, column = divmod(place, len(samples))
        raise ValueError(
            f"{path.name} has {cells[place]!r} for {rows[row + 1][0]} in sample {samples[column]}. "
            "Every value must be a number with a decimal point. Restore the original file."
        )
    values = values.reshape(len(names), -1)
    _check_rows(path.name, samples, [row[0] for row in rows[1:]])
    return pd.DataFrame(values.T, samples, names)


def _check_rows(file: str, samples: pd.Index, names: list[str]) -> None:
    """Refuse a file whose rows are not a header, the response, and then only genes."""
    numbers = pd.to_numeric(samples, errors="coerce")
    if numbers.notna().all() and not (
        numbers.is_unique and all(numbers % 1 == 0) and min(numbers) >= 0
    ):
        raise ValueError(f"{file} starts with numbers. Restore its header of sample names.")
    if _GENE.search(names[0]):
        raise ValueError(
            f"{file} has the gene {names[0]!r} where the response belongs. Restore the header and "
            "the response's row, which come first."
        )
    mostly_probes = 2 * sum(bool(_GENE.search(name)) for name in names[1:]) > len(names) - 1
    for name in names[1:]:
        if _SUMMARY.fullmatch(name) or (mostly_probes and not _GENE.search(name)):
            raise ValueError(f"{file} has a row {name!r}, which is not a gene. Delete it.")
