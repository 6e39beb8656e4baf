"""Measure the error rates of counts and trials, and rewrite their tables."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from hdlmm import HDMixedGLM, hdmixedglm
from hdlmm.exceptions import HDLMMWarning

from .binary import clustered_columns
from .command import parser_with
from .design import Design, on_columns
from .report import cell
from .study import LEVEL, column_errors, generator

#: Draws a response from its linear predictor.
Sampler = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def counts(base: float, alpha: float, zeros: float = 0.0) -> Sampler:
    def sample(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
        extra = rng.gamma(1 / alpha, alpha, eta.shape) if alpha else 1.0
        return rng.poisson(np.exp(base + eta) * extra) * (rng.random(eta.shape) >= zeros)

    return sample


def trials(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    """Five to sixty trials, whose correlation is 0.15."""
    sizes, weight = rng.integers(5, 61, len(eta)), 1 / 0.15 - 1
    events = rng.binomial(sizes, rng.beta(weight * expit(eta), weight * expit(-eta)))
    return np.column_stack([events, sizes - events])


def wide(name: str, sample: Sampler, b: float, family: str) -> Design:
    """Forty groups of five with τ = 0.6, and three signals among 300 columns."""
    design = on_columns(*clustered_columns(40, 5, 300, (0, 0.5, 0.9)), 3, b, tau=0.6, moving=True)
    rng, build = generator(name + ", response"), design.build
    return replace(
        design,
        noise=lambda _, d: np.zeros(len(d.x)),
        build=lambda eta, d: build(sample(rng, eta), d, model=HDMixedGLM, family=family),
    )


WIDE = {
    "Poisson": (counts(1.5, 0), 0.3, "negative_binomial"),
    "overdispersed": (counts(1.5, 0.3), 0.4, "negative_binomial"),
    "reads": (counts(5, 1), 0.6, "negative_binomial"),
    "reads, fitted as Poisson": (counts(5, 1), 0.6, "poisson"),
    "low counts": (counts(-1, 0.3), 0.5, "negative_binomial"),
    "extra zeros": (counts(1.5, 0.3, zeros=0.3), 0.5, "negative_binomial"),
    "correlated trials": (trials, 0.4, "binomial"),
}
#: The mean at the typical depth, the subjects' standard deviation, and α.
FEATURES = [(50, 0.5, 0.3), (50, 0, 0.3), (50, 1, 0.1), (500, 0.3, 1), (2, 0.7, 1), (0.3, 1, 2)]


def of_wide(name: str, replications: int) -> dict[str, str]:
    found = column_errors(name, wide(name, *WIDE[name]), "gls", replications, with_tree=False)
    headings = {"fwer": "FWER", "coverage": "Coverage", "holm": "Holm power"}
    return {"Design": name} | {h: cell(found[m], found[f"{m}_se"]) for m, h in headings.items()}


def of_features(mean: float, tau: float, alpha: float, n_features: int) -> dict[str, object]:
    """Twelve subjects in two arms, with three samples each and no effect."""
    rng, subjects = generator(f"{mean} {tau} {alpha}"), np.arange(36) // 3
    data = pd.DataFrame({"subject": subjects, "arm": subjects // 6})
    data["depth"] = np.exp(rng.normal(0, 0.5, 36))
    eta = tau * rng.standard_normal((12, n_features))[subjects] + np.log(data[["depth"]].to_numpy())
    model = hdmixedglm("~ arm + (1 | subject)", data, family="negative_binomial", exposure="depth")
    table = model.fit_many(counts(np.log(mean), alpha)(rng, eta), progress=False)
    rows = table[table.term == "arm"]

    def rate(rejected: pd.Series) -> str:
        return cell(rejected.mean(), rejected.std() / np.sqrt(len(rejected)))

    return {
        "Mean": mean,
        "τ": tau,
        "α": alpha,
        "Fitted": len(rows),
        "p < 0.05": rate(rows.pvalue < LEVEL),
        "p < 0.005": rate(rows.pvalue < LEVEL / 10),
        "z test, p < 0.05": rate(np.abs(rows.coef / rows.std_err) > 1.96),
    }


def main() -> None:
    options = parser_with(__doc__, replications=100).parse_args()
    warnings.simplefilter("ignore", HDLMMWarning)
    tables = {
        "count_features": [partial(of_features, *f, 10 * options.replications) for f in FEATURES],
        "counts": [partial(of_wide, name, options.replications) for name in WIDE],
    }
    for name, rows in tables.items():
        table = pd.DataFrame([row() for row in rows])
        print(table.to_string(index=False), flush=True)
        table.to_csv(options.output / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
