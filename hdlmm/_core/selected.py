"""Generalised least squares on the selected model Ŝ."""

from collections.abc import Sequence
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

    def evidence(self, columns: Indices) -> dict[int, Evidence | None]:
        """Weigh some of the user's coefficients. One whose column Ŝ reproduces gets None."""
        inside, nothing = np.isin(columns, self.support), self.basis[:, :0]
        for term in self.design.terms:  # Ŝ lacks a term's columns only where others span them.
            if not np.isin(term.columns + term.margins, self.support).all():
                inside &= ~np.isin(columns, term.columns)
        directions = self._directions(columns[inside], self.support, self.triangle)
        z = self.response @ self.basis @ directions / self.covariance.sigma
        known = {
            j: Evidence(self.support[:0], nothing, direction, value)
            for j, direction, value in zip(
                columns[inside].tolist(), directions.T, z.tolist(), strict=True
            )
        }
        return {j: known.get(j) or self._weigh(j) for j in columns.tolist()}

    def _directions(self, columns: Indices, model: Indices, triangle: Floats) -> Floats:
        weights = self.design.coefficients(columns, model).T
        weights = np.vstack([np.zeros((self.n_constant, len(columns))), weights])
        directions = solve_triangular(triangle, weights, trans="T") if weights.size else weights
        return directions / np.sqrt(squared_norms(directions))

    def _weigh(self, column: int) -> Evidence | None:
        design = self.design
        added = np.setdiff1d(with_whole_terms(np.array([column]), design.terms), self.support)
        x = self.covariance.whiten(design.x[:, added])
        basis, corner = np.linalg.qr(project_out(self.basis, x))
        if np.any(np.diag(corner) ** 2 <= RANK_TOLERANCE**2 * squared_norms(x)):
            return None
        below = np.zeros((len(added), len(self.triangle)))
        triangle = np.block([[self.triangle, self.basis.T @ x], [below, corner]])
        model = np.concatenate([self.support, added])
        direction = self._directions(np.array([column]), model, triangle)[:, 0]
        coordinates = np.concatenate([self.response @ self.basis, self.response @ basis])
        z = direction @ coordinates / self.covariance.sigma
        return Evidence(added, basis, direction, float(z))

    def unit_scores(self, weighed: Sequence[Evidence]) -> Floats:
        """Return for each the unit vector f with z = fᵀỹ / σ."""
        size = len(self.triangle)
        scores = (
            self.basis @ np.reshape([e.direction[:size] for e in weighed], (len(weighed), size)).T
        )
        for score, evidence in zip(scores.T, weighed, strict=True):
            score += evidence.basis @ evidence.direction[size:]
        return scores


def _solve(triangle: Floats, values: Floats) -> Floats:
    return solve_triangular(triangle, values) if len(triangle) else values
