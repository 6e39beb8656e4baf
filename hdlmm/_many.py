"""Fit many responses on one design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ._core.linalg import Floats
from ._core.pipeline import Fit, Pipeline, Plan
from ._core.random_design import RandomDesign
from ._data.assembly import check_response
from ._data.study import Observations, Study
from ._data.tables.columns import numeric_matrix
from ._data.tables.frames import distinct_names, to_frame
from ._data.tables.groups import number_groups
from ._data.tables.rows import complete_rows
from ._report.notices import fit_notices
from ._utils.messages import count, listing, quoted, warn
from ._utils.parallel import Runner
from .exceptions import FailedResponseWarning, WorkerError

_NUMBERS = [
    "coef",
    "std_err",
    "z",
    "bias_allowance",
    "pvalue",
    "pvalue_holm",
    "ci_lower",
    "ci_upper",
]


@dataclass(frozen=True)
class _Work:
    """What a worker needs for any response."""

    pipeline: Pipeline
    plan: Plan
    data: Observations | None  # only if some response has gaps, and so a design of its own


def fit_many(
    study: Study,
    data: Observations,
    plan: Plan,
    runner: Runner,
    responses: Any,
    tabulate: Callable[[Fit], pd.DataFrame],
) -> pd.DataFrame:
    """Return one table for all responses; ``tabulate`` gives a fit's ``summary_frame``."""
    frame = _read_responses(responses, study, data)
    outcomes: dict[str, Fit | str] = {}
    endogs = {}
    for name, column in frame.items():
        try:
            endogs[name] = _read_response(column, name, study.missing)
        except ValueError as error:
            outcomes[name] = str(error)

    pipeline = Pipeline(data.exog, data.random_design(), plan, runner)
    has_gaps = any(np.isnan(endog).any() for endog in endogs.values())
    work = _Work(pipeline, plan, data if has_gaps else None)
    try:
        for (name, _), outcome in runner.map(
            _fit_one, (work,), list(endogs.items()), "Responses", "processes"
        ):
            outcomes[name] = outcome
    except WorkerError as error:
        done = {name: outcomes[name] for name in frame if name in outcomes}
        error.finished = _table(done, study, plan, tabulate) if done else None
        error.args = (f"{error} Finished responses ({len(done)}) are in this error's .finished.",)
        raise
    outcomes = {name: outcomes[name] for name in frame}
    _report(outcomes, study)
    return _table(outcomes, study, plan, tabulate)


def _table(
    outcomes: Mapping[str, Fit | str],
    study: Study,
    plan: Plan,
    tabulate: Callable[[Fit], pd.DataFrame],
) -> pd.DataFrame:
    rows = np.arange(len(study.labels.columns))
    if plan.targets is not None:
        rows = rows[np.isin(rows, plan.targets) | (rows == study.intercept)]
    tables = []
    for name, outcome in outcomes.items():
        if isinstance(outcome, str):
            table = pd.DataFrame(np.nan, [""], _NUMBERS).assign(selected=False)
            status = {"converged": False, "error": outcome}
        else:
            table = tabulate(outcome).iloc[rows]
            status = {"converged": outcome.converged, "error": ""}
        table = table.reset_index(names="term").assign(**status)
        table.insert(0, "response", name)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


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


def _read_response(column: pd.Series, name: str, missing: str) -> Floats:
    endog = numeric_matrix(column.to_frame(), [name], "A response must be numbers.")
    complete = complete_rows(([name], np.isnan(endog)), [], missing)
    check_response(endog[complete, 0], name)
    return np.ascontiguousarray(endog[:, 0])


def _fit_one(work: _Work, response: tuple[str, Floats]) -> Fit | str:
    """Return the fit, or why it failed."""
    runner = Runner(n_jobs=1)  # The workers are already busy with other responses.
    endog = response[1]
    rows, pipeline, data = ~np.isnan(endog), work.pipeline, work.data
    try:
        if data is not None and not rows.all():
            groups = np.arange(rows.sum())
            if data.exog_re.size or data.exog_vc:
                groups = number_groups(pd.Series(data.groups[rows]), "groups")[0]
            random = RandomDesign(groups, data.exog_re[rows], [z[rows] for z in data.exog_vc])
            pipeline = Pipeline(data.exog[rows], random, work.plan, runner)
        fit = pipeline.fit(endog[rows], runner)
    except Exception as error:  # Whatever goes wrong with one response must not lose the others.
        return str(error) if isinstance(error, ValueError) else repr(error)
    # The table needs only standard errors, so a one-row stand-in for the factor is sent back.
    return replace(fit, estimates=replace(fit.estimates, factor=fit.estimates.bse[None, :]))


def _report(outcomes: Mapping[str, Fit | str], study: Study) -> None:
    """Give each kind of warning once, with the responses that it concerns."""
    notices: dict[tuple[type[Warning], str], list[str]] = {}
    for name, outcome in outcomes.items():
        for notice in [] if isinstance(outcome, str) else fit_notices(outcome, study.labels):
            notices.setdefault(notice, []).append(name)
    for (category, message), names in notices.items():
        warn(f"For {quoted(names)}: {message}", category)
    if failed := [f"{name!r} ({why})" for name, why in outcomes.items() if isinstance(why, str)]:
        warn(
            f"{count(len(failed), 'response')} could not be fitted: {listing(failed, 2)}. "
            "The table's 'error' column has each reason.",
            FailedResponseWarning,
        )
