"""Time lme4 and lmerTest beside the package, where R has them."""

import io
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from hdlmm import HDMixedLM, hdmixedglm, hdmixedlm

from ..common import UnavailableError, read_shared
from ..validation.binary import BINARY
from .measure import Row, seconds


def run_r(code: str, data: pd.DataFrame | None = None) -> str:
    """Run the code with the data as ``d``, and return what it prints."""
    if shutil.which("Rscript") is None:
        raise UnavailableError("R is not installed")
    read = "" if data is None else "d <- read.csv(file('stdin'), stringsAsFactors = TRUE); "
    text = "" if data is None else data.to_csv(index=False)
    run = subprocess.run(["Rscript", "-e", read + code], input=text, capture_output=True, text=True)
    if run.returncode:
        raise UnavailableError(f"R did not run: {run.stderr.strip()}")
    return run.stdout


def _fit_in_r(call: str, data: pd.DataFrame) -> tuple[float, float]:
    """Return a fit's time and its log-likelihood."""
    code = (
        f"library(lme4); t <- system.time(fit <- {call}); cat(t[[3]], sprintf('%.6f', logLik(fit)))"
    )
    time, llf = map(float, run_r(code, data).split())
    return time, llf


def insteval() -> Iterator[Row]:
    formula, results = "y ~ service + (1 | s) + (1 | d) + (1 | dept)", []
    data = pd.read_csv(io.StringIO(run_r("write.csv(lme4::InstEval, row.names = FALSE)")))
    theirs, their_llf = _fit_in_r(f"lmer({formula}, d)", data)
    (time,) = seconds(lambda: results.append(hdmixedlm(formula, data).fit(reml=True)), repeats=1)
    np.testing.assert_allclose(results[0].llf, their_llf, rtol=0, atol=1e-2)
    name, detail = "REML on InstEval, three crossed factors", f"{time:.1f} s; lmer {theirs:.1f} s"
    yield name, "≤ 0.4", f"{time / theirs:.2f} times lmer", detail


def logistic() -> Iterator[Row]:
    rng, groups, results = np.random.default_rng(0), np.arange(10_000) // 5, []
    data = pd.DataFrame(rng.standard_normal((10_000, 10))).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} + (1 | g)"
    odds = data.x0 - 0.5 * data.x1 + rng.standard_normal(2000)[groups]
    data = data.assign(y=rng.binomial(1, expit(odds)), g=groups)
    theirs, their_llf = _fit_in_r(f"glmer({formula}, d, binomial)", data)
    (time,) = seconds(lambda: results.append(hdmixedglm(formula, data).fit()), repeats=3)
    np.testing.assert_allclose(results[0].llf, their_llf, rtol=0, atol=0.5)
    name, detail = "logistic, 2,000 groups of 5, ten columns", f"{time:.2f} s; glmer {theirs:.1f} s"
    yield name, "≥ 3", f"{theirs / time:.1f} times as fast as glmer", detail

    design = BINARY["binary, balanced"]()
    y = design.response(rng)
    linear = HDMixedLM(y, np.column_stack([design.x, design.z]), design.groups)
    works = design.build(y, design).fit, partial(linear.fit, estimator="gls")
    time, unit = seconds(*works, repeats=9)
    name, detail = "logistic, N = 300, p = 400", f"{time:.2f} s; linear {unit:.2f} s"
    yield name, "≤ 5", f"{time / unit:.1f} times the linear fit", detail


def _against_lmertest(
    name: str, target: str, right: str, data: pd.DataFrame, responses: pd.DataFrame
) -> Iterator[Row]:
    code = (
        "library(lmerTest); ys <- grep('^y[0-9]', names(d), value = TRUE); cat(system.time(for (y "
        f"in ys) coef(summary(lmer(as.formula(paste(y, '~ {right}')), d))))[[3]])"
    )
    numbered = responses.set_axis(range(responses.shape[1]), axis=1).add_prefix("y")
    theirs = float(run_r(code, data.join(numbered)))

    def work(reml: bool | None) -> object:
        return hdmixedlm(f"~ {right}", data).fit_many(responses, use_t=True, reml=reml)

    with threadpool_limits(1):
        times = seconds(partial(work, None), partial(work, True), repeats=1)
    for label, time in zip([name, "… by REML"], times, strict=True):
        ratio = f"{theirs / time:.1f} times as fast as lmerTest"
        yield label, target, ratio, f"{time:.1f} s; lmerTest {theirs:.1f} s"


def features() -> Iterator[Row]:
    data = read_shared("data/vac18.csv.xz")
    name, right = "fit_many on vac18, 1,000 probes, one core", "stim + (1 | subject)"
    yield from _against_lmertest(name, "≥ 50", right, data[["stim", "subject"]], data.iloc[:, 3:])
    data = read_shared("data/hmp2.csv.xz")
    name, species = "fit_many on hmp2, 87 species, one core", np.log(data.iloc[:, 12:] + 1e-4)
    data = data[["diagnosis", "antibiotics", "site", "subject"]]
    right = "diagnosis + antibiotics + (1 | site) + (1 | subject)"
    yield from _against_lmertest(name, "≥ 1", right, data, species)
