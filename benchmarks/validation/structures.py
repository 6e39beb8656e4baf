"""Designs that need a structure or an option. Each is fitted with it, and without."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from hdlmm import HDMixedLM, hdmixedlm

from ..common import read_mice, standardised_kinship
from .design import Design, from_arrays, gaussian, on_columns
from .designs import heavy_tailed, moving, unrepeated
from .disguises import HIDDEN

#: Without, and with.
Pair = tuple[Design, Design]

P = 300
GROUPS = np.arange(150) // 5


def _columns() -> tuple[np.random.Generator, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng, rng.standard_normal((len(GROUPS), P))


def batches() -> Pair:
    """Fifteen batches cross the subjects. They make 90% of the variance of every second column."""
    rng, x = _columns()
    batch = rng.permutation(len(x)) % 15
    x[:, ::2] += 3 * rng.standard_normal((15, P // 2))[batch]

    def noise(rng: np.random.Generator, design: Design) -> np.ndarray:
        return gaussian(rng, design) + 2 * rng.standard_normal(15)[batch]

    def build(y: np.ndarray, design: Design) -> HDMixedLM:
        data = pd.DataFrame(design.x).add_prefix("x").assign(y=y, g=GROUPS, batch=batch)
        return hdmixedlm("y ~ . + (1 | g) + (1 | batch)", data)

    design = on_columns(x, GROUPS, 3, 0.8, noise=noise, moving=True)
    return design, replace(design, build=build)


def relatives() -> Pair:
    """300 mice, whose whole genome explains nine times what the noise does.

    Every 100th SNP lies among 250 independent columns. SNPs alone would adjust for each other's
    share in the families, and ignoring the kinship would then do little harm.
    """
    snps = read_mice().sort_values("cage", kind="stable").iloc[:300, 3:]
    kinship = standardised_kinship(snps)
    values, vectors = np.linalg.eigh(kinship)

    def noise(rng: np.random.Generator, design: Design) -> np.ndarray:
        return gaussian(rng, design) + 3 * vectors * np.sqrt(values.clip(0)) @ gaussian(rng, design)

    others = np.random.default_rng(0).standard_normal((300, 250))
    x = np.column_stack([unrepeated(snps.iloc[:, ::100]), others])
    design = on_columns(x, np.arange(300), 3, 0.7, noise=noise, moving=True, tau=0.0)
    return (
        replace(design, build=lambda y, d: HDMixedLM(y, np.column_stack([d.x, d.z]))),
        replace(design, build=partial(from_arrays, kinship=pd.DataFrame(kinship))),
    )


def precisions() -> Pair:
    """One row in five has four times the noise, and half of the columns vary most in those."""
    rng, x = _columns()
    spread = np.where(rng.permutation(len(x)) < 30, 4.0, 1.0)
    x[:, ::2] *= spread[:, None]
    design = on_columns(x, GROUPS, 3, 0.6, noise=lambda r, d: spread * gaussian(r, d), moving=True)
    return design, replace(design, build=partial(from_arrays, weights=spread**-2))


def drift() -> Pair:
    """Six subjects have 25 visits. The errors have φ = 0.9, and the columns are random walks."""
    x = _columns()[1].reshape(6, 25, P).cumsum(axis=1).reshape(-1, P)

    def noise(rng: np.random.Generator, design: Design) -> np.ndarray:
        return lfilter([1], [1, -0.9], rng.standard_normal((6, 125)))[:, 100:].ravel()

    subjects, times = np.divmod(np.arange(150), 25)
    design = on_columns(x, subjects, 3, 1.0, noise=noise, moving=True)
    return design, replace(design, build=partial(from_arrays, ar1=times))


def trial() -> Pair:
    """Four of eight groups get a treatment, which is kept and has no effect."""
    x, groups = _columns()[1][:120], np.arange(120) // 15
    x[:, 1] = groups % 2
    design = on_columns(x, groups, 3, 0.6, keep=(1,), moving=True, tau=1.0)
    return design, replace(design, options={"use_t": True})


def outliers() -> Pair:
    """Most entries are zero and the rest log-normal, as in counts of microbes. Errors are t₃."""
    rng, x = _columns()
    x = np.exp(1.5 * x) * (rng.uniform(size=x.shape) < np.linspace(0.1, 0.6, P))
    design = on_columns(x, GROUPS, 3, 0.4, noise=heavy_tailed, moving=True)
    return design, replace(design, options={"cov_type": "cluster"})


def slopes(**options: object) -> Pair:
    """Five null columns have random slopes that the model is not told of."""

    def noise(rng: np.random.Generator, design: Design) -> np.ndarray:
        varying = design.x[:, rng.choice(np.flatnonzero(design.beta == 0), 5, replace=False)]
        effects = rng.normal(0, 0.8, (25, 5))[design.groups]
        return gaussian(rng, design) + np.sum(varying * effects, axis=1)

    design = replace(moving("M2", group_size=10, d=3, b=0.4), noise=noise)
    return design, replace(design, options=options)


def gaps() -> Pair:
    """Five per cent of the entries are missing at random. Without, the data is complete."""
    design = moving("clustered")
    missing = np.random.default_rng(0).uniform(size=design.x.shape) < 0.05

    def build(y: np.ndarray, design: Design) -> HDMixedLM:
        gappy = replace(design, x=np.where(missing, np.nan, design.x))
        return from_arrays(y, gappy, missing="impute")

    return design, replace(design, build=build)


STRUCTURES = {
    "crossed batches": batches,
    "kinship": relatives,
    "weights": precisions,
    "ar1": drift,
    "use_t, eight groups": trial,
    "cluster, outliers": outliers,
    "cluster, slopes": partial(slopes, cov_type="cluster"),
    "screen_slopes": partial(slopes, screen_slopes=True),
    "impute": gaps,
    **HIDDEN,
}
