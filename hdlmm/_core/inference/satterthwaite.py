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


def satterthwaite(selected: WhitenedDesign, basis: Floats, at_optimum: bool) -> Satterthwaite:
    """Prepare for factors that are written in an orthonormal (N, r) ``basis``.

    At the REML optimum A is the inverse of the observed information. Elsewhere that need not be
    positive, and the expected information serves.
    """
    covariance, design = selected.covariance, selected.design
    random, variances = covariance.random, covariance.variances
    likelihood = Likelihood(design.submodel(selected.support), selected.y, random, True)
    parameters = likelihood.parameters
    information = (
        likelihood.information(variances)
        if at_optimum
        else likelihood.information_at(covariance, _FEW_EFFECTS)
    )
    weights = covariance.on_raw(basis) / covariance.sigma
    gradients = np.array([weights.T @ d for d in parameters.derivatives(variances, weights)])
    return Satterthwaite(np.tensordot(inverse_root(information).T, gradients, axes=1))
