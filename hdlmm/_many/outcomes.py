"""The table of ``fit_many``, and its warnings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._concerns import Notice
from .._core.settings import Settings
from .._hypotheses.descriptions import with_info
from .._hypotheses.tester import false_discovery_rates
from .._utils.messages import count, listing, quoted, warn
from ..exceptions import FailedResponseWarning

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
    outcomes: Mapping[str, Outcome], settings: Settings, info: pd.DataFrame | None, has_tests: bool
) -> pd.DataFrame:
    """Join the outcomes, and adjust each term's p-values across them."""
    blocks = [block for outcome in outcomes.values() for block in outcome.blocks]
    sizes = [np.size(block["term"]) for block in blocks]

    def stacked(name: str, absent: Any = np.nan, dtype: type = float) -> np.ndarray:
        parts = zip(blocks, sizes, strict=True)
        return np.concatenate([np.full(n, block.get(name, absent), dtype) for block, n in parts])

    def repeated(values: list[Any]) -> pd.Series:
        by_block = pd.Series(values).repeat([len(o.blocks) for o in outcomes.values()])
        return by_block.repeat(sizes).reset_index(drop=True)

    terms = pd.Series(stacked("term", "", object))
    adjusted = stacked("pvalue")
    for rows in terms.groupby(terms).indices.values():
        adjusted[rows] = false_discovery_rates(adjusted[rows])
    each = outcomes.values()
    variances = dict.fromkeys(name for outcome in each for name in outcome.variances)
    table = pd.DataFrame(
        {
            "response": repeated(list(outcomes)),
            "term": terms,
            **{name: stacked(name) for name in _NUMBERS if name != "df" or settings.use_t},
            "selected": stacked("selected", False, bool),
            "converged": repeated([o.converged for o in each]),
            "error": repeated([o.error for o in each]),
            "pvalue_fdr": adjusted,
            **{name: stacked(name) for name in ["statistic", "df_num"] if has_tests},
            **{name: repeated([o.variances.get(name, np.nan) for o in each]) for name in variances},
            "notes": repeated([" ".join(n.message for n in o.notices) for o in each]),
        }
    )
    return table if info is None else with_info(table, info, table["response"])


def report(outcomes: Mapping[str, Outcome]) -> None:
    """Give each kind of warning once, with the responses that it concerns."""
    kinds: dict[str, dict[str, Notice]] = {}
    for name, outcome in outcomes.items():
        for notice in outcome.notices:
            kinds.setdefault(notice.kind, {})[name] = notice
    for notices in kinds.values():
        name, first = next(iter(notices.items()))
        example = "" if set(notices.values()) == {first} else f", as in {name!r}"
        warn(f"For {quoted(notices)}{example}: {first.message}", first.category)
    if failed := [f"{name!r} ({o.error})" for name, o in outcomes.items() if o.error]:
        warn(
            f"{count(len(failed), 'response')} could not be fitted: {listing(failed, 2)}. "
            "The table's 'error' column has each reason.",
            FailedResponseWarning,
        )
