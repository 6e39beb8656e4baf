"""Read the rows to predict: their fixed effects and their offsets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.columns.matrix import Matrix, Part, is_large
from .._core.fit import Fit
from .._core.linalg import Floats, Indices
from .._data.arrays import all_rows, read_matrix
from .._data.containers.frames import column_arrays, own_index, to_frame, to_pandas_or_numpy
from .._data.containers.groups import joint_labels, read_groups
from .._data.containers.matching import has_labels, with_labels_of
from .._data.containers.rows import Rows, rows_of
from .._data.containers.storages import as_storage
from .._data.containers.subjects import Subjects, pair_features
from .._data.extrapolation import warn_of_extrapolation
from .._data.features import (
    as_features,
    as_fitted_alleles,
    join_features,
    refuse_shared_names,
)
from .._data.formula.encoder import require_columns
from .._data.genotypes import warn_of_codes_in_genotypes, warn_of_missing_codes
from .._data.labels import Labels
from .._data.response import IN_FORMULA, on_link_scale
from .._data.structures import read_offsets
from .._data.study import Study
from .._utils.messages import count, quoted, warn
from ..exceptions import MissingDataWarning


@dataclass(frozen=True)
class Request:
    """The arguments of a prediction, as the user gave them."""

    new: Any
    groups: Any
    exog_re: Any
    features: Any
    offsets: Mapping[str, Any]

    @property
    def is_fitted_rows(self) -> bool:
        """Whether there are no new rows."""
        return self.new is None and self.features is None


@dataclass(frozen=True)
class NewRows:
    """The rows to predict."""

    rows: Rows
    exog: Matrix
    offset: Floats  # NaN in a row that has no features
    given: Any = None  # with any features; None for the fitted rows
    frame: pd.DataFrame | None = None  # the same, if a formula reads it


def read_rows(study: Study, fit: Fit, request: Request) -> NewRows:
    """Encode the new rows, or take the fitted ones at their own offsets unless others are given."""
    if request.is_fitted_rows:
        data = study.data
        rows = Rows.all(data.rows.labels, study.nobs)
        offsets = data.offsets | _given_offsets(study, request.offsets, rows, {})
        return NewRows(rows, data.exog, sum(offsets.values(), np.zeros(study.nobs)))
    labels, encoder = study.labels, study.encoder
    new = request.new
    lacking = np.empty(0, dtype=np.intp)
    unread: frozenset[str] = frozenset()
    if request.features is not None:
        new, lacking, unread = _with_features(study, fit, request)
    elif study.info is not None and study.info.index.intersection(_column_names(new)).empty:
        raise ValueError(
            "The model was built with features. Pass those of the new rows as features=."
        )
    if isinstance(new, pd.Series) and (len(labels.columns) > 1 and not _is_column(new, study)):
        new = new.to_frame().T.infer_objects()
    frame = None
    if encoder is None:
        rows, exog = _read_exog(new, labels)
    else:
        frame = to_frame(new.to_frame() if isinstance(new, pd.Series) else new, "The new data")
        rows = Rows.all(own_index(new), len(frame))
        exog = encoder.exog(frame, unread)
    if not (study.genotypes and request.features is not None):
        warn_of_missing_codes(exog, labels.columns)
    if study.fill is not None:
        exog = _filled(exog, study.fill, _used(fit))
    warn_of_extrapolation(study, exog[:, _used(fit)], _used(fit))
    offset = _new_offset(study, request.offsets, rows, frame)
    offset[lacking] = np.nan
    return NewRows(rows, exog, offset, new, frame)


def _given_offsets(
    study: Study, offsets: Mapping[str, Any], rows: Rows, named: Mapping[str, Any]
) -> dict[str, Floats]:
    """Read the ``offset`` and ``exposure`` of a prediction, on the link's scale."""
    given = read_offsets(offsets, rows, named)
    for kind in given.keys() - study.offsets.keys() if study.offsets else ():
        own = next(iter(study.offsets))
        remedy = (
            "Its formula's offset is computed from the rows" if own == IN_FORMULA else f"Pass {own}"
        )
        raise ValueError(
            f"The model was built without {kind}=, so passing one would count an offset twice. "
            f"{remedy} instead."
        )
    return {kind: on_link_scale(kind, v.to_numpy(), rows.labels) for kind, v in given.items()}


def _new_offset(
    study: Study, offsets: Mapping[str, Any], rows: Rows, frame: pd.DataFrame | None
) -> Floats:
    """Return the new rows' whole offset. None that the model has may be left to a default."""
    named = {} if frame is None else column_arrays(frame)
    given = {kind: values for kind, values in offsets.items() if values is not None}
    total = np.zeros(rows.total)
    for kind, column in study.offsets.items():
        if kind == IN_FORMULA and study.encoder and study.encoder.offset:
            values = study.encoder.coded(study.encoder.offset, frame).sum(axis=1)
            total += on_link_scale(kind, values, rows.labels)
        elif kind not in given and column in named:
            given[kind] = column
        elif kind not in given:
            raise ValueError(
                f"The model has an {kind}, so the new rows need one. Pass {kind}="
                + f", or give them the column {column!r}" * bool(column)
                + f". For a rate, pass {kind}={int(kind == 'exposure')}."
            )
    return sum(_given_offsets(study, given, rows, named).values(), total)


def _column_names(new: Any) -> list[Any]:
    return list(new.columns if hasattr(new, "columns") else getattr(new, "keys", list)())


def _with_features(
    study: Study, fit: Fit, request: Request
) -> tuple[pd.DataFrame, Indices, frozenset[str]]:
    """Join the features to the new rows. Say which rows have none, and which features are unread.

    Of a large table, only those are read that the prediction uses.
    """
    if study.info is None or study.encoder is None:
        raise ValueError("The model was built without features. Pass every column in the new data.")
    features = as_features(request.features)
    table = features._frame
    frame = table.iloc[:, :0] if request.new is None else to_frame(request.new, "The new data")
    factors = [] if request.new is None else _subjects(study, request.groups, frame, table)
    found, factor = pair_features(frame, table, factors, is_fitted=True)
    refuse_shared_names(frame, features)
    names = features._columns
    is_idle = np.zeros(len(features._columns), dtype=bool)
    if features._is_large(found):
        is_idle = ~names.isin(study.encoder.variables(_used(fit)))
    values = features._dense(np.flatnonzero(~is_idle))
    if study.genotypes:
        markers = values.select_dtypes("number")
        markers = markers.loc[:, markers.columns.isin(study.info.index)].iloc[found[found >= 0]]
        warn_of_codes_in_genotypes(markers.to_numpy(float, na_value=np.nan), markers.columns)
    if factor is None:
        frame = with_labels_of(frame, table)
    frame = join_features(frame, as_fitted_alleles(values, features.info, study.info), found)
    return frame, np.flatnonzero(found < 0), frozenset(names[is_idle])


def _subjects(study: Study, groups: Any, new: pd.DataFrame, table: pd.DataFrame) -> list[Subjects]:
    """Read from the new rows the factor that the fitted features were matched to, if any."""
    columns = study.feature_factor
    if columns is None or study.encoder is None:
        return []
    if columns and set(columns) <= set(new.columns):
        return [Subjects(columns, joint_labels(new, columns), table)]
    if groups is not None and columns == study.encoder.group_columns[0]:
        return [Subjects(columns, read_groups(groups, rows_of(new)), table)]
    if has_labels(table) and not (has_labels(new) and new.index.is_unique):
        remedy = f"Give them the column {quoted(columns)}" if columns else "Pass groups"
        raise ValueError(
            "The model's features have one row for each level of a factor, which the new rows "
            f"lack. {remedy}."
        )
    return []


def _used(fit: Fit) -> Indices:
    slopes = [slope.column for slope in fit.random.slopes]
    return np.union1d(np.flatnonzero(fit.screening.refit_coef), slopes).astype(np.intp)


def _filled(exog: Matrix, fill: Floats, used: Indices) -> Matrix:
    gaps = np.isnan(exog[:, used]) & ~np.isnan(fill[used])
    if not gaps.any():
        return exog
    message = f"Filled {count(int(gaps.sum()), 'missing value')} with the mean of the fitted rows."
    warn(message, MissingDataWarning)
    rows, places = np.nonzero(gaps)
    marks = np.ones(len(rows), dtype=bool), (used[places], rows)
    return replace(exog, gaps=sparse.csr_array(marks, shape=exog.shape[::-1]), fill=fill)


def _is_column(new: pd.Series, study: Study) -> bool:
    """Tell one variable's values from one row's."""
    encoder = study.encoder
    return encoder is not None and [*encoder.plain, *encoder.fixed.variables] == [new.name]


def _read_exog(new: Any, labels: Labels) -> tuple[Rows, Matrix]:
    storage = (
        as_storage(new) if is_large(getattr(new, "shape", [0])[0], len(labels.columns)) else None
    )
    if storage is not None and storage.shape[1] == len(labels.columns):
        return Rows.all(None, storage.shape[0]), Matrix(
            [Part(storage, np.arange(storage.shape[1]))]
        )
    index = own_index(new)
    values = to_pandas_or_numpy(new)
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
    return rows, Matrix.of(exog)
