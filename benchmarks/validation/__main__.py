"""Rerun the validation study, and rewrite the tables and figures of its docs pages."""

import re
import warnings
from collections.abc import Iterator

import pandas as pd
from joblib import Parallel, delayed

from hdlmm.exceptions import HDLMMWarning

from ..common import UnavailableError
from . import study, table_one
from .binary import BINARY, BINARY_NULL
from .command import parser_with
from .designs import FIXED, GRID, HARD, MOVING, WRONG
from .disguises import DISGUISED, HIDDEN
from .genomes import LOCI
from .report import write_report
from .structures import STRUCTURES

DESIGNS = FIXED | MOVING | DISGUISED | HARD | WRONG | GRID

#: A design, what is run on it, whether it has its structure, and its share of the replications.
Task = tuple[str, str, str, float]


def tasks() -> Iterator[Task]:
    """Slow work gets fewer replications."""
    for name in STRUCTURES:
        share = 2 if name.startswith("use_t") else 1
        for estimator in ("ridge", "gls"):
            yield from ((name, estimator, fitted, share) for fitted in ("without", "with"))
        if name in HIDDEN:
            yield from ((name, "sets", fitted, 0.4) for fitted in ("without", "with"))
    for name in DESIGNS:
        for estimator in ("ridge", "gls"):
            yield name, estimator, "", 0.4 if name in GRID else 1
        if name not in GRID and not name.startswith("4,000"):
            yield name, "lasso", "", 1 if name in FIXED else 0.3
        if name in MOVING | DISGUISED:
            yield name, "sets", "", 0.4
    for name in LOCI | BINARY | BINARY_NULL:
        if name not in LOCI:
            yield name, "gls", "", 0.4
        yield name, "sets", "", 0.4
        if name not in BINARY:
            yield name, "scan", "", 0.4


def _run(task: Task, replications: int) -> dict[str, float | str] | None:
    name, estimator, fitted, share = task
    replications = max(round(share * replications), 1)
    try:
        design = (
            STRUCTURES[name]()[fitted == "with"]
            if fitted
            else (DESIGNS | LOCI | BINARY | BINARY_NULL)[name]()
        )
    except UnavailableError as reason:
        print(f"Skipped {name}: {reason}")
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDLMMWarning)
        if estimator in ("sets", "scan"):
            row = study.set_errors(name, design, estimator, replications)
        else:
            with_tree = not design.moving and name not in GRID
            row = study.column_errors(name, design, estimator, replications, with_tree)
    shown = (f"{k} {row[k]:.3f}" for k in ("fwer", "coverage", "holm", "kept", "true") if k in row)
    print(name, estimator, fitted, *shown, flush=True)
    return {"design": name, "estimator": estimator, "structure": fitted} | row


def main() -> None:
    parser = parser_with(__doc__, replications=200)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="rerun the designs that match this pattern")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)

    path, order = options.output / "results.csv", [task[:3] for task in tasks()]
    saved = pd.read_csv(path).fillna({"structure": ""}).to_dict("records") if path.exists() else []
    rows = {(row["design"], row["estimator"], row["structure"]): row for row in saved}
    chosen = (task for task in tasks() if re.search(options.only, task[0]))
    parallel = Parallel(options.jobs, batch_size=1, return_as="generator_unordered")
    for row in filter(None, parallel(delayed(_run)(task, options.replications) for task in chosen)):
        rows[row["design"], row["estimator"], row["structure"]] = row
        results = pd.DataFrame([rows[key] for key in order if key in rows])
        results.to_csv(path, index=False, float_format="%.5g")  # An interruption loses little.
    if re.search(options.only, "Table 1"):
        coverage = table_one.run(options.replications)
        coverage.to_csv(options.output / "table_one.csv", index_label="Method", float_format="%.3f")
    write_report(pd.read_csv(path).fillna({"structure": ""}), options.output)


if __name__ == "__main__":
    main()
