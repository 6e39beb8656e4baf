"""Data for the tests: simulated here, or read from the shared folder where it exists."""

import json
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hdlmm import HDMixedLM
from hdlmm._core.analyses.recording import as_fitted
from hdlmm._core.random_effects import Covariance

SHARED = Path(os.environ.get("HDLMM_SHARED", Path(__file__).parents[2] / "shared"))


def read_shared(name):
    """Read the repository's own copy of a simulated case, or else the shared folder's file."""
    path = Path(__file__).parent / name
    path = path if path.exists() else SHARED / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared or in the folder that HDLMM_SHARED names")
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


@dataclass
class Arrays:
    """Unequal, interleaved groups, one of a single row; x has no constant column."""

    y: np.ndarray
    x: np.ndarray
    groups: np.ndarray
    z: np.ndarray

    def model(self, intercept=True, **options):
        exog = np.column_stack([self.x, np.ones(len(self.y))]) if intercept else self.x
        return HDMixedLM(self.y, exog, self.groups, self.z, **options)


def arrays(seed=0, p=120, q=1, n_groups=20):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(n_groups), [1, *rng.integers(3, 8, n_groups - 1)]))
    n = len(groups)
    x = rng.standard_normal((n, p))
    z = np.column_stack([np.ones(n), rng.normal(0.5, 1, (n, q - 1))])
    effects = rng.standard_normal((n_groups, q))
    y = 3 + x[:, :3] @ [1.5, -1.5, 1][:p] + (z * effects[groups]).sum(1) + rng.normal(0, 0.5, n)
    return Arrays(y, (x + rng.normal(0, 2, p)) * rng.uniform(0.2, 5, p), groups, z)


def grouped_frame(seed=0, p=8):
    """20 groups of 6, with a random intercept and slope, and signals in x1, x2, t and diet."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(20), 6)
    data = pd.DataFrame(rng.standard_normal((120, p)), columns=[f"x{j + 1}" for j in range(p)])
    data["t"] = np.tile(np.arange(6.0), 20)
    data["diet"] = rng.choice(["fat", "lean", "mixed"], 120)
    data["g"] = [f"s{m:02}" for m in group]
    effects = rng.normal(0, 1.5, 20)[group] + rng.normal(0, 0.4, 20)[group] * data.t
    signal = 2 + 1.5 * data.x1 - data.x2 + 0.5 * data.t + (data.diet == "lean")
    data["y"] = signal + effects + rng.normal(0, 0.5, 120)
    return data


def nested_frame(seed=0):
    """The same, with two plots of three rows in each group."""
    data = grouped_frame(seed)
    plot = np.arange(120) // 3
    data["y"] += np.random.default_rng(seed + 1).normal(0, 1.5, 40)[plot]
    return data.assign(plot=plot)


def assert_same_model(model, expected):
    for name in ("endog", "exog", "exog_re", "groups"):
        np.testing.assert_array_equal(getattr(model, name), getattr(expected, name))


def relatives(n, rng, n_markers=40):
    """A singular kinship matrix: families of four share most of their markers."""
    markers = rng.standard_normal((n // 4, n_markers)).repeat(4, 0)
    markers += 0.5 * rng.standard_normal((n, n_markers))
    return markers @ markers.T / n_markers


#: A formula's random part and the model's options, for ``designed_frame``.
DESIGNS = {
    "crossed": ("+ (1 | g) + (1 | batch)", {}),
    "crossed slopes": ("+ (1 + t | g) + (1 + t || batch)", {}),
    "nested": ("+ (1 | g/half)", {}),
    "weights": ("+ (1 | g)", {"weights": "w"}),
    "weights, crossed": ("+ (1 | g) + (1 | batch)", {"weights": "w"}),
    "ar1": ("+ (1 | g)", {"ar1": "t"}),
    "ar1, weights, crossed": ("+ (1 | g) + (1 | batch)", {"ar1": "t", "weights": "w"}),
    "kinship": ("", {"groups": "g", "kinship": True}),
    "kinship, weights, crossed": ("+ (1 | batch) + (1 | g)", {"kinship": True, "weights": "w"}),
}


def designed_frame(p=4, seed=0):
    """Shuffled rows of 24 related subjects, at uneven times, in 9 batches. Also their kinship."""
    rng = np.random.default_rng(seed)
    g, batch = np.repeat(np.arange(24), 6), rng.integers(9, size=144)
    t = rng.integers(1, 3, (24, 6)).cumsum(axis=1).ravel()
    half, w, k = np.arange(144) // 3 % 2, rng.uniform(0.5, 4, 144), relatives(24, rng, 20)
    serial = np.linalg.cholesky(0.5 ** np.abs(t[:, None] - t) * (g[:, None] == g))
    x = rng.standard_normal((144, p))
    y = 2 + 2 * x[:, 0] - 1.5 * x[:, 1] + serial @ rng.standard_normal(144) / np.sqrt(w)
    y += 1.5 * rng.multivariate_normal(np.zeros(24), k)[g] + rng.normal(0, 1, 9)[batch]
    y += rng.normal(0, 0.6, 48)[2 * g + half]
    y += t * (rng.normal(0, 0.15, 24)[g] + rng.normal(0, 0.2, 9)[batch])
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
    data = data.assign(y=y, g=g + 100, t=t, w=w, batch=batch, half=half).sample(
        frac=1, random_state=0
    )
    return data, pd.DataFrame(k, range(100, 124), range(100, 124))


def designed_model(design, data, kinship):
    random, options = DESIGNS[design]
    options = options | ({"kinship": kinship} if "kinship" in options else {})
    return HDMixedLM.from_formula(f"y ~ . - w - batch - half - g {random}", data, **options)


def neighbours(rng, n, p, rho):
    """Columns in runs of ten, along which the correlation falls by ``rho`` a step."""
    x = rng.normal(size=(n, p))
    for j in np.flatnonzero(np.arange(p) % 10):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    return x


def clustered_response(rng, signal):
    """Add the effects of consecutive groups of four rows, and noise."""
    return signal + rng.normal(0, 0.7, len(signal) // 4).repeat(4) + rng.normal(size=len(signal))


def visits(seed=0, phi=0.6):
    """Eight serially correlated visits of 30 subjects, who are nested in 6 sites."""
    rng, (subject, visit) = np.random.default_rng(seed), np.divmod(np.arange(240), 8)
    root = np.linalg.cholesky(phi ** np.abs(np.arange(8)[:, None] - np.arange(8)))
    y = (rng.normal(size=(30, 8)) @ root.T).ravel()
    y += rng.normal(size=30)[subject] + rng.normal(size=6)[subject // 5]
    return pd.DataFrame({"y": y, "visit": visit, "subject": subject, "site": subject // 5})


def warnings_of(work):
    """Return what ``work`` returns, and the text of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [str(warning.message) for warning in caught]


def fitted_covariance(result):
    data = result.model._study.data
    return Covariance(*as_fitted(data.exog, data.random_design(), result._fit))


def fitted_v(result):
    covariance = fitted_covariance(result)
    return covariance.random.matrix(covariance.variances)
