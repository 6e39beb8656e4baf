"""Read the responses of ``fit_many``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats, Mask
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


def read_weights(weights: Any, responses: Any, frame: pd.DataFrame, study: Study) -> Floats:
    """Return the (N, responses) weights, given the responses as they were passed and as read."""
    if not study.family.has_scale:
        raise ValueError("Events and counts have no weights. Leave them out.")
    if not isinstance(weights, Mapping) and len(getattr(weights, "shape", np.shape(weights))) != 2:
        raise ValueError(
            "weights needs one column for each response. Pass weights that all responses share to "
            "the model instead."
        )
    is_named = all(
        isinstance(given, Mapping | Features)
        or hasattr(given, "columns")
        or hasattr(given, "var_names")
        for given in (weights, responses)
    )
    is_table = isinstance(responses, Features) or hasattr(responses, "obs_names")
    index = own_index(as_features(responses)._frame if is_table else responses)
    is_plain = isinstance(weights, np.ndarray | list | pd.DataFrame) and own_index(weights) is None
    if is_plain and index is not None and len(index) == len(weights):
        # Weights without labels follow the rows of their responses, wherever those belong.
        weights = pd.DataFrame(weights).set_axis(index)
    try:
        table = read_responses(weights, study)[0]
    except ValueError as error:
        raise ValueError(f"weights are read as responses are, and do not match: {error}") from None
    if is_named:
        if len(absent := frame.columns.difference(table.columns, sort=False)):
            raise ValueError(f"weights has no column for {quoted(absent)}. Give each response one.")
        table = table[frame.columns]
    elif table.shape != frame.shape:
        raise ValueError(
            f"weights has {table.shape[1]:,} columns, and there are {frame.shape[1]:,} responses. "
            "Give each response one."
        )
    values = numeric_matrix(table, list(frame.columns), "weights are numbers.")
    is_bad = ~((values > 0) & (values < np.inf)) & frame.notna().to_numpy()
    if is_bad.any():
        raise ValueError(
            "weights must be positive and finite wherever the response has a value, and are not "
            f"for {quoted(frame.columns[is_bad.any(axis=0)])}. To leave a value out, make it NaN."
        )
    return values


def dropped_rows(is_gap: Mask, name: str, study: Study) -> list[Notice]:
    """Say which rows a response lacks, or refuse it if the model does not drop rows."""
    if not is_gap.any():
        return []
    message = mark_complete_rows(([name], is_gap[:, None]), [], study.missing)[1]
    return [Notice("dropped rows", MissingDataWarning, message)]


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
    notices = dropped_rows(~complete, name, study)
    response = replace(study.response, y=endog).take(complete)
    check_response(response, name, study.data.rows.labels[complete])
    factors = {factor: levels[complete] for factor, levels in study.factors.items()}
    require_change_within_groups(response, factors)
    return np.array(endog), notices
