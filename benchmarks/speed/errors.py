"""Time an MMRM beside nlme, and a scan of markers by environments beside GEMMA."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from hdlmm import genetics, hdmixedlm

from ..common import UnavailableError
from .against_r import run_r
from .measure import Row, seconds


def mmrm() -> Iterator[Row]:
    rng, visits = np.random.default_rng(0), np.arange(8)
    sigma = (0.4 + 0.6 * 0.7 ** np.abs(visits[:, None] - visits)) * np.outer(4 + visits, 4 + visits)
    subject, visit = np.divmod(np.arange(1600), 8)
    y = rng.multivariate_normal(0 * visits, sigma / 16, 200).ravel()
    data = pd.DataFrame({"y": y, "id": subject, "arm": subject % 2, "visit": visit + 1})
    data = data[rng.random(1600) > 0.1]
    results = []

    def fit(**options: bool) -> None:
        model = hdmixedlm("y ~ arm * C(visit)", data, groups="id", unstructured="visit")
        results.append(model.fit(**options))

    ours, with_t = seconds(fit, lambda: fit(use_t=True), repeats=2)
    code = (
        "library(nlme); t <- system.time(fit <- gls(y ~ arm * factor(visit), d, "
        "correlation = corSymm(form = ~ visit | id), weights = varIdent(form = ~ 1 | visit))); "
        "cat(t[[3]], sprintf('%.6f', logLik(fit)))"
    )
    theirs, llf = map(float, run_r(code, data).split())
    np.testing.assert_allclose(results[0].llf, llf, rtol=0, atol=1e-3)
    detail = f"{ours:.2f} s, or {with_t:.2f} s with t; gls {theirs:.1f} s"
    yield "MMRM of 200 subjects at eight visits", "≤ 0.1", f"{ours / theirs:.3f} times gls", detail


def environments() -> Iterator[Row]:
    if shutil.which("gemma") is None:
        raise UnavailableError("GEMMA is not installed")
    rng, lines = np.random.default_rng(0), pd.Index([f"L{i}" for i in range(600)], name="line")
    frequencies = (rng.uniform(0.3, 0.7, 1300) + rng.normal(0, 0.15, (30, 1300))).clip(0.05, 0.95)
    markers = pd.DataFrame(rng.binomial(2, frequencies.repeat(20, axis=0)), lines).add_prefix("m")
    kinship = genetics.marker_kinship(markers)
    genetic = markers.to_numpy() @ rng.multivariate_normal(np.zeros(4), 1 + np.eye(4), 1300) / 35
    yields = pd.DataFrame(genetic + rng.normal(size=(600, 4)), lines, list("ABCD"))
    data = yields.reset_index().melt("line", var_name="env", value_name="y")
    options = {"features": markers, "kinship": kinship, "unstructured": "env"}
    formula = "y ~ . * env + (0 + env | line)"
    (ours,) = seconds(lambda: hdmixedlm(formula, data, **options).scan(), repeats=1)
    with tempfile.TemporaryDirectory() as path:
        np.savetxt(Path(path) / "k", kinship)
        np.savetxt(Path(path) / "y", yields)
        rows = markers.T.set_index([markers.columns, ["A"] * 1300, ["T"] * 1300])
        rows.to_csv(Path(path) / "g", header=False)
        start = time.perf_counter()
        command = [
            "gemma",
            *["-g", "g", "-p", "y", "-k", "k", "-lmm", "1", "-n", "1", "2", "3", "4"],
        ]
        subprocess.run(command, cwd=path, check=True, capture_output=True)
        theirs = time.perf_counter() - start
    name = "Scan of 1,300 markers in 600 lines and four environments"
    yield name, "≤ 3", f"{ours / theirs:.2f} times GEMMA", f"{ours:.1f} s; GEMMA {theirs:.1f} s"
