"""What a design is. X is drawn once for each, and the response anew in each replication."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdlmm import HDMixedLM
from hdlmm.datasets import simulate

SIGMA = 0.5


def gaussian(rng: np.random.Generator, design: "Design") -> np.ndarray:
    return rng.standard_normal(len(design.x))


def from_arrays(
    y: np.ndarray, design: "Design", model: type = HDMixedLM, **structure: Any
) -> HDMixedLM:
    x = np.column_stack([design.x, np.ones(len(y))]) if design.intercept else design.x
    return model(y, x, design.groups, design.z, keep=design.keep, **structure)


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
    moving: bool = False  # whether each replication moves the signals, and draws their signs
    build: Callable[[np.ndarray, "Design"], HDMixedLM] = from_arrays
    options: Mapping[str, Any] = field(default_factory=dict)  # of fit
    linked: float | None = None  # A column with this r² to a signal counts as its locus.
    # Gives each replication its own columns or signals.
    draw: Callable[[np.random.Generator, "Design"], "Design"] | None = None

    def response(self, rng: np.random.Generator) -> np.ndarray:
        effects = self.tau * rng.standard_normal((self.groups.max() + 1, self.z.shape[1]))
        random = np.sum(self.z * effects[self.groups], axis=1)
        return self.x @ self.beta + random + SIGMA * self.noise(rng, self)

    def replicate(self, rng: np.random.Generator) -> tuple[HDMixedLM, np.ndarray]:
        """Return a model of a new response, and its true coefficients."""
        design = self if self.draw is None else self.draw(rng, self)
        if self.moving and self.draw is None:
            beta, free = self.beta.copy(), np.setdiff1d(np.arange(len(self.beta)), self.keep)
            beta[free] = rng.permutation(beta[free]) * rng.choice([-1, 1], len(free))
            design = replace(self, beta=beta)
        return self.build(design.response(rng), design), design.beta

    def with_signals(self, values: list[float]) -> "Design":
        return replace(self, beta=np.pad(values, (0, len(self.beta) - len(values))))


def simulated(name: str, **options: float) -> Design:
    study = simulate(name, **options)
    x, z, beta = (part.to_numpy() for part in (study.exog, study.exog_re, study.beta))
    return Design(x, study.groups.to_numpy() - 1, z, beta, study.tau)


def on_columns(columns: Any, groups: Any, signals: int, b: float, **fields: Any) -> Design:
    """Evenly spaced signals among the standardised columns, with a random intercept."""
    x = np.asarray(columns, dtype=float)
    x, beta = (x - x.mean(axis=0)) / x.std(axis=0), np.zeros(x.shape[1])
    beta[np.arange(signals) * (len(beta) // max(signals, 1))] = b
    codes = pd.factorize(np.asarray(groups))[0]
    return Design(x, codes, np.ones((len(x), 1)), beta, **{"intercept": True, "tau": 0.5} | fields)
