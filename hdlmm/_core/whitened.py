"""The data as every stage after the variances sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .columns import Held
from .columns.factor import Factor, mapped
from .design.standardise import Design
from .design.terms import with_whole_terms
from .linalg import (
    RANK_TOLERANCE,
    Floats,
    Indices,
    column_blocks,
    orthonormal_basis,
    project_out,
    solve_lower,
    squared_norms,
)
from .random_effects import Covariance
from .whitening import CANCELLING, Whitening


@dataclass(frozen=True)
class ZTest:
    """One coefficient in the model that holds Ŝ and the coefficient's own term."""

    added: Indices  # (e,) the columns that Ŝ lacked
    basis: Floats  # (N, e) what they add to the span of Ŝ, whitened and orthonormal
    direction: Floats  # (s + e,) its unit score, in the basis of Ŝ followed by that one
    z: float


class WhitenedDesign:
    """The whitened columns and response, with generalised least squares on the ``support``.

    X̃ is what the support leaves of the whitened columns, scaled to ‖x̃_j‖² = N. Screening needs few
    of its columns, so they are computed on request. Those of the support are zero.
    """

    def __init__(
        self,
        design: Design,
        y: Floats,
        support: Indices,
        covariance: Covariance,
        whitening: "Whitening | None" = None,
    ) -> None:
        self.design = design
        self.y = y
        self.support = support
        self.covariance = covariance
        self.whitening = whitening or Whitening(design.x, covariance)
        self.basis, self.triangle = np.linalg.qr(covariance.whiten(design.submodel(support)))
        self.n_constant = len(self.triangle) - len(support)
        self.response = covariance.whiten(y)
        #: The whitened residual.
        self.residual = project_out(self.basis, self.response)

    def on(self, support: Indices, design: Design | None = None) -> "WhitenedDesign":
        """Return the same data with another support, or in another design of the same columns."""
        design = design or self.design
        return WhitenedDesign(design, self.y, support, self.covariance, self.whitening)

    @cached_property
    def norms(self) -> Floats:
        """‖·‖² of what the support leaves of each whitened column."""
        return self.whitening.norms_beside(self.basis, self.support)

    @cached_property
    def rescaling(self) -> Floats:
        """What each of those is multiplied by in X̃."""
        return np.sqrt(len(self.y) / np.where(self.norms > 0, self.norms, np.inf))

    def transform(self, x: Floats) -> Floats:
        """Whiten ``x`` and project out the support."""
        return project_out(self.basis, self.covariance.whiten(x))

    def columns(self, index: Indices | slice) -> Floats:
        """Return these columns of X̃."""
        return project_out(self.basis, self.whitening.columns(index)) * self.rescaling[index]

    def all_columns(self) -> Factor:
        """Return X̃."""
        x = self.design.x
        if not isinstance(x, Held):
            return mapped(self.transform(np.eye(len(x))), x, self.rescaling)
        return self.dense()

    def dense(self) -> Floats:
        """Return X̃ as a new array, whatever its size."""
        whole = np.empty(self.design.x.shape)
        for block in column_blocks(whole):
            whole[:, block] = self.columns(block)
        return whole

    def gram(self, index: Indices | slice = slice(None)) -> Floats:
        """Return X̃X̃ᵀ over these columns. It is whitened last, which costs less than each column."""
        scales = np.zeros(len(self.rescaling))
        scales[index] = self.rescaling[index]
        # A column that is mostly in the support has a large scale, and its rounding error with it.
        delicate = np.flatnonzero(scales**2 * self.whitening.norms > CANCELLING * len(self.y))
        scales[delicate] = 0
        gram = self.transform(self.transform(self.design.x.outer(scales)).T)
        for block in column_blocks(gram, len(delicate)):
            x = self.columns(delicate[block])
            gram += x @ x.T
        return gram

    def combine(self, coef: Floats) -> Floats:
        """Return X̃·coef, for (p, k) coefficients."""
        return self.transform(self.design.x @ (coef * self.rescaling[:, None]))

    def correlate(self, residual: Floats) -> Floats:
        """Return rᵀX̃ / N, as it was before the projection if r is not orthogonal to ``basis``."""
        return self.covariance.on_raw(residual).T @ self.design.x * (self.rescaling / len(residual))

    def scores(self) -> Floats:
        """Return f for the intercept and each column of Ŝ, such that its estimate is fᵀỹ."""
        return solve_lower(self.triangle.T, self.basis.T, transpose=True).T

    def fitted(self) -> tuple[Floats, Floats]:
        """Return the coefficients of those columns, and their covariance factor."""
        scores = self.scores()
        return self.response @ scores, self.covariance.sigma * scores

    def unique_directions(self, wanted: Indices) -> Floats:
        """Return each ``wanted`` column's unit residual on the rest of Ŝ."""
        scores = self.scores()[:, self.n_constant + np.searchsorted(self.support, wanted)]
        return scores / np.sqrt(squared_norms(scores))

    def z_tests(self, columns: Indices) -> dict[int, ZTest | None]:
        """Weigh some of the user's coefficients. One whose column Ŝ reproduces gets None."""
        inside = np.isin(columns, self.support)
        nothing = self.basis[:, :0]
        for term in self.design.terms:  # Ŝ lacks a term's columns only where others span them.
            if not np.isin(term.columns + term.lower_order, self.support).all():
                inside &= ~np.isin(columns, term.columns)
        directions = self._directions(columns[inside], self.support, self.triangle)
        z = self.response @ self.basis @ directions / self.covariance.sigma
        known = {
            j: ZTest(self.support[:0], nothing, direction, value)
            for j, direction, value in zip(
                columns[inside].tolist(), directions.T, z.tolist(), strict=True
            )
        }
        return {j: known.get(j) or self._weigh(j) for j in columns.tolist()}

    def _directions(self, columns: Indices, model: Indices, triangle: Floats) -> Floats:
        weights = self.design.decoding(columns, model).T
        weights = np.vstack([np.zeros((self.n_constant, len(columns))), weights])
        directions = solve_lower(triangle.T, weights)
        return directions / np.sqrt(squared_norms(directions))

    def _weigh(self, column: int) -> ZTest | None:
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
        return ZTest(added, basis, direction, float(z))

    def z_beside(
        self, test: ZTest, score: Floats, columns: Floats, norm: float
    ) -> tuple[float, float, Floats]:
        """Add (N, k) ``columns`` of about this norm to the model of a test and its unit ``score``.

        Return z there, its correlation with the test's own z, and an orthonormal basis of what the
        columns add to the model without the tested coefficient.
        """
        whitened = self.covariance.whiten(columns)
        # Project the rest of the model out of the columns, and then the columns out of the score.
        outside = project_out(test.basis, project_out(self.basis, whitened))
        basis = orthonormal_basis(outside + np.outer(score, score @ whitened), norm)
        left = project_out(basis, score)
        overlap = float(np.linalg.norm(left))
        if overlap < 100 * RANK_TOLERANCE:
            return 0.0, 0.0, basis
        return float(left @ self.response) / overlap / self.covariance.sigma, overlap, basis

    def unit_scores(self, weighed: Sequence[ZTest]) -> Floats:
        """Return for each the unit vector f with z = fᵀỹ / σ."""
        size = len(self.triangle)
        scores = (
            self.basis @ np.reshape([e.direction[:size] for e in weighed], (len(weighed), size)).T
        )
        for score, evidence in zip(scores.T, weighed, strict=True):
            score += evidence.basis @ evidence.direction[size:]
        return scores
