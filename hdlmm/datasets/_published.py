"""Real studies, from the R packages that publish them."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._data.features import Features
from ._cache import cache_folder

_HOST = "https://raw.githubusercontent.com"
#: Each file's repository and commit, and its SHA-256.
_FILES = {
    "mice.RData": (
        "cran/BGLR/0b9951a1560a6055503acf525b9650e89105f3e1",
        "5aec95f7736460cbc98f90fbf02dc12693786d24353bea054768c0da8ae9e3a5",
    ),
    "riboflavin.RData": (
        "cran/hdi/3eb71fb52b3c0f5213b1283d5f0317b91f6a133a",
        "ff5c2257a46367992cfb329041ffb5fef77663761811fef8c55043c274d8d2c5",
    ),
}


def load_mice(folder: str | os.PathLike[str] | None = None) -> tuple[pd.DataFrame, Features]:
    """Return the traits and the 10,346 markers of 1,814 related mice in 523 cages.

    The data is that of Valdar et al. (2006), from the R package BGLR (GPL-3). It needs the
    ``datasets`` extra. The download has been tested against a local server, but not the real one.

    Parameters
    ----------
    folder : path, optional
        Where ``mice.RData`` is, or is downloaded to. The default is the folder that ``HDLMM_DATA``
        names, or else ``~/.cache/hdlmm``.

    Returns
    -------
    traits : DataFrame
        One row a mouse, with BGLR's columns, such as ``Biochem.HDL``, ``GENDER`` and ``cage``.
    markers : Features
        Counts of an allele, described by ``chromosome`` and ``position``. BGLR calls the positions
        megabases, but they look like centimorgans.
    """
    objects = _read("mice.RData", folder)
    traits = _plain(objects["mice.pheno"])
    genotypes = objects["mice.X"]
    traits = traits.set_index("SUBJECT.NAME").rename_axis("mouse")
    places = _plain(objects["mice.map"]).set_index("snp_id").rename_axis(None)
    info = places[["chr", "mbp"]].set_axis(["chromosome", "position"], axis=1)
    return traits, Features(
        pd.DataFrame(np.asarray(genotypes, float), traits.index, info.index), info
    )


def load_riboflavin71(folder: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Return the public riboflavin study: 71 samples in 28 groups, and 4,088 genes.

    The data is DSM's, published by Bühlmann, Kalisch and Meier (2014) in the R package hdi (GPL).
    ``folder``, the extra and the download of ``riboflavin.RData`` are as in :func:`load_mice`.

    Returns
    -------
    DataFrame
        One row a sample, with the response ``q_RIBFLV``, the ``group`` and the ``time`` that its
        name gives, and the genes.
    """
    # This frame has a matrix for a column, so it is read as a list.
    as_read = dict.fromkeys(["data.frame", "AsIs"], lambda value, _: value)
    study = _read("riboflavin.RData", folder, constructor_dict=as_read)["riboflavin"]
    genes = study["x"].to_pandas()
    samples = pd.Index(list(map(str, genes.index)), name="sample")
    first = {
        "q_RIBFLV": np.asarray(study["y"], float),
        "group": samples.str.extract(r"(Fbat\d+)", expand=False),
        "time": samples.str.extract(r"PT(\d+)", expand=False).astype(int),
    }
    genes = pd.DataFrame(genes.to_numpy(float), samples, list(map(str, genes.columns)))
    return pd.concat([pd.DataFrame(first, samples), genes], axis=1)


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Use the types that ``read_csv`` would give."""
    columns = {
        str(name): column.to_numpy(float, na_value=np.nan)
        if pd.api.types.is_numeric_dtype(column)
        else [None if pd.isna(value) else str(value) for value in column]
        for name, column in frame.items()
    }
    return pd.DataFrame(columns)


def _read(name: str, folder: str | os.PathLike[str] | None, **options: Any) -> dict[str, Any]:
    try:
        import pooch
        import rdata
    except ImportError as error:
        raise ImportError(
            'Real data needs pooch and rdata. Install them with: pip install "hdlmm[datasets]"'
        ) from error
    source, sha256 = _FILES[name]
    url = f"{_HOST}/{source}/data/{name}"
    folder = cache_folder() if folder is None else Path(folder).expanduser()
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. Pass the folder that holds {name}.")
    path = folder / name
    if path.is_file() and pooch.file_hash(path) != sha256:
        raise OSError(
            f"{path} is damaged, or is another file of that name. Move it away to have it "
            f"downloaded again, or replace it with {url}"
        )
    try:
        if not path.is_file():
            pooch.retrieve(url, f"sha256:{sha256}", name, folder)
    except (OSError, ValueError) as error:
        reason = type(error).__name__ if isinstance(error, OSError) else "it has the wrong hash"
        raise OSError(
            f"Could not download {name} ({reason}). Fetch {url} yourself, and put it in {folder}"
        ) from error
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown encoding")  # The names are ASCII.
        return rdata.read_rda(path, **options)
