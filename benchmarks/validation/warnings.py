"""Measure how often each warning and each CHECK falls on sound fits, and what each still catches.

Run it with ``python -m benchmarks.validation.warnings``.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hdlmm import HDMixedLM, HDMixedLMResults, hdmixedlm
from hdlmm._report.notices import fit_notices
from hdlmm.exceptions import HDLMMWarning

from ..common import UnavailableError
from .command import parser_with
from .design import Design, on_columns
from .designs import MOVING, heavy_tailed
from .disguises import DISGUISED, GROUPS, hidden, masked_pair

#: These have a column each. The rest are listed wherever they occur.
MAIN = ["fragile", "masked pairs", "slopes", "hidden factors", "zero variance"]
#: Sound designs that are too slow to repeat here, or whose gaps are filled in.
SKIPPED = ["4,000 columns, 72 rows", "gaps beside near copies"]
#: Each small design's groups, rows in each, and terms.
SMALL = {
    "4 groups of 6": (4, 6, "time"),
    "6 blocks, 4 treatments": (6, 4, "treatment"),
    "9 blocks, 4 treatments": (9, 4, "treatment"),
    "10 pairs": (10, 2, "treatment"),
    "12 subjects, 2 arms, 3 visits": (12, 3, "arm * treatment"),
    "18 subjects, 10 days": (18, 10, "time + covariate"),
    "27 subjects, 2 arms, 4 ages": (27, 4, "arm * time"),
}

Draw = Callable[[np.random.Generator], HDMixedLM]


def small(n_groups: int, size: int, terms: str, rng: np.random.Generator) -> HDMixedLM:
    """Each coefficient has a z of about 2 to 6, where a deletion most easily tips a discovery."""
    group, time = np.divmod(np.arange(n_groups * size), size)
    data = pd.DataFrame({"group": group, "time": time, "arm": group % 2})
    data["treatment"] = pd.Categorical(time)
    data["covariate"] = rng.standard_normal(len(data))
    formula = f"y ~ {terms} + (1 | group)"
    x = hdmixedlm(formula, data.assign(y=rng.standard_normal(len(data)))).exog
    covariance = np.eye(len(data)) + (group[:, None] == group)
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ np.linalg.solve(covariance, x))))
    beta = rng.uniform(2, 6, len(errors)) * errors
    noise = rng.standard_normal(n_groups)[group] + rng.standard_normal(len(data))
    return hdmixedlm(formula, data.assign(y=x @ beta + noise))


def zero_inflated() -> Design:
    """Skewed columns that are mostly zero, and errors from t with three degrees of freedom."""
    rng = np.random.default_rng(0)
    is_present = rng.random((150, 240)) < rng.uniform(0.08, 0.6, 240)
    x = np.exp(1.5 * rng.standard_normal((150, 240))) * is_present
    return on_columns(x, np.arange(150) // 5, 3, 0.4, moving=True, noise=heavy_tailed)


def look_alike() -> Design:
    """A null column has a correlation of 0.95 to 0.999 with a masked pair's difference."""
    masked = masked_pair()

    def draw(rng: np.random.Generator, design: Design) -> Design:
        design = masked.draw(rng, design)
        signal = design.x @ design.beta
        null = (np.argmax(design.beta) + 150) % 300
        rho = rng.uniform(0.95, 0.999)
        x = design.x.copy()
        x[:, null] = rho * signal / signal.std() + np.sqrt(1 - rho**2) * rng.normal(size=len(x))
        return replace(design, x=x)

    return replace(masked, draw=draw)


def omitted_slopes() -> Design:
    """Five null columns have random slopes of standard deviation 0.4, in 20 groups of 10."""
    groups = np.arange(len(GROUPS)) // 10

    def noise(rng: np.random.Generator, design: Design) -> np.ndarray:
        slopes = 0.8 * rng.standard_normal((20, 5))[groups]
        return rng.standard_normal(len(groups)) + np.sum(slopes * design.x[:, 1:6], axis=1)

    x = np.random.default_rng(0).standard_normal((len(groups), 120))
    return on_columns(x, groups, 3, 0.4, noise=noise)


#: Each wrong model, the check that is meant for it, and the field that holds its columns.
FAULTY = {
    "zero-inflated": (zero_inflated, "fragile", "fragile"),
    "look-alike of a pair": (look_alike, "masked pairs", "paired"),
    "omitted slopes": (omitted_slopes, "slopes", "needs_slope"),
    "hidden factors, dense": (lambda: hidden(1)[0], "hidden factors", "hidden"),
    "hidden factors, sparse": (lambda: hidden(0.1)[0], "hidden factors", "hidden"),
}


def alarms(result: HDMixedLMResults) -> set[str]:
    """Name the warnings of a fit, and the CHECKs of its summary."""
    warned = {notice.kind for notice in fit_notices(result._fit, result.model._study)}
    checks = (re.match(r"CHECK ([^:]+):", line) for line in result.summary().extra_txt)
    return warned | {check[1] for check in checks if check}


def alarm_rates(draw: Draw, replications: int, **options: object) -> dict[str, str]:
    """Return the share of fits that raise each alarm."""
    rng = np.random.default_rng(1)
    counts: Counter[str] = Counter()
    for _ in range(replications):
        counts.update(alarms(draw(rng).fit(estimator="gls", **options)))
    row = {kind.capitalize(): f"{counts[kind] / replications:.2f}" for kind in MAIN}
    others = [f"{k} {counts[k] / replications:.2f}" for k in sorted(counts) if k not in MAIN]
    return {"Fits": str(replications), **row, "Others": ", ".join(others)}


def catches(design: Design, field: str, replications: int) -> dict[str, int]:
    """Count the false discoveries, and those that the check names."""
    rng = np.random.default_rng(1)
    n_false = n_named = 0
    for _ in range(replications):
        model, beta = design.replicate(rng)
        result = model.fit(estimator="gls")
        found = result.params.index.get_indexer(result.discoveries().index)
        false = found[beta[found] == 0]
        named = [getattr(case, "column", case) for case in getattr(result._fit.checks, field)]
        n_false += len(false)
        n_named += int(np.isin(false, named).sum())
    return {"Fits": replications, "False discoveries": n_false, "Named": n_named}


def sound_table(replications: int) -> pd.DataFrame:
    """Small designs are fitted as the manual advises for few groups."""
    rows = {}
    for name, shape in SMALL.items():
        rows[name] = alarm_rates(partial(small, *shape), 2 * replications, reml=True, use_t=True)
    for name, build in (MOVING | DISGUISED).items():
        if name in SKIPPED:
            continue
        try:
            design = build()
        except UnavailableError as reason:
            print(f"Skipped {name}: {reason}")
            continue
        rows[name] = alarm_rates(lambda rng, d=design: d.replicate(rng)[0], replications)
    return pd.DataFrame.from_dict(rows, orient="index")


def faulty_table(replications: int) -> pd.DataFrame:
    """Return one row for each wrong model."""
    rows = {
        name: {"Check": check, **catches(build(), field, replications)}
        for name, (build, check, field) in FAULTY.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    options = parser_with(__doc__, replications=100).parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDLMMWarning)
        for name, measure in {"warnings": sound_table, "warnings_caught": faulty_table}.items():
            table = measure(options.replications)
            table.to_csv(options.output / f"{name}.csv", index_label="Design")
            print(table.to_string(), flush=True)


if __name__ == "__main__":
    main()
