"""The designs that are fitted with the default options."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

from ..common import read_mice, read_reference, read_shared
from .design import Design, gaussian, on_columns, simulated


def heavy_tailed(rng: np.random.Generator, design: Design) -> np.ndarray:
    return rng.standard_t(3, len(design.x)) / np.sqrt(3)


def autoregressive(rng: np.random.Generator, design: Design) -> np.ndarray:
    root = np.linalg.cholesky(toeplitz(0.8 ** np.arange(6)))
    return (rng.standard_normal((len(design.x) // 6, 6)) @ root.T).ravel()


def with_random_slope(rng: np.random.Generator, design: Design) -> np.ndarray:
    """The null column x7 has a slope of standard deviation 0.5 that the model omits."""
    slopes = rng.standard_normal(design.groups.max() + 1)
    return gaussian(rng, design) + slopes[design.groups] * design.x[:, 6]


def fixed(name: str, b: float) -> Design:
    data = read_reference(f"design-{name}.csv.gz")
    x, z = data.filter(like="x").to_numpy(), data[["z"]].to_numpy(dtype=float)
    return Design(x, pd.factorize(data.g)[0], z, np.zeros(300)).with_signals([b] * 5)


def correlated() -> Design:
    design = simulated("M2")
    return replace(design, x=design.x @ np.linalg.cholesky(toeplitz(0.8 ** np.arange(300))).T)


def riboflavin(signals: int = 3, **fields: bool) -> Design:
    data = read_shared("data/riboflavin71.csv.xz")
    genes = data.iloc[:, 4:]
    genes = genes.loc[:, genes.var().rank(ascending=False) <= 1000]
    return on_columns(genes, data.group, signals, 1.0, **fields)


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


def mice(signals: int = 3, b: float = 0.5, **fields: bool) -> Design:
    data = read_mice()
    data = data[data.cage.isin(data.cage.unique()[:60])]
    return on_columns(
        unrepeated(data.iloc[:, 3:1003]).iloc[:, :500], data.cage, signals, b, **fields
    )


def unrepeated(snps: pd.DataFrame) -> pd.DataFrame:
    snps = snps.loc[:, snps.std() > 0]
    return snps.loc[:, ~np.triu(np.abs(np.corrcoef(snps.T)) > 1 - 1e-10, 1).any(axis=0)]


def yeast() -> Design:
    data = read_shared("data/yeastG1.csv.xz").iloc[:240]
    return on_columns(data.iloc[:, 3:], data.id, 3, 0.6, moving=True)


def moving(name: str, **options: float) -> Design:
    design = simulated(name, **options)
    return replace(design, z=np.ones_like(design.z), intercept=True, moving=True)


def group_level() -> Design:
    groups = np.arange(100) // 5
    x = np.random.default_rng(0).standard_normal((20, 250))[groups]
    return on_columns(x, groups, 0, 0, tau=2.0, moving=True)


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
MOVING = {
    "group-level columns, no signal": group_level,
    "eight groups, no signal": partial(moving, "clustered", n_groups=8, group_size=15, d=0),
    "5 weak signals": partial(moving, "clustered", b=0.25),
    "15 signals": partial(moving, "clustered", n_groups=30, group_size=5, d=15, b=0.6),
    "4,000 columns, 72 rows": partial(moving, "M2", n_groups=24, group_size=3, p=4000, d=3, b=1),
    "genes, 3 signals": partial(riboflavin, moving=True),
    "genes, 6 signals": partial(riboflavin, 6, moving=True),
    "SNPs, 3 signals": partial(mice, moving=True),
    "SNPs, 8 signals": partial(mice, 8, 0.4, moving=True),
    "yeast": yeast,
}
