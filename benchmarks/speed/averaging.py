"""Time ``fit_averaged`` beside a fit with its sets, and measure its memory on a whole genome."""

import runpy
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hdlmm import HDMixedLM, genetics, hdmixedlm

from ..common import SHARED, UnavailableError, read_shared
from .measure import Row, in_new_process, resident_bytes, seconds
from .plink_study import write_study


def _beside_fit(name: str, target: str, model: HDMixedLM) -> Row:
    """Also compare two seeds, since the second run costs nothing more to check."""
    found: list[pd.Series] = []
    with threadpool_limits(1):
        (fit,) = seconds(lambda: model.fit(estimator="gls").signal_sets(), repeats=2)
        start = perf_counter()
        found += [model.fit_averaged(seed=seed).probabilities for seed in (0, 1)]
    ours, gap = (perf_counter() - start) / 2, (found[0] - found[1]).abs().max()
    detail = f"{ours:.1f} s; the fit {fit:.2f} s; two seeds differ by {gap:.2f}"
    return f"Averaging on {name}", target, f"{ours / fit:.0f} times the fit with its sets", detail


def averaging() -> Iterator[Row]:
    if not (SHARED / "stress.py").exists():
        raise UnavailableError("stress.py is not in the folder that HDLMM_SHARED names")
    design = runpy.run_path(str(SHARED / "stress.py"))["DESIGNS"]["thirty"]
    y, x, g, _ = design(np.random.default_rng(1))
    model = HDMixedLM(y, np.column_stack([x, np.ones(len(y))]), g)
    yield _beside_fit("30 signals among 400 columns", "≤ 30", model)
    data = read_shared("data/riboflavin71.csv.xz").drop(columns=["sample", "time"])
    yield _beside_fit("riboflavin", "", hdmixedlm("q_RIBFLV ~ . + (1 | group)", data))


def averaging_mice() -> Iterator[Row]:
    data = (
        read_shared("data/mice.csv.xz").rename(columns={"Biochem.HDL": "hdl"}).dropna(subset="hdl")
    )
    traits, markers = data[["hdl", "GENDER", "cage"]], data.iloc[:, -10_346:]
    model = hdmixedlm("hdl ~ . + GENDER + (1 | cage)", traits, features=markers)
    yield _beside_fit("the mice", "≤ 8", model)


def _average_genome(folder: Path) -> tuple[float, int]:
    start = perf_counter()
    with threadpool_limits(1):
        markers = genetics.read_plink(folder / "study")
        traits = genetics.read_phenotypes(folder / "study.pheno")
        model = hdmixedlm("y ~ . + male", traits, features=markers, missing="impute")
        str(model.fit_averaged().summary())
    return perf_counter() - start, resident_bytes()


def averaging_genome() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as path:
        write_study(Path(path), 1000, 150_000)
        time, peak = in_new_process(_average_genome, Path(path))
    name = "Averaging on 1,000 subjects and 150,000 markers"
    yield name, "≤ 1", f"peaks at {peak / 1e9:.2f} GB", f"{time:.0f} s"
