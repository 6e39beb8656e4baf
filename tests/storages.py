"""The study of ``crossing.py`` with more markers than rows, in every kind of storage.

A new kind of storage joins ``test_crossing_storages.py`` by one line in ``STORAGES``.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hdlmm import Features, genetics

from .crossing import N_MARKERS, N_ROWS, study

N_WIDE = 200
NAMES = [f"m{j}" for j in range(N_WIDE)]


def wide_study():
    """Null markers are added, and 1% of the calls go missing, but none of the exact copies'."""
    inputs, rng = study(), np.random.default_rng(0)
    added = rng.binomial(2, 0.3, (N_ROWS, N_WIDE - N_MARKERS))
    calls = np.hstack([inputs.features, added])
    is_missing = rng.random(calls.shape) < 0.01
    is_missing[:, [1, 3]] = False
    calls[is_missing] = np.nan
    return replace(inputs, features=pd.DataFrame(calls, inputs.data.index, NAMES), names=NAMES)


def named(values):
    return Features(values, pd.DataFrame(index=NAMES))


def int8(calls, folder):
    codes = calls.fillna(-1).to_numpy(np.int8)
    return named(np.ma.masked_equal(codes, -1))


def memory_map(calls, folder):
    np.save(folder / "calls.npy", calls.to_numpy())
    return named(np.load(folder / "calls.npy", mmap_mode="r"))


def bed(calls, folder):
    """PLINK's codes for 0, 1 and 2 copies and for a gap are 3, 2, 0 and 1."""
    codes = np.array([3, 2, 0, 1], np.uint8)[calls.fillna(3).to_numpy(int).T]
    packed = sum(codes[:, k::4] << 2 * k for k in range(4))
    (folder / "calls.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    markers = [f"1 {name} 0 {j + 1} A G\n" for j, name in enumerate(calls)]
    (folder / "calls.bim").write_text("".join(markers))
    (folder / "calls.fam").write_text("".join(f"{s} {s} 0 0 0 -9\n" for s in calls.index))
    return genetics.read_plink(folder / "calls")


def backed_anndata(container):
    def store(calls, folder):
        anndata = pytest.importorskip("anndata")
        samples = pd.DataFrame(index=calls.index.astype(object))
        markers = pd.DataFrame(index=calls.columns.astype(object))
        values = container(calls.to_numpy(np.float32))
        anndata.AnnData(values, samples, markers).write_h5ad(folder / "calls.h5ad")
        return anndata.read_h5ad(folder / "calls.h5ad", backed="r")

    return store


#: Each takes the frame of calls and a folder, and returns what is passed as ``features``.
STORAGES = {
    "float64": lambda calls, folder: calls,
    "float32": lambda calls, folder: calls.astype(np.float32),
    "int8": int8,
    "sparse": lambda calls, folder: named(sparse.csr_array(calls.to_numpy())),
    "memory map": memory_map,
    "bed": bed,
    "backed AnnData": backed_anndata(np.asarray),
    "backed sparse AnnData": backed_anndata(sparse.csr_matrix),
}
#: The storages that are read from a file as they are needed, and that file.
FILES = {"memory map": "calls.npy", "bed": "calls.bed", "backed AnnData": "calls.h5ad"}


def stored(storage, folder):
    inputs = wide_study()
    return replace(inputs, features=STORAGES[storage](inputs.features, folder))
