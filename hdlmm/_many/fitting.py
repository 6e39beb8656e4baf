"""Share the work on the design, and spread the responses over workers, in batches or singly."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from .._concerns import Concern, Notice, notices_of
from .._concerns.checks import avoidable_screening, is_written_out
from .._core.analyses.method import fit_response
from .._core.analyses.problem import Plan, Problem
from .._core.analyses.working_model import profile_of
from .._core.families import Response
from .._core.linalg import Floats, Indices, Mask, blocks
from .._core.variance_components.henderson import UnidentifiedError
from .._data.containers.columns import is_number_dtype
from .._data.containers.groups import require_replication
from .._data.error_structure import check_errors
from .._data.formula.levels import NewReferences, without_absent_levels
from .._data.study import Study
from .._hypotheses.interactions import interaction_caveat
from .._hypotheses.tester import Tester
from .._labelled.random_effects import RandomEffects
from .._report.coefficients import coefficient_columns
from .._report.notices import unidentified_error
from .._tables.anova import TypeThree
from .._utils.parallel import Runner
from ..exceptions import EstimatorWarning, InputWarning, WorkerError
from .batches import Batches, why_no_batches
from .hypotheses import (
    Request,
    partial_notices,
    read_tests,
    run_test,
    run_type_three,
    type_three_on,
)
from .outcomes import Outcome, Rows, notices_of_fit, one_row_a_term, report, tabulate
from .responses import dropped_rows, read_response, read_responses, read_weights

# With random effects, a prior is learnt from about so many responses.
_MOST_FOR_PRIOR = 2000
_NOT_MODERATED = Notice(
    "not moderated",
    EstimatorWarning,
    "It could not be fitted with the others, because of its gaps or its variances, so its tests "
    "are not moderated.",
)


@dataclass(frozen=True)
class Asked:
    """The arguments that ``fit_many`` has beyond those of ``fit``."""

    responses: Any
    weights: Any
    tests: Any
    anova: bool
    moderate: bool
    alpha: float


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


def fit_many(study: Study, plan: Plan, runner: Runner, asked: Asked) -> pd.DataFrame:
    """Return one table for all responses."""
    tests = read_tests(asked.tests, study.labels)
    frame, info = read_responses(asked.responses, study)
    weights = None
    if asked.weights is not None:
        weights = read_weights(asked.weights, asked.responses, frame, study)
    problem = study.data.problem(plan, runner)
    reason = why_no_batches(problem, asked.moderate)
    if reason and asked.moderate:
        remedy = " A model with rows enough can be held whole by keep='all'." * ("screen" in reason)
        raise ValueError(
            f"moderate=True is for linear models that screen nothing, and cannot be combined with "
            f"{reason}. Leave out one or the other.{remedy}"
        )
    job = _Job(study, problem, tests, frame, weights, asked)
    names, has_tests = frame.columns.tolist(), bool(tests) or asked.anova
    parts: list[Rows] = []
    try:
        for part in [] if reason else job.in_batches(runner):
            parts.append(part)
        done = [position for part in parts for position in part.positions.tolist()]
        for part in job.singly(np.setdiff1d(range(len(names)), done), runner):
            parts.append(part)
    except (WorkerError, KeyboardInterrupt) as error:
        is_any = any(len(part.positions) for part in parts)
        _attach_finished(
            error, tabulate(parts, names, problem.settings, info, has_tests) if is_any else None
        )
        raise
    report(parts, names)
    table = tabulate(parts, names, problem.settings, info, has_tests)
    if job.prior is not None:
        table.attrs["prior"] = job.prior
    return table


class _Job:
    """The responses, on their way through the batches and then through the loop."""

    def __init__(
        self,
        study: Study,
        problem: Problem,
        tests: list[Request],
        frame: pd.DataFrame,
        weights: Floats | None,
        asked: Asked,
    ) -> None:
        self._study = study
        self._problem = problem
        self._tests = tests
        self._frame = frame
        self._weights = weights
        self._asked = asked
        self._caveats = _caveats(tests, study)
        self.prior: dict[str, float] | None = None
        # Responses with the same gaps share their Type III hypotheses.
        self._by_gaps = cache(
            lambda gaps: type_three_on(study, problem, ~np.frombuffer(gaps, dtype=bool))
        )

    def _type_three(self, is_gap: Mask) -> TypeThree | None:
        return self._by_gaps(is_gap.tobytes()) if self._asked.anova else None

    def _weights_of(self, positions: Indices | int) -> Floats:
        own = self._study.data.weights
        shared = np.ones(self._study.nobs) if own is None else own
        return shared if self._weights is None else self._weights[:, positions].T * shared

    def in_batches(self, runner: Runner) -> Iterator[Rows]:
        """Yield the rows of the responses that the batches can finish."""
        study, names = self._study, self._frame.columns
        type_three = self._type_three(np.zeros(study.nobs, dtype=bool))
        batches = Batches(study, self._problem, self._tests, type_three, self._asked.alpha)
        kinds = {dtype: is_number_dtype(dtype) for dtype in set(self._frame.dtypes)}
        numeric = np.flatnonzero([kinds[dtype] for dtype in self._frame.dtypes])
        tasks = []
        for positions in (numeric[block] for block in blocks(len(numeric), batches.size)):
            y = (
                self._frame.iloc[:, positions].to_numpy(float, na_value=np.nan).T
                - study.data.offset
            )
            is_fit = batches.can_fit(y)
            if study.missing not in ("drop", "impute"):
                is_fit &= ~np.isnan(y).any(axis=1)
            if is_fit.any():
                y, positions = y[is_fit], positions[is_fit]
                tasks.append((y, np.broadcast_to(self._weights_of(positions), y.shape), positions))
        if self._asked.moderate:
            self.prior = _learn_prior(batches, tasks)
        shared = self._caveats + partial_notices(type_three, study, batches.template)
        for (y, _, positions), part in runner.map(
            _fit_batch, (batches,), tasks, "Batches", "processes"
        ):
            gaps = np.isnan(y[np.isin(positions, part.positions)])
            notices = [own + shared for own in part.notices] if shared else list(part.notices)
            for k in np.flatnonzero(gaps.any(axis=1)):
                notices[k] = dropped_rows(gaps[k], names[part.positions[k]], study) + notices[k]
            yield replace(part, notices=notices)

    def singly(self, positions: Indices, runner: Runner) -> Iterator[Rows]:
        """Yield the rows of each of these responses, from a fit of its own."""
        study = self._study
        tasks, dropped = [], {}
        for position in positions.tolist():
            name = self._frame.columns[position]
            try:
                endog, notices = read_response(self._frame.iloc[:, position], name, study)
            except ValueError as error:
                yield Outcome.failure(error).rows(position)
                continue
            dropped[name] = position, notices
            weights = None if self._weights is None else self._weights_of(position)
            tasks.append((name, endog, self._type_three(np.isnan(endog)), weights))
        needs_rows = bool(study.labels.visits or study.labels.variance_names) or any(
            weights is not None or np.isnan(endog).any() for _, endog, _, weights in tasks
        )
        work = _Work(
            self._problem,
            study.response,
            replace(
                study, observations=study.data if needs_rows else None, encoder=None, info=None
            ),
            self._tests,
            self._asked.alpha,
            from_formula=study.encoder is not None,
            is_written_out=is_written_out(study),
            caveats=self._caveats + [_NOT_MODERATED] * self._asked.moderate,
        )
        for (name, *_), outcome in runner.map(_fit_one, (work,), tasks, "Responses", "processes"):
            position, notices = dropped[name]
            yield replace(outcome, notices=notices + outcome.notices).rows(position)


def _fit_batch(batches: Batches, task: tuple[Floats, Floats, Indices]) -> Rows:
    return batches.fit(*task)


def _learn_prior(batches: Batches, tasks: list[tuple[Floats, Floats, Indices]]) -> dict[str, float]:
    """Fit the prior, to evenly spaced responses if each is costly, and return its numbers."""
    number = sum(len(positions) for *_, positions in tasks)
    step = max(number // _MOST_FOR_PRIOR, 1) if batches.layout.n_theta else 1
    batches.learn_prior([(y[::step], weights[::step]) for y, weights, _ in tasks])
    prior = batches.prior
    assert prior is not None
    found = {"df": prior.df, "scale": prior.scale}
    if prior.plain is not None:
        found |= {"power": prior.power, "ratio_mean": prior.mean, "ratio_sd": prior.deviation}
    return found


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


def _fit_one(work: _Work, task: tuple[str, Floats, TypeThree | None, Floats | None]) -> Outcome:
    runner = Runner(n_jobs=1)  # The workers are already busy with other responses.
    _, endog, type_three, weights = task
    if weights is not None:
        data = replace(work.study.data, weights=weights)
        work = replace(work, study=replace(work.study, observations=data))
    rows = ~np.isnan(endog)
    labels = work.study.labels
    study = replace(work.study, nobs=int(rows.sum()), observations=None)
    problem = work.problem
    plan = problem.plan
    references = NewReferences()
    try:
        if weights is not None or not rows.all():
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
    notices = (
        notices_of_fit(study, fit) + work.caveats + of_terms + notices_of(concerns, study, fit)
    )
    coefficients = {name: column[shown] for name, column in table.items()}
    parameters = RandomEffects(fit, labels).with_errors("ar1" in study.structures)
    return Outcome(
        one_row_a_term(coefficients, tested + terms),
        notices,
        {parameter.label: parameter.value for parameter in parameters},
        fit.converged,
    )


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
