"""Generalised least squares on some columns, and every test of a column beside others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from ..columns import Held
from ..columns.factor import Factor, mapped
from ..design.standardise import Design
from ..design.terms import with_whole_terms
from ..linalg import (
    RANK_TOLERANCE,
    Floats,
    Indices,
    blocks,
    column_blocks,
    orthonormal_basis,
    project_out,
    solve_lower,
    squared_norms,
)
from ..random_effects import Covariance, RandomDesign
from ..variance_components.likelihood import Likelihood
from ..whitening import CANCELLING, Whitening
from .swaps import Swaps, z_given

# Columns that share half of their variance can fill each other's gaps.
_SIMILAR = np.sqrt(0.5)
# A column is added by an update only if the model leaves this share of its length. Otherwise the
# update would lose digits, and the model is factored anew.
_LEAST_LEFT = 1e-3


@dataclass(frozen=True)
class ZTest:
    """One coefficient in the model that holds Ŝ and the coefficient's own term."""

    added: Indices  # (e,) the columns that Ŝ lacked
    basis: Floats  # (N, e) what they add to the span of Ŝ, whitened and orthonormal
    direction: Floats  # (s + e,) its unit score, in the basis of Ŝ followed by that one
    z: float


def row_indicators(n_rows: int, rows: Indices) -> Floats:
    """Return a column for each of these rows. A model that holds them fits the other rows alone."""
    return (np.arange(n_rows)[:, None] == rows) * np.sqrt(n_rows)


class Submodel:
    """The whitened columns and response, with generalised least squares on the ``support``.

    X̃ is what the support leaves of the whitened columns, scaled to ‖x̃_j‖² = N. Screening needs few
    of its columns, so they are computed on request. Those of the support are zero.

    A column's *root* is the square root of the deviance that it removes, also called the signed
    root of the likelihood ratio. Here that is its z. ``WorkingSubmodel`` overrides the methods at
    the end of this class, where the two differ.

    Attributes
    ----------
    basis, triangle : (N, s) and (s, s)
        The QR factors of the whitened model: the intercept, any nuisance columns, and the support.
    response, residual : (N,)
        The whitened response, and what the model leaves of it.
    """

    #: How many columns a search may move before the response must be linearised again.
    most_moves: int | None = None
    #: Whether a test of zero must replace z by the root.
    needs_roots = False

    def __init__(
        self,
        design: Design,
        y: Floats,
        support: Indices,
        covariance: Covariance,
        whitening: Whitening | None = None,
        factors: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.design = design
        self.y = y
        self.support = support
        self.covariance = covariance
        self.whitening = whitening or Whitening(design.x, covariance)
        self.basis: Floats
        self.triangle: Floats
        self.basis, self.triangle = factors or np.linalg.qr(
            covariance.whiten(design.submodel(support))
        )
        self.n_constant = len(self.triangle) - len(support)
        self.response = covariance.whiten(y)
        self.residual = project_out(self.basis, self.response)
        #: What ``products`` can be updated from: earlier ones, new directions, and their mixture.
        self._update: tuple[Floats, Floats, Floats] | None = None

    def like(self, *arguments: Any) -> "Submodel":
        """Return a submodel of the same family, given the arguments of this class."""
        return Submodel(*arguments)

    @property
    def screened(self) -> Indices:
        """The columns of the support that are not kept."""
        return np.setdiff1d(self.support, self.design.keep)

    def on(self, support: Indices) -> "Submodel":
        """Return the same response and V with another support, by updating the factors.

        The new model lies in the span of the old basis and of what the added columns bring. So
        only those are whitened, and the QR is that of a small matrix of coordinates.
        """
        shared = self.design, self.y, support, self.covariance, self.whitening
        added = np.setdiff1d(support, self.support)
        x = self.covariance.whiten(self.design.x[:, added])
        # The second projection removes the rounding error of the first.
        new, corner = np.linalg.qr(project_out(self.basis, project_out(self.basis, x)))
        if len(corner) < len(added) or np.any(
            np.diag(corner) ** 2 <= _LEAST_LEFT**2 * squared_norms(x)
        ):
            return self.like(*shared)
        below = np.zeros((len(added), len(self.triangle)))
        coordinates = np.block([[self.triangle, self.basis.T @ x], [below, corner]])
        known = np.append(self.support, added)
        order = np.argsort(known)
        places = self.n_constant + order[np.searchsorted(known[order], support)]
        mixing, triangle = np.linalg.qr(coordinates[:, [*range(self.n_constant), *places]])
        model = self.like(*shared, (np.hstack([self.basis, new]) @ mixing, triangle))
        if "products" in vars(self):
            model._update = self.products, new, mixing
        return model

    def add(self, columns: Indices | Sequence[int]) -> "Submodel":
        """Return the same response and V with these columns too."""
        return self.on(np.union1d(self.support, columns).astype(np.intp))

    def drop(self, columns: Indices | Sequence[int]) -> "Submodel":
        """Return the same response and V without these columns."""
        return self.on(np.setdiff1d(self.support, columns))

    def adjusted_for(self, columns: Floats) -> "Submodel":
        """Add (N, k) columns that are never tested. The support loses whatever they reproduce."""
        design = self.design.adjusted_for(columns)
        support = design.independent(self.support)
        return self.like(design, self.y, support, self.covariance, self.whitening)

    def without_rows(self, rows: Indices) -> "Submodel":
        """Return the fit to the other rows, with V as it is."""
        return self.adjusted_for(row_indicators(len(self.y), rows))

    @cached_property
    def products(self) -> Floats:
        """The (s, p) coordinates of every whitened column in ``basis``."""
        if self._update is None:
            return self.covariance.on_raw(self.basis).T @ self.design.x
        (earlier, new, mixing), self._update = self._update, None
        return mixing.T @ np.vstack([earlier, self.covariance.on_raw(new).T @ self.design.x])

    @cached_property
    def residual_products(self) -> Floats:
        """The (p,) products of the residual with every whitened column."""
        return self.covariance.on_raw(self.residual) @ self.design.x

    @cached_property
    def norms(self) -> Floats:
        """‖·‖² of what the support leaves of each whitened column."""
        # The products take s·p numbers, so they are not kept for the sake of the norms alone.
        return self.whitening.norms_beside(self.basis, self.support, vars(self).get("products"))

    def gain_over(self, other: "Submodel") -> float:
        """Return how much less deviance it has than another support, at the same response and V."""
        squares = other.residual @ other.residual - self.residual @ self.residual
        return float(squares) / self.covariance.sigma**2

    def z_if_added(self) -> Floats:
        """Return the z that each column would have if it alone were added, or 0 in the support."""
        return (
            self.residual_products * self.rescaling / np.sqrt(len(self.y)) / self.covariance.sigma
        )

    def estimate_if_added(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the coefficient and its standard error, for each of some (N, k) columns alone.

        A column that the model reproduces has the coefficient 0 and an infinite error.
        """
        own = self.transform(x)
        norms = squared_norms(own)
        is_left = norms > len(x) * RANK_TOLERANCE**2
        norms[~is_left] = np.inf
        bse = np.where(is_left, self.covariance.sigma / np.sqrt(norms), np.inf)
        return self.residual @ own / norms, bse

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
        inflated = np.flatnonzero(scales**2 * self.whitening.norms > CANCELLING * len(self.y))
        scales[inflated] = 0
        gram = self.transform(self.transform(self.design.x.outer(scales)).T)
        for block in column_blocks(gram, len(inflated)):
            x = self.columns(inflated[block])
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
        """Test some of the user's coefficients. One whose column Ŝ reproduces gets None."""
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
        return {j: known.get(j) or self._test_outside(j) for j in columns.tolist()}

    def z_test(self, column: int) -> ZTest | None:
        """Test one of them."""
        return self.z_tests(np.array([column]))[column]

    def strongest_of(self, columns: Sequence[int]) -> int:
        """Return the user's coefficient with the largest |z|, among the columns of one term.

        A recoded column mixes all the levels of its factor, so its own position names none of them.
        """
        if len(columns) == 1:
            return columns[0]
        z = {j: abs(test.z) if test else 0 for j, test in self.z_tests(np.array(columns)).items()}
        return max(z, key=z.__getitem__)

    def _directions(self, columns: Indices, model: Indices, triangle: Floats) -> Floats:
        weights = self.design.decoding(columns, model).T
        weights = np.vstack([np.zeros((self.n_constant, len(columns))), weights])
        directions = solve_lower(triangle.T, weights)
        return directions / np.sqrt(squared_norms(directions))

    def _test_outside(self, column: int) -> ZTest | None:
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

    def unit_scores(self, tests: Sequence[ZTest]) -> Floats:
        """Return for each the unit vector f with z = fᵀỹ / σ."""
        size = len(self.triangle)
        scores = self.basis @ np.reshape([t.direction[:size] for t in tests], (len(tests), size)).T
        for score, test in zip(scores.T, tests, strict=True):
            score += test.basis @ test.direction[size:]
        return scores

    def z_beside_each(self, columns: Indices) -> Iterator[Swaps]:
        """Test each of these columns again beside every other column in turn.

        All others are tried at once, from their products with the model and with the residual.
        """
        design = self.design
        n_rows, n_columns = design.x.shape
        for block in blocks(len(columns), 16):
            tests = self.z_tests(columns[block])
            bases = [np.empty((n_rows, 0)), *(t.basis for t in tests.values() if t is not None)]
            products = self.covariance.on_raw(np.hstack(bases)).T @ design.x
            refilled = _refilled(design, columns[block]) if design.gaps.nnz else repeat(None)
            for (column, test), similar in zip(tests.items(), refilled, strict=False):
                if test is None:
                    yield Swaps(column, 0.0, *np.zeros((3, n_columns)))
                else:
                    on_added, products = np.split(products, [len(test.added)])
                    yield self.with_roots(self._swaps(column, test, on_added, similar))

    def _swaps(
        self, column: int, test: ZTest, on_added: Floats, similar: tuple[Indices, Floats] | None
    ) -> Swaps:
        """``on_added`` are all columns' products with what the test added to the model."""
        sigma, size = self.covariance.sigma, len(self.triangle)
        shared = test.direction[:size] @ self.products + test.direction[size:] @ on_added
        own = (self.norms - np.sum(on_added**2, axis=0)).clip(min=0)
        own_response = self.residual_products - self.residual @ test.basis @ on_added
        own_response *= (own > 0) / sigma
        total = own + shared**2
        inside = total <= 1e-12 * len(self.y)
        inside[self.support] = inside[test.added] = True
        total[inside] = 1
        given = z_given(test.z, shared, own, own_response)
        if similar is not None:  # A column's gaps must not count against it as a stand-in.
            places, x = similar[0], self.covariance.whiten(similar[1])
            apart = project_out(test.basis, project_out(self.basis, x))
            parts = self.unit_scores([test])[:, 0] @ x, squared_norms(apart)
            refilled = z_given(test.z, *parts, self.residual @ apart / sigma)
            given[places] = np.minimum(given[places], refilled)
        given[inside] = np.inf
        coef = sigma * (test.z * shared + own_response) / total
        return Swaps(column, test.z, given, coef, sigma / np.sqrt(total))

    # What follows depends on the family.

    def linearised(self, design: Design, support: Indices) -> tuple[Floats, RandomDesign]:
        """Return the response and the random design of the linear model for these columns."""
        return self.y, self.covariance.random

    def refit(self, support: Indices, design: Design | None = None) -> "Submodel":
        """Fit other columns at the same variances, perhaps in another design of the same matrix."""
        if design is None:
            return self.on(support)
        return self.like(design, self.y, support, self.covariance, self.whitening)

    def reestimated(self, support: Indices, maxiter: int | None) -> "Submodel":
        """Fit other columns with REML's variances of their own.

        That takes a few steps of Fisher scoring, to which ``maxiter`` does not apply.
        """
        random = self.covariance.random
        likelihood = Likelihood(self.design.submodel(support), self.y, random, True)
        variances = likelihood.approach(self.covariance.variances)
        return self.like(self.design, self.y, support, Covariance(random, variances))

    @property
    def has_t_tests(self) -> bool:
        """Whether its z statistics have degrees of freedom, and are not simply normal."""
        return True

    @property
    def is_noise_known(self) -> bool:
        """Whether the family fixes the errors' variance, so that none of it was estimated."""
        return False

    def roots_of_scores(self, scores: Floats, z: Floats) -> Floats:
        """Return the root of each (N, k) unit score that the model lacks, given its z."""
        return np.abs(z)

    def root_ratios(self, columns: Indices) -> Floats:
        """Return the root over |z|, for each of these coefficients of the model."""
        return np.ones(len(columns))

    def with_roots(self, swaps: Swaps) -> Swaps:
        """Put roots in the place of a column's z statistics."""
        return swaps

    def root_beside(self, column: int, added: Indices, z: float) -> float:
        """Return a column's root once these others join the model, given its |z| there."""
        return z

    def lost_on_refit(self, column: int, row: int) -> float:
        """Return the share of a column's root that a row gives it by moving the linearisation."""
        return 0.0

    def separating(self) -> Indices:
        """Return the model's columns whose coefficients the likelihood does not bound."""
        return self.support[:0]

    def fits_about_as_well(self, support: Indices) -> bool:
        """Confirm a move that the z statistics propose."""
        return True


def _refilled(design: Design, columns: Indices) -> Iterator[tuple[Indices, Floats]]:
    """Yield each column's similar ones that have gaps, with those filled by regression on it."""
    x = design.x
    centred = design.x[:, columns]
    centred -= centred.mean(axis=0)
    has_gaps = np.diff(design.gaps.indptr) > 0
    for own, products in zip(centred.T, centred.T @ x, strict=True):
        r = products / np.sqrt(len(x) * (own @ own))
        similar = np.flatnonzero((np.abs(r) > _SIMILAR) & has_gaps)
        gaps = design.gaps[similar].toarray().T
        slopes = products[similar] / np.maximum(own**2 @ ~gaps, RANK_TOLERANCE)
        yield similar, x[:, similar] + gaps * np.outer(own, slopes)
