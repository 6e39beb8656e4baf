"""Kinship matrices: computed from markers, or read from the files of PLINK, GCTA and GEMMA."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats, blocks
from .._data.features import Features, as_features
from .._data.tables.columns import numeric_matrix
from .._data.tables.samples import label_samples
from .._utils.memory import require_memory
from .._utils.messages import count
from .._utils.text_files import FilePath, TextTable, read_table
from ._plink import NUMBERED, plain_chromosome, read_fam
from ._samples import read_samples


def marker_kinship(markers: Any, *, standardise: bool = True) -> pd.DataFrame:
    """Compute the genomic relationship of every two samples.

    Parameters
    ----------
    markers : Features, DataFrame or AnnData
        Samples × markers, as copies of an allele from 0 to 2. Allele frequencies come from all of
        these samples.
    standardise : bool
        True gives PLINK's ``--make-rel``: each marker is divided by √(2f(1 − f)), each pair is
        averaged over the markers that both have, and sex chromosomes are left out. False gives
        GEMMA's ``-gk 1``: markers are only centred, and a missing call is the mean. GEMMA first
        drops markers rarer than 1%, as ``read_plink(min_maf=0.01)`` does, or with over 5% missing.

    Returns
    -------
    DataFrame
        Labelled by sample on both sides.
    """
    features = as_features(markers)
    values, size = features.values, len(features.values)
    require_memory(4 * 8.0 * size**2, f"A kinship matrix of {size:,} samples", "Use fewer samples.")
    used = np.flatnonzero(_is_autosomal(features)) if standardise else np.arange(values.shape[1])
    total, shared = np.zeros((size, size)), np.zeros(())
    for block in blocks(len(used), 2048):
        part = values.iloc[:, used[block]]
        x = np.array(numeric_matrix(part, part.columns, "Markers count the copies of an allele."))
        known = ~np.isnan(x)
        x[~known] = 0
        if x.min() < 0 or x.max() > 2:
            raise ValueError(
                "Markers must count the copies of an allele, from 0 to 2. Set missing calls to NaN."
            )
        mean = x.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        x -= mean
        x *= known
        varies = x.any(axis=0)
        if standardise:
            x /= np.sqrt(np.where(varies, mean * (1 - mean / 2), 1))
            counted = known.astype(np.float32)
            shared = shared + (x.shape[1] if known.all() else counted @ counted.T)
        else:
            shared = shared + varies.sum()
        total += x @ x.T
    if not total.any():
        raise ValueError("No marker varies among these samples, so there is no kinship. Pass more.")
    return _square(total / np.maximum(shared, 1), values)


def _is_autosomal(features: Features) -> np.ndarray:
    """23 to 26 are PLINK's numbers for the others, unless the species has more chromosomes."""
    if "chromosome" not in features.info:
        return np.ones(len(features.info), dtype=bool)
    labels = features.info["chromosome"].map(plain_chromosome)
    has_more = labels.isin(["X", *map(str, range(27, 100))]).any()
    autosomal = ~labels.isin([*NUMBERED, *([] if has_more else NUMBERED.values())]).to_numpy()
    return autosomal if autosomal.any() else ~autosomal


def _square(matrix: Floats, samples: pd.DataFrame) -> pd.DataFrame:
    frame = pd.DataFrame(matrix, samples.index, samples.index, copy=False)
    frame.attrs = samples.attrs
    return frame


def read_kinship(path: FilePath, samples: Any = None) -> pd.DataFrame:
    """Read a kinship matrix, square or triangular.

    Parameters
    ----------
    path : path
        GCTA's ``.grm.bin`` or ``.grm.gz``, or PLINK's ``.rel`` or ``.rel.bin``, each with its
        ``.id`` file beside it. Or GEMMA's ``.cXX.txt`` or ``.sXX.txt``.
    samples : path, Features or list, optional
        The samples, in order, for GEMMA's matrix, which has no labels. Pass the ``.fam`` that
        GEMMA read.

    Returns
    -------
    DataFrame
        Labelled by sample on both sides.
    """
    path = Path(path).expanduser()
    options = (Path(f"{path}{ending}") for ending in ("", ".grm.bin", ".bin", ".rel", ".grm.gz"))
    path = next((option for option in options if option.is_file()), path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. Name the file that holds the matrix.")
    people = _people(path, samples)
    size = len(people)
    require_memory(3 * 8.0 * size**2, f"The kinship of {size:,} samples in {path}", "Use fewer.")
    entries = _binary(path, size) if path.suffix == ".bin" else _text(read_table(path), size)
    if len(entries) == size**2:
        matrix = entries.reshape(size, size)
    else:
        matrix = np.zeros((size, size))
        matrix[np.tril_indices(size)] = entries
    if not np.triu(matrix, 1).any():
        matrix = matrix + np.tril(matrix, -1).T
    if not np.allclose(matrix, matrix.T, 1e-4, 1e-4, equal_nan=True):
        raise ValueError(f"{path} is not symmetric. Write it again.")
    return _square(matrix, people)


def _people(path: Path, samples: Any) -> pd.DataFrame:
    if isinstance(samples, Features | pd.DataFrame):
        return (samples.values if isinstance(samples, Features) else samples).iloc[:, :0]
    if samples is None:
        ids = Path(re.sub(r"\.(bin|gz)$", "", str(path)) + ".id")
        if not ids.is_file():
            raise ValueError(
                f"{path} has no labels, and {ids.name} is not beside it. For GEMMA's matrix, pass "
                "samples= the .fam that it was computed from."
            )
        found = read_samples(read_table(ids))
    elif isinstance(samples, str | Path):
        fam = Path(f"{samples}.fam").expanduser()
        found = read_fam(fam if fam.is_file() else Path(samples))
    else:
        return pd.DataFrame(index=pd.Index(samples))
    return label_samples(pd.DataFrame(index=range(len(found))), found)


def _binary(path: Path, size: int) -> Floats:
    triangle, n_bytes = size * (size + 1) // 2, path.stat().st_size
    layouts = [(triangle, 4), (triangle, 8), (size**2, 4), (size**2, 8)]
    for n_entries, width in layouts[: 1 if path.name.endswith(".grm.bin") else None]:
        if n_entries * width == n_bytes:
            return np.fromfile(path, f"<f{width}").astype(float)
    raise ValueError(
        f"{path} has {n_bytes:,} bytes, which is no matrix of {count(size, 'sample')}. It or its "
        ".id file was cut or edited: restore them."
    )


def _text(table: TextTable, size: int) -> Floats:
    """Read a square or a lower triangle, or GCTA's list of that triangle's entries."""
    rows = [[cell for cell in row if cell] for row in table.rows]
    is_list = bool(re.search(r"\.grm(\.gz)?$", table.path.name))
    n_lines = size * (size + 1) // 2 if is_list else size
    if len(rows) != n_lines:
        raise table.error(
            -1,
            f"the matrix ends after {count(len(rows), 'row')}, where {count(size, 'sample')} need "
            f"{n_lines:,}. Pass the samples that it was computed from.",
        )
    entries = []
    for i, row in enumerate(rows):
        width = 4 if is_list else i + 1 if len(rows[0]) == 1 else size
        if len(row) != width:
            raise table.error(
                i, f"it has {count(len(row), 'value')} and needs {width}. Restore it."
            )
        try:
            entries.append(np.array(row[3:] if is_list else row, dtype=float))
        except ValueError as error:
            raise table.error(
                i, f"{error}. Every entry must be a number with a decimal point."
            ) from None
    return np.concatenate(entries)
