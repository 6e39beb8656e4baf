"""The covariance V of the response, through its block structure."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .linalg import Floats, squared_norms
from .random_design import RandomDesign
from .settings import Structure


@dataclass(frozen=True)
class Variances:
    """Estimated variance parameters, in the data's units."""

    scale: float  # σ²
    cov_re: Floats  # (n_re, n_re) Ψ
    vcomp: Floats  # one variance for each further component
    converged: bool = True

    @classmethod
    def from_components(
        cls, scale: float, values: Floats, random: RandomDesign, converged: bool = True
    ) -> "Variances":
        """Arrange one variance for each of ``random.components``."""
        n_psi = len(values) - len(random.vc_columns)
        cov_re = np.diag(np.broadcast_to(values[:n_psi], random.n_re))
        return cls(scale, cov_re, values[n_psi:], converged)


def as_large_as_noise(random: RandomDesign, structure: Structure) -> Variances:
    """Return variances at which each random effect adds as much to a row as the noise does."""
    components = random.components(structure)
    effects = [1 if c in random.vc_columns else len(c) for c in components]
    values = np.divide(effects, [random.mean_square(c) for c in components])
    return Variances.from_components(1.0, values, random)


class BlockCovariance:
    """V = σ²(I + U·diag(excess)·Uᵀ), where the sparse orthonormal U is found group by group."""

    def __init__(self, random: RandomDesign, variances: Variances) -> None:
        self.random = random
        self.variances = variances
        self.sigma = float(np.sqrt(variances.scale))
        widths = np.array([len(columns) for columns in random.vc_columns], dtype=np.intp)
        root = block_diag(
            _square_root(variances.cov_re), np.diag(np.sqrt(np.repeat(variances.vcomp, widths)))
        )
        self._root = root / self.sigma
        self._ut, singular = random.block_svd(random.z @ self._root, floor=1e-9)
        self._u = self._ut.T
        self.excess = singular**2

    @property
    def largest_eigenvalue(self) -> float:
        """ν_max(V)."""
        return self.variances.scale * (1 + float(self.excess.max(initial=0)))

    @property
    def log_determinant(self) -> float:
        """log |V/σ²|."""
        return float(np.log1p(self.excess).sum())

    def power(self, x: Floats, exponent: float) -> Floats:
        """Return (V/σ²)^exponent · x, for a vector or a matrix."""
        coordinates = self._ut @ x
        coordinates.T[...] *= np.expm1(exponent * np.log1p(self.excess))
        result = self._u @ coordinates
        result += x
        return result

    def whiten(self, x: Floats) -> Floats:
        """Return (V/σ²)^(−1/2) · x, whose noise is independent with variance σ²."""
        return self.power(x, -0.5)

    def whitening_loss(self, x: Floats) -> Floats:
        """Return ‖x_j‖² − ‖whiten(x_j)‖² for each column, without whitening it."""
        coordinates = self._ut @ x
        coordinates *= np.sqrt(self.excess / (1 + self.excess))[:, None]
        return squared_norms(coordinates)

    def blups(self, residual: Floats) -> Floats:
        """Return the (M, q) predictions Ψ Z_mᵀ V_m⁻¹ r_m; a singular Ψ is allowed."""
        random = self.random
        sums = random.transpose(tuple(range(random.q))) @ self.power(residual, -1)
        return sums.reshape(random.n_groups, random.q) @ self._root @ self._root.T


def _square_root(psi: Floats) -> Floats:
    """Factor Ψ = LLᵀ through its correlations, so that unequal units cost no accuracy."""
    deviations = np.sqrt(np.diag(psi))
    safe = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(psi / np.outer(safe, safe))
    return deviations[:, None] * vectors * np.sqrt(values.clip(min=0))
