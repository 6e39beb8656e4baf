"""Share the work on the design, and spread the responses over workers."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from .._concerns import WARNED_IN_MANY, Concern, Notice, notices_of
from .._concerns.checks import avoidable_screening, is_written_out, run_checks
from .._core.analyses.method import fit_response
from .._core.analyses.problem import Plan, Problem
from .._core.analyses.working_model import profile_of
from .._core.families import Response
from .._core.fit import Fit
from .._core.linalg import Floats
from .._core.variance_components.henderson import UnidentifiedError
from .._data.containers.groups import require_replication
from .._data.error_structure import check_errors
from .._data.formula.levels import NewReferences, without_absent_levels
from .._data.study import Study
from .._hypotheses.interactions import interaction_caveat
from .._hypotheses.tester import Tester
from .._labelled.random_effects import RandomEffects
from .._report.coefficients import coefficient_columns
from .._report.diagnostics import failed_rows
from .._report.notices import unidentified_error
from .._tables.anova import TypeThree
from .._utils.parallel import Runner
from ..exceptions import EstimatorWarning, InputWarning, WorkerError
from .hypotheses import Request, read_tests, run_test, run_type_three, type_three_on
from .outcomes import Outcome, one_row_a_term, report, tabulate
from .responses import read_response, read_responses


@dataclass(frozen=True)
class _Work:
    """What a worker needs for any response."""

    problem: Problem
    response: Response  # the model's own, for its offsets
    study: Study  # with its rows only if each response's must be checked
    tests: list[Request]
    alpha: float
    from_formula: bool
    is_written_out: bool
    caveats: list[Notice]  # of the tests, which hold for every response


def fit_many(
    study: Study, plan: Plan, runner: Runner, responses: Any, tests: Any, anova: bool, alpha: float
) -> pd.DataFrame:
    """Return one table for all responses."""
    data = study.data
    tests = read_tests(tests, study.labels)
    frame, info = read_responses(responses, study)
    outcomes = {}
    endogs = {}
    dropped = {}
    for name, column in frame.items():
        try:
            endogs[name], dropped[name] = read_response(column, name, study)
        except ValueError as error:
            outcomes[name] = Outcome.failure(error)

    has_gaps = any(np.isnan(endog).any() for endog in endogs.values())
    needs_rows = has_gaps or bool(study.labels.visits or study.labels.variance_names)
    shipped = replace(study, observations=data if needs_rows else None, encoder=None, info=None)
    problem = data.problem(plan, runner)
    # Responses with the same gaps share their Type III hypotheses.
    by_gaps = cache(lambda gaps: type_three_on(study, problem, ~np.frombuffer(gaps, dtype=bool)))
    tasks = [
        (name, endog, by_gaps(np.isnan(endog).tobytes()) if anova else None)
        for name, endog in endogs.items()
    ]
    has_tests = bool(tests) or anova
    work = _Work(
        problem,
        study.response,
        shipped,
        tests,
        alpha,
        from_formula=study.encoder is not None,
        is_written_out=is_written_out(study),
        caveats=_caveats(tests, study),
    )
    try:
        for (name, *_), outcome in runner.map(_fit_one, (work,), tasks, "Responses", "processes"):
            outcomes[name] = replace(outcome, notices=dropped[name] + outcome.notices)
    except (WorkerError, KeyboardInterrupt) as error:
        done = {name: outcomes[name] for name in frame if name in outcomes}
        _attach_finished(error, tabulate(done, problem.settings, info, has_tests) if done else None)
        raise
    outcomes = {name: outcomes[name] for name in frame}
    report(outcomes)
    return tabulate(outcomes, work.problem.settings, info, has_tests)


def _attach_finished(error: Any, table: pd.DataFrame | None) -> None:
    """Let an error or an interruption carry the table of the responses that were finished."""
    error.finished = None if table is None else table.assign(pvalue_fdr=np.nan)  # It needs all.
    number = 0 if table is None else table["response"].nunique()
    message = (
        f"{error} Finished responses ({number}) are in this error's .finished, which is "
        "sys.last_value.finished at the prompt or in a notebook."
    )
    error.args = (message.lstrip(),)


def _caveats(tests: list[Request], study: Study) -> list[Notice]:
    terms = study.columns.terms
    said = {t.label: interaction_caveat(t.label, t.columns, terms, study.labels) for t in tests}
    return [Notice(f"interaction {label}", InputWarning, m) for label, m in said.items() if m]


def _fit_one(work: _Work, task: tuple[str, Floats, TypeThree | None]) -> Outcome:
    runner = Runner(n_jobs=1)  # The workers are already busy with other responses.
    _, endog, type_three = task
    rows = ~np.isnan(endog)
    labels = work.study.labels
    study = replace(work.study, nobs=int(rows.sum()), observations=None)
    problem = work.problem
    plan = problem.plan
    references = NewReferences()
    try:
        if not rows.all():
            problem, references = _on_rows(work, endog, runner)
        elif work.study.observations is not None:
            check_errors(work.study.data, labels, endog)
        own = replace(work.response, y=endog).take(rows)
        fit = fit_response(problem, own, runner)
        profile = profile_of(problem.design, own, problem.random, fit.response, fit.settings)
        tester = Tester(fit, labels, lambda: profile)
        table: dict[str, Any] = {"term": np.array(labels.columns, dtype=object)}
        table |= coefficient_columns(fit, tester, work.alpha)
        tested = [run_test(test, tester, references, work.alpha) for test in work.tests]
        terms, of_terms = run_type_three(type_three, study, fit, tester) if type_three else ([], [])
    except UnidentifiedError as error:
        return Outcome.failure(unidentified_error(error.kinds, labels))
    except Exception as error:  # Whatever goes wrong with one response must not lose the others.
        return Outcome.failure(error)
    shown = np.arange(len(labels.columns))
    if plan.targets is not None:
        shown = shown[np.isin(shown, plan.targets) | (shown == fit.design.intercept)]
    concerns = [Concern("new reference", value=references.levels)] if references.levels else []
    if work.is_written_out:  # The worker's study lacks the formula, so its checks cannot see this.
        concerns += avoidable_screening(fit)
    notices = _fit_notices(study, fit) + work.caveats + of_terms + notices_of(concerns, study, fit)
    coefficients = {name: column[shown] for name, column in table.items()}
    parameters = RandomEffects(fit, labels).with_errors("ar1" in study.structures)
    return Outcome(
        one_row_a_term(coefficients, tested + terms),
        notices,
        {parameter.label: parameter.value for parameter in parameters},
        fit.converged,
    )


def _fit_notices(study: Study, fit: Fit) -> list[Notice]:
    """The table has no summary, so the checks that would change an analysis become warnings."""
    concerns = run_checks(study, fit)
    failed = failed_rows(concerns, study, fit)
    advice = [Notice(row, EstimatorWarning, failed[row]) for row in WARNED_IN_MANY if row in failed]
    return notices_of(concerns, study, fit) + advice


def _on_rows(work: _Work, endog: Floats, runner: Runner) -> tuple[Problem, NewReferences]:
    rows = ~np.isnan(endog)
    plan = work.problem.plan
    labels = work.study.labels
    data = work.study.data.take(rows)
    check_errors(data, labels, endog[rows])
    references = NewReferences()
    if work.from_formula:
        exog, references = without_absent_levels(
            work.study.data.exog, rows, plan.columns, labels.columns
        )
        data = replace(data, exog=exog)
    if labels.re_names:
        single_rows = data.kinship is not None or bool(work.study.family.dispersion)
        require_replication(data.groups, labels.group_name, single_rows)
    if plan.clusters is not None:
        plan = replace(plan, clusters=np.unique(plan.clusters[rows], return_inverse=True)[1])
    return data.problem(plan, runner), references
