"""The de-biased ridge estimator of section 3.1 of the paper.

With X = Q·D·Γᵀ, the projection onto the rows of X is P = ΓΓᵀ.
"""

import numpy as np
from scipy import sparse

from ..._utils.parallel import Runner
from ..columns.factor import Factor, chosen, measured, plus, rescaled, sizes, times, transformed
from ..columns.svd import thin_svd
from ..design.standardise import Design
from ..inference.allowances import Allowances, least, scaled, tighten
from ..inference.estimates import Estimates
from ..inference.maxima import Maxima
from ..linalg import Floats, Indices, least_squares_weights, project_out
from ..random_effects import Covariance
from ..settings import Settings
from ..submodel import Submodel

# Intervals are as wide as the exact variance implies, out to this many standard errors. That
# covers Bonferroni's threshold for ten million columns.
_FARTHEST_Z = 6.0


def bias_bound(covariance: Covariance, n_columns: int, eta: float) -> float:
    """B = √(ν_max(V) log p / N) · (M / (q log p))^η."""
    if n_columns == 1:
        return 0.0
    random = covariance.random
    log_p = np.log(n_columns)
    noise = np.sqrt(covariance.largest_eigenvalue * log_p / len(random.groups))
    n_groups, q = random.replication
    return float(noise * (n_groups / (q * log_p)) ** eta)


class Ridge:
    """estimate_j = (ridge_j − Σ_{k≠j} P_jk β⁰_k) / P_jj, with β⁰ least squares on Ŝ."""

    def __init__(
        self, design: Design, targets: Indices, settings: Settings, runner: Runner
    ) -> None:
        self._x = design.x
        n_rows, n_columns = design.x.shape
        # Nuisance columns are projected out of X, just as centring projects out the intercept.
        self._nuisance = np.linalg.qr(design.nuisance)[0]
        svd = thin_svd(design.x, self._nuisance, design.max_rank)
        penalty = settings.alpha_ridge
        if penalty is None:
            penalty = svd.values.min() ** 2 / n_rows / 1e6

        self._svd = svd
        # The ridge estimate is Γ · diag(gain) · Qᵀy.
        self._gain = svd.values / (svd.values**2 + n_rows * penalty)
        self._rows = (
            svd.right if len(targets) == n_columns else times(svd.right, chosen(targets, n_columns))
        )
        self._diagonal = sizes(self._rows)
        is_identity = len(svd.values) == n_columns
        self._maxima = None if is_identity else Maxima(self._rows, svd.right, targets, runner)

    def __call__(
        self, selected: Submodel, targets: Indices, settings: Settings, runner: Runner
    ) -> Estimates:
        """Correct the ridge estimate for its projection bias."""
        y, support, covariance = selected.y, selected.support, selected.covariance
        svd = self._svd
        x = project_out(self._nuisance, self._x[:, support])
        solver = least_squares_weights(x)  # β⁰ = solverᵀy
        # Each estimate is the ridge term, plus these weights on β⁰. Γᵀ = D⁻¹QᵀX gives P's columns.
        weights = -(svd.coordinates(x.T) / svd.values) @ self._rows / self._diagonal
        own = np.flatnonzero(np.isin(targets, support))
        weights[np.searchsorted(support, targets[own]), own] += 1
        values = svd.coordinates(y) * self._gain @ self._rows / self._diagonal
        values += y @ solver @ weights

        factor = self._paper_factor(covariance)
        bound = settings.bias_bound
        if bound is None:
            bound = bias_bound(covariance, self._x.shape[1], settings.eta)
        allowance: Allowances = np.zeros(len(values))
        if self._maxima is not None:
            allowance = scaled(self._maxima, bound / self._diagonal)
        initial = covariance.sigma * covariance.on_whitened(solver)
        factor, bse = _with_initial_fit(factor, initial, weights, allowance)
        return Estimates(targets, values, factor, allowance, bse, df=None)

    def _paper_factor(self, covariance: Covariance) -> Factor:
        """Return σ·W⁻ᵀQ·diag(gain)·Γᵀ, with each column divided by its P_jj."""
        svd = self._svd
        coloured = covariance.on_whitened(svd.left)
        gain = covariance.sigma * self._gain
        if svd.mixing is not None:  # The small matrices are multiplied first.
            return coloured @ (svd.mixing * gain @ self._rows / self._diagonal)
        coloured *= gain
        return rescaled(transformed(self._rows, coloured.__matmul__), 1 / self._diagonal)


def _with_initial_fit(
    factor: Factor, initial: Floats, weights: Floats, allowance: Allowances
) -> tuple[Factor, Floats]:
    """Add the error of β⁰ to the factor, wherever the allowance does not already cover it.

    The paper's standard error omits that error, which is harmless until Ŝ is nearly collinear.
    It is the (N, s) ``initial`` factor times the (s, t) ``weights``. The errors are returned too.
    """
    factor = measured(factor)
    paper = sizes(factor)
    excess = np.einsum("ij,ij->j", 2 * initial.T @ factor + initial.T @ initial @ weights, weights)
    exact = np.sqrt((paper + excess).clip(min=0))
    needed = _FARTHEST_Z * (exact - np.sqrt(paper))
    while tighten(allowance, short := np.flatnonzero(needed > (known := least(allowance))), known):
        pass
    spread = sparse.csc_array(weights[:, short]) @ chosen(short, len(paper)).T
    bse = np.sqrt(paper)
    bse[short] = exact[short]
    return plus(factor, initial, spread), bse
