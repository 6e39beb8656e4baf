"""Designs in which a signal hides, or a null column passes for one."""

from dataclasses import replace

import numpy as np

from .design import Design, from_arrays, gaussian, on_columns
from .designs import mice

GROUPS = np.arange(200) // 4


def _independent(p: int = 300, **fields: object) -> Design:
    x = np.random.default_rng(0).standard_normal((len(GROUPS), p))
    return on_columns(x, GROUPS, 0, 0, **{"moving": True, "tau": 1.0} | fields)


def _with_signals(design: Design, places: object, values: object) -> Design:
    beta = np.zeros(design.x.shape[1])
    beta[places] = values
    return replace(design, beta=beta)


def _in_runs(rng: np.random.Generator, rho: float) -> np.ndarray:
    """Thirty runs of ten columns, whose neighbours have the correlation ``rho``."""
    root = np.linalg.cholesky(rho ** np.abs(np.arange(10)[:, None] - np.arange(10)))
    return (rng.standard_normal((len(GROUPS), 30, 10)) @ root.T).reshape(len(GROUPS), -1)


def blend() -> Design:
    """A null column has a correlation of 0.85 to 0.97 with the sum of two or three signals."""

    def draw(rng: np.random.Generator, design: Design) -> Design:
        null, *parts = rng.choice(300, rng.integers(3, 5), replace=False)
        x, rho = design.x.copy(), rng.uniform(0.85, 0.97)
        total = x[:, parts].sum(axis=1)
        x[:, null] = rho * total / total.std() + np.sqrt(1 - rho**2) * x[:, null]
        return _with_signals(replace(design, x=x), parts, 0.4)

    return _independent(draw=draw)


def masked_pair() -> Design:
    """Neighbours with a correlation of 0.85 to 0.97 have the effects 1.5 and −1.5."""

    def draw(rng: np.random.Generator, design: Design) -> Design:
        first = 10 * rng.integers(30) + rng.integers(9)
        design = replace(design, x=_in_runs(rng, rng.uniform(0.85, 0.97)))
        return _with_signals(design, [first, first + 1], [1.5, -1.5])

    return _independent(draw=draw)


def masked_snps() -> Design:
    """Two mouse SNPs with |r| between 0.8 and 0.95 have effects of size 1 that cancel."""
    design = mice(0, moving=True)
    r = np.triu(np.corrcoef(design.x.T), 1)
    pairs = np.argwhere((np.abs(r) > 0.8) & (np.abs(r) < 0.95))

    def draw(rng: np.random.Generator, design: Design) -> Design:
        a, b = pairs[rng.integers(len(pairs))]
        return _with_signals(design, [a, b], [1, -np.sign(r[a, b])])

    return replace(design, draw=draw)


def gappy_neighbours() -> Design:
    """Two strong signals have neighbours at r = 0.98, and 3% of all values are imputed."""

    def draw(rng: np.random.Generator, design: Design) -> Design:
        x, gaps = _in_runs(rng, 0.98), rng.random(design.x.shape) < 0.03

        def build(y: np.ndarray, design: Design) -> object:
            return from_arrays(y, replace(design, x=np.where(gaps, np.nan, x)), missing="impute")

        places = 10 * rng.choice(30, 2, replace=False) + rng.integers(10, size=2)
        return _with_signals(replace(design, x=x, build=build), places, 1.5)

    return _independent(draw=draw)


def hidden(share: float) -> tuple[Design, Design]:
    """Three unrecorded factors move the response, and each moves this share of 400 columns."""

    def draw(rng: np.random.Generator, design: Design) -> Design:
        factors = rng.standard_normal((len(GROUPS), 3))
        x = design.x + factors @ (rng.standard_normal((3, 400)) * (rng.random((3, 400)) < share))

        def noise(rng: np.random.Generator, design: Design) -> np.ndarray:
            return gaussian(rng, design) + 2 * factors.sum(axis=1)

        design = replace(design, x=(x - x.mean(axis=0)) / x.std(axis=0), noise=noise)
        return _with_signals(design, rng.choice(400, 3, replace=False), rng.choice([-0.5, 0.5], 3))

    design = _independent(400, draw=draw)
    return design, replace(design, options={"hidden_factors": "auto"})


DISGUISED = {
    "blend": blend,
    "masked pair": masked_pair,
    "masked SNPs": masked_snps,
    "gaps beside near copies": gappy_neighbours,
}
HIDDEN = {"hidden factors, dense": lambda: hidden(1), "hidden factors, sparse": lambda: hidden(0.1)}
