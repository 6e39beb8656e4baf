"""Time the way from read counts to moderated tests beside limma, and measure a long table."""

from collections.abc import Iterator
from time import perf_counter

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hdlmm import hdmixedlm, voom

from ..common import read_shared
from .against_r import run_r
from .measure import Row, in_new_process, resident_bytes, seconds

_LIMMA = """library(limma); library(edgeR); counts <- t(d[, -(1:3)]); x <- model.matrix(~ time, d)
cat(system.time({
  y <- calcNormFactors(DGEList(counts))
  r <- duplicateCorrelation(voom(y, x), x, block = d$patient)$consensus
  v <- voom(y, x, block = d$patient, correlation = r)
  topTable(eBayes(lmFit(v, x, block = d$patient, correlation = r)), 2:3, Inf)
})[[3]])"""


def _many_responses() -> tuple[float, int]:
    rng, subject = np.random.default_rng(0), np.arange(33) // 3
    data = pd.DataFrame({"subject": subject, "time": np.arange(33) % 3})
    y = rng.normal(size=(33, 200_000)) + rng.normal(size=(11, 200_000))[subject]
    start = perf_counter()
    with threadpool_limits(1):
        model = hdmixedlm("~ C(time) + (1 | subject)", data)
        model.fit_many(y, moderate=True, tests="C(time)")
    return perf_counter() - start, resident_bytes()


def transcriptome() -> Iterator[Row]:
    study = read_shared("data/shock.csv.xz")

    def analyse() -> None:
        model = hdmixedlm("~ time + (1 | patient)", study[["patient", "time"]])
        logged, weights = voom(study.iloc[:, 3:], model)
        model.fit_many(logged, weights=weights, moderate=True, tests="time")

    with threadpool_limits(1):
        (ours,) = seconds(analyse, repeats=2)
    theirs = float(run_r(_LIMMA, study))
    name, detail = (
        "From 13,123 genes' counts to moderated tests",
        f"{ours:.1f} s; limma {theirs:.1f} s",
    )
    yield name, "≥ 3", f"{theirs / ours:.1f} times as fast as limma", detail
    time, peak = in_new_process(_many_responses)
    yield "200,000 moderated responses", "≤ 1.5", f"peaks at {peak / 1e9:.2f} GB", f"{time:.0f} s"
