"""Predictions from the selected model, with or without the random effects."""

from typing import Any

import numpy as np
import pandas as pd

from ._core.linalg import Floats, Indices
from ._core.pipeline import Fit
from ._data.arrays import all_rows, read_matrix
from ._data.formula.encoder import require_columns
from ._data.labels import Labels
from ._data.study import Observations, Study
from ._data.tables.frames import own_index, to_frame, to_pandas_or_numpy
from ._data.tables.groups import read_groups
from ._data.tables.rows import Rows
from ._utils.messages import count, warn
from .exceptions import MissingDataWarning


def predict_observed(data: Observations, fit: Fit, random_effects: bool) -> pd.Series:
    """Predict the rows that were fitted."""
    values = _fixed_part(data.exog, fit)
    if random_effects:
        values += np.sum(np.hstack([data.exog_re, *data.exog_vc]) * fit.blups[data.groups], axis=1)
    return pd.Series(values, index=data.rows.labels)


def predict_new(
    study: Study, fit: Fit, new: Any, random_effects: bool, groups: Any, exog_re: Any
) -> pd.Series:
    """Predict new rows. A group that was not fitted has random effects of zero."""
    labels, encoder = study.labels, study.encoder
    if isinstance(new, pd.Series) and (len(labels.columns) > 1 and not _is_column(new, study)):
        new = new.to_frame().T.infer_objects()
    if encoder is None:
        rows, exog = _read_exog(new, labels)
    else:
        frame = to_frame(new.to_frame() if isinstance(new, pd.Series) else new, "The new data")
        rows, exog = Rows.all(own_index(new), len(frame)), encoder.exog(frame)
    values = _fixed_part(exog, fit)

    if random_effects and labels.group_labels is not None:
        if groups is None:
            if encoder is None or encoder.group_column is None:
                raise ValueError("random_effects=True needs the new rows' labels. Pass groups.")
            require_columns(frame, [encoder.group_column])
            groups = frame[encoder.group_column]
        codes = _group_codes(read_groups(groups, rows), labels)
        if encoder is None:
            z = _read_exog_re(exog_re, rows, labels)
        else:
            z = encoder.random_effects(frame, codes)
        seen = codes >= 0
        values[seen] += np.sum(z[seen] * fit.blups[codes[seen]], axis=1)

    undefined = ~np.isfinite(values)
    if undefined.any():
        values[undefined] = np.nan
        warn(
            f"The prediction is NaN in {count(int(undefined.sum()), 'row')}, where a value that it "
            "needs is missing or infinite. Fill in those values.",
            MissingDataWarning,
        )
    return pd.Series(values, index=rows.labels)


def _fixed_part(exog: Floats, fit: Fit) -> Floats:
    """Use only the selected columns, so that a gap in any other does no harm."""
    used = np.flatnonzero(fit.refit_coef)
    with np.errstate(invalid="ignore"):
        return exog[:, used] @ fit.refit_coef[used]


def _is_column(new: pd.Series, study: Study) -> bool:
    """Tell one variable's values from one row's."""
    encoder = study.encoder
    return encoder is not None and [*encoder.plain, *encoder.fixed.variables] == [new.name]


def _read_exog(new: Any, labels: Labels) -> tuple[Rows, Floats]:
    index, values = own_index(new), to_pandas_or_numpy(new)
    if isinstance(values, pd.DataFrame):
        values = to_frame(values, "The new data")
        if not labels.position.keys().isdisjoint(values.columns):
            require_columns(values, labels.columns)
            values = values[labels.columns]
        elif not isinstance(to_pandas_or_numpy(new).columns, pd.RangeIndex):
            raise ValueError(
                "The new data has none of the model's column names. Name them as in "
                "model.exog_names, or pass an array with the columns in that order."
            )
    elif values.ndim == 1 and len(labels.columns) > 1:
        values = np.asarray(values)[None, :]
    rows = Rows.all(index, all_rows("The new data", values).total)
    exog = read_matrix(values, rows, "The new data")[0]
    if exog.shape[1] != len(labels.columns):
        raise ValueError(
            f"The new data has {exog.shape[1]} columns and the model has {len(labels.columns)}. "
            "Pass the same columns as in exog, the constant included."
        )
    return rows, exog


def _group_codes(groups: pd.Series, labels: Labels) -> Indices:
    known = {label: code for code, label in enumerate(labels.group_labels or [])}
    codes = np.array([known.get(label, -1) for label in groups.tolist()], dtype=np.intp)
    as_text = {str(label) for label in known}
    if mistyped := [g for g in groups[codes < 0].tolist() if str(g) in as_text]:
        raise ValueError(
            f"The new group {mistyped[0]!r} matches a fitted one only as text. "
            "Give the labels the type that they have in model.group_labels."
        )
    return codes


def _read_exog_re(exog_re: Any, rows: Rows, labels: Labels) -> Floats:
    if labels.vc_names:
        raise ValueError(
            "New rows cannot be matched to the columns of exog_vc. Build the model with "
            "vc_formula, or predict with random_effects=False."
        )
    if exog_re is None and labels.re_names == [labels.group_name]:
        return np.ones((rows.total, 1))
    z, names = (None, None) if exog_re is None else read_matrix(exog_re, rows, "exog_re")
    if z is None or z.shape[1] != len(labels.re_names):
        raise ValueError(f"Pass exog_re for the new rows, with the columns {labels.re_names}.")
    if names is not None and set(names) == set(labels.re_names):
        return z[:, [names.index(name) for name in labels.re_names]]
    return z
