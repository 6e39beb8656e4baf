"""Kinship matrices: computed from markers, or read from the files of PLINK, GCTA and GEMMA."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.columns.arrays import ArrayStorage
from .._core.columns.matrix import is_large
from .._core.linalg import Floats, blocks
from .._data.containers.columns import numeric_matrix
from .._data.containers.matching import Sample, label_samples, match_samples
from .._data.features import Features, as_features
from .._utils.memory import require_memory
from .._utils.messages import count, quoted, warn
from .._utils.text_files import FilePath, read_lines, read_table, require_readable
from ..exceptions import InputWarning
from ._plink import plain_chromosome, read_fam
from ._samples import read_samples

_NOT_AUTOSOMAL = ["X", "Y", "MT", "M"]
_HUMAN_AUTOSOMES = 22
# Below this share of gaps, a sparse product counts them faster than a dense one.
_FEW_GAPS = 0.03


def marker_kinship(
    markers: Any, *, standardise: bool = True, autosomes: int | None = None
) -> pd.DataFrame:
    """Compute the genomic relationship of every two samples.

    Parameters
    ----------
    markers : Features, DataFrame or AnnData
        Samples × markers, as copies of an allele from 0 to 2. Allele frequencies come from all of
        these samples. PLINK takes them from the founders alone, so it agrees only if every sample
        is one, or under ``--nonfounders``.
    standardise : bool
        True gives PLINK's ``--make-rel``: each marker is divided by √(2f(1 − f)), each pair is
        averaged over the markers that both have, and X, Y and MT are left out. False gives
        GEMMA's ``-gk 1``: markers are only centred, and a missing call is the mean. GEMMA first
        drops markers rarer than 1%, as ``read_plink(min_maf=0.01)`` does, or with over 5% missing.
    autosomes : int, optional
        How many the species has, as in PLINK's ``--chr-set``: 22 for humans and 26 for sheep. The
        next four numbers then stand for X, Y, XY and MT. Without it, 23, 24 and 26 are left out
        with a warning, unless a higher number or a named X, Y or MT shows them to be autosomes.

    Returns
    -------
    DataFrame
        Labelled by sample on both sides.
    """
    features = as_features(markers)
    size = len(features._frame)
    require_memory(5 * 8.0 * size**2, f"A kinship matrix of {size:,} samples", "Use fewer samples.")
    used = np.arange(len(features._columns))
    if standardise:
        used = used[_is_autosomal(features, autosomes)]
    if features._numeric()[used].all():
        storage, places = features._stored(used)
    else:
        part = features._dense(used)
        values = numeric_matrix(part, part.columns, "Markers count the copies of an allele.")
        storage = ArrayStorage(values)
        places = np.arange(len(used))
    # Rounding in float32 is a thousandth of the sampling error of so many markers.
    dtype = storage.precision if is_large(size, len(used)) else np.float64
    total = np.zeros((size, size))
    shared = np.zeros((size, size))
    for block in blocks(len(used), max(2**22 // size, 256)):
        x = storage.read(places[block], dtype)
        gaps = np.isnan(x)
        products, n_varying = _products(x, gaps, standardise)
        total += products
        shared += _known_in_both(gaps) if standardise else n_varying
    if not total.any():
        raise ValueError("No marker varies among these samples, so there is no kinship. Pass more.")
    return _square(total / np.maximum(shared, 1), features._frame)


def _products(x: np.ndarray, gaps: np.ndarray, standardise: bool) -> tuple[np.ndarray, int]:
    """Return XXᵀ of the centred markers, and how many vary. ``x`` is overwritten."""
    x[gaps] = 0
    if x.min() < 0 or x.max() > 2:
        raise ValueError(
            "Markers must count the copies of an allele, from 0 to 2. Set missing calls to NaN."
        )
    mean = x.sum(axis=0) / np.maximum(len(x) - np.count_nonzero(gaps, axis=0), 1)
    x -= mean.astype(x.dtype)
    x[gaps] = 0
    varies = x.any(axis=0)
    if standardise:
        x /= np.sqrt(np.where(varies, mean * (1 - mean / 2), 1)).astype(x.dtype)
    return x @ x.T, int(varies.sum())


def _known_in_both(gaps: np.ndarray) -> np.ndarray | int:
    """Count, for every two samples, the markers at which neither has a gap."""
    if not gaps.any():
        return gaps.shape[1]
    counts = np.count_nonzero(gaps, axis=1)
    if counts.sum() < _FEW_GAPS * gaps.size:
        markers, rows = np.divmod(np.flatnonzero(gaps.T), len(gaps))
        marks = sparse.csr_array((np.ones(len(rows), np.float32), (rows, markers)), gaps.shape)
        both = (marks @ marks.T).toarray()
    else:
        ones = gaps.astype(np.float32)
        both = ones @ ones.T
    return gaps.shape[1] - counts[:, None] - counts + both


def _is_autosomal(features: Features, autosomes: int | None) -> np.ndarray:
    """Mark the markers that PLINK counts, which include the pseudo-autosomal XY."""
    if autosomes is not None and not (isinstance(autosomes, int | np.integer) and autosomes > 0):
        raise ValueError(f"autosomes is {autosomes!r}. Pass their number, such as 22 for humans.")
    if "chromosome" not in features.info:
        return np.ones(len(features.info), dtype=bool)
    labels = features.info["chromosome"].astype(object).map(plain_chromosome)
    last = autosomes or _HUMAN_AUTOSOMES
    is_named = labels.isin(_NOT_AUTOSOMAL).to_numpy()
    is_numbered = labels.isin([str(last + step) for step in (1, 2, 4)]).to_numpy()
    has_higher = (pd.to_numeric(labels, errors="coerce") > last + 4).any()
    if autosomes is None and (is_named.any() or has_higher):
        is_numbered = np.zeros_like(is_named)
    autosomal = ~(is_named | is_numbered)
    if not autosomal.any():
        return ~autosomal
    if autosomes is None and is_numbered.any():
        warn(
            f"Left out the chromosomes {quoted(labels[is_numbered].unique())}, since PLINK's 23, "
            "24 and 26 are the human X, Y and MT. Pass autosomes=22 to confirm that, or the "
            "species' own number, such as 26 for sheep.",
            InputWarning,
        )
    return autosomal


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
        GEMMA read. Beside an ``.id`` file they must be the same as its own.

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
    require_readable(path)
    people = _people(path, samples)
    size = len(people)
    require_memory(4 * 8.0 * size**2, f"The kinship of {size:,} samples in {path}", "Use fewer.")
    entries = _binary(path, size) if path.suffix == ".bin" else _text(path, size)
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
    ids = Path(re.sub(r"(\.bin)?(\.gz)?$", "", str(path), count=1) + ".id")
    if not ids.is_file():
        if samples is None:
            raise ValueError(
                f"{path} has no labels, and {ids.name} is not beside it. For GEMMA's matrix, pass "
                "samples= the .fam that it was computed from."
            )
        return _given_people(samples)
    people = _labelled(read_samples(read_table(ids)))
    if samples is not None:
        rows = match_samples(_given_people(samples), people)
        if not np.array_equal(rows, np.arange(len(people))):
            raise ValueError(
                f"samples differs from {ids}, which labels this matrix. Leave samples out: a "
                "model takes the rows that it needs by label."
            )
    return people


def _given_people(samples: Any) -> pd.DataFrame:
    if isinstance(samples, Features | pd.DataFrame):
        return (samples._frame if isinstance(samples, Features) else samples).iloc[:, :0]
    if isinstance(samples, str | Path):
        fam = Path(f"{samples}.fam").expanduser()
        return _labelled(read_fam(fam if fam.is_file() else Path(samples)))
    labels = pd.Index(samples)
    return pd.DataFrame(index=labels.set_names("IID") if labels.names == [None] else labels)


def _labelled(samples: list[Sample]) -> pd.DataFrame:
    return label_samples(pd.DataFrame(index=range(len(samples))), samples)


def _binary(path: Path, size: int) -> Floats:
    triangle = size * (size + 1) // 2
    n_bytes = path.stat().st_size
    layouts = [(triangle, 4), (triangle, 8), (size**2, 4), (size**2, 8)]
    for n_entries, width in layouts[: 1 if path.name.endswith(".grm.bin") else None]:
        if n_entries * width == n_bytes:
            return np.fromfile(path, f"<f{width}").astype(float)
    raise ValueError(
        f"{path} has {n_bytes:,} bytes, which is no matrix of {count(size, 'sample')}. It or its "
        ".id file was cut or edited: restore them."
    )


def _text(path: Path, size: int) -> Floats:
    """Read a square or a lower triangle, or GCTA's list of that triangle's entries."""
    is_list = bool(re.search(r"\.grm(\.gz)?$", path.name))
    n_lines = size * (size + 1) // 2 if is_list else size
    entries = np.empty(size**2)
    pairs = _lower_triangle(size)
    n_read = n_filled = number = 0
    is_triangle = False
    for n_read, (number, line) in enumerate(read_lines(path), 1):
        if n_read > n_lines:
            continue  # Count the rest, for the error below.
        cells = _cells(line)
        if n_read == 1:
            is_triangle = len(cells) == 1
        width = 4 if is_list else n_read if is_triangle else size
        if len(cells) != width:
            raise ValueError(
                f"{path}, line {number}: it has {count(len(cells), 'value')}, where "
                f"{count(size, 'sample')} need {width}. Restore it, and pass the samples that it "
                "was computed from."
            )
        try:
            values = np.array(cells, dtype=float)
        except ValueError as error:
            raise ValueError(
                f"{path}, line {number}: {error}. Write each as a number with a decimal point."
            ) from None
        if is_list:
            if tuple(values[:2]) != (pair := next(pairs)):
                raise ValueError(
                    f"{path}, line {number}: it should hold the pair {pair}. The lines were sorted "
                    "or edited: restore them."
                )
            values = values[3:]
        entries[n_filled : n_filled + len(values)] = values
        n_filled += len(values)
    if n_read == 0:
        raise ValueError(f"{path} is empty. Check how it was written.")
    if n_read != n_lines:
        raise ValueError(
            f"{path}, line {number}: the matrix ends after {count(n_read, 'row')}, where "
            f"{count(size, 'sample')} need {n_lines:,}. Pass the samples that it was computed from."
        )
    return entries[:n_filled]


def _lower_triangle(size: int) -> Iterator[tuple[int, int]]:
    """Yield each entry's row and column in GCTA's order, counting from 1."""
    return ((row, column) for row in range(1, size + 1) for column in range(1, row + 1))


def _cells(line: str) -> list[str]:
    """Split a line of numbers. A comma separates them only where nothing else does."""
    line = line.replace('"', "").replace(";", " ").rstrip(", \t")
    if len(re.sub(r"\s*,\s*", ",", line).split()) == 1:
        line = line.replace(",", " ")
    return line.split()
