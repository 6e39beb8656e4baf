"""Table 1 of the paper: coverage of five signals, beside methods that ignore the groups."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import Lasso

from hdlmm import HDMixedLM
from hdlmm.exceptions import HDLMMWarning

from .design import simulated
from .study import generator

SIGNALS = [0.05, 2, 4, 3, 0.1]
PUBLISHED = {
    "Paper: its method": [0.977, 0.973, 0.969, 0.971, 0.983],
    "Paper: ridge, no groups": [0.974, 0.963, 0.971, 0.972, 0.993],
    "Paper: lasso, no groups": [0.994, 0.865, 0.782, 0.886, 1.000],
}


def run(replications: int) -> pd.DataFrame:
    """Return one row of coverages for each method."""
    design, rng = simulated("M1").with_signals(SIGNALS), generator("Table 1")
    x, (n, p) = design.x, design.x.shape
    ridge = {"alpha_ridge": 1 / n, "bias_bound": (np.log(p) / n) ** 0.495}
    grouped = (design.groups, design.z)
    methods = {
        '"ridge"': (grouped, ridge),
        '"ridge", one step': (grouped, ridge | {"screening": "onestep"}),
        '"ridge", no groups': ((), ridge),
        '"lasso", no groups': ((), {"estimator": "lasso"}),
    }
    scores = np.column_stack([_nodewise_residual(x, j) for j in range(5)])
    covered = {name: [] for name in [*methods, "Textbook lasso, no groups"]}
    for _ in range(replications):
        y = design.response(rng)
        for name, (random, options) in methods.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HDLMMWarning)
                limits = HDMixedLM(y, x, *random).fit(targets=range(5), **options).conf_int()[:5]
            covered[name].append(((limits[0] <= SIGNALS) & (limits[1] >= SIGNALS)).to_numpy())
        covered["Textbook lasso, no groups"].append(_textbook_covers(x, y, scores))
    rows = {name: np.mean(hits, axis=0) for name, hits in covered.items()}
    return pd.DataFrame(rows | PUBLISHED, index=[f"β = {b}" for b in SIGNALS]).T


def _nodewise_residual(x: np.ndarray, j: int) -> np.ndarray:
    others = np.delete(x, j, axis=1)
    lasso = Lasso(np.sqrt(np.log(x.shape[1]) / len(x)), fit_intercept=False)
    return x[:, j] - lasso.fit(others, x[:, j]).predict(others)


def _textbook_covers(x: np.ndarray, y: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """De-sparsify the scaled lasso itself, with no refit on its support."""
    lasso, sigma = Lasso(fit_intercept=False, warm_start=True), np.std(y)
    for _ in range(20):
        lasso.set_params(alpha=sigma * np.sqrt(2 * np.log(x.shape[1]) / len(x)))
        residual = y - lasso.fit(x, y).predict(x)
        sigma = np.sqrt(np.mean(residual**2))
    slopes = np.sum(scores * x[:, :5], axis=0)
    estimates = lasso.coef_[:5] + residual @ scores / slopes
    bse = sigma * np.linalg.norm(scores, axis=0) / slopes
    return np.abs(estimates - SIGNALS) <= stats.norm.isf(0.025) * bse
