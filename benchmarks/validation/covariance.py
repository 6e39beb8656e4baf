"""Measure how often the check of the covariance flags wrong and right models, and its remedies.

Run it with ``python -m benchmarks.validation.covariance``.
"""

import runpy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdlmm import HDMixedLM, genetics, hdmixedlm

from ..common import SHARED
from .command import parser_with

#: The designs of ``stress.py`` for which a random intercept and Gaussian noise are wrong.
NOT_RIGHT = ["zero-inflated", "omitted-slopes", "hidden-dense", "hidden-sparse"]

#: Builds the model of one data set, with the remedy or without it.
Build = Callable[[bool], HDMixedLM]
#: Whether the check flagged an analysis, and whether that made a false finding.
Outcome = tuple[bool, bool]


def slopes_in_time(rng: np.random.Generator) -> Build:
    """40 subjects at six visits, 130 null baseline columns, and slopes with SD 0.4."""
    g, time = np.divmod(np.arange(240), 6)
    data = pd.DataFrame(rng.normal(size=(40, 130))[g]).add_prefix("x").assign(g=g, time=time)
    level, slope = rng.normal(size=40), rng.normal(0.5, 0.4, 40)
    data["y"] = level[g] + slope[g] * time + rng.normal(0, 0.7, 240)
    return lambda remedy: hdmixedlm(f"y ~ . * time + (1{' + time' * remedy} | g)", data)


def noisier_arm(rng: np.random.Generator) -> Build:
    """50 groups of four and 110 null columns. A quarter of the groups have 2.9 times the noise."""
    g = np.arange(200) // 4
    data = pd.DataFrame(rng.normal(size=(200, 110))).add_prefix("x")
    data = data.assign(g=g, arm=np.where(g % 4 == 0, "B", "A"))
    data["y"] = rng.normal(0, 0.7, 50)[g] + rng.normal(0, np.where(g % 4 == 0, 2.0, 0.7))
    options: dict[bool, dict[str, Any]] = {False: {}, True: {"variance": "~ arm"}}
    return lambda remedy: hdmixedlm("y ~ . * arm + (1 | g)", data, **options[remedy])


def markers_by_environment(rng: np.random.Generator) -> Build:
    """200 lines in two environments, to which two populations respond differently. 400 markers."""
    population = np.arange(200) % 2
    frequency = np.clip(rng.uniform(0.25, 0.75, 400) + rng.normal(0, 0.15, (2, 400)), 0.05, 0.95)
    markers = pd.DataFrame(rng.binomial(2, frequency[population])).add_prefix("m")
    markers.index = pd.Index([f"L{i}" for i in range(200)])
    line, env = np.divmod(np.arange(400), 2)
    y = population[line] * env + rng.normal(0, 0.5, 200)[line] + rng.normal(0, 0.7, 400)
    data = pd.DataFrame({"y": y, "line": markers.index[line], "env": np.array(["A", "B"])[env]})
    features = markers.iloc[line].set_axis(data.index)
    build = partial(
        hdmixedlm, data=data, features=features, kinship=genetics.marker_kinship(markers)
    )
    return lambda remedy: build(f"y ~ . * env + ({'0 + env' if remedy else '1'} | line)")


def by_fit(model: HDMixedLM) -> Outcome:
    result = model.fit(estimator="gls")
    false = result.discoveries().index.str.startswith(
        "x"
    ) | result.discoveries().index.str.contains(":")
    return result.diagnostics().table.loc["covariance", "concern"], false.any()


def by_scan(model: HDMixedLM) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = model.scan()
    is_flagged = any("covariance seems wrong" in str(one.message) for one in caught)
    return is_flagged, (table["pvalue_holm"] <= 0.05).any()


#: Each wrong model, its analysis, and the remedy that the warning names.
WRONG = {
    "slopes in time": (slopes_in_time, by_fit, "``(1 + time | g)``"),
    "a noisier small arm": (noisier_arm, by_fit, '``variance="~ arm"``'),
    "markers × environments": (markers_by_environment, by_scan, "``(0 + env | line)``"),
}


def wrong_table(replications: int) -> pd.DataFrame:
    """No screened column has an effect, so every finding is false."""
    rows = {}
    for name, (draw, analyse, remedy) in WRONG.items():
        rng = np.random.default_rng(1)
        builds = (draw(rng) for _ in range(replications))
        rates = np.mean([[*analyse(b(False)), *analyse(b(True))] for b in builds], axis=0)
        shares = zip(["Flagged", "FWER", "Flagged with it", "FWER with it"], rates, strict=True)
        cells = [(label, f"{share:.3f}") for label, share in shares]
        rows[name] = dict([("Runs", str(replications)), *cells[:2], ("Remedy", remedy), *cells[2:]])
        print(name, rows[name], flush=True)
    return pd.DataFrame.from_dict(rows, orient="index")


def right_rows(replications: int) -> Iterator[tuple[str, int, int]]:
    stress = runpy.run_path(str(SHARED / "stress.py"))
    for name, design in stress["DESIGNS"].items():
        if name not in NOT_RIGHT:
            fits = stress["fits"](design, replications, {"estimator": "gls"}, seed=1)
            flags = [any(c.is_wrong for c in result._fit.checks.covariance) for result, _ in fits]
            yield name, replications, sum(flags)


def right_table(replications: int) -> pd.DataFrame:
    """Count the false alarms on each design whose model is right, and on all together."""
    table = pd.DataFrame(right_rows(replications), columns=["Design", "Runs", "Flagged"])
    table = table.set_index("Design")
    table.loc["all"] = table.sum()
    return table.assign(Flagged=(table["Flagged"] / table["Runs"]).map("{:.3f}".format))


def main() -> None:
    tables = {"covariance": wrong_table, "covariance_right": right_table}
    parser = parser_with(__doc__, replications=300)
    parser.add_argument("--only", choices=list(tables), help="write just this table")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name in [options.only] if options.only else tables:
        if name == "covariance_right" and not (SHARED / "stress.py").exists():
            print(f"Skipped {name}: stress.py is not in the folder that HDLMM_SHARED names")
            continue
        table = tables[name](options.replications)
        table.to_csv(options.output / f"{name}.csv", index_label="Design")
        print(table.to_string(), flush=True)


if __name__ == "__main__":
    main()
