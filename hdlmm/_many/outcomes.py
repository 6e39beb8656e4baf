"""The table of ``fit_many``, and its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._concerns import WARNED_IN_MANY, Notice, notices_of
from .._concerns.checks import run_checks
from .._core.fit import Fit
from .._core.linalg import Floats, Indices
from .._core.settings import Settings
from .._data.study import Study
from .._hypotheses.descriptions import with_info
from .._hypotheses.tester import false_discovery_rates
from .._report.diagnostics import failed_rows
from .._utils.messages import count, listing, quoted, warn
from ..exceptions import EstimatorWarning, FailedResponseWarning

_NUMBERS = [
    "coef",
    "std_err",
    "z",
    "df",
    "bias_allowance",
    "pvalue",
    "pvalue_holm",
    "ci_lower",
    "ci_upper",
]


@dataclass(frozen=True)
class Rows:
    """The part of the table for B responses that have the same terms."""

    positions: Indices  # (B,) among the responses
    terms: Sequence[str]
    numbers: dict[str, Floats]  # each (B, terms)
    variances: dict[str, Floats]  # each (B,)
    notices: list[list[Notice]]
    converged: bool = True
    error: str = ""


@dataclass(frozen=True)
class Outcome:
    """What a worker sends back for one response."""

    blocks: list[dict[str, Any]]  # of the table: arrays for several rows, or values for one
    notices: list[Notice] = field(default_factory=list)
    variances: dict[str, float] = field(default_factory=dict)
    converged: bool = False
    error: str = ""

    @classmethod
    def failure(cls, error: Exception) -> "Outcome":
        """Keep the reason, in one row."""
        return cls(
            [{"term": ""}], error=str(error) if isinstance(error, ValueError) else repr(error)
        )

    def rows(self, position: int) -> Rows:
        """Return its part of the table."""

        def stacked(name: str) -> np.ndarray:
            parts = [np.broadcast_to(b.get(name, np.nan), np.size(b["term"])) for b in self.blocks]
            return np.concatenate(parts)

        names = {name for block in self.blocks for name in block} - {"term"}
        return Rows(
            np.array([position]),
            stacked("term").tolist(),
            {name: stacked(name).astype(float)[None] for name in names},
            {name: np.array([value]) for name, value in self.variances.items()},
            [self.notices],
            self.converged,
            self.error,
        )


def notices_of_fit(study: Study, fit: Fit) -> list[Notice]:
    """The table has no summary, so the checks that would change an analysis become warnings."""
    concerns = run_checks(study, fit)
    failed = failed_rows(concerns, study, fit)
    advice = [Notice(row, EstimatorWarning, failed[row]) for row in WARNED_IN_MANY if row in failed]
    return notices_of(concerns, study, fit) + advice


def one_row_a_term(
    coefficients: dict[str, Any], tested: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Return a response's blocks. The test of one coefficient goes on that coefficient's row."""
    terms = coefficients["term"]
    joint = {name: np.full(len(terms), np.nan) for name in ("statistic", "df_num") if tested}
    further = []
    for row in tested:
        is_own = terms == row["term"]
        for name, column in joint.items():
            column[is_own] = row.get(name, np.nan)
        if not is_own.any():
            further.append(row)
    return [coefficients | joint, *further]


def tabulate(
    parts: list[Rows],
    names: list[str],
    settings: Settings,
    info: pd.DataFrame | None,
    has_tests: bool,
) -> pd.DataFrame:
    """Join the parts in the order of the responses, and adjust each term's p-values across them."""
    parts = sorted((part for part in parts if len(part.positions)), key=lambda p: p.positions[0])
    positions = np.concatenate([np.repeat(part.positions, len(part.terms)) for part in parts])
    order = np.argsort(positions, kind="stable")

    def stacked(name: str) -> Floats:
        nothing = (np.full(len(part.positions) * len(part.terms), np.nan) for part in parts)
        return np.concatenate(
            [p.numbers.get(name, none).ravel() for p, none in zip(parts, nothing, strict=True)]
        )[order]

    def repeated(each: list[Any], dtype: type) -> Any:
        values: list[np.ndarray] = [
            np.broadcast_to(np.array(v, dtype), len(p.positions))
            for p, v in zip(parts, each, strict=True)
        ]
        return np.concatenate([v.repeat(len(p.terms)) for p, v in zip(parts, values, strict=True)])[
            order
        ]

    tiled = [np.tile(np.array(part.terms, dtype=object), len(part.positions)) for part in parts]
    terms = pd.Series(np.concatenate(tiled)[order])
    adjusted = stacked("pvalue")
    for rows in terms.groupby(terms).indices.values():
        adjusted[rows] = false_discovery_rates(adjusted[rows])
    variances = dict.fromkeys(name for part in parts for name in part.variances)
    texts: dict[tuple[Notice, ...], str] = {}  # Many responses share one note, and so its memory.
    notes = [
        [texts.setdefault(tuple(own), " ".join(n.message for n in own)) for own in part.notices]
        for part in parts
    ]
    table = pd.DataFrame(
        {
            "response": np.array(names, dtype=object)[positions[order]],
            "term": terms,
            **{name: stacked(name) for name in _NUMBERS if name != "df" or settings.use_t},
            "selected": stacked("selected") == 1,
            "converged": repeated([part.converged for part in parts], bool),
            "error": repeated([part.error for part in parts], object),
            "pvalue_fdr": adjusted,
            **{name: stacked(name) for name in ["statistic", "df_num"] if has_tests},
            **{
                name: repeated([p.variances.get(name, np.nan) for p in parts], float)
                for name in variances
            },
            "notes": repeated(notes, object),
        }
    )
    return table if info is None else with_info(table, info, table["response"])


def report(parts: list[Rows], names: list[str]) -> None:
    """Give each kind of warning once, with the responses that it concerns."""
    said = {k: own for p in parts for k, own in zip(p.positions.tolist(), p.notices, strict=True)}
    kinds: dict[str, dict[str, Notice]] = {}
    for position in sorted(said):
        for notice in said[position]:
            kinds.setdefault(notice.kind, {})[names[position]] = notice
    errors = {int(part.positions[0]): part.error for part in parts if part.error}
    for notices in kinds.values():
        name, first = next(iter(notices.items()))
        example = "" if set(notices.values()) == {first} else f", as in {name!r}"
        warn(f"For {quoted(notices)}{example}: {first.message}", first.category)
    if failed := [f"{names[k]!r} ({errors[k]})" for k in sorted(errors)]:
        warn(
            f"{count(len(failed), 'response')} could not be fitted: {listing(failed, 2)}. "
            "The table's 'error' column has each reason.",
            FailedResponseWarning,
        )
