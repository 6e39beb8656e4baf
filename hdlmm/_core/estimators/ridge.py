"""The de-biased ridge estimator of section 3.1 of the paper.

With X = Q·D·Γᵀ, the projection onto the rows of X is P = ΓΓᵀ.
"""

import numpy as np

from ..covariance import BlockCovariance
from ..design import Design
from ..estimates import Estimates
from ..linalg import Floats, Indices, squared_norms, thin_svd
from ..maxima import largest_off_diagonal
from ..parallel import Runner
from ..settings import Settings


def bias_bound(covariance: BlockCovariance, n_columns: int, eta: float) -> float:
    """B = √(ν_max(V) log p / N) · (M / (q log p))^η."""
    if n_columns == 1:
        return 0.0
    random, log_p = covariance.random, np.log(n_columns)
    noise = np.sqrt(covariance.largest_eigenvalue * log_p / len(random.z))
    return float(noise * (random.n_groups / (max(random.q, 1) * log_p)) ** eta)


class Ridge:
    """estimate_j = (ridge_j − Σ_{k≠j} P_jk β⁰_k) / P_jj, with β⁰ least squares on Ŝ."""

    def __init__(
        self, design: Design, targets: Indices, settings: Settings, runner: Runner
    ) -> None:
        self._design, self._targets, self._settings = design, targets, settings
        n_rows, n_columns = design.x.shape
        svd = thin_svd(design.x, design.max_rank)
        penalty = settings.alpha_ridge
        if penalty is None:
            penalty = svd.values.min() ** 2 / n_rows / 1e6

        self._left, self._singular = svd.left, svd.values
        # The ridge estimate is Γ · diag(gain) · Qᵀy.
        self._gain = svd.values / (svd.values**2 + n_rows * penalty)
        self._rows = svd.right if len(targets) == n_columns else svd.right[:, targets]
        self._diagonal = squared_norms(self._rows)
        if len(svd.values) == n_columns:  # P = I
            self._leakage = np.zeros(len(targets))
        else:
            self._leakage = (
                largest_off_diagonal(self._rows, svd.right, targets, runner) / self._diagonal
            )

    def estimate(
        self, y: Floats, support: Indices, covariance: BlockCovariance, runner: Runner
    ) -> Estimates:
        """Correct the ridge estimate for its projection bias."""
        x = self._design.x
        initial = np.zeros(x.shape[1])
        initial[support] = np.linalg.lstsq(x[:, support], y, rcond=None)[0]
        # Γᵀβ⁰ = D⁻¹QᵀXβ⁰, which needs only the targets' rows of Γ.
        projected = x[:, support] @ initial[support] @ self._left / self._singular
        corrected = (y @ self._left * self._gain - projected) @ self._rows / self._diagonal

        coloured = covariance.power(self._left, 0.5)
        coloured *= covariance.sigma * self._gain
        factor = coloured @ self._rows
        factor /= self._diagonal
        bound = self._settings.bias_bound
        if bound is None:
            bound = bias_bound(covariance, x.shape[1], self._settings.eta)
        values = corrected + initial[self._targets]
        return Estimates(self._targets, values, factor, bound * self._leakage)
