"""Time prediction intervals as the rows grow, and Tukey's method beside emmeans."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from hdlmm import hdmixedlm

from .against_r import run_r
from .measure import Row, seconds


def _study(n_rows: int) -> pd.DataFrame:
    rng, groups = np.random.default_rng(0), np.arange(n_rows) // 5
    data = pd.DataFrame({"g": groups, "x": rng.normal(size=n_rows)})
    data["variety"] = [f"v{k}" for k in rng.integers(25, size=n_rows)]
    return data.assign(y=data.x + rng.normal(size=n_rows // 5)[groups] + rng.normal(size=n_rows))


def tables() -> Iterator[Row]:
    results = [hdmixedlm("y ~ x + (1 | g)", _study(n)).fit() for n in (8000, 80_000)]
    few, many = seconds(*(partial(r.get_prediction, None, True) for r in results), repeats=3)
    name = "get_prediction with random effects, N from 8,000 to 80,000"
    yield name, "≤ 13", f"time × {many / few:.1f}", f"{few:.2f} to {many:.2f} s"

    data = _study(500)
    result = hdmixedlm("y ~ variety + (1 | g)", data).fit(reml=True, use_t=True)
    (ours,) = seconds(partial(result.marginal_contrasts, "variety"), repeats=3)
    code = (
        "library(lmerTest); library(emmeans); fit <- lmer(y ~ variety + (1 | g), d); "
        "cat(system.time(summary(pairs(emmeans(fit, 'variety', lmer.df = 'satterthwaite')), "
        "infer = TRUE))[[3]])"
    )
    theirs = float(run_r(code, data))
    name, detail = "Tukey's method for 25 levels, with t", f"{ours:.2f} s; emmeans {theirs:.2f} s"
    yield name, "≤ 1", f"{ours / theirs:.2f} times emmeans", detail
