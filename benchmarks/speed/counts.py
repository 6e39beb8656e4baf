"""Time models of counts beside glmmTMB, and beside a logistic model."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from hdlmm import HDMixedGLM, hdmixedglm

from ..common import ROOT, read_reference
from ..validation.binary import clustered_columns
from ..validation.counts import counts
from .against_r import run_r
from .measure import Row, seconds

_IN_R = {"poisson": "poisson", "binomial": "binomial", "negative_binomial": "nbinom2"}


def _small(name: str) -> Row:
    data = read_reference(f"counts/{name}.csv.gz")
    case = json.loads((ROOT / "tests" / "reference" / "counts" / f"{name}.json").read_text())
    formula, family = case["formula"], case["family"]
    call = f"system.time(glmmTMB({formula}, d, {_IN_R[family]}))[[3]]"
    theirs = float(run_r(f"library(glmmTMB); cat(median(replicate(5, {call})))", data))
    (time,) = seconds(lambda: hdmixedglm(formula, data, family=family).fit(), repeats=5)
    detail = f"{time:.2f} s; glmmTMB {theirs:.2f} s"
    return (
        f"a small fit, {name.replace('_', ' ')}",
        "≤ 1",
        f"{time / theirs:.2f} times glmmTMB",
        detail,
    )


def _features(rng: np.random.Generator) -> Row:
    subjects = np.arange(36) // 3
    data = pd.DataFrame({"s": subjects, "arm": subjects // 6, "depth": rng.uniform(0.5, 2, 36)})
    eta = rng.normal(0, 1.5, 500) + rng.normal(0, 0.5, (12, 500))[subjects]
    reads = pd.DataFrame(counts(3, 0.3)(rng, eta + np.log(data[["depth"]].to_numpy())))
    right = "~ arm + offset(log(depth)) + (1 | s)"
    code = (
        "library(glmmTMB); cat(system.time(for (y in grep('^y', names(d), value = TRUE)) "
        f"try(coef(summary(glmmTMB(as.formula(paste(y, '{right}')), d, nbinom2)))))[[3]])"
    )
    theirs = float(run_r(code, data.join(reads.add_prefix("y"))))
    model = hdmixedglm(right, data, family="negative_binomial")
    (time,) = seconds(lambda: model.fit_many(reads), repeats=1)
    name, detail = "fit_many on 500 counts, one core", f"{time:.0f} s; glmmTMB {theirs:.0f} s"
    return name, "≥ 5", f"{theirs / time:.1f} times as fast as glmmTMB", detail


def _wide(rng: np.random.Generator) -> Row:
    """Three signals, of a size that each family finds."""
    x, groups = clustered_columns(60, 5, 400, (0, 0.5))
    exog, eta = (
        np.column_stack([x, np.ones(300)]),
        x[:, :3].sum(axis=1) + rng.normal(size=60)[groups],
    )
    of_counts = HDMixedGLM(counts(1.5, 0.3)(rng, eta / 2), exog, groups, family="negative_binomial")
    logistic = HDMixedGLM(rng.binomial(1, expit(1.3 * eta)), exog, groups)
    time, unit = seconds(of_counts.fit, logistic.fit, repeats=9)
    name, detail = "negative binomial, N = 300, p = 400", f"{time:.2f} s; logistic {unit:.2f} s"
    return name, "≤ 2", f"{time / unit:.1f} times the logistic fit", detail


def count_models() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        yield _wide(rng)
        yield from map(_small, ["poisson_offset", "poisson_slope", "nbinom_crossed", "trials"])
        yield _features(rng)
