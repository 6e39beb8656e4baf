"""The data as every stage after the variances sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .design.standardise import Design
from .design.terms import with_whole_terms
from .linalg import (
    RANK_TOLERANCE,
    Floats,
    Indices,
    blocks,
    column_blocks,
    project_out,
    solve_lower,
    squared_norms,
)
from .random_effects import Covariance

_TRIED_AT_ONCE = 32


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

    def __init__(self, design: Design, y: Floats, support: Indices, covariance: Covariance) -> None:
        self.design, self.y, self.support, self.covariance = design, y, support, covariance
        self.basis, self.triangle = np.linalg.qr(covariance.whiten(design.submodel(support)))
        self.n_constant = len(self.triangle) - len(support)
        self.response = covariance.whiten(y)
        #: The whitened residual.
        self.residual = project_out(self.basis, self.response)

    def on(self, support: Indices) -> "WhitenedDesign":
        """Return the same data with another support."""
        return WhitenedDesign(self.design, self.y, support, self.covariance)

    @cached_property
    def norms(self) -> Floats:
        """‖·‖² of what the support leaves of each whitened column."""
        x, covariance = self.design.x, self.covariance
        norms = covariance.whitened_norms(x) - squared_norms(covariance.on_raw(self.basis).T @ x)
        norms[self.support] = np.inf
        if len(cancelled := np.flatnonzero(norms < 1e-6 * len(x))):
            norms[cancelled] = squared_norms(self.transform(x[:, cancelled]))
        return np.where((norms > len(x) * RANK_TOLERANCE**2) & (norms < np.inf), norms, 0)

    @cached_property
    def rescaling(self) -> Floats:
        """What each of those is multiplied by in X̃."""
        return np.sqrt(len(self.y) / np.where(self.norms > 0, self.norms, np.inf))

    def transform(self, x: Floats) -> Floats:
        """Whiten ``x`` and project out the support."""
        return project_out(self.basis, self.covariance.whiten(x))

    def columns(self, index: Indices | slice) -> Floats:
        """Return these columns of X̃."""
        whitened = self.covariance.whiten_columns(self.design.x, index)
        return project_out(self.basis, whitened) * self.rescaling[index]

    def dense(self, out: Floats) -> Floats:
        """Write all of X̃ into ``out``."""
        for block in column_blocks(out):
            out[:, block] = self.columns(block)
        return out

    def gram(self, index: Indices) -> Floats:
        """Return X̃X̃ᵀ over these columns. It is whitened last, which costs less than each column."""
        raw = np.zeros((len(self.y), len(self.y)))
        for block in blocks(len(index), max(2**20 // len(self.y), 256)):
            x = self.design.x[:, index[block]] * self.rescaling[index[block]]
            raw += x @ x.T
        return self.transform(self.transform(raw).T)

    def correlate(self, residual: Floats) -> Floats:
        """Return rᵀX̃ / N, as it was before the projection if r is not orthogonal to ``basis``."""
        return self.covariance.on_raw(residual).T @ self.design.x * (self.rescaling / len(residual))

    def best_outside(
        self,
        threshold: float,
        root: Callable[[Floats, Floats], Floats],
        barred: Indices | None = None,
    ) -> int | None:
        """Return the column to add, if any has both z² and its root² above ``threshold``.

        ``root`` takes (N, k) unit scores and their z, and gives the evidence that they stand for.
        """
        size = np.sqrt(len(self.y))
        z = size * self.correlate(self.residual) / self.covariance.sigma
        if barred is not None:
            z[barred] = 0
        passing = np.flatnonzero(z**2 > threshold)
        passing = passing[np.argsort(-np.abs(z[passing]), kind="stable")]
        for block in blocks(len(passing), _TRIED_AT_ONCE):
            tried = passing[block]
            roots = np.minimum(root(self.columns(tried) / size, z[tried]), np.abs(z[tried]))
            if roots.max() ** 2 > threshold:
                return int(tried[roots.argmax()])
        return None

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
        inside, nothing = np.isin(columns, self.support), self.basis[:, :0]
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

    def unit_scores(self, weighed: Sequence[ZTest]) -> Floats:
        """Return for each the unit vector f with z = fᵀỹ / σ."""
        size = len(self.triangle)
        scores = (
            self.basis @ np.reshape([e.direction[:size] for e in weighed], (len(weighed), size)).T
        )
        for score, evidence in zip(scores.T, weighed, strict=True):
            score += evidence.basis @ evidence.direction[size:]
        return scores
