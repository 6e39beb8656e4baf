"""Binary outcomes. An event is a latent response above zero, whose noise is logistic."""

from dataclasses import replace
from functools import partial

import numpy as np

from hdlmm import HDMixedGLM

from .design import SIGMA, Design, on_columns
from .designs import mice, riboflavin
from .genomes import polygenic


def as_events(design: Design, base: float = 0.0, **fields: object) -> Design:
    """Read the design's effects as log odds, with the intercept ``base``."""
    build = design.build

    def noise(rng: np.random.Generator, design: Design) -> np.ndarray:
        return (base + rng.logistic(size=len(design.x))) / SIGMA

    return replace(
        design,
        build=lambda y, d: build(y > 0, d, model=HDMixedGLM),
        options={"estimator": "gls"},
        **{"noise": noise, "moving": True} | fields,
    )


def clustered_columns(
    n_groups: int, size: int, p: int, shares: tuple[float, ...]
) -> tuple[np.ndarray, ...]:
    rng, groups = np.random.default_rng(0), np.arange(n_groups * size) // size
    within, between = rng.standard_normal((len(groups), p)), rng.standard_normal((n_groups, p))
    share = np.resize(shares, p)
    return np.sqrt(1 - share) * within + np.sqrt(share) * between[groups], groups


def clustered(
    shape: tuple[int, int, int],
    signals: int,
    b: float,
    tau: float = 1.0,
    base: float = 0.0,
    shares: tuple[float, ...] = (0, 0.5, 0.9),
) -> Design:
    """The ``shape`` is groups, rows in each, and columns, whose variance lies partly between."""
    return as_events(on_columns(*clustered_columns(*shape, shares), signals, b, tau=tau), base)


def rare_alleles() -> Design:
    rng = np.random.default_rng(0)
    x = rng.binomial(2, rng.uniform(0.005, 0.05, 400), (500, 400))
    return as_events(on_columns(x[:, x.any(axis=0)], np.arange(500) // 5, 0, 0), -3)


def rare_species() -> Design:
    rng, (x, groups) = np.random.default_rng(1), clustered_columns(80, 5, 300, (0, 0.5, 0.9))
    x = np.exp(1.5 * x) * (rng.random(x.shape) < rng.uniform(0.03, 0.6, 300))
    return as_events(on_columns(x[:, x.any(axis=0)], groups, 0, 0, tau=1.0), -2.3)


def relatives() -> Design:
    design = polygenic(330, 25, 2, 1.2, 1.0)
    values, vectors = np.linalg.eigh(design.build.keywords["kinship"])
    root = vectors * np.sqrt(values.clip(0))

    def noise(rng: np.random.Generator, _: Design) -> np.ndarray:
        return (rng.logistic(size=len(root)) + root @ rng.standard_normal(len(root))) / SIGMA

    return as_events(design, noise=noise)


BINARY = {
    "binary, balanced": partial(clustered, (60, 5, 400), 3, 1),
    "binary, strong": partial(clustered, (60, 5, 400), 5, 2),
    "binary, few cases": partial(clustered, (80, 5, 500), 2, 1, base=-2.8),
    "binary, SNPs": lambda: as_events(mice(2, 1.2), tau=0.7),
    "binary, genes": lambda: as_events(riboflavin(0).with_signals([3.0]), tau=0.7),
    "binary, pairs": partial(clustered, (150, 2, 400), 3, 1, tau=2),
    "binary, kinship": relatives,
}
BINARY_NULL = {
    "binary, group-level, no signal": partial(clustered, (30, 10, 400), 0, 0, tau=2, shares=(1,)),
    "binary, rare alleles, no signal": rare_alleles,
    "binary, rare species, no signal": rare_species,
}
