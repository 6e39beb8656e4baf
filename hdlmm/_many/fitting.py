"""Share the work on the design, and spread the responses over workers."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats, Mask
from .._core.method import fit_response
from .._core.problem import Plan, Problem
from .._core.variance_components.henderson import UnidentifiedError
from .._data.formula.levels import without_absent_levels
from .._data.labels import Labels
from .._data.study import Study
from .._data.tables.groups import require_replication
from .._hypotheses.syntax import read_hypothesis
from .._hypotheses.tester import Tester
from .._report.diagnostics import concerns
from .._report.notices import Notice, fit_notices, unidentified_error
from .._report.random_effects import RandomEffects
from .._report.table import coefficient_columns
from .._utils.parallel import Runner
from ..exceptions import EstimatorWarning, WorkerError
from .responses import read_response, read_responses
from .table import Outcome, report, tabulate

_DRAWS = 10_000

#: A label, whether it is a term, and its columns or else its hypothesis.
_Test = tuple[str, bool, Any]


@dataclass(frozen=True)
class _Work:
    """What a worker needs for any response."""

    problem: Problem
    study: Study  # with its rows only if some response has gaps
    tests: list[_Test]
    alpha: float
    from_formula: bool


def fit_many(
    study: Study, plan: Plan, runner: Runner, responses: Any, tests: Any, alpha: float
) -> pd.DataFrame:
    """Return one table for all responses."""
    data, tests = study.data, _read_tests(tests, study.labels)
    frame, info = read_responses(responses, study)
    outcomes, endogs, dropped = {}, {}, {}
    for name, column in frame.items():
        try:
            endogs[name], dropped[name] = read_response(column, name, study)
        except ValueError as error:
            outcomes[name] = Outcome.failure(error)

    has_gaps = any(np.isnan(endog).any() for endog in endogs.values())
    shipped = replace(study, observations=data if has_gaps else None, encoder=None, info=None)
    work = _Work(data.problem(plan, runner), shipped, tests, alpha, study.encoder is not None)
    try:
        for (name, _), outcome in runner.map(
            _fit_one, (work,), list(endogs.items()), "Responses", "processes"
        ):
            outcomes[name] = replace(outcome, notices=dropped[name] + outcome.notices)
    except WorkerError as error:
        done = {name: outcomes[name] for name in frame if name in outcomes}
        error.finished = tabulate(done, plan.settings, info, bool(tests)) if done else None
        if error.finished is not None:
            error.finished["pvalue_fdr"] = np.nan  # It needs every response.
        error.args = (f"{error} Finished responses ({len(done)}) are in this error's .finished.",)
        raise
    outcomes = {name: outcomes[name] for name in frame}
    report(outcomes)
    return tabulate(outcomes, plan.settings, info, bool(tests))


def _read_tests(tests: Any, labels: Labels) -> list[_Test]:
    if not isinstance(tests, Mapping):
        tests = [] if tests is None else [tests] if isinstance(tests, str) else list(tests)
        if not all(isinstance(test, str) for test in tests):
            raise TypeError("tests takes terms and hypotheses as text. Name any other in a dict.")
        tests = {test: test for test in tests}
    read: list[_Test] = []
    for label, spec in tests.items():
        are_names = all(isinstance(s, str) for s in ([spec] if isinstance(spec, str) else spec))
        columns, absent = labels.find(spec) if are_names else (None, [label])
        if absent:
            read_hypothesis(spec, labels)  # A slip is refused before anything is fitted.
        read.append((str(label), not absent, spec if absent else columns))
    return read


def _fit_one(work: _Work, response: tuple[str, Floats]) -> Outcome:
    runner = Runner(n_jobs=1)  # The workers are already busy with other responses.
    endog, labels, plan = response[1], work.study.labels, work.problem.plan
    rows, problem = ~np.isnan(endog), work.problem
    try:
        if not rows.all():
            problem = _on_rows(work, rows, runner)
        fit = fit_response(problem, endog[rows], runner)
        tester = Tester(fit, labels)
        table: dict[str, Any] = {"term": np.array(labels.columns, dtype=object)}
        table |= coefficient_columns(fit, tester, work.alpha)
        tested = [_test(tester, test, work.alpha) for test in work.tests]
    except UnidentifiedError as error:
        return Outcome.failure(unidentified_error(error.kinds, labels))
    except Exception as error:  # Whatever goes wrong with one response must not lose the others.
        return Outcome.failure(error)
    shown = np.arange(len(labels.columns))
    if plan.targets is not None:
        shown = shown[np.isin(shown, plan.targets) | (shown == fit.intercept)]
    study = replace(work.study, nobs=int(rows.sum()), observations=None)
    found = concerns(study, fit)
    # The table has no summary, so its checks that would change an analysis become warnings.
    advice = [
        Notice(k, EstimatorWarning, found[k])
        for k in ("groups", "replication", "slopes", "hidden factors")
        if k in found
    ]
    parameters = RandomEffects(fit, labels).with_errors("ar1" in study.structures)
    return Outcome(
        [{name: column[shown] for name, column in table.items()}, *tested],
        fit_notices(fit, study) + advice,
        {parameter.label: parameter.value for parameter in parameters},
        fit.converged,
    )


def _test(tester: Tester, test: _Test, alpha: float) -> dict[str, Any]:
    """Return a test's row, which is NaN if this response leaves a part of it unestimated."""
    label, is_term, spec = test
    row: dict[str, Any] = {"term": label, "df_num": 0}
    with suppress(ValueError):
        values = (tester.term if is_term else tester.constraint)(spec, _DRAWS, 0)
        row.update(zip(["statistic", "pvalue", "df_num", "df"], values, strict=True))
        if not is_term and row["df_num"] == 1:
            contrast = tester.each_row(spec)
            numbers = contrast.effect, contrast.sd, contrast.tvalue, *contrast.conf_int(alpha).T
            names = "coef", "std_err", "z", "ci_lower", "ci_upper"
            row.update(zip(names, (np.ravel(number)[0] for number in numbers), strict=True))
    return row


def _on_rows(work: _Work, rows: Mask, runner: Runner) -> Problem:
    plan, labels, data = work.problem.plan, work.study.labels, work.study.data.take(rows)
    if work.from_formula:
        exog = without_absent_levels(work.study.data.exog, rows, plan.columns, labels.columns)
        data = replace(data, exog=exog)
    if labels.re_names:
        require_replication(data.groups, labels.group_name, data.kinship is not None)
    if plan.clusters is not None:
        plan = replace(plan, clusters=np.unique(plan.clusters[rows], return_inverse=True)[1])
    return data.problem(plan, runner)
