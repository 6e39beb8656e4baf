"""Choose the columns Ŝ on which the variances and the initial estimate are computed."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri, ndtr

from .._utils.parallel import Runner
from .budget import Budget
from .covariance import Covariance, RandomDesign, Variances
from .design import Design
from .lasso import LassoFit, lasso, scaled_lasso
from .linalg import Floats, Indices, orthonormal_basis, project_out
from .pairs import PairSearch, blend_parts, noise_level
from .selected import SelectedModel
from .settings import Settings
from .slopes import slope_factors, slope_pvalues, slope_term
from .variance import working_variances
from .variance.henderson import degrees_of_freedom
from .whitened import WhitenedDesign

MAX_ROUNDS = 10
_REFINEMENTS = 3
# Null columns may be expected to fit this share of the noise.
_MOST_FITTED = 0.08
_SLOPE_LEVEL = 0.05


@dataclass(frozen=True)
class Screening:
    """The outcome of screening."""

    support: Indices  # sorted positions in Design.x, the kept columns included
    random: RandomDesign  # with a term for each of the slopes
    by_moments: bool  # whether Henderson's method could estimate the variances
    settled: bool = True
    capped: bool = False  # whether the budget turned a column away
    slopes: list[tuple[int, int]] = field(default_factory=list)  # each one's column and factor
    slopes_capped: bool = False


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
    while settings.screen_slopes:
        # Slopes take noise away, which can show further columns, and those further slopes.
        sloped = _screen_slopes(design, y, found)
        if len(sloped.slopes) == len(found.slopes):
            return sloped
        found = _screen_columns(design, y, sloped.random, settings, runner)
        found = replace(found, slopes=sloped.slopes)
    return found


def _screen_columns(
    design: Design, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Screening:
    """Turn to the likelihood if Henderson's method cannot afford the columns, and it can."""
    start = Screening(design.keep, random, random.has_moment_equations)
    if len(design.keep) == design.x.shape[1]:
        return start
    rule = _one_step if settings.screening == "onestep" else _iterate
    found = rule(design, y, start, settings, runner)
    if found.capped and found.by_moments and settings.vc_method != "henderson":
        wider = rule(design, y, replace(start, by_moments=False), settings, runner)
        if not Budget(design, random, by_moments=True).affords(wider.support):
            return wider
    return found


def _screen_slopes(design: Design, y: Floats, found: Screening) -> Screening:
    """Add the plain column and the factor with the best score while they pass Bonferroni's test."""
    x, factors = design.submodel(found.support), slope_factors(found.random)
    recoded = [
        j for term in design.terms if len(term.columns + term.margins) > 1 for j in term.columns
    ]
    plain = np.setdiff1d(np.arange(design.x.shape[1]), recoded)
    tried = list(found.slopes)
    while len(plain):
        random = found.random
        covariance = Covariance(random, working_variances(x, y, random, found.by_moments))
        model = SelectedModel(design, y, found.support, covariance)
        pvalues = np.ones((design.x.shape[1], max(factors) + 1))
        for factor in factors:
            pvalues[plain, factor] = slope_pvalues(model, plain, factor)
        for slope in tried:
            pvalues[slope] = 1
        if pvalues.min() > _SLOPE_LEVEL / (len(plain) * len(factors)):
            break
        column, factor = divmod(int(pvalues.argmin()), pvalues.shape[1])
        tried.append((column, factor))
        larger = random.with_terms([*random.terms, slope_term(design.x[:, column], random, factor)])
        everything = [tuple(range(len(r.mean_squares))) for r in (random, larger)]
        if larger.span(everything[1]).rank > random.span(everything[0]).rank:
            if degrees_of_freedom(x, larger)[0] < len(y) / 10:
                return replace(found, slopes_capped=True)
            found = replace(found, random=larger, slopes=[*found.slopes, tried[-1]])
    return found


def _one_step(
    design: Design, y: Floats, start: Screening, settings: Settings, runner: Runner
) -> Screening:
    """Section 4.1 of the paper: no whitening, and a penalty inflated by ρ_Z instead."""
    random = start.random
    covariance = Covariance(random, random.diagonal(1.0, np.zeros(len(random.components))))
    ranked = _select(design, y, covariance, settings.alpha_lasso, correlation_inflation(random))
    return _admit(design, start, ranked, Budget(design, random, start.by_moments), settings)


def _iterate(
    design: Design, y: Floats, found: Screening, settings: Settings, runner: Runner
) -> Screening:
    """Alternate between the variances and the lasso on whitened data, until a support recurs.

    The first variances are the null model's. Smaller ones would leave random effects in the data
    for group-level columns to mimic.
    """
    random, seen = found.random, set()
    variances: Variances | None = None
    budget = Budget(design, random, found.by_moments)
    is_white = random.has_moment_equations and not random.components
    rounds = runner.track(range(MAX_ROUNDS), MAX_ROUNDS, "Screening")
    for _ in rounds:
        seen.add(found.support.tobytes())
        x = design.submodel(found.support)
        variances = working_variances(x, y, random, found.by_moments, variances)
        covariance = Covariance(random, variances)
        ranked = _select(design, y, covariance, settings.alpha_lasso)
        found = _admit(design, found, ranked, budget, settings)
        if settled := found.support.tobytes() in seen or is_white:
            list(rounds)  # Completes the progress bar.
            break
    model = SelectedModel(design, y, found.support, covariance)
    return _add_pairs(model, replace(found, settled=settled), budget, settings.alpha_lasso)


def _admit(
    design: Design, found: Screening, ranked: Indices, budget: Budget, settings: Settings
) -> Screening:
    """A penalty that the user chose is not second-guessed."""
    wanted = budget.joined(design.keep, ranked)
    if settings.alpha_lasso is not None or budget.affords(wanted):
        return replace(found, support=wanted, capped=False)
    return replace(found, support=budget.spend(ranked), capped=True)


def _add_pairs(
    model: SelectedModel, found: Screening, budget: Budget, penalty: float | None
) -> Screening:
    """Add masked pairs while there are any, and then the parts of blends."""
    design, n_rows, sigma = model.design, len(model.y), noise_level(model)
    if design.x.shape[1] - len(model.support) < 2 or sigma <= 1e-7 * np.std(model.response):
        return found
    threshold = 2 * np.log(design.x.shape[1] - len(design.keep))
    threshold = max(threshold, n_rows * ((penalty or 0) / sigma) ** 2)

    def with_columns(found: Screening, columns: Indices) -> Screening:
        larger = budget.joined(found.support, columns)
        if budget.affords(larger):
            return replace(found, support=larger)
        return replace(found, capped=True)

    search = PairSearch(model)
    while True:
        rest = WhitenedDesign(design, model.covariance, model.support)
        if len(pair := search.best(model, rest, threshold)):
            found = with_columns(found, pair)
        if len(found.support) == len(model.support):
            break
        model = SelectedModel(design, model.y, found.support, model.covariance)
    for parts in blend_parts(model, rest, threshold):
        found = with_columns(found, parts)
    return found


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
    response, dof = x.transform(y), n_rows - len(design.keep) - design.nuisance.shape[1]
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
