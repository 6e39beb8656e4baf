"""Measure ``fit_averaged`` on the designs of ``stress.py``, beside susieR, and on real data.

Run it with ``python -m benchmarks.validation.averaging``.
"""

import runpy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import ElasticNetCV, RidgeCV
from sklearn.model_selection import GroupKFold

from hdlmm import HDMixedLM

from ..common import SHARED, UnavailableError, read_shared
from ..speed.against_r import run_r
from .command import parser_with

DESIGNS = [
    *["thirty", "crowd", "fifteen", "genes-6", "genes-3", "snps-8", "crowd-snps", "copies"],
    *["zero-inflated", "weak", "module", "composite", "group-level"],
]
TRAITS = ["Obesity.BMI", "Biochem.HDL", "Obesity.BodyLength"]
#: One line for each run and version of the data: susieR's sets at the same probability as ours.
_SUSIE = """for (part in split(d, d$part)) {
  fit <- susieR::susie(as.matrix(part[, -(1:2)]), part$y, L = %d, coverage = 0.8)
  cat(sapply(fit$sets$cs, paste, collapse = ","), "\\n")
}"""


def whitened(y: np.ndarray, x: np.ndarray, g: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Whiten [y X] by the variances of the true random effects and errors in this data set."""
    data, sizes = np.column_stack([y, x]), np.bincount(g)[g]
    noise = pd.Series(y - x @ beta)
    means = noise.groupby(g).transform("mean")
    within = np.sum((noise - means) ** 2) / (len(g) - g.max() - 1)
    between = max(np.mean(means**2 - within / sizes), 0)
    data = data - data.mean(axis=0)
    shrinkage = 1 - 1 / np.sqrt(1 + sizes * between / within)
    return data - shrinkage[:, None] * pd.DataFrame(data).groupby(g).transform("mean").to_numpy()


def susie_sets(tables: list[np.ndarray], n_signals: int) -> list[list[list[int]]]:
    """Return susieR's sets for each table [y X]. It is allowed as many effects as there are."""
    parts = [pd.DataFrame(table.round(5)).rename(columns={0: "y"}) for table in tables]
    frame = pd.concat(parts, keys=range(len(parts)), names=["part"]).reset_index("part").fillna(0)
    lines = run_r(_SUSIE % np.clip(n_signals, 10, 30), frame).splitlines()
    return [[[int(j) - 1 for j in one.split(",")] for one in line.split()] for line in lines]


def rates(runs: list[list[list[int]]], betas: list[np.ndarray]) -> tuple[float, float]:
    """Return the share of the sets that hold a signal, and of the signals that are in a set."""
    pairs = list(zip(runs, betas, strict=True))
    true = [beta[one].any() for sets, beta in pairs for one in sets]
    found = [any(j in one for one in sets) for sets, beta in pairs for j in np.flatnonzero(beta)]
    return float(np.mean(true or np.nan)), float(np.mean(found or np.nan))


def simulate(design: Any, replications: int) -> tuple[dict[str, float], np.ndarray]:
    """Return one design's row, and each column's probability beside whether it was a signal."""
    rng = np.random.default_rng(1)
    draws = [design(rng) for _ in range(replications)]
    runs, errors, covered, said = [], [], [], []
    for y, x, g, beta in draws:
        names = pd.Index([f"x{j}" for j in range(len(beta))])
        average = HDMixedLM(y, pd.DataFrame(x, columns=names).assign(const=1.0), g).fit_averaged()
        sets = average.signal_sets()
        runs.append([names.get_indexer(members) for members in sets.members])
        errors.append(np.var(x @ (average.params[names].fillna(0) - beta)))
        said.append([average.probabilities[names].fillna(0), beta != 0])
        for one, low, high in zip(runs[-1], sets.ci_lower, sets.ci_upper, strict=True):
            if np.count_nonzero(beta[one]) == 1:
                covered.append(low <= np.sign(x[:, one[0]] @ x[:, one]) @ beta[one] <= high)
    betas = [draw[-1] for draw in draws]
    row = {"Runs": replications, "Sets": np.mean(list(map(len, runs)))}
    row |= zip(["True", "Found"], rates(runs, betas), strict=True)
    row |= {"Error": np.mean(errors), "Coverage": np.mean(covered or np.nan)}
    versions = {"susieR": [np.column_stack(d[:2]) for d in draws]}
    versions["whitened"] = [whitened(*draw) for draw in draws]
    for name, tables in versions.items():
        found = susie_sets(tables, np.count_nonzero(betas[0]))
        row |= zip([f"{name}: true", f"{name}: found"], rates(found, betas), strict=True)
    return row, np.concatenate(said, axis=1)


def calibration(said: np.ndarray) -> pd.DataFrame:
    """Compare the probabilities in each fifth of their range with how often they came true."""
    table = pd.DataFrame(said.T, columns=["Mean probability", "Share of signals"])
    fifths = pd.cut(table["Mean probability"], np.linspace(0, 1, 6), include_lowest=True)
    groups = table.groupby(fifths.cat.codes)
    found = groups.mean().round(3).assign(Columns=groups.size())
    return found.rename(index=lambda k: f"{k / 5:g} to {(k + 1) / 5:g}")


def real_studies() -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield riboflavin, and three traits of 450 mice with every fifth SNP."""
    data = read_shared("data/riboflavin71.csv.xz")
    yield "riboflavin", data.q_RIBFLV.to_numpy(), data.iloc[:, 4:].to_numpy(), data.group.to_numpy()
    mice = read_shared("data/mice.csv.xz")
    for trait in TRAITS:
        rows = mice.dropna(subset=trait).sort_values("cage", kind="stable").iloc[:450]
        y = rows[trait] - rows.groupby("GENDER")[trait].transform("mean")
        yield (
            trait,
            (y / y.std()).to_numpy(),
            rows.iloc[:, -10_346::5].to_numpy(float),
            rows.cage.to_numpy(),
        )


def held_out(y: np.ndarray, x: np.ndarray, g: np.ndarray) -> dict[str, float]:
    """Return the root mean squared error on whole groups, in three folds. GBLUP is a ridge."""
    x = x[:, x.std(axis=0) > 0]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    with_ones = np.column_stack([x, np.ones(len(x))])
    errors: dict[str, list[float]] = {"Averaged": [], "Elastic net": [], "GBLUP": []}
    for train, test in GroupKFold(3).split(x, y, g):
        folds = list(GroupKFold(4).split(train, groups=g[train]))
        average = HDMixedLM(y[train], with_ones[train], g[train]).fit_averaged()
        errors["Averaged"] += list(average.predict(with_ones[test]) - y[test])
        peers = {
            "Elastic net": ElasticNetCV(cv=folds, eps=0.02, tol=1e-3),
            "GBLUP": RidgeCV(np.geomspace(0.003, 100, 12) * x.shape[1], cv=folds),
        }
        for name, peer in peers.items():
            errors[name] += list(peer.fit(x[train], y[train]).predict(x[test]) - y[test])
    return {name: float(np.sqrt(np.mean(np.square(found)))) for name, found in errors.items()}


def main() -> None:
    parser = parser_with(__doc__, replications=200)
    parser.add_argument("--only", nargs="+", default=[*DESIGNS, "real"], help="designs, or real")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if not (SHARED / "stress.py").exists():
        raise UnavailableError("stress.py is not in the folder that HDLMM_SHARED names")
    designs = runpy.run_path(str(SHARED / "stress.py"))["DESIGNS"]
    rows, said = {}, []
    for name in (name for name in options.only if name != "real"):
        rows[name], of_design = simulate(designs[name], options.replications)
        said += [of_design] * (name != "zero-inflated")  # Its errors are not normal.
        table = pd.DataFrame.from_dict(rows, orient="index")
        table.to_csv(options.output / "averaging.csv", index_label="Design", float_format="%.2f")
        print(table.tail(1).round(3).to_string(), flush=True)
        if said:
            table = calibration(np.hstack(said))
            table.to_csv(options.output / "averaging_calibration.csv", index_label="Probability")
    if "real" in options.only:
        table = pd.DataFrame({name: held_out(*study) for name, *study in real_studies()}).T
        table.to_csv(options.output / "averaging_real.csv", index_label="Data", float_format="%.3f")
        print(table.to_string())


if __name__ == "__main__":
    main()
