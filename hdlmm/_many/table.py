"""The table of ``fit_many``, and its warnings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core.settings import Settings
from .._hypotheses.descriptions import with_info
from .._hypotheses.tester import false_discovery_rates
from .._report.notices import Notice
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

    rows: list[dict[str, Any]]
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


def tabulate(
    outcomes: Mapping[str, Outcome], settings: Settings, info: pd.DataFrame | None, has_tests: bool
) -> pd.DataFrame:
    """Join the outcomes, and adjust each term's p-values across them."""
    rows = []
    for name, outcome in outcomes.items():
        shared = {"response": name, "converged": outcome.converged, "error": outcome.error}
        shared["notes"] = " ".join(notice.message for notice in outcome.notices)
        rows += [{"selected": False, **row, **shared, **outcome.variances} for row in outcome.rows]
    numbers = [name for name in _NUMBERS if name != "df" or settings.use_t]
    variances = dict.fromkeys(name for outcome in outcomes.values() for name in outcome.variances)
    columns = ["response", "term", *numbers, "selected", "converged", "error", "pvalue_fdr"]
    columns += ["statistic", "df_num"] * has_tests
    table = pd.DataFrame(rows).reindex(columns=[*columns, *variances, "notes"])
    # A test may have the name of a coefficient, and is then adjusted apart from it.
    is_test = np.array(["df_num" in row for row in rows])
    table["pvalue_fdr"] = table.groupby(["term", is_test])["pvalue"].transform(
        false_discovery_rates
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
