"""The selected model in the data's units, for prediction and for the intercept."""

from dataclasses import dataclass

import numpy as np

from .linalg import Floats, least_squares_weights
from .selected import SelectedModel


@dataclass(frozen=True)
class Refit:
    """The selected model's fit to the centred response."""

    coef: Floats  # (s,) one for each column of the support
    intercept: float  # the fitted value where every column is zero
    intercept_factor: Floats  # (N,) its column of the covariance factor
    blups: list[Floats]


def refit(selected: SelectedModel, ordinary: bool) -> Refit:
    """Fit by generalised least squares, or by ``ordinary`` least squares."""
    design, support, covariance = selected.design, selected.support, selected.covariance
    x = design.submodel(support)
    scores = covariance.on_whitened(least_squares_weights(x)) if ordinary else selected.scores()
    coef = selected.response @ scores
    recoding = design.recoding[support][:, support]
    zero = -design.mean[support] / design.spread[support] @ recoding
    origin = np.concatenate([np.ones(selected.n_constant), zero])
    return Refit(
        coef=recoding @ coef[selected.n_constant :] / design.spread[support],
        intercept=float(origin @ coef),
        intercept_factor=covariance.sigma * scores @ origin,
        blups=covariance.blups(selected.y - x @ coef),
    )
