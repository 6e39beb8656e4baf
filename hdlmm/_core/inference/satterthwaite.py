"""Satterthwaite's degrees of freedom: df = 2·Var² / gᵀAg, with g = ∂Var/∂θ and A = Cov(θ̂)."""

from dataclasses import dataclass

import numpy as np

from ..linalg import Floats, column_blocks, squared_norms
from ..variance_components.likelihood import Likelihood
from ..variance_components.uncertainty import inverse_root
from ..whitened import WhitenedDesign

# One response tells the information about a term with more effects than this to within a fifth.
_FEW_EFFECTS = 100


@dataclass(frozen=True)
class Satterthwaite:
    """gᵀAg = Σ_k (fᵀS_k f)² for a column f of the factor."""

    sensitivities: Floats  # (K, r, r) the S_k

    def root(self, factor: Floats) -> Floats:
        """The covariance is the model's."""
        return factor

    def df(self, factor: Floats) -> Floats:
        """Return each column's degrees of freedom."""
        df = np.empty(factor.shape[1])
        for block in column_blocks(factor):
            unit = factor[:, block] / np.sqrt(squared_norms(factor[:, block]))
            df[block] = 2 / sum(np.sum(unit * (s @ unit), axis=0) ** 2 for s in self.sensitivities)
        return df

    def joint(self, factor: Floats, any_coding: bool) -> tuple[float, float]:
        """Match the mean of the F statistic to that of independent t statistics (Fai–Cornelius).

        As in lmerTest they are the principal components, which depend on how the rows are coded.
        For ``any_coding`` they are those that differ most in their degrees of freedom.
        """
        basis = np.linalg.svd(factor, full_matrices=False)[0]
        if any_coding:
            spread = sum(np.linalg.matrix_power(basis.T @ s @ basis, 2) for s in self.sensitivities)
            basis = basis @ np.linalg.eigh(spread)[1]
        df = self.df(basis)
        if len(df) == 1 or np.any(df <= 2):
            return 1.0, float(df[0]) if len(df) == 1 else 2.0
        mean = np.sum(df / (df - 2))
        return 1.0, float(2 * mean / (mean - len(df)))


class Sensitivity:
    """How the variance of a score moves with θ, in units of the standard errors of θ̂.

    At the REML optimum A is the inverse of the observed information. Elsewhere that need not be
    positive, and the expected information serves.
    """

    def __init__(self, selected: WhitenedDesign, at_optimum: bool) -> None:
        self._covariance = covariance = selected.covariance
        x = selected.design.submodel(selected.support)
        likelihood = Likelihood(x, selected.y, covariance.random, True)
        self._parameters = likelihood.parameters
        information = (
            likelihood.information(covariance.variances)
            if at_optimum
            else likelihood.information_at(covariance, _FEW_EFFECTS)
        )
        self._root = inverse_root(information)

    def _moved(self, scores: Floats) -> tuple[Floats, list[Floats]]:
        weights = self._covariance.on_raw(scores) / self._covariance.sigma
        return weights, self._parameters.derivatives(self._covariance.variances, weights)

    def in_basis(self, basis: Floats) -> Satterthwaite:
        """Prepare for factors that are written in an orthonormal (N, r) ``basis``."""
        weights, derivatives = self._moved(basis)
        gradients = np.array([weights.T @ d for d in derivatives])
        return Satterthwaite(np.tensordot(self._root.T, gradients, axes=1))

    def df(self, scores: Floats) -> Floats:
        """Return the degrees of freedom of each of these (N, k) scores."""
        sizes = np.sqrt(squared_norms(scores))
        weights, derivatives = self._moved(scores / np.where(sizes > 0, sizes, 1))
        gradients = np.array([np.einsum("ij,ij->j", weights, d) for d in derivatives])
        return 2 / np.maximum(squared_norms(self._root.T @ gradients), 1e-12)
