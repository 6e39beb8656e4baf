"""The designs. X is drawn once for each, and the response anew in each replication."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

from hdlmm.datasets import simulate

from ..common import read_mice, read_shared

SIGMA = 0.5


def gaussian(rng: np.random.Generator, design: "Design") -> np.ndarray:
    return rng.standard_normal(len(design.x))


def heavy_tailed(rng: np.random.Generator, design: "Design") -> np.ndarray:
    return rng.standard_t(3, len(design.x)) / np.sqrt(3)


def autoregressive(rng: np.random.Generator, design: "Design") -> np.ndarray:
    root = np.linalg.cholesky(toeplitz(0.8 ** np.arange(6)))
    return (rng.standard_normal((len(design.x) // 6, 6)) @ root.T).ravel()


def with_random_slope(rng: np.random.Generator, design: "Design") -> np.ndarray:
    """The null column x7 has a slope of standard deviation 0.5 that the model omits."""
    slopes = rng.standard_normal(design.groups.max() + 1)
    return gaussian(rng, design) + slopes[design.groups] * design.x[:, 6]


@dataclass(frozen=True)
class Design:
    """y = Xβ + Zυ + 0.5 · noise, with υ ~ N(0, τ²I)."""

    x: np.ndarray
    groups: np.ndarray
    z: np.ndarray
    beta: np.ndarray
    tau: float = 1.0
    noise: Callable[[np.random.Generator, "Design"], np.ndarray] = gaussian
    intercept: bool = False
    keep: tuple[int, ...] = ()

    def response(self, rng: np.random.Generator) -> np.ndarray:
        effects = self.tau * rng.standard_normal((self.groups.max() + 1, self.z.shape[1]))
        random = np.sum(self.z * effects[self.groups], axis=1)
        return self.x @ self.beta + random + SIGMA * self.noise(rng, self)

    @property
    def exog(self) -> np.ndarray:
        return np.column_stack([self.x, np.ones(len(self.x))]) if self.intercept else self.x

    def with_signals(self, values: list[float]) -> "Design":
        return replace(self, beta=np.pad(values, (0, len(self.beta) - len(values))))


def simulated(name: str, **options: float) -> Design:
    study = simulate(name, **options)
    x, z, beta = (part.to_numpy() for part in (study.exog, study.exog_re, study.beta))
    return Design(x, study.groups.to_numpy() - 1, z, beta, study.tau)


def fixed(name: str, b: float) -> Design:
    data = read_shared(f"reference/design-{name}.csv.gz")
    x, z = data.filter(like="x").to_numpy(), data[["z"]].to_numpy(dtype=float)
    return Design(x, pd.factorize(data.g)[0], z, np.zeros(300)).with_signals([b] * 5)


def correlated() -> Design:
    design = simulated("M2")
    return replace(design, x=design.x @ np.linalg.cholesky(toeplitz(0.8 ** np.arange(300))).T)


def real(columns: pd.DataFrame, groups: pd.Series, b: float) -> Design:
    """Three evenly spaced signals among standardised real columns, with a random intercept."""
    x = ((columns - columns.mean()) / columns.std(ddof=0)).to_numpy()
    beta = np.zeros(x.shape[1])
    beta[np.arange(3) * (len(beta) // 3)] = b
    return Design(x, pd.factorize(groups)[0], np.ones((len(x), 1)), beta, tau=0.5, intercept=True)


def riboflavin() -> Design:
    data = read_shared("data/riboflavin71.csv.xz")
    genes = data.iloc[:, 4:]
    return real(genes.loc[:, genes.var().rank(ascending=False) <= 1000], data.group, b=1.0)


def riboflavin_twins() -> Design:
    """The one signal is on the gene that has the most nearly identical neighbour."""
    design = riboflavin()
    similarity = np.abs(np.corrcoef(design.x.T) - np.eye(len(design.beta)))
    return replace(design, beta=np.eye(len(design.beta))[similarity.max(axis=0).argmax()])


def treated() -> Design:
    """Half of ten groups get a treatment, x7, which has no effect and is kept."""
    design = simulated("clustered", n_groups=10, group_size=15)
    x = design.x.copy()
    x[:, 6] = design.groups % 2
    return replace(design, x=x, intercept=True, keep=(6,))


def mice() -> Design:
    data = read_mice()
    data = data[data.cage.isin(data.cage.unique()[:60])]
    snps = data.iloc[:, 3:1003]
    snps = snps.loc[:, snps.std() > 0]
    repeats = np.triu(np.abs(np.corrcoef(snps.T)) > 1 - 1e-10, 1).any(axis=0)
    return real(snps.loc[:, ~repeats].iloc[:, :500], data.cage, b=0.5)


GRID = {
    f"{name} p={p} q={q} b={b} d={d}": partial(simulated, name, p=p, q=q, b=b, d=d)
    for name, p, q, b, d in product(["M1", "M2"], [300, 600], [1, 2], [0.5, 1.0], [5, 10])
}
FIXED = {"weak": partial(fixed, "weak", 0.2), "clustered": partial(fixed, "clustered", 0.25)}
HARD = {
    "Toeplitz 0.8": correlated,
    "p near N": partial(simulated, "M1", p=145),
    "dominant signal": lambda: simulated("M1").with_signals([100, 0.5, 0.5, 0.5, 0.5]),
    "τ = 0": partial(simulated, "clustered", tau=0, b=0.25),
    "ten groups": partial(simulated, "clustered", n_groups=10, group_size=15),
    "ten groups, treated": treated,
    "riboflavin": riboflavin,
    "riboflavin, twins": riboflavin_twins,
    "mice": mice,
}
WRONG = {
    "heavy tails": lambda: replace(simulated("clustered"), noise=heavy_tailed),
    "AR(1) errors": lambda: replace(simulated("clustered"), noise=autoregressive),
    "omitted slope": lambda: replace(simulated("clustered"), noise=with_random_slope),
    "many small signals": partial(simulated, "clustered", d=60, b=0.15),
}
DESIGNS = FIXED | HARD | WRONG | GRID
