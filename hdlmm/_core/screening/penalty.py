"""One round of screening: the lasso on whitened data, at a penalty that follows the noise."""

import numpy as np
from scipy.special import chdtri, ndtr

from ..columns import Held
from ..linalg import Indices, orthonormal_basis, project_out
from ..random_effects import Covariance, Errors, RandomDesign
from ..submodel import Submodel
from .lasso import LassoDesign, LassoFit, Shortlist, lasso, scaled_lasso

# σ is refined this often at most. It has then come near its limit, or is running away.
_REFINEMENTS = 3
# Null columns may be expected to fit this share of the noise. With more, σ shrank without end.
_MOST_FITTED = 0.08


def correlation_inflation(random: RandomDesign) -> float:
    """ρ_Z = √(ν_max(ZᵀZ) / (tr(ZᵀZ) / N)), with each variance's columns on a common scale."""
    random = random.with_absorbed_intercept().with_errors(Errors(len(random.groups)))
    if not any(term.q for term in random.terms):
        return 1.0
    variances = random.diagonal(
        1.0, [len(c) / random.mean_squares[list(c)].sum() for c in random.components]
    )
    if random.kinship is not None:
        variances.covariances[0][:] = np.diag(1 / random.mean_squares[: random.terms[0].q])
    squares = np.concatenate([np.diag(psi) for psi in variances.covariances]) @ random.mean_squares
    return float(np.sqrt((Covariance(random, variances).largest_eigenvalue - 1) / squares))


def select(x: Submodel, penalty: float | None, inflation: float | None = None) -> Indices:
    """Return the lasso's support, the strongest column first.

    With ``inflation`` the penalty is the paper's. Without it the noise level is refined. Columns
    that are too many to hold are solved on a shortlist, until one pass over the rest confirms it.
    """
    if isinstance(x.design.x, Held):
        return _select(x, x, penalty, inflation)
    shortlist = Shortlist(x, x.residual)
    while True:
        ranked = _select(x, shortlist, penalty, inflation)
        if shortlist.confirm():
            return ranked


def _select(
    model: Submodel, x: LassoDesign, penalty: float | None, inflation: float | None
) -> Indices:
    design, response = model.design, model.residual
    n_rows, n_columns = design.x.shape
    level = float(np.sqrt(2 * np.log(max(n_columns - len(design.keep), 1)) / n_rows))  # λ_univ
    if penalty == 0 or (penalty is None and level == 0):
        if n_columns >= design.max_rank:
            raise ValueError(
                f"No residual degrees of freedom are left: without a penalty all {n_columns} "
                f"columns are selected, for {n_rows} rows. Raise alpha_lasso, or add rows."
            )
        return np.setdiff1d(np.arange(n_columns), design.keep)

    dof = n_rows - len(design.keep) - design.nuisance.shape[1]
    if penalty is None:
        fit, sigma = scaled_lasso(x, response, level, dof)
        if inflation is None:
            fit, sigma = _refine(model, x, fit, sigma, level, dof)
        elif inflation != 1:
            fit = lasso(x, response, sigma * level * inflation, start=fit)
        penalty = sigma * level * (inflation or 1)
    else:
        fit = lasso(x, response, penalty)
    ranked = fit.support[np.argsort(-np.abs(fit.coef), kind="stable")]
    if level == 0:
        return ranked
    return np.concatenate([ranked, _whole_terms(model, fit, penalty / level, level)])


def _refine(
    model: Submodel, x: LassoDesign, fit: LassoFit, sigma: float, level: float, dof: int
) -> tuple[LassoFit, float]:
    """The scaled lasso's σ includes its own shrinkage, so take σ from least squares on its support.

    Each selected column is charged two degrees of freedom, because it was chosen for its fit.
    """
    y = model.residual
    lowest = lowest_level(len(y), len(model.norms) - len(model.support), dof)
    for _ in range(_REFINEMENTS):
        residual = project_out(orthonormal_basis(x.columns(fit.support), np.sqrt(len(y))), y)
        refined = np.sqrt(residual @ residual / max(dof - 2 * len(fit.support), len(y) / 4))
        if not 1e-7 * sigma < refined < sigma * (1 - 1e-9):
            break
        sigma = float(refined)
        fit = lasso(x, y, sigma * level, start=fit)
        if sigma * level < lowest * np.sqrt(fit.residual @ fit.residual / dof):
            fit, sigma = scaled_lasso(x, y, lowest, dof)
            return fit, sigma * lowest / level
    return fit, sigma


def lowest_level(n_rows: int, n_columns: int, dof: int) -> float:
    """Return the least penalty, for each unit of the lasso's residual, that refining may reach.

    At z/√N, about 2p·Φ̄(z) null columns enter, and each fits z⁴ / (2 log p) degrees of freedom of
    the noise. With many columns that would lower σ, which would let more in, without end.
    """
    z = np.linspace(0, np.sqrt(2 * np.log(n_columns)), 200)
    fitted = 2 * n_columns * ndtr(-z) * z**4 / z[-1] ** 2
    return float(z[fitted > _MOST_FITTED * dof].max(initial=0) / np.sqrt(n_rows))


def _whole_terms(x: Submodel, fit: LassoFit, sigma: float, level: float) -> Indices:
    """Return a column of each wide term whose χ² score is as unlikely as the lasso's threshold."""
    n_rows = len(x.y)
    chosen = []
    tail = 2 * ndtr(-level * np.sqrt(n_rows))
    for term in x.design.terms:
        if len(term.columns) > 1 and not np.isin(term.columns, fit.support).any():
            basis = orthonormal_basis(x.columns(np.array(term.columns)), np.sqrt(n_rows))
            score = np.sum((fit.residual @ basis) ** 2) / sigma**2
            if basis.size and score > chdtri(basis.shape[1], tail):
                chosen.append(term.columns[0])
    return np.array(chosen, dtype=np.intp)
