"""Rerun the validation study, and rewrite the tables and figures of its docs page."""

import argparse
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from ..common import ROOT, UnavailableError
from . import study, table_one
from .designs import DESIGNS, GRID
from .report import write_report

# One lasso for each column makes these slow, so "lasso" gets a quarter of the replications.
_SLOW = {"riboflavin", "riboflavin, twins", "mice"}


def _run(name: str, estimator: str, replications: int) -> dict[str, float | str] | None:
    if estimator == "lasso" and name in _SLOW:
        replications = max(replications // 4, 1)
    try:
        row = study.run(name, estimator, replications)
    except UnavailableError as reason:
        print(f"Skipped {name}: {reason}")
        return None
    print(
        f"{name}, {estimator}: type I {row['type_one']:.3f}, coverage {row['coverage']:.3f}",
        flush=True,
    )
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=ROOT / "docs" / "validation")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)

    tasks = [delayed(table_one.run)(options.replications)]
    for name in DESIGNS:
        estimators = ["ridge", "gls"] if name in GRID else ["ridge", "gls", "lasso"]
        tasks += [delayed(_run)(name, estimator, options.replications) for estimator in estimators]
    coverage, *rows = Parallel(options.jobs, batch_size=1)(tasks)
    results = pd.DataFrame([row for row in rows if row is not None])
    results.to_csv(options.output / "results.csv", index=False, float_format="%.5g")
    coverage.to_csv(options.output / "table_one.csv", index_label="Method", float_format="%.3f")
    write_report(results, options.output)


if __name__ == "__main__":
    main()
