"""Code and check the visits of ``unstructured`` and the covariates of ``variance``."""

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.linalg import Floats, Indices, independent_columns
from .._utils.messages import count, quoted
from .containers.columns import is_number_dtype, require_finite
from .containers.groups import Numbered, number_groups
from .labels import Labels
from .study import Observations

# A level needs this many rows for a variance of its own.
_LEAST_ROWS = 3
# σ² is reported where the covariates are zero. It could overflow if that lay farther from their
# mean than so many standard deviations.
_FARTHEST_ZERO = 50


def code_variance(values: pd.Series) -> tuple[list[str], Floats]:
    """Take numbers as one covariate, and anything else as a factor beside its first level."""
    if is_number_dtype(values.dtype):
        return [str(values.name)], values.to_numpy(float)[:, None]
    codes, levels = number_groups(values)
    return [f"{values.name}[T.{level}]" for level in levels[1:]], np.eye(len(levels))[codes, 1:]


def refuse_repeated_visits(visits: Numbered, subjects: Numbered) -> None:
    """Refuse a subject who has two rows at one visit."""
    pairs = pd.MultiIndex.from_arrays([subjects[0], visits[0]])
    for subject, visit in pairs[pairs.duplicated()][:1]:
        raise ValueError(
            f"unstructured needs one row for each subject and visit, but {subjects[1][subject]!r} "
            f"has the visit {visits[1][visit]!r} more than once. Average such rows, or name in "
            "groups the factor whose levels were visited once each time."
        )


def check_errors(data: Observations, labels: Labels, y: Floats) -> None:
    """Refuse parameters of the errors that these rows, with the response y, cannot estimate."""
    if data.visits is not None:
        _check_visits(data.visits, data.subjects, labels)
        _require_variation(y, data.visits, [f"the visit {visit!r}" for visit in labels.visits])
    if data.variance_covariates is not None:
        _check_covariates(data.variance_covariates, labels.variance_names, y)


def _check_visits(visits: Indices, subjects: Indices, labels: Labels) -> None:
    size = len(labels.visits)
    if size < 2:
        raise ValueError("unstructured has only one visit, so nothing is correlated. Leave it out.")
    remedy = (
        "Merge visits, or leave one out with subset. For times that differ between subjects, use "
        "ar1 or a random slope in the place of unstructured."
    )
    n_rows = np.bincount(visits, minlength=size)
    if n_rows.min() < _LEAST_ROWS:
        raise ValueError(
            f"The visit {labels.visits[n_rows.argmin()]!r} has {count(int(n_rows.min()), 'row')}, "
            f"too few for a variance of its own. {remedy}"
        )
    attended = sparse.csr_array((np.ones(len(visits)), (visits, subjects)))
    for visit, name in enumerate(labels.visits):
        if not (together := (attended @ attended[[visit]].T).toarray().ravel()).all():
            raise ValueError(
                f"No subject has both of the visits {name!r} and "
                f"{labels.visits[together.argmin()]!r}, so their covariance is unknown. {remedy}"
            )


def _check_covariates(x: Floats, names: list[str], y: Floats) -> None:
    require_finite(x, names)
    if x.shape[1] == 0:
        raise ValueError(
            "variance has nothing that differs between rows. Name a factor or a covariate, as in "
            "variance='~ arm', or leave it out."
        )
    is_independent = independent_columns(x - x.mean(axis=0)) & (np.ptp(x, axis=0) > 0)
    if not is_independent.all():
        raise ValueError(
            f"In variance, {quoted(np.array(names)[~is_independent].tolist())} is constant, or a "
            "combination of the other columns. Use fewer terms, or merge levels."
        )
    for k in np.flatnonzero(np.abs(x.mean(axis=0)) > _FARTHEST_ZERO * x.std(axis=0)):
        raise ValueError(
            f"The errors' variance is reported where {names[k]!r} is zero, which is far from its "
            f"values. Subtract {x[:, k].min():g} from it, as I(x - {x[:, k].min():g}) does."
        )

    # A row's leverage on the indicators is one over the number of rows that inform its variance.
    is_indicator = np.all((x == 0) | (x == 1), axis=0)
    patterns, cells = np.unique(x[:, is_indicator], axis=0, return_inverse=True)
    own = np.array(names)[is_indicator]
    levels = [
        quoted(own[row == 1].tolist()) if row.any() else "the first level" for row in patterns
    ]
    basis = np.linalg.qr(np.column_stack([np.ones(len(x)), x[:, is_indicator]]))[0]
    leverages = np.sum(basis**2, axis=1)
    if leverages.max() > 1 / (_LEAST_ROWS - 0.5):
        raise ValueError(
            f"In variance, {levels[cells.ravel()[leverages.argmax()]]} has under {_LEAST_ROWS} "
            "rows, too few for a variance of its own. Merge it with another level."
        )
    if len(patterns) == basis.shape[1] > 1:
        _require_variation(y, cells.ravel(), levels)


def _require_variation(y: Floats, levels: Indices, names: list[str]) -> None:
    spans = pd.Series(y).groupby(levels).agg(["min", "max"])
    for level in spans.index[spans["min"] == spans["max"]]:
        raise ValueError(
            f"The response is constant at {names[level]}, as a change from baseline is at the "
            "baseline, so its variance there is zero. Leave those rows out with subset."
        )
