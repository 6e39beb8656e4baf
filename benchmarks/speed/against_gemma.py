"""Time the way from PLINK files to signal sets, beside GEMMA where it is installed."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

from hdlmm import genetics, hdmixedlm

from ..common import read_shared
from .measure import Row, in_new_process, reset_peak, resident_bytes


def _write(folder: Path, markers: np.ndarray, y: np.ndarray, male: np.ndarray) -> None:
    ids = [f"s{i}" for i in range(len(y))]
    phenotype = ["NA" if np.isnan(value) else str(value) for value in y]
    places = {
        "chromosome": ["1"] * markers.shape[1],
        "bp_position": np.arange(markers.shape[1]) + 1,
    }
    to_bed(folder / "study.bed", markers, {"fid": ids, "iid": ids, "pheno": phenotype, **places})
    traits = pd.DataFrame({"FID": ids, "IID": ids, "y": y, "male": male})
    traits.to_csv(folder / "study.pheno", sep=" ", index=False, na_rep="NA")
    np.savetxt(folder / "covariates", np.column_stack([np.ones(len(y)), male]), "%d")


def _analyse(folder: Path) -> tuple[np.ndarray, int]:
    """Return the times to the scan, of the fit and of the sets, and the memory that they add."""
    before, clock = reset_peak(), [time.perf_counter()]
    markers = genetics.read_plink(folder / "study")
    traits, kinship = (
        genetics.read_phenotypes(folder / "study.pheno"),
        genetics.marker_kinship(markers),
    )
    model = hdmixedlm("y ~ . + male", traits, features=markers, kinship=kinship)
    model.scan()
    clock.append(time.perf_counter())
    result = model.fit(estimator="gls")
    clock.append(time.perf_counter())
    result.signal_sets()
    return np.diff([*clock, time.perf_counter()]), resident_bytes() - before


def gemma_seconds(folder: Path, one_core: bool = False) -> float | None:
    """Time GEMMA's kinship and scan of the study in this folder, if it is installed."""
    if shutil.which("gemma") is None:
        print("Skipped GEMMA's rows: it is not installed")
        return None
    environment = os.environ | ({"OPENBLAS_NUM_THREADS": "1"} if one_core else {})
    start = time.perf_counter()
    for options in ("-gk 1", "-c covariates -k output/result.cXX.txt -lmm 1"):
        command = ["gemma", "-bfile", "study", *options.split()]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def _compare(name: str, markers: np.ndarray, y: np.ndarray, male: np.ndarray) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as path:
        _write(Path(path), markers, y, male)
        (scan, fit, sets), added = in_new_process(_analyse, Path(path))
        ratio = (
            f"sets take {sets / fit:.1f} times the fit; adds {added / 8 / markers.size:.1f} times X"
        )
        yield name, "≤ 1.5; ≤ 6", ratio, f"to scan {scan:.1f} s; fit {fit:.1f} s; sets {sets:.1f} s"
        if (theirs := gemma_seconds(Path(path))) is None:
            return
    for work, target, ours in (("scan", "≥ 3", scan), ("sets", "≥ 1", scan + fit + sets)):
        ratio = f"{theirs / ours:.1f} times as fast as GEMMA's scan"
        yield f"… from files to {work}", target, ratio, f"{ours:.1f} s; GEMMA {theirs:.1f} s"


def hdl() -> Iterator[Row]:
    data = read_shared("data/mice.csv.xz")
    markers, male = data.iloc[:, -10_346:].to_numpy(np.int8), (data.GENDER == "M").to_numpy(int)
    yield from _compare(
        "HDL in the mice, with kinship", markers, data["Biochem.HDL"].to_numpy(), male
    )


def families() -> Iterator[Row]:
    """Families of five share half of their alleles. Five markers and a background have effects."""
    rng, shape = np.random.default_rng(0), (3000, 30_000)
    frequencies = rng.uniform(0.1, 0.5, shape[1])
    markers = (rng.random(shape, np.float32) < frequencies).astype(np.int8)
    markers += (rng.random((600, shape[1])) < frequencies).repeat(5, axis=0)
    y = 0.4 * markers[:, :5].sum(axis=1) + markers[:, ::10] @ rng.normal(0, 0.02, 3000)
    y += rng.standard_normal(3000)
    yield from _compare("3,000 relatives, 30,000 markers", markers, y, np.arange(3000) % 2)
