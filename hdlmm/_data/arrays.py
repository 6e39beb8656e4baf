"""Build a study from arrays."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.design import find_intercept
from .._core.linalg import Floats
from .assembly import checked_study, require_groups
from .formula.margins import terms_from_names
from .labels import ColumnSpec, Labels
from .study import Observations, Study
from .tables.columns import is_blank, numeric_matrix
from .tables.frames import distinct_names, own_index
from .tables.groups import number_groups, read_exog_vc, read_groups
from .tables.rows import Gaps, Rows, complete_rows


def read_matrix(values: Any, rows: Rows, argument: str) -> tuple[Floats, list[str] | None]:
    """Return the chosen rows as a float matrix, and its column names if it has any."""
    values = rows.take(values, argument)
    if values.ndim > 2:
        raise ValueError(f"{argument} has {values.ndim} dimensions. Pass rows by columns.")
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        return np.asarray(values[:, None] if values.ndim == 1 else values, dtype=float), None
    frame = pd.DataFrame(values)
    named = isinstance(values, pd.DataFrame) or getattr(values, "name", None) is not None
    names = distinct_names(frame.columns.tolist(), argument) if named else None
    remedy = "Convert it to numbers; from_formula codes categorical covariates for you."
    shown = names or [f"{argument}[:, {j}]" for j in range(frame.shape[1])]
    return numeric_matrix(frame, shown, remedy), names


def all_rows(argument: str, values: Any, *others: Any) -> Rows:
    """Choose every row of ``values``, indexed like the first input that has an index."""
    shape = values.shape if hasattr(values, "shape") else np.shape(values)
    if len(shape) == 0:
        raise TypeError(
            f"{argument} must be an array, but is a {type(values).__name__}. "
            "For a formula, use HDMixedLM.from_formula."
        )
    indexes = (own_index(other) for other in (values, *others))
    return Rows.all(
        next((i for i in indexes if i is not None and len(i) == shape[0]), None), shape[0]
    )


def study_from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    exog_re: Any,
    exog_vc: Any,
    keep: ColumnSpec | None,
    missing: str,
) -> Study:
    """Read, align and check the arguments of ``HDMixedLM``."""
    require_groups(groups, exog_re=exog_re, exog_vc=exog_vc)
    rows = all_rows("endog", endog, exog, groups, exog_re)
    y, response = read_matrix(endog, rows, "endog")
    if y.shape[1] != 1:
        raise ValueError(f"endog has {y.shape[1]} columns. Pass one response.")
    response = response or ["y"]
    x, names = read_matrix(exog, rows, "exog")
    gaps: list[Gaps] = [(names or _default_names(x), np.isnan(x))]

    z, re_names, components = np.empty((len(y), 0)), [], {}
    if groups is not None:
        groups = read_groups(groups, rows)
        components = {} if exog_vc is None else read_exog_vc(exog_vc, groups)
        if exog_re is not None:
            z, given = read_matrix(exog_re, rows, "exog_re")
            re_names = given or [f"x_re{j + 1}" for j in range(z.shape[1])]
        elif not components:
            z, re_names = np.ones((len(y), 1)), ["Group"]
        gaps += [(["groups"], is_blank(groups)[:, None]), (re_names, np.isnan(z))]
        gaps += [([n] * c.shape[1], np.isnan(c)) for n, (c, _) in components.items()]

    complete = complete_rows((response, np.isnan(y)), gaps, missing)
    x = x if complete.all() else x[complete]
    codes, group_labels = np.arange(len(x)), None
    if groups is not None:
        codes, group_labels = number_groups(groups[complete], "groups")
    labels = Labels(
        response=response[0],
        columns=names or _default_names(x),
        terms={},
        synonyms={},
        group_name="Group",
        group_labels=group_labels,
        re_names=re_names,
        vc_names=list(components),
        vc_columns=[[by[label] for label in group_labels or []] for _, by in components.values()],
    )
    exog_vc = [stacked[complete] for stacked, _ in components.values()]
    observations = Observations(
        y[complete, 0], x, codes, z[complete], exog_vc, rows.where(complete)
    )
    terms = terms_from_names(names or [])
    return checked_study(labels, observations, keep, missing, None, terms, np.empty(0, np.intp))


def _default_names(x: Floats) -> list[str]:
    """Name columns as statsmodels does: x1, x2, …, and const."""
    names = [f"x{j + 1}" for j in range(x.shape[1])]
    intercept = find_intercept(x) if len(x) else None
    if intercept is not None:
        names = [*names[:intercept], "const", *names[intercept:-1]]
    return names
