"""Build a study from arrays."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.columns.arrays import ArrayStorage
from .._core.columns.matrix import Matrix, Part, is_large
from .._core.columns.storage import Storage
from .._core.families import Family
from .._core.linalg import Floats, Mask
from .._core.random_effects import Effects
from .building import Coded, Inputs, Options, assemble, require_groups, require_room
from .containers.columns import numeric_matrix
from .containers.frames import distinct_names, keeping_categories, own_index
from .containers.groups import Numbered, read_exog_vc, read_groups
from .containers.matching import has_labels, kinship_of_rows, warn_of_numbered_kinship
from .containers.missing import Gaps
from .containers.rows import Rows
from .containers.storages import as_storage, frame_storage, own_copy
from .formula.lower_order import terms_from_names
from .labels import Labels
from .response import Outcome, family_for, of_counts, of_two_values
from .structures import kinship_labels, read_if_given, read_numbers, read_offsets, read_times
from .study import Study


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
    endog: Any, exog: Any, groups: Any, exog_re: Any, exog_vc: Any, options: Options
) -> Study:
    """Read the arguments of ``HDMixedLM``."""
    rows = all_rows("endog", endog, exog, groups, exog_re)
    by_index = groups is None and options.kinship is not None and rows.index is not None
    if by_index:
        kinship_labels(options.kinship)  # It refuses anything but a square frame.
        options = replace(options, kinship=kinship_of_rows(options.kinship, rows.empty_frame()))
        groups = pd.Series(rows.labels.to_flat_index(), rows.labels)
    require_groups(
        groups,
        exog_re=exog_re,
        exog_vc=exog_vc,
        kinship=options.kinship,
        ar1=options.ar1,
        unstructured=options.unstructured,
    )
    outcome, response = _read_endog(endog, rows, options.family)
    y = outcome.endog
    x, names = _read_exog(exog, rows)
    variables = names or _default_names(_matrix(x))

    z = np.empty((len(y), 0))
    re_names = []
    components = {}
    factors = {}
    if groups is not None:
        factors["groups"] = read_groups(groups, rows).rename("groups")
        if isinstance(options.kinship, pd.DataFrame) and not by_index:
            warn_of_numbered_kinship(options.kinship, factors["groups"])
        components = {} if exog_vc is None else read_exog_vc(exog_vc, factors["groups"])
        if exog_re is not None:
            z, given = read_matrix(exog_re, rows, "exog_re")
            re_names = given or [f"x_re{j + 1}" for j in range(z.shape[1])]
        elif not components or options.kinship is not None:
            z = np.ones((len(y), 1))
            re_names = ["Group"]

    def code(complete: Mask, numbered: dict[str, Numbered], absorbed: str | None) -> Coded:
        width = 0 if absorbed and z.shape[1] == 1 and np.all(z[complete] == 1) else z.shape[1]
        groups, levels = numbered.get("groups", (np.arange(complete.sum()), None))
        parts = [component.on(complete, numbered["groups"]) for component in components.values()]
        # Dropping rows can reveal the constant column.
        exog = _matrix(own_copy(x, np.flatnonzero(complete), np.arange(x.shape[1])))
        is_settled = complete.all() or options.missing == "impute"
        labels = Labels(
            response=response,
            columns=variables if is_settled else names or _default_names(exog),
            terms={},
            synonyms={},
            group_name="Group",
            group_labels=levels,
            re_names=re_names[:width],
            vc_names=list(components),
            vc_columns=[columns for _, columns in parts],
        )
        effects = [
            Effects.by_level(groups, z[complete, :width], groups.max() + 1),
            *(e for e, _ in parts),
        ]
        trials = None if outcome.trials is None else outcome.trials[complete]
        chosen = replace(outcome, endog=y[complete], trials=trials)
        return Coded(labels, chosen, exog, effects, terms_from_names(names or []))

    gaps: list[Gaps] = [
        (variables, x.gaps()),
        ([f"exog_re: {n}" for n in re_names], np.isnan(z)),
    ]
    gaps += [([f"exog_vc: {name}"], given.gaps(len(y))) for name, given in components.items()]
    inputs = Inputs(
        rows=rows,
        response=([response], np.isnan(y if outcome.trials is None else outcome.trials)[:, None]),
        gaps=gaps,
        plain=lambda: {name: name for name in variables},
        factors=factors,
        weights=read_numbers(options.weights, "weights", rows, {}),
        times=read_times(options.ar1, rows, {}),
        offsets=read_offsets(options.offsets, rows, {}),
        code=code,
        visits=read_if_given(options.unstructured, "unstructured", rows, {}),
        variance=read_if_given(options.variance, "variance", rows, {}),
    )
    return replace(
        assemble(inputs, options),
        groups_are_index=by_index,
        index_has_labels=by_index and has_labels(rows.empty_frame()),
    )


def _read_endog(endog: Any, rows: Rows, family: Family) -> tuple[Outcome, str]:
    """Return the response and its name."""
    endog = keeping_categories(endog)
    shape = endog.shape if hasattr(endog, "shape") else np.shape(endog)
    family = family_for(family, math.prod(shape[1:]))
    if family.takes_labels:
        column = read_groups(endog, rows, "endog")
        name = "y" if column.name is None else str(column.name)
        return of_two_values(family, column, name, rows.labels), name
    values, names = read_matrix(endog, rows, "endog")
    return of_counts(family, values), names[0] if names else "y"


def _read_exog(exog: Any, rows: Rows) -> tuple[Storage, list[str] | None]:
    """Leave a large table of numbers in its storage, and turn any other into float64."""
    shape: tuple[int, ...] = getattr(exog, "shape", ())
    if len(shape) == 2 and is_large(*shape):
        require_room(rows.total, shape[1], n_stored=shape[1])
        if isinstance(exog, pd.DataFrame) and all(d.kind in "fiu" for d in set(exog.dtypes)):
            names = distinct_names(exog.columns.tolist(), "exog")
            return frame_storage(rows.take(exog, "exog")), names
        if not hasattr(exog, "design_info") and (storage := as_storage(exog)) is not None:
            rows.take(np.empty(shape[0]), "exog")  # It refuses another number of rows.
            return storage, None
    require_room(rows.total, math.prod(shape[1:]))
    values, given = read_matrix(exog, rows, "exog")
    return ArrayStorage(values), given


def _matrix(storage: Storage) -> Matrix:
    return Matrix([Part(storage, np.arange(storage.shape[1]))])


def _default_names(x: Matrix) -> list[str]:
    """Name columns as statsmodels does: x1, x2, …, and const."""
    names = [f"x{j + 1}" for j in range(x.shape[1])]
    intercept = x.find_intercept() if len(x) else None
    if intercept is not None:
        names = [*names[:intercept], "const", *names[intercept:-1]]
    return names
