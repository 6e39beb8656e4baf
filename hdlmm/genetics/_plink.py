"""PLINK's binary genotypes. The two text files are read here, and the .bed when it is needed."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.columns.bed import BedFile
from .._core.columns.matrix import is_large
from .._core.columns.storage import Source, Storage
from .._core.linalg import Indices, blocks
from .._data.containers.frames import as_text
from .._data.containers.matching import Sample, label_samples, match_samples, require_comparable
from .._data.features import Features, made_unique
from .._utils.checks import check_number
from .._utils.messages import count, quoted, warn
from .._utils.text_files import FilePath, read_table
from ..exceptions import InputWarning
from ._samples import header_ids, read_samples, require_fam_fields

#: PLINK 1.9 writes these chromosomes as numbers.
NUMBERED = {"X": "23", "Y": "24", "XY": "25", "MT": "26", "M": "26"}
_CONVERSIONS = {
    ".pgen": "--pfile {prefix}",
    ".vcf": "--vcf {path}",
    ".vcf.gz": "--vcf {path}",
    ".bcf": "--bcf {path}",
    ".ped": "--pedmap {prefix}",
}


def read_plink(
    prefix: FilePath, *, chromosomes: Any = None, samples: Any = None, min_maf: float = 0.0
) -> Features:
    """Read a ``.bed``, ``.bim`` and ``.fam``.

    The genotypes of a large study stay in the ``.bed``, and are read as they are needed. So leave
    the file as it is for as long as you use a model of them. A saved result does not need it.

    Parameters
    ----------
    prefix : path
        What the three names share, or one of them.
    chromosomes : label or list, optional
        The chromosomes to read. ``1`` also finds ``chr1``. ``"X"`` finds PLINK's 23, unless a
        number above 26 shows that the species is not human.
    samples : list or DataFrame, optional
        The samples to read, by label or as the index of a frame. They keep the file's order.
        A frame's row numbers are not labels, and are refused.
    min_maf : float
        The least minor allele frequency, among the samples that are read.

    Returns
    -------
    Features
        Copies of each marker's ``allele``, the fifth column of the ``.bim``, as float32. A missing
        call is NaN. ``info`` also has the ``chromosome`` as written, the ``position``, the
        ``other_allele`` and the genetic position ``cm``. A marker without a name, or whose name
        repeats, is named ``chromosome:position``.
    """
    check_number("min_maf", min_maf, 0, 0.5 + 1e-9)
    bed, bim, fam = _files(prefix)
    people = read_fam(fam)
    info = _read_bim(bim)
    _check_bed(bed, len(people), len(info))
    everyone = label_samples(pd.DataFrame(index=range(len(people))), people)
    rows = np.arange(len(people)) if samples is None else _chosen_samples(everyone, samples, fam)
    markers = (
        np.arange(len(info)) if chromosomes is None else _on_chromosomes(info, chromosomes, bim)
    )
    storage: Storage = BedFile(Source.of(bed), rows, markers, len(people))
    if min_maf:
        common = np.flatnonzero(_frequencies(storage) >= min_maf - 1e-12)
        if len(common) == 0:
            raise ValueError(f"No marker of {bed} has a frequency of {min_maf}. Lower min_maf.")
        markers = markers[common]
        storage = storage.subset(np.arange(len(rows)), common)
    if not is_large(*storage.shape):
        storage = storage.in_memory()
    return Features._of_samples(storage, everyone.iloc[rows], info.iloc[markers])


def _frequencies(calls: Storage) -> np.ndarray:
    """Return minor allele frequencies."""
    n_samples, n_markers = calls.shape
    ones = np.ones((1, n_samples))
    counts = np.hstack([calls.products(ones, run)[0] for run in blocks(n_markers, 2**14)])
    share = counts / np.maximum(2 * (n_samples - np.diff(calls.gaps().indptr)), 1)
    return np.minimum(share, 1 - share)


def _files(prefix: FilePath) -> list[Path]:
    """A prefix may hold dots, so endings are added and never swapped."""
    given = str(Path(prefix).expanduser())
    stem = (
        given if Path(given + ".bed").exists() else re.sub(r"\.(bed|bim|fam|pvar|psam)$", "", given)
    )
    for ending, source in _CONVERSIONS.items() if not Path(stem + ".bed").exists() else []:
        if Path(path := stem.removesuffix(ending) + ending).exists() or stem.endswith(ending):
            stem = stem.removesuffix(ending)
            raise ValueError(
                f"{path} is not a .bed file. Convert it, and read {stem!r}: plink2 "
                f"{source.format(path=path, prefix=stem)} --max-alleles 2 --make-bed --out {stem}"
            )
    paths = [Path(stem + ending) for ending in (".bed", ".bim", ".fam")]
    if absent := [path for path in paths if not path.is_file()]:
        raise FileNotFoundError(
            f"Cannot find {quoted(absent)}. The three files must share a prefix."
        )
    return paths


def read_fam(path: Path) -> list[Sample]:
    """Return the samples of a .fam."""
    table = read_table(path, least_width=5)
    require_fam_fields(table)
    first = table.rows[0][4]
    others = {row[4] for row in table.rows[1:]}
    if not header_ids(table) and others <= {"0", "1", "2"} and first.lower() in ("sex", "gender"):
        raise table.error(0, "a .fam has no header. Delete the line.")
    return read_samples(table)


def _read_bim(path: Path) -> pd.DataFrame:
    table = read_table(path, least_width=6)
    if table.width() != 6:
        raise table.error(
            0, "a .bim has the chromosome, name, cM, position and two alleles. Restore them."
        )
    frame = pd.DataFrame(table.rows, dtype=object)
    codes, chromosomes = pd.factorize(frame[0])
    written = pd.to_numeric(chromosomes, errors="coerce")  # A spreadsheet may write 1 as 1.0.
    labels = np.where(written % 1 != 0, chromosomes, written.map(as_text))
    frame[0] = pd.Series(labels[codes], dtype=object)
    numbers = {}
    for name, column in (("position", 3), ("cm", 2)):
        text = frame[column].str.replace(",", ".") if name == "cm" else frame[column]
        numbers[name] = pd.to_numeric(text, errors="coerce")
    is_whole = (numbers["position"] % 1 == 0) & ~frame[3].str.contains(r"\.\d{3}$")
    for row in np.flatnonzero(~is_whole).tolist():
        raise table.error(
            row,
            f"the position {frame[3][row]!r} is not a plain whole number. Correct it; a .bim has "
            "no header.",
        )
    for row in np.flatnonzero((frame[[0, 4, 5]] == "").any(axis=1)).tolist():
        raise table.error(row, "its chromosome or an allele is empty. Write 0 if it is unknown.")
    is_blank = frame[1].isin([".", ""])
    is_repeated = frame[1].duplicated(keep=False) & ~is_blank
    places = zip(frame[0].tolist(), numbers["position"].astype(int).tolist(), strict=True)
    written_names = zip(frame[1].tolist(), (is_blank | is_repeated).tolist(), places, strict=True)
    names = [
        f"{chromosome}:{position}" if is_unusable else name
        for name, is_unusable, (chromosome, position) in written_names
    ]
    info = {
        "chromosome": frame[0],
        "position": numbers["position"].astype(np.int64),
        "allele": frame[4],
        "other_allele": frame[5],
        "cm": numbers["cm"].astype(float),
    }
    if is_repeated.any():
        info["id"] = frame[1]
    return pd.DataFrame(info).set_axis(made_unique(names))


def _check_bed(path: Path, n_samples: int, n_markers: int) -> None:
    """Four calls share a byte, so a wrong count of samples may show only in the spare bits."""
    with path.open("rb") as stream:
        if stream.read(3) != b"\x6c\x1b\x01":
            raise ValueError(
                f"{path} is not a PLINK .bed in marker order. Write it again with --make-bed."
            )
    width = -(-n_samples // 4)
    size = path.stat().st_size - 3
    cause = ""
    if size != width * n_markers:
        cause = f"it has {size:,} bytes of calls, where they need {width * n_markers:,}"
    else:
        last = np.memmap(path, np.uint8, "r", 3, (n_markers, width))[:: -(-n_markers // 5000), -1]
        final = np.array(last) >> 2 * ((n_samples - 1) % 4)
        if np.any(final >> 2):
            cause = "it holds the calls of more samples"
        elif not final.any() and np.count_nonzero(last) > 20:
            warn(
                f"The last sample of {path} has two copies of the first allele at every marker "
                "that was checked. That is right for the parent of a cross, but is also how a "
                "line added to the .fam reads. If one was added, restore the .fam.",
                InputWarning,
            )
    if cause:
        raise ValueError(
            f"{path} does not fit the {count(n_samples, 'line')} of its .fam and the {n_markers:,} "
            f"of its .bim: {cause}. One of them was cut or edited. Restore it, and filter with "
            "PLINK."
        )


def _chosen_samples(everyone: pd.DataFrame, samples: Any, path: Path) -> Indices:
    if isinstance(samples, pd.DataFrame | pd.Index):
        wanted = samples if isinstance(samples, pd.DataFrame) else pd.DataFrame(index=samples)
        require_comparable(wanted, everyone, path.name)
    else:
        wanted = pd.DataFrame(index=_listed(samples))
    rows = match_samples(wanted, everyone)
    if len(rows) == 0 or np.any(rows < 0):
        raise ValueError(
            f"{path} lacks the samples {quoted(wanted.index[rows < 0])}. Name only those that it "
            f"has, such as {quoted(everyone.index[:2])}."
        )
    return np.unique(rows)


def _on_chromosomes(info: pd.DataFrame, chromosomes: Any, path: Path) -> Indices:
    written = info["chromosome"]
    present = {label: plain_chromosome(label) for label in written.unique()}
    is_human = not any(plain.isdigit() and int(plain) > 26 for plain in present.values())
    numbered = NUMBERED if is_human else {}
    chosen: list[str] = []
    for wanted in map(plain_chromosome, _listed(chromosomes)):
        found = [label for label, plain in present.items() if plain == wanted]
        number = numbered.get(wanted, wanted)
        found = found or [label for label, p in present.items() if numbered.get(p, p) == number]
        if not found:
            raise ValueError(
                f"{path} has no chromosome {wanted!r}. Choose from {quoted(present, 30)}."
            )
        chosen += found
    if not chosen:
        raise ValueError("chromosomes is empty. Name some, or leave it out.")
    return np.flatnonzero(written.isin(chosen))


def plain_chromosome(label: Any) -> str:
    """Write chr1 as 1, and chrx and PLINK's padded 0X as X."""
    plain = as_text(label).upper().removeprefix("CHR")
    return plain[1:] if plain in ("0X", "0Y", "0M") else plain


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
