"""Read the responses of ``fit_many``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats
from .._data.containers.columns import numeric_matrix
from .._data.containers.frames import (
    distinct_names,
    keeping_categories,
    own_index,
    to_frame,
    to_pandas_or_numpy,
)
from .._data.containers.matching import response_rows
from .._data.containers.missing import mark_complete_rows
from .._data.containers.rows import samples_of
from .._data.features import Features, as_features
from .._data.response import check_response, of_two_values, require_change_within_groups
from .._data.study import Study
from .._report.notices import Notice
from .._utils.messages import quoted
from ..exceptions import MissingDataWarning


def read_responses(responses: Any, study: Study) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return a column for each response on the model's rows, and their description."""
    if study.data.trials is not None:
        raise ValueError(
            "fit_many takes one column for each response, and so no trials. Fit each pair of "
            "columns in a loop, or build the model without a response for binary ones."
        )
    info = None
    if isinstance(responses, Features) or hasattr(responses, "obs_names"):
        features = as_features(responses)
        responses, info = features.values, features.info
    if isinstance(responses, Mapping):
        responses = {name: _one_response(v, str(name), study) for name, v in responses.items()}
        values = to_frame(responses, "responses")
    else:
        values = _on_rows(responses, "responses", study)
    frame = pd.DataFrame(values)
    if frame.shape[1] == 0:
        raise ValueError("responses has no columns. Pass one column for each response.")
    if isinstance(values, np.ndarray):
        return frame.set_axis([f"y{j + 1}" for j in range(frame.shape[1])], axis=1), info
    names = distinct_names(frame.columns.tolist(), "responses")
    if covariates := [n for n in names if n in study.labels.position and not n.isdigit()]:
        raise ValueError(
            f"The responses {quoted(covariates)} are also covariates of the model, as happens "
            "when '.' catches them. Leave them out of the formula or of exog."
        )
    return frame.set_axis(names, axis=1), info


def _one_response(given: Any, name: str, study: Study) -> Any:
    values = _on_rows(given, name, study)
    has_order = study.family.takes_labels and isinstance(values, pd.Series)
    return values.array if has_order else np.asarray(values)


def _on_rows(given: Any, argument: str, study: Study) -> Any:
    """Return the model's rows of some responses, matched as features are."""
    rows = study.data.rows
    if study.family.takes_labels:
        given = keeping_categories(given)
    if own_index(given) is None:
        return rows.take(given, argument)
    table = given.to_frame() if isinstance(given, pd.Series) else given
    may_lack = study.missing in ("drop", "impute")
    chosen = response_rows(samples_of(rows), table, rows.positions, argument, may_lack)
    return to_pandas_or_numpy(given).reset_index(drop=True).reindex(chosen)


def read_response(column: pd.Series, name: str, study: Study) -> tuple[Floats, list[Notice]]:
    """Return one response, with NaN for its gaps, and what to say of those."""
    if study.family.takes_labels:
        endog = of_two_values(study.family, column, name, study.data.rows.labels).endog
    elif column.dtype == np.float64:
        endog = column.to_numpy()
    else:
        endog = numeric_matrix(column.to_frame(), [name], "A response must be numbers.")[:, 0]
    complete = ~np.isnan(endog)
    notices = []
    if not complete.all():
        message = mark_complete_rows(([name], ~complete[:, None]), [], study.missing)[1]
        notices = [Notice("dropped rows", MissingDataWarning, message)]
    response = replace(study.response, y=endog).take(complete)
    check_response(response, name, study.data.rows.labels[complete])
    factors = {factor: levels[complete] for factor, levels in study.factors.items()}
    require_change_within_groups(response, factors)
    return np.array(endog), notices
