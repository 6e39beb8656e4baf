"""Fit many responses on one design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ._core.linalg import Floats, Mask
from ._core.method import fit_response
from ._core.problem import Plan, Problem
from ._core.variance_components.henderson import UnidentifiedError
from ._data.assembly import check_response
from ._data.binary import require_change_within_groups
from ._data.formula.levels import without_absent_levels
from ._data.study import Observations, Study
from ._data.tables.columns import numeric_matrix, read_events
from ._data.tables.frames import distinct_names, to_frame
from ._data.tables.gaps import complete_rows
from ._data.tables.groups import require_replication
from ._hypotheses.tester import Tester
from ._report.diagnostics import concerns
from ._report.notices import Notice, fit_notices, unidentified_error
from ._report.table import coefficient_table
from ._utils.messages import count, listing, quoted, warn
from ._utils.parallel import Runner
from .exceptions import EstimatorWarning, FailedResponseWarning, WorkerError

_NUMBERS = ["coef", "std_err", "z", "df", "bias_allowance", "pvalue", "pvalue_holm"]


@dataclass(frozen=True)
class _Work:
    """What a worker needs for any response."""

    problem: Problem
    study: Study  # with its rows only if some response has gaps
    alpha: float
    from_formula: bool


@dataclass(frozen=True)
class _Outcome:
    """What a worker sends back."""

    table: pd.DataFrame
    notices: list[Notice]
    converged: bool = False
    error: str = ""


def fit_many(
    study: Study, plan: Plan, runner: Runner, responses: Any, alpha: float
) -> pd.DataFrame:
    """Return one table for all responses."""
    data = study.data
    frame = _read_responses(responses, study, data)
    outcomes, endogs = {}, {}
    for name, column in frame.items():
        try:
            endogs[name] = _read_response(column, name, study)
        except ValueError as error:
            outcomes[name] = _failure(error, plan)

    has_gaps = any(np.isnan(endog).any() for endog in endogs.values())
    shipped = replace(study, observations=data if has_gaps else None, encoder=None, info=None)
    work = _Work(data.problem(plan, runner), shipped, alpha, study.encoder is not None)
    try:
        for (name, _), outcome in runner.map(
            _fit_one, (work,), list(endogs.items()), "Responses", "processes"
        ):
            outcomes[name] = outcome
    except WorkerError as error:
        done = {name: outcomes[name] for name in frame if name in outcomes}
        error.finished = _table(done) if done else None
        error.args = (f"{error} Finished responses ({len(done)}) are in this error's .finished.",)
        raise
    outcomes = {name: outcomes[name] for name in frame}
    _report(outcomes)
    return _table(outcomes)


def _table(outcomes: Mapping[str, _Outcome]) -> pd.DataFrame:
    tables = []
    for name, outcome in outcomes.items():
        table = outcome.table.reset_index(names="term")
        table.insert(0, "response", name)
        tables.append(table.assign(converged=outcome.converged, error=outcome.error))
    return pd.concat(tables, ignore_index=True)


def _failure(error: Exception, plan: Plan) -> _Outcome:
    numbers = [name for name in _NUMBERS if name != "df" or plan.settings.use_t]
    table = pd.DataFrame(np.nan, [""], [*numbers, "ci_lower", "ci_upper"]).assign(selected=False)
    return _Outcome(table, [], error=str(error) if isinstance(error, ValueError) else repr(error))


def _read_responses(responses: Any, study: Study, data: Observations) -> pd.DataFrame:
    if isinstance(responses, Mapping):
        responses = {
            name: np.asarray(data.rows.take(v, str(name))) for name, v in responses.items()
        }
        values = to_frame(responses, "responses")
    else:
        values = data.rows.take(responses, "responses")
    frame = pd.DataFrame(values)
    if frame.shape[1] == 0:
        raise ValueError("responses has no columns. Pass one column for each response.")
    if isinstance(values, np.ndarray):
        return frame.set_axis([f"y{j + 1}" for j in range(frame.shape[1])], axis=1)
    names = distinct_names(frame.columns.tolist(), "responses")
    if covariates := [n for n in names if n in study.labels.position and not n.isdigit()]:
        raise ValueError(
            f"The responses {quoted(covariates)} are also covariates of the model, as happens "
            "when '.' catches them. Leave them out of the formula or of exog."
        )
    return frame.set_axis(names, axis=1)


def _read_response(column: pd.Series, name: str, study: Study) -> Floats:
    if study.event is not None:
        column = pd.Series(read_events(column, name)[0])
    endog = numeric_matrix(column.to_frame(), [name], "A response must be numbers.")
    complete = complete_rows(([name], np.isnan(endog)), [], study.missing)
    if study.event is not None:
        require_change_within_groups(endog[complete, 0], study.data.take(complete), study.labels)
    check_response(endog[complete, 0], name)
    return np.ascontiguousarray(endog[:, 0])


def _fit_one(work: _Work, response: tuple[str, Floats]) -> _Outcome:
    runner = Runner(n_jobs=1)  # The workers are already busy with other responses.
    endog, labels, plan = response[1], work.study.labels, work.problem.plan
    rows, problem = ~np.isnan(endog), work.problem
    try:
        if not rows.all():
            problem = _on_rows(work, rows, runner)
        fit = fit_response(problem, endog[rows], runner)
        table = coefficient_table(fit, Tester(fit, labels), work.alpha)
    except UnidentifiedError as error:
        return _failure(unidentified_error(error.kinds, labels), plan)
    except Exception as error:  # Whatever goes wrong with one response must not lose the others.
        return _failure(error, plan)
    if plan.targets is not None:
        columns = np.arange(len(table))
        table = table[np.isin(columns, plan.targets) | (columns == fit.intercept)]
    found = concerns(replace(work.study, nobs=int(rows.sum())), fit)
    # The table has no summary, so its checks that would change an analysis become warnings.
    advice = [
        Notice(k, EstimatorWarning, found[k])
        for k in ("groups", "replication", "slopes", "hidden factors")
        if k in found
    ]
    return _Outcome(
        table, fit_notices(fit, replace(work.study, observations=None)) + advice, fit.converged
    )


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


def _report(outcomes: Mapping[str, _Outcome]) -> None:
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
