"""The error of the best linear unbiased prediction of xᵀβ + zᵀu, with its degrees of freedom.

With c = Cov(y, zᵀu), the prediction is λᵀy, where

    λ = V⁻¹c + V⁻¹X·(XᵀV⁻¹X)⁻¹·(x − XᵀV⁻¹c).

Its error has the variance λᵀVλ − 2λᵀc + Var(zᵀu). λ minimises that, so the derivative in the
variances, which Satterthwaite's method needs, may hold λ fixed.

Estimated variances move λ by P·(c′ − V′λ), with P the REML projection. To second order that adds
tr(A·λ′ᵀVλ′) to the error, where A = Cov(θ̂), and the estimate of the first part is low by as much
again (Kackar and Harville 1984; Prasad and Rao 1990).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg import Floats, blocks, solve_lower, squared_norms
from ..random_effects import Covariance, Variances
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


class Predictor:
    """A fitted model on the (N, k) columns x, with ``covariance`` in the working bases."""

    def __init__(self, x: Floats, y: Floats, covariance: Covariance, at_optimum: bool) -> None:
        self._covariance = covariance
        self._basis, self._triangle = np.linalg.qr(covariance.whiten(x))
        #: The variances, a small step up and down along each of their standard errors.
        self._steps: list[tuple[Variances, Variances]] = []
        if not covariance.random.is_working:
            likelihood = Likelihood(x, y, covariance.random, True)
            point = likelihood.parameters.with_noise(covariance.variances)
            root = inverse_root(information_of(likelihood, covariance, at_optimum))
            at = likelihood.parameters.from_noise
            self._steps = [(at(point + h), at(point - h)) for h in _STEP * root.T]

    def noise(self, weights: Floats) -> Spread:
        """Return the spread of new errors that have these (n,) precisions."""
        gradient = [(up.scale - down.scale) / (2 * _STEP) for up, down in self._steps]
        return Spread(self._covariance.variances.scale / weights, np.outer(gradient, 1 / weights))

    def error(self, x: Floats, loadings: list[Loading]) -> Spread:
        """Return the spread of the errors of the (n, k) rows x. Without loadings u is left out."""
        variance = np.empty(len(x))
        gradient = np.empty((len(self._steps), len(x)))
        for block in blocks(len(x), max(2**21 // len(self._basis), 1)):
            part = [Loading(loading.values[block], loading.links[block]) for loading in loadings]
            weights = self._weights(x[block], part)
            variance[block] = self._error(self._covariance.variances, weights, part)[0]
            for row, (up, down) in zip(gradient, self._steps, strict=True):
                high, gap_up = self._error(up, weights, part)
                low, gap_down = self._error(down, weights, part)
                row[block] = (high - low) / (2 * _STEP)
                variance[block] += 2 * self._moved((gap_up - gap_down) / (2 * _STEP))
        return Spread(variance.clip(min=0), gradient)

    def _weights(self, x: Floats, loadings: list[Loading]) -> Floats:
        """Return the (N, n) λ."""
        covariance = self._covariance
        shared = self._moments(covariance.variances, loadings, len(x))[0]
        whitened = covariance.whiten(shared) / covariance.sigma**2
        missing = solve_lower(self._triangle.T, x.T) - self._basis.T @ whitened
        return covariance.on_raw(whitened + self._basis @ missing)

    def _error(
        self, variances: Variances, weights: Floats, loadings: list[Loading]
    ) -> tuple[Floats, Floats]:
        """Return the (n,) error variance of λᵀy at these variances, and the (N, n) c − Vλ."""
        shared, own = self._moments(variances, loadings, weights.shape[1])
        gap = shared - self._covariance.random.multiply(variances, weights)
        return own - np.sum(weights * (gap + shared), axis=0), gap

    def _moved(self, change: Floats) -> Floats:
        """Return λ′ᵀVλ′ for each column of the (N, n) c′ − V′λ."""
        whitened = self._covariance.whiten(change) / self._covariance.sigma
        return squared_norms(whitened - self._basis @ (self._basis.T @ whitened))

    def _moments(
        self, variances: Variances, loadings: list[Loading], n_rows: int
    ) -> tuple[Floats, Floats]:
        """Return the (N, n) c, and the (n,) variance of zᵀu."""
        shared = np.zeros((len(self._basis), n_rows))
        own = np.zeros(n_rows)
        terms = self._covariance.random.terms
        for term, psi, loading in zip(terms, variances.covariances, loadings, strict=False):
            values = loading.values @ term.basis
            own += np.sum(values @ psi * values, axis=1)
            if loading.links.nnz:
                with_effects = repeated(psi @ term.basis.T, term.n_levels) @ loading.links.T
                shared += term.z @ with_effects.toarray()
        return shared, own
