"""The linear model's two rules of screening: the paper's single step, and iteration."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, stdtrit

from ..._utils.parallel import Runner
from ..design.standardise import Design
from ..linalg import Floats, Indices
from ..random_effects import Covariance, RandomDesign, Variances
from ..settings import LEVEL, Settings
from ..submodel import Submodel
from ..submodel.stepwise import stepwise
from ..variance_components import working_variances
from .budget import Budget
from .excess import without_doubtful
from .pairs import PairSearch, StandInPair, blend_parts, noise_level
from .penalty import correlation_inflation, select
from .slopes import leaves_noise, plain_columns, slope_factors, slope_pvalues, slope_term, widens

#: A support recurs within a few rounds, unless the lasso and the variances chase each other.
MAX_ROUNDS = 10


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
    stand_in_pairs: list[StandInPair] = field(default_factory=list)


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
    """Add the column and the factor with the best score while they pass Bonferroni's test.

    The candidates are the plain columns, and the variables that screened columns interact with.
    """
    x = design.submodel(found.support)
    factors = slope_factors(found.random)
    plain = plain_columns(design)
    classes = {modifiers: own for modifiers, own in design.classes.items() if modifiers}
    n_candidates = len(set(plain.tolist()).union(*classes))
    tried = list(found.slopes)
    while n_candidates:
        random = found.random
        covariance = Covariance(random, working_variances(x, y, random, found.by_moments))
        model = Submodel(design, y, found.support, covariance)
        pvalues = np.ones((design.x.shape[1], max(factors) + 1))
        for factor in factors:
            pvalues[plain, factor] = slope_pvalues(model, plain, factor)
        for modifiers, products in classes.items():
            # Without the slope, screening has selected false products that hide it.
            sound, at = without_doubtful(model, products)[0], np.array(modifiers)
            for factor in factors:
                own = slope_pvalues(sound, at, factor)
                pvalues[at, factor] = np.minimum(pvalues[at, factor], own)
        for slope in tried:
            pvalues[slope] = 1
        if pvalues.min() > LEVEL / (n_candidates * len(factors)):
            break
        column, factor = divmod(int(pvalues.argmin()), pvalues.shape[1])
        tried.append((column, factor))
        values = design.unrecoded(np.array([column]))[:, 0]
        larger = random.with_terms([*random.terms, slope_term(values, random, factor)])
        if widens(random, larger):
            if not leaves_noise(x, larger):
                return replace(found, slopes_capped=True)
            found = replace(found, random=larger, slopes=[*found.slopes, tried[-1]])
    return found


def _one_step(
    design: Design, y: Floats, start: Screening, settings: Settings, runner: Runner
) -> Screening:
    """Section 4.1 of the paper: no whitening, and a penalty inflated by ρ_Z instead."""
    random = start.random
    covariance = Covariance(random, random.diagonal(1.0, np.zeros(len(random.components))))
    ranked = select(
        Submodel(design, y, design.keep, covariance),
        settings.alpha_lasso,
        correlation_inflation(random),
    )
    return _admit(design, start, ranked, Budget(design, random, start.by_moments), settings)


def _iterate(
    design: Design, y: Floats, found: Screening, settings: Settings, runner: Runner
) -> Screening:
    """Alternate between the variances and the lasso on whitened data, until a support recurs.

    The first variances are the null model's. Smaller ones would leave random effects in the data
    for group-level columns to mimic.
    """
    random = found.random
    seen = set()
    variances: Variances | None = None
    budget = Budget(design, random, found.by_moments)
    is_white = random.has_moment_equations and not random.components
    rounds = runner.track(range(MAX_ROUNDS), MAX_ROUNDS, "Screening")
    for _ in rounds:
        seen.add(found.support.tobytes())
        x = design.submodel(found.support)
        variances = working_variances(x, y, random, found.by_moments, variances)
        whitened = Submodel(design, y, design.keep, Covariance(random, variances))
        found = _admit(design, found, select(whitened, settings.alpha_lasso), budget, settings)
        if settled := found.support.tobytes() in seen or is_white:
            list(rounds)  # Completes the progress bar.
            break
    found = replace(found, settled=settled)
    return add_pairs(whitened.on(found.support), found, budget, settings.alpha_lasso)


def _admit(
    design: Design, found: Screening, ranked: Indices, budget: Budget, settings: Settings
) -> Screening:
    """A penalty that the user chose is not second-guessed."""
    wanted = budget.joined(design.keep, ranked)
    if settings.alpha_lasso is not None or budget.affords(wanted):
        return replace(found, support=wanted, capped=False)
    return replace(found, support=budget.spend(ranked), capped=True)


def add_pairs(
    model: Submodel, found: Screening, budget: Budget, penalty: float | None
) -> Screening:
    """Add masked pairs while there are any, and then the parts of blends."""
    design = model.design
    n_rows = len(model.y)
    sigma = noise_level(model)
    if design.x.shape[1] - len(model.support) < 2 or sigma <= 1e-7 * np.std(model.response):
        return found
    # 2 log p, on the scale of t², since σ comes from the few rows that Ŝ leaves.
    tail = ndtr(-np.sqrt(2 * np.log(design.x.shape[1] - len(design.keep))))
    threshold = stdtrit(max(design.max_rank - 2 * len(model.support), n_rows / 4), tail) ** 2
    threshold = max(threshold, n_rows * ((penalty or 0) / sigma) ** 2)

    def with_columns(found: Screening, columns: Indices) -> Screening:
        larger = budget.joined(found.support, columns)
        if budget.affords(larger):
            return replace(found, support=larger)
        return replace(found, capped=True)

    def with_best_pair(model: Submodel) -> Indices | None:
        nonlocal found
        if len(pair := search.best(model, threshold)):
            found = with_columns(found, pair)
        return found.support if len(found.support) > len(model.support) else None

    search = PairSearch(model)
    model = stepwise(model, [with_best_pair], Submodel.on)
    stand_in_pairs = list(search.stand_ins(model, threshold))
    better = [one.pair for one in stand_in_pairs if one.fits_better]
    for parts in filter(len, [*blend_parts(model, threshold), *better]):
        found = with_columns(found, parts)
    return replace(found, stand_in_pairs=stand_in_pairs)
