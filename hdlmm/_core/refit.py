"""Generalised least squares on the selected model, for prediction and for the intercept."""

from dataclasses import dataclass

import numpy as np

from .covariance import BlockCovariance
from .design import Design
from .linalg import Floats, Indices


@dataclass(frozen=True)
class Refit:
    """The selected model's fit to the centred response, in the data's units."""

    coef: Floats  # (s,) one for each column of the support
    intercept: float  # the fitted value where every column is zero
    intercept_factor: Floats  # (N,) its column of the covariance factor
    blups: Floats  # (M, q)


def refit(design: Design, y: Floats, support: Indices, covariance: BlockCovariance) -> Refit:
    """Solve by QR of the whitened columns."""
    x = design.submodel(support)
    basis, triangle = np.linalg.qr(covariance.whiten(x))
    coef = np.linalg.solve(triangle, basis.T @ covariance.whiten(y))
    n_constant = x.shape[1] - len(support)
    origin = np.concatenate([np.ones(n_constant), -design.mean[support] / design.spread[support]])
    return Refit(
        coef=coef[n_constant:] / design.spread[support],
        intercept=float(origin @ coef),
        intercept_factor=covariance.sigma * basis @ np.linalg.solve(triangle.T, origin),
        blups=covariance.blups(y - x @ coef),
    )
