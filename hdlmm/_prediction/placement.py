"""Place the rows to predict among the levels of each random term."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.fit import Fit, FittedTerm
from .._core.linalg import Floats, Indices
from .._core.random_effects import Effects
from .._data.arrays import read_matrix
from .._data.containers.frames import as_text
from .._data.containers.groups import joint_labels, read_groups
from .._data.containers.matching import column_of_labels, has_labels, require_comparable
from .._data.containers.rows import Rows
from .._data.formula.coding import Coding, variable_of
from .._data.formula.encoder import Encoder, require_columns
from .._data.labels import Labels
from .._data.study import Study
from .rows import NewRows, Request


@dataclass(frozen=True)
class Placed:
    """How n rows depend on one random term."""

    values: Floats  # (n, q) v, such that the term adds vᵀΨv to a row's variance; NaN if unknown
    z: sparse.csr_array  # (n, L·q) on the fitted levels. A new level has no entry.


@dataclass(frozen=True)
class Placement:
    """The rows in every term of a fit."""

    terms: list[Placed]
    relatives: Indices  # (n,) each row's position among the kinship's unfitted subjects, or −1


def place(study: Study, fit: Fit, request: Request, new: NewRows, by_level: bool) -> Placement:
    """Find each row's levels or, unless ``by_level``, take every level as a new one."""
    n_rows = new.rows.total
    relatives = np.full(n_rows, -1)
    if study.labels.group_labels is None:
        return Placement([], relatives)
    if request.is_fitted_rows:
        levels = {0: study.data.groups, **study.data.further}
        terms = [_as_fitted(term, t in levels) for t, term in enumerate(study.data.effects)]
    else:
        groups = _groups(study, request, new) if by_level else None
        levels = _levels(study, new, groups)
        terms = _of_new_rows(study, fit, request, new, levels)
        if groups is not None:
            relatives = pd.Index(study.labels.relatives).get_indexer(list(map(as_text, groups)))
    for term in fit.random.terms:
        if slope := term.slope:
            centred = new.exog[:, [slope.column]] - slope.centre
            terms.append(_placed(centred, levels[slope.factor], term))
    if not by_level:
        terms = [replace(term, z=sparse.csr_array(term.z.shape)) for term in terms]
    return Placement(terms, relatives)


def _placed(values: Floats, levels: Indices, term: FittedTerm) -> Placed:
    return Placed(values, Effects.by_level(levels, values, len(term.predictions)).z)


def _as_fitted(term: Effects, has_levels: bool) -> Placed:
    """A variance component can give a row several effects."""
    values = term.values if has_levels else np.sqrt(term.z.power(2) @ np.ones((term.z.shape[1], 1)))
    return Placed(values, term.z)


def _groups(study: Study, request: Request, new: NewRows) -> pd.Series:
    """Return the new rows' labels in the model's first factor."""
    groups = request.groups
    encoder = study.encoder
    known = study.labels.group_labels or []
    if groups is None and study.groups_are_index and new.rows.index is not None:
        _require_subjects(new.given, study)
        groups = new.rows.index.to_flat_index().to_numpy()
    elif groups is None and encoder is not None and encoder.group_columns[0]:
        groups = _labels_in(new.frame, encoder.group_columns[0])
    elif groups is None and len(known) == 1:
        groups = known * new.rows.total
    elif groups is None:
        raise ValueError("random_effects=True needs the new rows' labels. Pass groups.")
    return read_groups(groups, new.rows)


def _levels(study: Study, new: NewRows, groups: pd.Series | None) -> dict[int, Indices]:
    """Return each row's level in every factor, by its term. A new level is −1."""
    labels = study.labels
    further = range(1 + len(labels.vc_names), 1 + len(labels.vc_names) + len(labels.factors))
    levels = dict.fromkeys([0, *further], np.full(new.rows.total, -1))
    if groups is not None:
        levels[0] = _level_codes(groups, labels.group_labels or [])
        columns = [] if study.encoder is None else study.encoder.group_columns[1:]
        for t, factor, names in zip(further, labels.factors, columns, strict=True):
            levels[t] = _level_codes(_labels_in(new.frame, names), factor.levels)
    return levels


def _of_new_rows(
    study: Study, fit: Fit, request: Request, new: NewRows, levels: Mapping[int, Indices]
) -> list[Placed]:
    encoder = study.encoder
    fitted = fit.random.terms
    if encoder is None:
        values = _read_exog_re(request.exog_re, new.rows, study.labels)
        return [_placed(values, levels[0], fitted[0])]
    terms = [
        _placed(encoder.coded(coding, new.frame), codes, fitted[t])
        for coding, (t, codes) in zip(encoder.random, levels.items(), strict=True)
    ]
    terms[1:1] = [
        _component(encoder, codings, new.frame, levels[0]) for codings in encoder.components
    ]
    return terms


def _component(
    encoder: Encoder, codings: list[Coding], frame: pd.DataFrame, groups: Indices
) -> Placed:
    """Code each row as its own group was coded. A new category has the variance of any other."""
    starts = np.cumsum([0, *(len(coding.columns) for coding in codings)])
    z = sparse.lil_array((len(frame), starts[-1]))
    values = np.empty((len(frame), 1))
    for m in np.unique(groups).tolist():
        rows = np.flatnonzero(groups == m)
        coding = codings[max(m, 0)]
        if m >= 0:
            z[rows, starts[m] : starts[m + 1]] = encoder.coded(
                coding, frame.iloc[rows], zero_unseen=True
            )
        known = {
            name: coded.categories[0]
            for coded in coding.factors
            if coded.categories and (name := variable_of(coded))
        }
        alike = frame.iloc[rows].assign(**known)
        values[rows, 0] = np.nan
        if set(coding.variables) <= set(alike.columns):
            values[rows, 0] = np.linalg.norm(encoder.coded(coding, alike, zero_unseen=True), axis=1)
    return Placed(values, sparse.csr_array(z))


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


def _labels_in(frame: pd.DataFrame, columns: list[str]) -> Any:
    require_columns(frame, columns)
    return joint_labels(frame, columns).astype(object).to_numpy()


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
    if exog_re is None and not labels.re_names:
        return np.empty((rows.total, 0))
    z, names = (None, None) if exog_re is None else read_matrix(exog_re, rows, "exog_re")
    if z is None or z.shape[1] != len(labels.re_names):
        raise ValueError(f"Pass exog_re for the new rows, with the columns {labels.re_names}.")
    if names is not None and set(names) == set(labels.re_names):
        return z[:, [names.index(name) for name in labels.re_names]]
    return z
