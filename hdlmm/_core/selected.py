"""Generalised least squares on the selected model Ŝ."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .covariance import Covariance
from .design import Design
from .estimates import Estimates
from .linalg import RANK_TOLERANCE, Floats, Indices, project_out, squared_norms
from .terms import with_whole_terms


@dataclass(frozen=True)
class Evidence:
    """One coefficient in the model that holds Ŝ and the coefficient's own term."""

    added: Indices  # (e,) the columns that Ŝ lacked
    basis: Floats  # (N, e) what they add to the span of Ŝ, whitened and orthonormal
    direction: Floats  # (s + e,) its unit score, in the basis of Ŝ followed by that one
    z: float


class SelectedModel:
    """The QR decomposition of the whitened intercept and columns of Ŝ."""

    def __init__(self, design: Design, y: Floats, support: Indices, covariance: Covariance) -> None:
        self.design, self.y, self.support, self.covariance = design, y, support, covariance
        self.basis, self.triangle = np.linalg.qr(covariance.whiten(design.submodel(support)))
        self.n_constant = len(self.triangle) - len(support)
        self.response = covariance.whiten(y)
        #: The whitened residual.
        self.residual = project_out(self.basis, self.response)
        self._weighed: dict[int, Evidence | None] = {}

    def scores(self) -> Floats:
        """Return f for the intercept and each column of Ŝ, such that its estimate is fᵀỹ."""
        return _solve(self.triangle, self.basis.T).T

    def unique_directions(self, wanted: Indices) -> Floats:
        """Return each ``wanted`` column's unit residual on the rest of Ŝ."""
        scores = self.scores()[:, self.n_constant + np.searchsorted(self.support, wanted)]
        return scores / np.sqrt(squared_norms(scores))

    def estimates(self, targets: Indices) -> Estimates:
        """Return the estimates of columns of Ŝ. They are unbiased if Ŝ is the whole model."""
        scores = self.scores()[:, self.n_constant + np.searchsorted(self.support, targets)]
        factor = self.covariance.sigma * scores
        return Estimates(targets, self.response @ scores, factor, np.zeros(len(targets)))

    def evidence(self, column: int) -> Evidence | None:
        """Weigh one of the user's coefficients; return None if Ŝ reproduces its column."""
        if column not in self._weighed:
            self._weighed[column] = self._weigh(column)
        return self._weighed[column]

    def _weigh(self, column: int) -> Evidence | None:
        design = self.design
        added = np.setdiff1d(with_whole_terms(np.array([column]), design.terms), self.support)
        x = self.covariance.whiten(design.x[:, added])
        basis, corner = np.linalg.qr(project_out(self.basis, x))
        if np.any(np.diag(corner) ** 2 <= RANK_TOLERANCE**2 * squared_norms(x)):
            return None
        below = np.zeros((len(added), len(self.triangle)))
        triangle = np.block([[self.triangle, self.basis.T @ x], [below, corner]])
        weights = design.coefficient(column, np.concatenate([self.support, added]))
        direction = solve_triangular(triangle, np.pad(weights, (self.n_constant, 0)), trans="T")
        direction /= np.linalg.norm(direction)
        coordinates = np.concatenate([self.response @ self.basis, self.response @ basis])
        z = direction @ coordinates / self.covariance.sigma
        return Evidence(added, basis, direction, float(z))

    def score(self, evidence: Evidence) -> Floats:
        """Return the unit vector f with z = fᵀỹ / σ."""
        return np.hstack([self.basis, evidence.basis]) @ evidence.direction


def _solve(triangle: Floats, values: Floats) -> Floats:
    return solve_triangular(triangle, values) if len(triangle) else values
