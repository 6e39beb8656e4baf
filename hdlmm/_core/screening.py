"""Choose the columns Ŝ on which the variances and the initial estimate are computed."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri, ndtr

from .._utils.parallel import Runner
from .covariance import Covariance, RandomDesign
from .design import Design
from .lasso import LassoFit, lasso, scaled_lasso
from .linalg import Floats, Indices, independent_columns, orthonormal_basis, project_out
from .selected import SelectedModel
from .settings import Settings
from .slopes import slope_pvalues, slope_term
from .terms import with_whole_terms
from .variance import working_variances
from .variance.henderson import degrees_of_freedom
from .whitened import WhitenedDesign

MAX_ROUNDS = 10
_REFINEMENTS = 3
# Null columns may be expected to fit this share of the noise.
_MOST_FITTED = 0.08
_SLOPE_LEVEL = 0.05
# Screening leaves each variance this share of the degrees of freedom that the kept columns do.
_LEAST_SHARE = 1 / 3


@dataclass(frozen=True)
class Screening:
    """The outcome of screening."""

    support: Indices  # sorted positions in Design.x, the kept columns included
    settled: bool
    random: RandomDesign  # with a term for each of the slopes
    slopes: list[int] = field(default_factory=list)  # the columns given random slopes


def universal_penalty(n_rows: int, n_columns: int) -> float:
    """λ_univ = √(2 log p / N)."""
    return float(np.sqrt(2 * np.log(max(n_columns, 1)) / n_rows))


def correlation_inflation(random: RandomDesign) -> float:
    """ρ_Z = √(ν_max(ZᵀZ) / (tr(ZᵀZ) / N)), with each variance's columns on a common scale."""
    random = replace(random, weights=None, times=None, _shared={})
    if not any(term.q for term in random.terms):
        return 1.0
    variances = random.diagonal(
        1.0, [len(c) / random.mean_squares[list(c)].sum() for c in random.components]
    )
    if random.kinship is not None:
        variances.covariances[0][:] = 1 / random.mean_squares[0]
    squares = np.concatenate([np.diag(psi) for psi in variances.covariances]) @ random.mean_squares
    return float(np.sqrt((Covariance(random, variances).largest_eigenvalue - 1) / squares))


def screen(
    design: Design, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Screening:
    """Apply the rule that ``settings`` names."""
    if len(design.keep) >= design.max_rank:
        raise ValueError(
            "No residual degrees of freedom are left: the intercept and the kept columns fit "
            f"all {len(y)} rows exactly. Name fewer columns in keep."
        )
    found = _screen_columns(design, y, random, settings, runner)
    slopes: list[int] = []
    while settings.screen_slopes:
        # Slopes take noise away, which can show further columns, and those further slopes.
        more, random = _screen_slopes(design, y, found, slopes)
        if not more:
            break
        slopes += more
        found = _screen_columns(design, y, random, settings, runner)
    return replace(found, slopes=slopes)


def _screen_columns(
    design: Design, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Screening:
    if len(design.keep) == design.x.shape[1]:
        return Screening(design.keep, True, random)
    if settings.screening == "onestep":
        return _one_step(design, y, random, settings)
    return _iterate(design, y, random, settings, runner)


def _screen_slopes(
    design: Design, y: Floats, found: Screening, chosen: list[int]
) -> tuple[list[int], RandomDesign]:
    """Add the plain column with the best score while it passes a Bonferroni level."""
    random, x = found.random, design.submodel(found.support)
    recoded = [
        j for term in design.terms if len(term.columns + term.margins) > 1 for j in term.columns
    ]
    plain = np.setdiff1d(np.arange(design.x.shape[1]), recoded)
    open_columns = np.setdiff1d(plain, chosen)
    more: list[int] = []
    while len(open_columns):
        covariance = Covariance(random, working_variances(x, y, random))
        pvalues = slope_pvalues(SelectedModel(design, y, found.support, covariance), open_columns)
        if pvalues.min() > _SLOPE_LEVEL / len(plain):
            break
        best = int(open_columns[pvalues.argmin()])
        open_columns = open_columns[open_columns != best]
        larger = random.with_terms([*random.terms, slope_term(design.x[:, best], random)])
        if degrees_of_freedom(x, larger)[0] < len(y) / 10:
            break
        everything = [tuple(range(len(r.mean_squares))) for r in (random, larger)]
        if larger.span(everything[1]).rank > random.span(everything[0]).rank:
            random, more = larger, [*more, best]
    return more, random


def _one_step(design: Design, y: Floats, random: RandomDesign, settings: Settings) -> Screening:
    """Section 4.1 of the paper: no whitening, and a penalty inflated by ρ_Z instead."""
    covariance = Covariance(random, random.diagonal(1.0, np.zeros(len(random.components))))
    ranked = _select(design, y, covariance, settings.alpha_lasso, correlation_inflation(random))
    return Screening(_Budget(design, random, settings).spend(ranked), True, random)


def _iterate(
    design: Design, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Screening:
    """Alternate between the variances and the lasso on whitened data, until a support recurs.

    The first variances are the null model's. Smaller ones would leave random effects in the data
    for group-level columns to mimic.
    """
    support, seen, variances = design.keep, set(), None
    budget = _Budget(design, random, settings)
    is_white = random.has_moment_equations and not random.components
    rounds = runner.track(range(MAX_ROUNDS), MAX_ROUNDS, "Screening")
    for _ in rounds:
        seen.add(support.tobytes())
        variances = working_variances(design.submodel(support), y, random, variances)
        ranked = _select(design, y, Covariance(random, variances), settings.alpha_lasso)
        support = budget.spend(ranked)
        if support.tobytes() in seen or is_white:
            list(rounds)  # Completes the progress bar.
            return Screening(support, True, random)
    return Screening(support, False, random)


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
        return degrees_of_freedom(x, self._random)


def _select(
    design: Design,
    y: Floats,
    covariance: Covariance,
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
            fit, sigma = _refine(x, response, fit, sigma, level, dof, n_columns - len(design.keep))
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
    x: WhitenedDesign,
    y: Floats,
    fit: LassoFit,
    sigma: float,
    level: float,
    dof: int,
    n_columns: int,
) -> tuple[LassoFit, float]:
    """The scaled lasso's σ includes its own shrinkage, so take σ from least squares on its support.

    Each selected column is charged two degrees of freedom, because it was chosen for its fit.
    """
    lowest = lowest_level(len(y), n_columns, dof)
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
