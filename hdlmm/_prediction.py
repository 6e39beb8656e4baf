"""Predictions from the selected model, with or without the random effects."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ._core.columns.matrix import Matrix, Part, is_large
from ._core.fit import Fit
from ._core.linalg import Floats, Indices
from ._data.arrays import all_rows, read_matrix
from ._data.features import (
    Features,
    as_features,
    as_fitted_alleles,
    feature_rows,
    join_features,
    refuse_shared_names,
)
from ._data.formula.encoder import Encoder, require_columns
from ._data.genotypes import warn_of_codes_in_genotypes, warn_of_missing_codes
from ._data.labels import Labels
from ._data.response import IN_FORMULA, on_link_scale
from ._data.structures import read_offsets
from ._data.study import Study
from ._data.tables.frames import column_arrays, own_index, to_frame, to_pandas_or_numpy
from ._data.tables.groups import as_text, joint_labels, read_groups
from ._data.tables.matching import column_of_labels, has_labels, require_comparable, with_labels_of
from ._data.tables.rows import Rows
from ._data.tables.storages import as_storage
from ._utils.messages import count, warn
from .exceptions import InputWarning, MissingDataWarning


def warn_kinship_is_unused(study: Study) -> None:
    """Say what a prediction from the fixed effects alone leaves out of a model with kinship."""
    if "kinship" in study.structures:
        warn(
            "This prediction leaves out the kinship, which often carries most of what can be "
            "predicted. Pass random_effects=True to use it, or random_effects=False for the fixed "
            "effects alone.",
            InputWarning,
        )


def predict_observed(
    study: Study, fit: Fit, random_effects: bool, offsets: Mapping[str, Any]
) -> pd.Series:
    """Predict the rows that were fitted, at their own offsets unless others are given."""
    data = study.data
    given = _given_offsets(study, offsets, Rows.all(data.rows.labels, study.nobs), {})
    values = _fixed_part(data.exog, fit) + sum((data.offsets | given).values())
    if random_effects:
        values += _slopes_part(data.exog, fit, {0: data.groups, **data.further})
        for term, fitted in zip(data.effects, fit.random.terms, strict=False):
            values += term.z @ fitted.predictions.ravel()
    return pd.Series(values, index=data.rows.labels)


def predict_new(
    study: Study,
    fit: Fit,
    new: Any,
    random_effects: bool,
    groups: Any,
    exog_re: Any,
    features: Any,
    offsets: Mapping[str, Any],
) -> pd.Series:
    """Predict new rows. A group that was not fitted has no random effects, but by kinship."""
    labels, encoder, lacking = study.labels, study.encoder, np.empty(0, dtype=np.intp)
    unread: frozenset[str] = frozenset()
    if features is not None:
        new, lacking, unread = _with_features(study, fit, new, as_features(features))
    elif study.info is not None and study.info.index.intersection(_column_names(new)).empty:
        raise ValueError(
            "The model was built with features. Pass those of the new rows as features=."
        )
    if isinstance(new, pd.Series) and (len(labels.columns) > 1 and not _is_column(new, study)):
        new = new.to_frame().T.infer_objects()
    if encoder is None:
        rows, exog = _read_exog(new, labels)
    else:
        frame = to_frame(new.to_frame() if isinstance(new, pd.Series) else new, "The new data")
        rows, exog = Rows.all(own_index(new), len(frame)), encoder.exog(frame, unread)
    if not (study.genotypes and features is not None):
        warn_of_missing_codes(exog, labels.columns)
    if study.fill is not None:
        exog = _filled(exog, study.fill, _used(fit))
    values = _fixed_part(exog, fit) + _new_offset(
        study, offsets, rows, None if encoder is None else frame
    )
    values[lacking] = np.nan

    if random_effects and labels.group_labels is not None:
        if groups is None and study.groups_are_index and rows.index is not None:
            _require_subjects(new, study)
            groups = rows.index.to_flat_index().to_numpy()
        elif groups is None and encoder is not None and encoder.group_columns[0]:
            groups = _labels_in(frame, encoder.group_columns[0])
        elif groups is None and len(labels.group_labels) == 1:
            groups = labels.group_labels * rows.total
        elif groups is None:
            raise ValueError("random_effects=True needs the new rows' labels. Pass groups.")
        groups = read_groups(groups, rows)
        levels = {0: (codes := _level_codes(groups, labels.group_labels))}
        relatives = dict(zip(labels.relatives, fit.random.relatives, strict=False))
        values += [relatives.get(as_text(label), 0.0) for label in groups.tolist()]
        if encoder is None:
            z = _read_exog_re(exog_re, rows, labels)
            values += _of_levels(z, fit.random.terms[0].predictions, codes)
        else:
            others = zip(labels.factors, encoder.group_columns[1:], strict=True)
            for t, (factor, columns) in enumerate(others, 1 + len(labels.vc_names)):
                levels[t] = _level_codes(_labels_in(frame, columns), factor.levels)
            values += _formula_part(encoder, fit, frame, levels)
        values += _slopes_part(exog, fit, levels)

    undefined = ~np.isfinite(values)
    if undefined.any():
        values[undefined] = np.nan
        warn(
            f"The prediction is NaN in {count(int(undefined.sum()), 'row')}, where a value that it "
            "needs is missing or infinite. Fill in those values.",
            MissingDataWarning,
        )
    return pd.Series(values, index=rows.labels)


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


def _require_subjects(new: Any, study: Study) -> None:
    """Refuse row numbers in the new rows where the kinship matrix was matched by labels."""
    table = pd.DataFrame(new)
    if has_labels(table) or not study.index_has_labels:
        return
    known = [*map(as_text, study.labels.group_labels or []), *study.labels.relatives]
    subjects = pd.DataFrame(index=pd.Index(known, name=study.labels.group_name))
    collide = subjects.index.isin(list(map(as_text, table.index))).any()
    if collide or column_of_labels(table, subjects.index):
        require_comparable(table, subjects, "kinship")


def _column_names(new: Any) -> list[Any]:
    return list(new.columns if hasattr(new, "columns") else getattr(new, "keys", list)())


def _with_features(
    study: Study, fit: Fit, new: Any, features: Features
) -> tuple[pd.DataFrame, Indices, frozenset[str]]:
    """Join the features to the new rows. Say which rows have none, and which features are unread.

    Of a large table, only those are read that the prediction uses.
    """
    if study.info is None or study.encoder is None:
        raise ValueError("The model was built without features. Pass every column in the new data.")
    frame = features._frame.iloc[:, :0] if new is None else to_frame(new, "The new data")
    found = feature_rows(frame, features._frame)
    refuse_shared_names(frame, features)
    names, is_idle = features._columns, np.zeros(len(features._columns), dtype=bool)
    if is_large(len(features._frame), len(names)):
        is_idle = ~names.isin(study.encoder.variables(_used(fit)))
    values = features._dense(np.flatnonzero(~is_idle))
    if study.genotypes:
        markers = values.select_dtypes("number")
        markers = markers.loc[:, markers.columns.isin(study.info.index)].iloc[found[found >= 0]]
        warn_of_codes_in_genotypes(markers.to_numpy(float, na_value=np.nan), markers.columns)
    frame = with_labels_of(frame, features._frame)
    frame = join_features(frame, as_fitted_alleles(values, features.info, study.info), found)
    return frame, np.flatnonzero(found < 0), frozenset(names[is_idle])


def _used(fit: Fit) -> Indices:
    slopes = [slope.column for slope in fit.random.slopes]
    return np.union1d(np.flatnonzero(fit.screening.refit_coef), slopes).astype(np.intp)


def _fixed_part(exog: Matrix, fit: Fit) -> Floats:
    """Only the selected columns are read, so that a gap in any other does no harm."""
    with np.errstate(invalid="ignore"):
        return exog @ fit.screening.refit_coef


def _filled(exog: Matrix, fill: Floats, used: Indices) -> Matrix:
    gaps = np.isnan(exog[:, used]) & ~np.isnan(fill[used])
    if not gaps.any():
        return exog
    message = f"Filled {count(int(gaps.sum()), 'missing value')} with the mean of the fitted rows."
    warn(message, MissingDataWarning)
    rows, places = np.nonzero(gaps)
    marks = np.ones(len(rows), dtype=bool), (used[places], rows)
    return replace(exog, gaps=sparse.csr_array(marks, shape=exog.shape[::-1]), fill=fill)


def _of_levels(z: Floats, blups: Floats, codes: Indices) -> Floats:
    """Apply each row's effects to its columns. A level of −1 has none."""
    return np.where(codes >= 0, np.sum(z * blups[codes], axis=1), 0)


def _slopes_part(exog: Matrix, fit: Fit, levels: Mapping[int, Indices]) -> Floats:
    values = np.zeros(len(exog))
    for term in fit.random.terms:
        if slope := term.slope:
            centred = exog[:, [slope.column]] - slope.centre
            values += _of_levels(centred, term.predictions, levels[slope.factor])
    return values


def _formula_part(
    encoder: Encoder, fit: Fit, frame: pd.DataFrame, levels: Mapping[int, Indices]
) -> Floats:
    """Add up the effects of every factor, and of what is nested in the groups."""
    values, groups = np.zeros(len(frame)), levels[0]
    for coding, (t, codes) in zip(encoder.random, levels.items(), strict=True):
        values += _of_levels(encoder.coded(coding, frame), fit.random.terms[t].predictions, codes)
    for codings, term in zip(encoder.components, fit.random.terms[1:], strict=False):
        by_group = np.split(term.predictions[:, 0], np.cumsum([len(c.columns) for c in codings]))
        for m in np.unique(groups[groups >= 0]).tolist():
            z = encoder.coded(codings[m], frame[groups == m], zero_unseen=True)
            values[groups == m] += z @ by_group[m]
    return values


def _labels_in(frame: pd.DataFrame, columns: list[str]) -> Any:
    require_columns(frame, columns)
    return joint_labels(frame, columns).astype(object).to_numpy()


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
    return rows, Matrix.of(exog)


def _level_codes(groups: Any, levels: Sequence[Hashable]) -> Indices:
    known = {label: code for code, label in enumerate(levels)}
    codes = np.array([known.get(label, -1) for label in groups.tolist()], dtype=np.intp)
    new = dict.fromkeys(groups[codes < 0].tolist())
    fitted = {_meaning(label): type(label) for label in known} if new else {}
    if mistyped := [g for g in new if fitted.get(_meaning(g), type(g)) is not type(g)]:
        raise ValueError(
            f"The new group {mistyped[0]!r} matches a fitted one only as text. "
            "Give the labels the type that they had in the fitted data."
        )
    return codes


def _meaning(label: Any) -> Any:
    """Read a label as a number or a time where it can be, whatever its type."""
    text = str(label).strip()
    with suppress(ValueError):
        return float(text)
    if re.match(r"\d{4}-\d\d", text):
        with suppress(ValueError):
            return pd.Timestamp(text).tz_localize(None)
    return text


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
