"""The error of the best linear unbiased prediction of xᵀβ + zᵀu, with its degrees of freedom.

With c = Cov(y, zᵀu), the prediction is λᵀy, where

    λ = V⁻¹c + V⁻¹X·(XᵀV⁻¹X)⁻¹·(x − XᵀV⁻¹c).

Its error has the variance λᵀVλ − 2λᵀc + Var(zᵀu). λ minimises that, so the derivative in the
variances, which Satterthwaite's method needs, may hold λ fixed.

Estimated variances move λ by P·(c′ − V′λ), with P the REML projection. To second order that adds
tr(A·λ′ᵀVλ′) to the error, where A = Cov(θ̂), and the estimate of the first part is low by as much
again (Kackar and Harville 1984; Prasad and Rao 1990).

λ is never formed, since it has N entries for each row. Write it as a + B·m, with a = V⁻¹c,
B = V⁻¹X and m = (XᵀV⁻¹X)⁻¹·(x − Xᵀa). B serves every row, and a is zero outside the row's own
group. So where the groups are independent, the cost is linear in the rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..columns.factor import chosen
from ..linalg import Floats, Indices, blocks, solve_lower
from ..random_effects import Covariance, RandomDesign, Variances
from ..random_effects.effects import repeated
from ..variance_components.likelihood import Likelihood
from ..variance_components.uncertainty import inverse_root
from .satterthwaite import MOST_DF, information_of

_STEP = 1e-4


@dataclass(frozen=True)
class Loading:
    """How n rows depend on one random term, in the user's columns."""

    values: Floats  # (n, q) v, such that the term adds vᵀΨv to a row's variance
    links: sparse.csr_array  # (n, L·q) the rows' covariance with the fitted effects, over I ⊗ Ψ


@dataclass(frozen=True)
class Spread:
    """The variance of each row's error, and how well that is known."""

    variance: Floats  # (n,)
    gradient: Floats  # (K, n) in the variance parameters, in units of their standard errors

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(self.variance + other.variance, self.gradient + other.gradient)

    @property
    def df(self) -> Floats:
        """Satterthwaite's degrees of freedom."""
        uncertainty = np.sum(self.gradient**2, axis=0)
        squares = np.maximum(self.variance**2, np.finfo(float).tiny)
        return 2 / np.maximum(uncertainty / squares, 2 / MOST_DF)


class _ByRow:
    """Holds an (N, n) matrix that is linear in the rows' links, as a dense array."""

    def __init__(self, links: sparse.csr_array) -> None:
        self._links = links

    def of(self, by_effect: sparse.csr_array) -> Any:
        """Return the matrix, given the (N, E) one that has a column for each random effect."""
        return (by_effect @ self._links.T).toarray()

    def through(self, function: Callable[[Floats], Floats], matrix: Any) -> Any:
        """Multiply by V, or by a matrix that is zero between the same independent groups."""
        return function(matrix)

    def dots(self, first: Any, second: Any) -> Floats:
        """Return the (n,) inner products of two matrices' columns."""
        return np.einsum("ij,ij->j", first, second)

    def onto(self, columns: Floats, matrix: Any) -> Floats:
        """Return the (k, n) products with some (N, k) columns."""
        return columns.T @ matrix


class _ByEffect(_ByRow):
    """Holds the sparse (N, E) matrix instead, and applies the links last.

    ``slots`` number the effects within each independent group. Effects of different groups touch
    different rows, so those with the same slot go through V as one dense column.
    """

    def __init__(self, links: sparse.csr_array, slots: Indices, effects_of_rows: Indices) -> None:
        super().__init__(links)
        self._packing = chosen(slots, effects_of_rows.shape[1]).T
        self._places = np.nonzero(effects_of_rows >= 0)
        self._effects = effects_of_rows[self._places]

    def of(self, by_effect: sparse.csr_array) -> Any:
        return by_effect

    def through(self, function: Callable[[Floats], Floats], matrix: Any) -> Any:
        values = function((matrix @ self._packing).toarray())[self._places]
        return sparse.csr_array((values, (self._places[0], self._effects)), matrix.shape)

    def dots(self, first: Any, second: Any) -> Floats:
        products = (self._links @ (first.T @ second)).multiply(self._links)
        return np.asarray(products.sum(axis=1)).ravel()

    def onto(self, columns: Floats, matrix: Any) -> Floats:
        return (self._links @ (matrix.T @ columns)).T


def _batches(random: RandomDesign, links: sparse.csr_array) -> Iterator[tuple[slice, _ByRow]]:
    """Yield some rows at a time, each with the cheaper of the two forms."""
    n_rows = len(random.groups)
    if links.nnz == 0:  # Every level is new, and the fitted effects tell nothing.
        nowhere = np.full((n_rows, 1), -1)
        yield slice(None), _ByEffect(links, np.zeros(links.shape[1], dtype=np.intp), nowhere)
        return
    if random.kinship is None:
        of_rows, of_effects = random.independent_groups
        order = np.argsort(of_effects, kind="stable")
        slots = np.empty(len(order), dtype=np.intp)
        slots[order] = np.arange(len(order)) - np.searchsorted(of_effects[order], of_effects[order])
        width = int(slots.max()) + 1
        if width**2 < links.shape[0]:
            effects = np.full((max(of_rows.max(), of_effects.max()) + 1, width), -1)
            effects[of_effects, slots] = np.arange(len(slots))
            yield slice(None), _ByEffect(links, slots, effects[of_rows])
            return
    for rows in blocks(links.shape[0], max(2**21 // n_rows, 1)):
        yield rows, _ByRow(links[rows])


class Predictor:
    """A fitted model on the (N, k) columns x, with ``covariance`` in the working bases."""

    def __init__(self, x: Floats, y: Floats, covariance: Covariance, at_optimum: bool) -> None:
        self._covariance = covariance
        basis, triangle = np.linalg.qr(covariance.whiten(x) / covariance.sigma)
        self._triangle = triangle
        #: B, for the recoded columns X·R⁻¹ in which XᵀV⁻¹X is the identity.
        self._solved = covariance.on_raw(basis) / covariance.sigma
        #: The variances, a small step up and down along each of their standard errors.
        self._steps: list[tuple[Variances, Variances]] = []
        if not covariance.random.is_working:
            likelihood = Likelihood(x, y, covariance.random, True)
            point = likelihood.parameters.with_noise(covariance.variances)
            root = inverse_root(information_of(likelihood, covariance, at_optimum))
            at = likelihood.parameters.from_noise
            self._steps = [(at(point + h), at(point - h)) for h in _STEP * root.T]

    def noise(self, of_rows: Callable[[Variances], Floats]) -> Spread:
        """Return the spread of n new errors, given their variances as a function of the model's."""
        variance = of_rows(self._covariance.variances)
        gradient = [self._change(of_rows, step) for step in self._steps]
        return Spread(variance, np.reshape(gradient, (-1, len(variance))))

    def effects(self, residuals: Floats, loadings: list[Loading]) -> Floats:
        """Return the (n, k) predictions of zᵀu that (N, k) residuals would give."""
        links = sparse.csr_array(sparse.hstack([loading.links for loading in loadings]))
        shared = self._with_effects(self._covariance.variances)
        return np.asarray(links @ (shared.T @ self._covariance.solve(residuals)))

    def error(self, x: Floats, loadings: list[Loading]) -> Spread:
        """Return the spread of the errors of the (n, k) rows x. Without loadings u is left out."""
        x = solve_lower(self._triangle.T, x.T)
        random = self._covariance.random
        changes = [self._times_change(step, self._solved) for step in self._steps]
        if not loadings:
            slopes = [np.sum(x * (self._solved.T @ change @ x), axis=0) for change in changes]
            moved = sum(np.sum(x * (c.T @ self._projected(c) @ x), axis=0) for c in changes)
            return Spread(np.sum(x**2, axis=0) + 2 * moved, np.reshape(slopes, (-1, x.shape[1])))

        own = partial(self._own_variance, loadings=loadings)
        variance = own(self._covariance.variances)
        gradient = np.reshape([self._change(own, step) for step in self._steps], (-1, x.shape[1]))
        links = sparse.csr_array(sparse.hstack([loading.links for loading in loadings]))
        for rows, form in _batches(random, links):
            part = self._from_fitted_rows(x[:, rows], form, changes)
            variance[rows] += part.variance
            gradient[:, rows] += part.gradient
        return Spread(variance.clip(min=0), gradient)

    def _from_fitted_rows(self, x: Floats, form: _ByRow, changes: list[Floats]) -> Spread:
        """Return λᵀVλ − 2λᵀc with the term for estimated variances. ``changes`` are each V′B."""
        covariance = self._covariance
        c = form.of(self._with_effects(covariance.variances))
        a = form.through(covariance.solve, c)
        m = x - form.onto(self._solved, c)
        variance = np.sum(m**2, axis=0) - form.dots(a, c)
        gradient = np.empty((len(self._steps), len(variance)))
        for slope, step, change in zip(gradient, self._steps, changes, strict=True):
            dc = form.of(self._change(self._with_effects, step))
            dv_a = form.through(partial(self._times_change, step), a)
            # c′ − V′λ is this gap less V′B·m.
            gap = dc - dv_a
            on_solved = form.onto(self._solved, gap)
            slope[:] = np.sum(m * (self._solved.T @ change @ m - 2 * on_solved), axis=0)
            slope -= form.dots(a, dc + gap)
            projected = self._projected(change)
            moved = form.dots(gap, form.through(covariance.solve, gap))
            moved += np.sum(m * (change.T @ projected @ m - 2 * form.onto(projected, gap)), axis=0)
            variance += 2 * (moved - np.sum(on_solved**2, axis=0))
        return Spread(variance, gradient)

    @staticmethod
    def _change(function: Callable[[Variances], Any], step: tuple[Variances, Variances]) -> Any:
        """Differentiate a function of the variances along one step."""
        return (function(step[0]) - function(step[1])) / (2 * _STEP)

    def _times_change(self, step: tuple[Variances, Variances], x: Floats) -> Floats:
        """Return V′x."""
        return self._change(partial(self._covariance.random.multiply, x=x), step)

    def _projected(self, x: Floats) -> Floats:
        """Return P·x."""
        return self._covariance.solve(x) - self._solved @ (self._solved.T @ x)

    def _with_effects(self, variances: Variances) -> sparse.csr_array:
        """Return the (N, E) covariance of y with the effects, for the user's columns."""
        pairs = zip(self._covariance.random.terms, variances.covariances, strict=True)
        parts = [term.z @ repeated(psi @ term.basis.T, term.n_levels) for term, psi in pairs]
        return sparse.csr_array(sparse.hstack(parts))

    def _own_variance(self, variances: Variances, loadings: list[Loading]) -> Floats:
        """Return the (n,) variance of zᵀu."""
        terms = self._covariance.random.terms
        own = np.zeros(len(loadings[0].values))
        for term, psi, loading in zip(terms, variances.covariances, loadings, strict=True):
            values = loading.values @ term.basis
            own += np.sum(values @ psi * values, axis=1)
        return own
