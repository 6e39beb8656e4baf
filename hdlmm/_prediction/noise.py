"""The variance of the errors of new observations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._core.analyses.fitted_errors import noise_of_rows
from .._core.linalg import Floats, Indices
from .._core.random_effects import Variances
from .._data.containers.frames import column_arrays
from .._data.structures import check_weights, read_offsets
from .._data.study import Study
from .._utils.messages import count, quoted, warn
from ..exceptions import InputWarning
from .rows import NewRows, Request


def noise_of(
    study: Study, request: Request, new: NewRows, weights: Any
) -> Callable[[Variances], Floats]:
    """Return the rows' error variances, as a function of the model's variances."""
    errors = study.data.random_design().errors
    precisions = _weights(study, request, new, weights)
    covariates, visits = _what_it_depends_on(study, request, new)
    return lambda variances: noise_of_rows(errors, variances, covariates, visits) / precisions


def _weights(study: Study, request: Request, new: NewRows, weights: Any) -> Floats:
    named = {} if new.frame is None else column_arrays(new.frame)
    if given := read_offsets({"weights": weights}, new.rows, named):
        return check_weights(given["weights"])
    own = study.data.weights
    if own is not None and request.is_fitted_rows:
        return own
    if own is not None:
        warn(
            "The model has weights, and the intervals for new observations take theirs as 1. Pass "
            "weights.",
            InputWarning,
        )
    return np.ones(new.rows.total)


def _what_it_depends_on(study: Study, request: Request, new: NewRows) -> tuple[Floats, Indices]:
    """Return the rows' covariates of the variance, or NaN, and their visits, or −1."""
    data, labels, encoder = study.data, study.labels, study.encoder
    covariates = np.full((new.rows.total, len(labels.variance_names)), np.nan)
    visits = np.full(new.rows.total, -1 if labels.visits else 0)
    if request.is_fitted_rows:
        covariates = covariates if data.variance_covariates is None else data.variance_covariates
        return covariates, visits if data.visits is None else data.visits
    frame = pd.DataFrame() if new.frame is None else new.frame
    coding = None if encoder is None else encoder.variance
    if encoder and coding and set(coding.variables) <= set(frame.columns):
        covariates = encoder.coded(coding, frame)[:, 1:]
    if labels.visits and labels.visit_name in frame:
        visits = pd.Index(labels.visits).get_indexer(frame[labels.visit_name].astype(object))
    if n_unknown := int(np.sum(np.isnan(covariates).any(axis=1) | (visits < 0))):
        needed = [*(coding.variables if coding else []), *filter(None, [labels.visit_name])]
        warn(
            f"The errors' variance differs between rows, and is not known for "
            f"{count(n_unknown, 'new row')}. Their intervals for a new observation use the average "
            "variance. "
            + (
                f"Give them {quoted(needed)}, with levels that the fitted data has."
                if needed
                else "Build the model from a formula, and name columns in variance or unstructured."
            ),
            InputWarning,
        )
    return covariates, visits
