"""Read the ``tests`` of ``fit_many``, and run each on one response."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._concerns import Concern, Notice, notices_of
from .._core.analyses.problem import Problem
from .._core.design.standardise import standardise
from .._core.fit import Fit
from .._core.linalg import Indices, Mask
from .._data.formula.levels import NewReferences
from .._data.labels import Labels
from .._data.study import Study
from .._hypotheses.syntax import Hypothesis, read_hypothesis
from .._hypotheses.tester import Tester
from .._tables.anova import TypeThree, type_three
from .._utils.messages import warn
from ..exceptions import InputWarning, UntestedColumnsWarning

_DRAWS = 10_000
_JOINT = "statistic", "pvalue", "df_num", "df"
_OF_ONE_EQUATION = "coef", "std_err", "z", "ci_lower", "ci_upper"


@dataclass(frozen=True)
class Request:
    """A hypothesis or, without one, the test that its columns are all zero."""

    label: str
    columns: Indices
    hypothesis: Hypothesis | None = None


def read_tests(tests: Any, labels: Labels) -> list[Request]:
    """Refuse any slip before anything is fitted."""
    if not isinstance(tests, Mapping):
        tests = [] if tests is None else [tests] if isinstance(tests, str) else list(tests)
        if not all(isinstance(test, str) for test in tests):
            raise TypeError("tests takes terms and hypotheses as text. Name any other in a dict.")
        tests = {test: test for test in tests}
    return [_named_apart(_read(str(label), spec, labels), labels) for label, spec in tests.items()]


def type_three_on(study: Study, problem: Problem, rows: Mask) -> TypeThree:
    """Write the Type III hypotheses of a response that has these rows."""
    design = problem.design
    kept = None if problem.is_whole else design.columns[design.keep].tolist()
    if rows.all():
        return type_three(study, design.aliases, kept)
    data = study.data.take(rows)
    own = standardise(data.exog, study.intercept, design.columns[design.keep], study.columns.terms)
    return type_three(replace(study, observations=data, means=None), own.aliases, kept, True)


def run_type_three(
    hypotheses: TypeThree, study: Study, fit: Fit, tester: Tester
) -> tuple[list[dict[str, Any]], list[Notice]]:
    """Return a row for each term, and what to say of those that are not tested in full."""
    found, concerns = hypotheses.tests(fit.design.aliases, tester)
    rows = [
        {"term": f"{name} (Type III)", **dict(zip(_JOINT, numbers, strict=True))}
        for name, numbers in found.items()
    ]
    notices = notices_of(concerns, study, fit)
    return rows, [notice._replace(category=UntestedColumnsWarning) for notice in notices]


def partial_notices(hypotheses: TypeThree | None, study: Study, fit: Fit) -> list[Notice]:
    """Say which terms cannot be tested in full, whatever the response."""
    if hypotheses is None or not hypotheses.partial:
        return []
    notices = notices_of([Concern("terms inestimable", value=hypotheses.partial)], study, fit)
    return [notice._replace(category=UntestedColumnsWarning) for notice in notices]


def _read(label: str, spec: Any, labels: Labels) -> Request:
    if isinstance(spec, Real):  # As in t_test, the dict gives a column's null value.
        hypothesis = read_hypothesis({label: spec}, labels)
        return _of_hypothesis(hypothesis.describe(labels)[0], hypothesis)
    if _are_names(spec):
        columns, absent = labels.find(spec)
        if not absent:
            return Request(label, columns)
    hypothesis = read_hypothesis(spec, labels)
    if isinstance(spec, Mapping) and len(spec) > 1 and hypothesis.null.any():
        # Its numbers look like the weights of a contrast, so the label says what they were read as.
        label += f" ({', '.join(hypothesis.describe(labels))})"
    return _of_hypothesis(label, hypothesis)


def _are_names(spec: Any) -> bool:
    """A dict or a frame also yields names, but its numbers are part of the hypothesis."""
    if isinstance(spec, Mapping | pd.DataFrame):
        return False
    return isinstance(spec, str) or all(isinstance(item, str) for item in spec)


def _of_hypothesis(label: str, hypothesis: Hypothesis) -> Request:
    hypothesis.rank()  # It refuses equations that contradict each other.
    return Request(label, np.unique(hypothesis.matrix.indices), hypothesis)


def _named_apart(test: Request, labels: Labels) -> Request:
    """Leave a coefficient's name only to the test of that coefficient, which shares its row."""
    column = labels.position.get(test.label)
    if column is None or (test.hypothesis is None and test.columns.tolist() == [column]):
        return test
    label = f"{test.label} (test)"
    warn(
        f"The test {test.label!r} has the name of a coefficient, so its rows are named {label!r}. "
        "Give it a name of its own.",
        InputWarning,
    )
    return replace(test, label=label)


def run_test(
    test: Request, tester: Tester, references: NewReferences, alpha: float
) -> dict[str, Any]:
    """Return a test's row, which is NaN if this response leaves a part of it unestimated."""
    row: dict[str, Any] = {"term": test.label, "df_num": 0}
    if test.hypothesis is None:
        if references.keeps_meaning(test.columns):
            row.update(zip(_JOINT, tester.term(test.columns, _DRAWS, 0), strict=True))
        return row
    matrix: Any = test.hypothesis.matrix
    if references.levels:
        matrix = references.restate(matrix.toarray())
    if matrix is None or not _has_estimates(matrix, tester):
        return row
    spec = matrix, test.hypothesis.null
    row.update(zip(_JOINT, tester.constraint(spec, _DRAWS, 0), strict=True))
    if matrix.shape[0] == 1:
        contrast = tester.each_row(spec)._table.columns(alpha)
        row |= {name: contrast[name][0] for name in _OF_ONE_EQUATION}
    return row


def _has_estimates(matrix: Any, tester: Tester) -> bool:
    """Tell whether every equation has columns, and each of those has an estimate."""
    equations, columns = matrix.nonzero()
    return len(np.unique(equations)) == matrix.shape[0] and bool(np.all(tester.slots[columns] >= 0))
