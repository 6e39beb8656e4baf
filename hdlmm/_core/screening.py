"""Choose the columns Ŝ on which the variances and the initial estimate are computed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtr

from .._utils.parallel import Runner
from .covariance import BlockCovariance, Variances, as_large_as_noise
from .design import Design
from .lasso import LassoFit, lasso, scaled_lasso
from .linalg import Floats, Indices, independent_columns, orthonormal_basis, project_out
from .random_design import RandomDesign
from .settings import Settings
from .terms import with_whole_terms
from .variance.henderson import degrees_of_freedom, henderson
from .whitened import WhitenedDesign

MAX_ROUNDS = 10
_REFINEMENTS = 3
# Screening leaves each variance this share of the degrees of freedom that the kept columns do.
_LEAST_SHARE = 1 / 3


@dataclass(frozen=True)
class Screening:
    """The outcome of screening."""

    support: Indices  # sorted positions in Design.x, the kept columns included
    settled: bool


def universal_penalty(n_rows: int, n_columns: int) -> float:
    """λ_univ = √(2 log p / N)."""
    return float(np.sqrt(2 * np.log(max(n_columns, 1)) / n_rows))


def correlation_inflation(random: RandomDesign, settings: Settings) -> float:
    """ρ_Z = √(ν_max(ZᵀZ) / (tr(ZᵀZ) / N)), with each variance's columns on a common scale."""
    if random.q == 0:
        return 1.0
    eigenvalues = BlockCovariance(random, as_large_as_noise(random, settings.re_cov)).excess
    return float(np.sqrt(eigenvalues.max() / (eigenvalues.sum() / len(random.z))))


def screen(
    design: Design, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Screening:
    """Apply the rule that ``settings`` names."""
    if len(design.keep) >= design.max_rank:
        raise ValueError(
            "No residual degrees of freedom are left: the intercept and the kept columns fit "
            f"all {len(y)} rows exactly. Name fewer columns in keep."
        )
    if len(design.keep) == design.x.shape[1]:
        return Screening(design.keep, settled=True)
    if settings.screening == "onestep":
        return _one_step(design, y, random, settings)
    return _iterate(design, y, random, settings, runner)


def _one_step(design: Design, y: Floats, random: RandomDesign, settings: Settings) -> Screening:
    """Section 4.1 of the paper: no whitening, and a penalty inflated by ρ_Z instead."""
    independent = Variances.from_components(1.0, np.zeros(1 + len(random.vc_columns)), random)
    covariance = BlockCovariance(random, independent)
    inflation = correlation_inflation(random, settings)
    ranked = _select(design, y, covariance, settings.alpha_lasso, inflation)
    return Screening(_Budget(design, random, settings).spend(ranked), settled=True)


def _iterate(
    design: Design, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Screening:
    """Alternate between Henderson III and the lasso on whitened data, until a support recurs.

    The first variances are the null model's. Smaller ones would leave random effects in the data
    for group-level columns to mimic.
    """
    support, seen = design.keep, set()
    budget = _Budget(design, random, settings)
    rounds = runner.track(range(MAX_ROUNDS), MAX_ROUNDS, "Screening")
    for _ in rounds:
        seen.add(support.tobytes())
        variances = henderson(design.submodel(support), y, random, settings.re_cov)
        covariance = BlockCovariance(random, variances)
        support = budget.spend(_select(design, y, covariance, settings.alpha_lasso))
        if support.tobytes() in seen or random.q == 0:
            list(rounds)  # Completes the progress bar.
            return Screening(support, settled=True)
    return Screening(support, settled=False)


class _Budget:
    """Admits columns only while every variance can still be estimated."""

    def __init__(self, design: Design, random: RandomDesign, settings: Settings) -> None:
        self._design, self._random, self._settings = design, random, settings
        self._available = self._left(design.keep)

    def spend(self, ranked: Indices) -> Indices:
        """Return Ŝ: the kept columns, and the terms of ``ranked`` in turn where they fit."""
        support = self._with(self._design.keep, ranked)
        if self._settings.alpha_lasso is not None or self._affords(support):
            return support
        support = self._design.keep
        for column in ranked[:, None]:
            if self._affords(larger := self._with(support, column)):
                support = larger
        return support

    def _with(self, support: Indices, columns: Indices) -> Indices:
        design = self._design
        order = np.concatenate([support, columns, with_whole_terms(columns, design.terms)])
        order = order[np.sort(np.unique(order, return_index=True)[1])]
        return np.sort(order[independent_columns(design.x[:, order])])

    def _affords(self, support: Indices) -> bool:
        least = np.ceil(_LEAST_SHARE * self._available)
        # A column costs each variance one degree of freedom at most.
        if np.all(self._available - len(support) + len(self._design.keep) >= least):
            return True
        return bool(np.all(self._left(support) >= least))

    def _left(self, support: Indices) -> Floats:
        x = self._design.submodel(support)
        return degrees_of_freedom(x, self._random, self._settings.re_cov)


def _select(
    design: Design,
    y: Floats,
    covariance: BlockCovariance,
    penalty: float | None,
    inflation: float | None = None,
) -> Indices:
    """Return the lasso's support, the strongest column first.

    With ``inflation`` the penalty is the paper's. Without it the noise level is refined.
    """
    n_rows, n_columns = design.x.shape
    level = universal_penalty(n_rows, n_columns - len(design.keep))
    if penalty == 0 or (penalty is None and level == 0):
        if n_columns >= design.max_rank:
            raise ValueError(
                f"No residual degrees of freedom are left: without a penalty all {n_columns} "
                f"columns are selected, for {n_rows} rows. Raise alpha_lasso, or add rows."
            )
        return np.setdiff1d(np.arange(n_columns), design.keep)

    x = WhitenedDesign(design, covariance, design.keep)
    response, dof = x.transform(y), n_rows - len(design.keep)
    if penalty is None:
        fit, sigma = scaled_lasso(x, response, level, dof)
        if inflation is None:
            fit, sigma = _refine(x, response, fit, sigma, level, dof)
        elif inflation != 1:
            fit = lasso(x, response, sigma * level * inflation, start=fit)
        penalty = sigma * level * (inflation or 1)
    else:
        fit = lasso(x, response, penalty)
    ranked = fit.support[np.argsort(-np.abs(fit.coef), kind="stable")]
    if level == 0:
        return ranked
    return np.concatenate([ranked, _whole_terms(design, x, fit, penalty / level, level)])


def _refine(
    x: WhitenedDesign, y: Floats, fit: LassoFit, sigma: float, level: float, dof: int
) -> tuple[LassoFit, float]:
    """The scaled lasso's σ includes its own shrinkage, so take σ from least squares on its support.

    Each selected column is charged two degrees of freedom, because it was chosen for its fit.
    """
    for _ in range(_REFINEMENTS):
        residual = project_out(orthonormal_basis(x.columns(fit.support), np.sqrt(len(y))), y)
        refined = np.sqrt(residual @ residual / max(dof - 2 * len(fit.support), len(y) / 4))
        if not 1e-7 * sigma < refined < sigma * (1 - 1e-9):
            break
        sigma = float(refined)
        fit = lasso(x, y, sigma * level, start=fit)
    return fit, sigma


def _whole_terms(
    design: Design, x: WhitenedDesign, fit: LassoFit, sigma: float, level: float
) -> Indices:
    """Return a column of each wide term whose χ² score is as unlikely as the lasso's threshold."""
    n_rows, chosen = len(design.x), []
    tail = 2 * ndtr(-level * np.sqrt(n_rows))
    for term in design.terms:
        if len(term.columns) > 1 and not np.isin(term.columns, fit.support).any():
            basis = orthonormal_basis(x.columns(np.array(term.columns)), np.sqrt(n_rows))
            score = np.sum((fit.residual @ basis) ** 2) / sigma**2
            if basis.size and score > chdtri(basis.shape[1], tail):
                chosen.append(term.columns[0])
    return np.array(chosen, dtype=np.intp)
