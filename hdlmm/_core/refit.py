"""The selected model in the data's units, for prediction and for the intercept."""

from dataclasses import dataclass

import numpy as np

from .hidden import HiddenFactors
from .linalg import Floats, least_squares_weights
from .selected import SelectedModel


@dataclass(frozen=True)
class Refit:
    """The selected model's fit to the centred response."""

    coef: Floats  # (p,) one for each column of the design
    intercept: float  # the fitted value where every column is zero
    intercept_factor: Floats  # (N,) its column of the covariance factor
    blups: list[Floats]


def refit(selected: SelectedModel, hidden: HiddenFactors, ordinary: bool) -> Refit:
    """Fit by generalised least squares, or by ``ordinary`` least squares."""
    design, support, covariance = selected.design, selected.support, selected.covariance
    x = design.submodel(support)
    scores = covariance.on_whitened(least_squares_weights(x)) if ordinary else selected.scores()
    coef = selected.response @ scores
    constant, of_factors, of_support = np.split(
        coef, [int(design.intercept is not None), selected.n_constant]
    )
    of_columns = hidden.weights @ of_factors
    of_columns[support] += of_support
    zero = -design.mean / design.spread @ design.recoding
    origin = np.concatenate([np.ones_like(constant), zero @ hidden.weights, zero[support]])
    return Refit(
        coef=design.recoding @ of_columns / design.spread,
        intercept=float(origin @ coef),
        intercept_factor=covariance.sigma * scores @ origin,
        blups=covariance.blups(selected.y - x @ coef),
    )
