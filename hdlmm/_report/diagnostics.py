"""Checks of the method's conditions, in plain words. A concern ends in what to do about it."""

import textwrap
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from .._concerns import CATALOGUE, NOT_CHECKED, ROWS, Concern, message_of
from .._concerns.checks import run_checks
from .._core.fit import Fit
from .._core.linalg import Indices
from .._core.settings import LEVEL
from .._data.study import Study
from .._hypotheses.tester import Tester
from .._utils.messages import count

# Counting the columns whose allowance exceeds their standard error takes every allowance. With more
# columns than this, that is done only when the user reads ``dominated``.
_MOST_COUNTED = 20_000
_INFORMATION = ("sparsity", "allowance")

#: A value, whether it is a concern, and a message.
_Check = tuple[float, bool, str]


class Diagnostics:
    """Reasons to distrust a fit. Print it to read them.

    Attributes
    ----------
    table : DataFrame
        One row a check, with its ``value``, whether it is a ``concern``, and a ``message``. If a
        check had nothing to examine, its message starts with "Not checked" and says why, and it is
        printed as "info", not as "ok".
    """

    def __init__(self, table: pd.DataFrame, dominated: Callable[[], list[str]]) -> None:
        self.table = table
        self._dominated = dominated

    @property
    def dominated(self) -> list[str]:
        """The columns whose bias allowance exceeds their standard error."""
        return self._dominated()

    def __reduce__(self) -> tuple[type, tuple[pd.DataFrame, Callable[[], list[str]]]]:
        return type(self), (self.table, partial(list, self.dominated))

    def __repr__(self) -> str:
        lines = []
        for name, _, concern, message in self.table.sort_values(
            "concern", ascending=False, kind="stable"
        ).itertuples():
            is_information = name in _INFORMATION or message.startswith(NOT_CHECKED)
            verdict = "CHECK" if concern else "info" if is_information else "ok"
            lines += textwrap.wrap(f"{verdict:5} {name}: {message}", 79, subsequent_indent=" " * 6)
        return "\n".join(lines)


def failed_rows(concerns: list[Concern], study: Study, fit: Fit) -> dict[str, str]:
    """Return the message of each row of the diagnostics that these concerns make fail."""
    rows = _rows(concerns, study, fit)
    return {name: message for name, (_, fails, message) in rows.items() if fails}


def diagnose(study: Study, fit: Fit, tester: Tester) -> Diagnostics:
    """Run every check, and add the figures that are only information."""

    @cache
    def dominated() -> list[str]:
        ratio = tester.spread(fit.estimates.total_allowance / fit.estimates.bse)
        return study.labels.names(np.flatnonzero(ratio > 1))

    rows = _rows(run_checks(study, fit), study, fit)
    unchecked = _unchecked(rows, study, fit, np.flatnonzero(tester.holm <= LEVEL))
    checks = {"sparsity": _sparsity(study, fit), **rows, **unchecked}
    checks["allowance"] = _allowance(dominated, len(tester.family))
    table = pd.DataFrame(list(checks.values()), list(checks), ["value", "concern", "message"])
    return Diagnostics(table, dominated)


def _rows(concerns: list[Concern], study: Study, fit: Fit) -> dict[str, _Check]:
    # The messages name no row of the data, so that they are the same after remove_data.
    study = replace(study, observations=None)
    rows = {}
    for name, row in ROWS.items():
        own = [concern for concern in concerns if CATALOGUE[concern.code].row == name]
        fails = any(CATALOGUE[concern.code].fails for concern in own)
        rows[name] = row.value(own), fails, message_of(own, study, fit) or row.otherwise
    return rows


def _unchecked(
    rows: dict[str, _Check], study: Study, fit: Fit, discoveries: Indices
) -> dict[str, _Check]:
    """Reword the rows that pass only because their check had nothing to examine."""
    reworded: dict[str, _Check] = {}
    for name, (value, fails, _) in rows.items():
        why = ROWS[name].why_unchecked
        if why and not fails and (reason := why(study, fit, discoveries)):
            reworded[name] = value, fails, f"{NOT_CHECKED}, because {reason}."
    return reworded


def _sparsity(study: Study, fit: Fit) -> _Check:
    n_groups, q = max(term.predictions.shape for term in fit.random.terms)
    p = len(study.labels.columns) - len(fit.design.aliases) - (study.intercept is not None)
    d = len(np.setdiff1d(fit.screening.selected, fit.design.kept))
    message = "Nothing was screened."
    if not fit.is_whole:
        # Only a linear model can be averaged.
        remedy = (
            "use model.fit_averaged()"
            if fit.family.has_normal_residuals
            else "test them together with group_test(method='score')"
        )
        message = (
            f"Screening chose {d:,} of {count(p, 'column')}. The p-values assume that few columns "
            f"matter. If you expect many small effects, {remedy}. A signal set's effect includes "
            "those of correlated columns that are in no set, so it can far exceed its lead's own."
        )
    return float(d**2 * max(q, 1) * np.log(max(p, 1)) / max(n_groups, 1)), False, message


def _allowance(dominated: Callable[[], list[str]], n_tested: int) -> _Check:
    if n_tested > _MOST_COUNTED:
        message = (
            "For the columns whose bias allowance exceeds their standard error, read dominated."
        )
        return np.nan, False, message
    if not dominated():
        return 0, False, "No column's bias allowance exceeds its standard error."
    message = (
        f"The bias allowance exceeds the standard error for {len(dominated()):,} of "
        f"{count(n_tested, 'column')}, which costs power and does no other harm. To test similar "
        "columns together, use group_test or signal_sets()."
    )
    return len(dominated()), False, message
