"""The parameters of V."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..linalg import Floats
from .errors import Values


@dataclass(frozen=True)
class Variances:
    """V = σ²R + Σ Z(I ⊗ Ψ)Zᵀ, with one Ψ for each term, in the data's units."""

    scale: float  # σ²
    covariances: list[Floats]
    errors: Values = ()  # the parameters of R, as ``Errors`` orders them
    background: float = 0.0  # the variance of RandomDesign.background's effects
    converged: bool = True

    def times(self, factor: float) -> "Variances":
        """Return the variances of ``factor`` · V."""
        covariances = [psi * factor for psi in self.covariances]
        scale = self.scale * factor
        background = self.background * factor
        return replace(self, scale=scale, covariances=covariances, background=background)

    def from_bases(self, bases: Sequence[Floats]) -> "Variances":
        """Return T·Ψ·Tᵀ for each term, given its Ψ in the basis T."""
        pairs = zip(bases, self.covariances, strict=True)
        return replace(self, covariances=[basis @ psi @ basis.T for basis, psi in pairs])


def square_root(psi: Floats) -> Floats:
    """Factor Ψ = LLᵀ through its correlations, so that unequal units cost no accuracy."""
    if len(psi) <= 1:
        return np.sqrt(psi)
    deviations = np.sqrt(np.diag(psi))
    safe = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(psi / np.outer(safe, safe))
    return deviations[:, None] * vectors * np.sqrt(values.clip(min=0))
