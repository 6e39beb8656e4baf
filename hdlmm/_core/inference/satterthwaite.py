"""Satterthwaite's degrees of freedom: df = 2·Var² / gᵀAg, with g = ∂Var/∂θ and A = Cov(θ̂)."""

from dataclasses import dataclass, replace

import numpy as np

from ..columns.factor import Factor
from ..linalg import Floats, column_blocks, squared_norms
from ..random_effects import Covariance
from ..submodel import Submodel
from ..variance_components.likelihood import Likelihood
from ..variance_components.uncertainty import inverse_root

# One response tells the information about a term with more effects than this to within a fifth.
_FEW_EFFECTS = 100
#: The degrees of freedom of an estimate whose variance depends on no estimated parameter.
MOST_DF = 1e12
# A working model's variance of zero is moved this far in θ. At zero it would count as known.
_OFF_ZERO = 0.02


@dataclass(frozen=True)
class Satterthwaite:
    """gᵀAg = Σ_k (fᵀS_k f)² for a column f of the factor."""

    sensitivities: Floats  # (K, r, r) the S_k
    bias: Floats | None = None  # (K,) by how much θ̂ is too low, if tests are to make up for that

    def root(self, factor: Floats) -> Floats:
        """The covariance is the model's."""
        return factor

    def _gradients(self, factor: Factor) -> Floats:
        """Return the (K, k) fᵀS_k f, for unit columns."""
        gradients = np.empty((len(self.sensitivities), factor.shape[1]))
        for block in column_blocks(factor):
            unit = factor[:, block] / np.sqrt(squared_norms(factor[:, block]))
            for gradient, sensitivity in zip(gradients, self.sensitivities, strict=True):
                gradient[block] = np.sum(unit * (sensitivity @ unit), axis=0)
        return gradients

    def df(self, factor: Floats) -> Floats:
        """Return each column's degrees of freedom."""
        return 2 / np.maximum(squared_norms(self._gradients(factor)), 2 / MOST_DF)

    def inflation(self, factor: Factor) -> Floats | None:
        """Return by what factor each standard error would be larger without the bias."""
        if self.bias is None:
            return None
        return np.sqrt(1 + (self.bias @ self._gradients(factor)).clip(min=0))

    def joint(self, factor: Floats, any_coding: bool) -> tuple[float, float]:
        """Match the mean of the F statistic to that of independent t statistics (Fai–Cornelius).

        As in lmerTest they are the principal components, which depend on how the rows are coded.
        For ``any_coding`` they are those that differ most in their degrees of freedom.
        """
        basis = np.linalg.svd(factor, full_matrices=False)[0]
        if any_coding and len(self.sensitivities):
            spread = sum(np.linalg.matrix_power(basis.T @ s @ basis, 2) for s in self.sensitivities)
            basis = basis @ np.linalg.eigh(spread)[1]
        df = self.df(basis)
        if len(df) == 1 or np.any(df <= 2):
            return 1.0, float(df[0]) if len(df) == 1 else 2.0
        mean = np.sum(df / (df - 2))
        return 1.0, float(2 * mean / (mean - len(df)))


def information_of(likelihood: Likelihood, covariance: Covariance, at_optimum: bool) -> Floats:
    """Return the information about ``Parameters.with_noise``.

    At the REML optimum it is the observed one. Elsewhere that need not be positive, and the
    expected information serves.
    """
    if at_optimum:
        return likelihood.information(covariance.variances)
    return likelihood.information_at(covariance, _FEW_EFFECTS)


class Sensitivity:
    """How the variance of a score moves with θ, in units of the standard errors of θ̂.

    A working model's dispersion, if it was estimated, counts as σ² does in a linear one.
    """

    def __init__(self, selected: Submodel, at_optimum: bool, noise_is_known: bool = False) -> None:
        self._covariance = covariance = selected.covariance
        self._basis = selected.basis
        x = selected.design.submodel(selected.support)
        likelihood = Likelihood(x, selected.y, covariance.random, True)
        self._parameters = parameters = likelihood.parameters
        if covariance.random.is_working:
            moved = parameters.variances(parameters.of(covariance.variances, _OFF_ZERO))
            covariance = Covariance(covariance.random, moved.times(1 / moved.scale))
        self._variances = covariance.variances
        information = information_of(likelihood, covariance, at_optimum)
        if noise_is_known:
            information[-1] = information[:, -1] = 0
        self._root = inverse_root(information)

    @classmethod
    def of(cls, model: Submodel) -> "Sensitivity | None":
        """Return that of a model at rough variances, or None if its tests are normal."""
        return cls(model, False, model.is_noise_known) if model.has_t_tests else None

    def _moved(self, scores: Floats) -> tuple[Floats, list[Floats]]:
        weights = self._covariance.on_raw(scores) / self._covariance.sigma
        return weights, self._parameters.derivatives(self._variances, weights)

    def in_basis(self, basis: Floats) -> Satterthwaite:
        """Prepare for factors that are written in an orthonormal (N, r) ``basis``."""
        weights, derivatives = self._moved(basis)
        gradients = np.array([weights.T @ d for d in derivatives])
        return Satterthwaite(np.tensordot(self._root.T, gradients, axes=1))

    def with_bias_of_ml(self, errors: Satterthwaite) -> Satterthwaite:
        """Add the step from ML's θ̂ to REML's, which is half the trace of each S_k over the columns.

        With M groups and p columns between them, it multiplies a variance by M / (M − p).
        """
        traces = np.trace(self.in_basis(self._basis).sensitivities, axis1=1, axis2=2)
        return replace(errors, bias=traces / 2)

    def df(self, scores: Floats) -> Floats:
        """Return the degrees of freedom of each of these (N, k) scores."""
        sizes = np.sqrt(squared_norms(scores))
        weights, derivatives = self._moved(scores / np.where(sizes > 0, sizes, 1))
        gradients = np.array([np.einsum("ij,ij->j", weights, d) for d in derivatives])
        return 2 / np.maximum(squared_norms(self._root.T @ gradients), 1e-12)
