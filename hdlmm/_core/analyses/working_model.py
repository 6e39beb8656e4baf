"""Events and counts, through the linear model that approximates theirs at its mode."""

from dataclasses import replace

import numpy as np

from ..._utils.messages import count
from ..._utils.parallel import Runner
from ..design.standardise import Design
from ..families import Discrete, Response
from ..families.dispersion import MOST_STEPS, overdispersion, working_reml
from ..families.laplace import Maximum, estimate_variances, maximise
from ..families.mode import PRIOR_SD, Conditional, Mode
from ..families.separation import separating_columns
from ..families.zeros import StrayZeros, stray_zeros, unexplained
from ..fit import FittedResponse
from ..inference.profile import Profile
from ..linalg import Floats, Indices
from ..random_effects.random_design import RandomDesign
from ..random_effects.variances import Variances
from ..screening.forward import select_forward
from ..screening.rules import Screening
from ..settings import Settings
from ..submodel.working import Modes, WorkingSubmodel, conditional_on
from .problem import Problem
from .selection import Selection

# Fewer of the rarer outcome than this for each kept column are refused: the columns would nearly
# always separate them.
_LEAST_EVENTS = 2
# Levels this small on average say too little of their effects for Laplace's approximation, which
# then shrinks the variance and every coefficient. Coverage failed with two rows, and held with
# five.
_SMALL_GROUPS = 3
# With rare events in small groups, Laplace's likelihood has a false maximum at a variance of tens.
# The estimate at the joint mode does not follow it there.
_HUGE_VARIANCE = 9.0
_RUNAWAY = 4.0
# A column all but separates the outcomes if Wald's z is below this, and its root is above it and
# twice as large (Hauck and Donner, 1977).
_PLAIN_Z = 3.0
# A small model's p-values rest on its family, so it is warned of overdispersion at a loose level.
# A screened one has allowed for that already.
_SMALL_LEVEL = 0.05
_SCREENED_LEVEL = 0.01


class _AtMaximum(WorkingSubmodel):
    """The working model of a small fit, whose coefficients maximise Laplace's likelihood instead.

    Its tests are Wald's, as in glmer.
    """

    needs_roots = False
    has_t_tests = False

    def __init__(self, design: Design, maximum: Maximum) -> None:
        mode = maximum.mode
        modes = Modes(mode.response, mode.random, mode.variances)
        super().__init__(modes, design, mode.working, design.keep, mode.covariance)
        self._maximum = maximum

    def fitted(self) -> tuple[Floats, Floats]:
        """Stretch the working model's factor as little as gives the maximum's covariance."""
        relative = self.triangle @ self._maximum.cov @ self.triangle.T
        values, vectors = np.linalg.eigh(relative)
        stretch = vectors * np.sqrt(np.abs(values)) @ vectors.T
        return self._maximum.mode.coef, self.basis @ (stretch @ (self.basis.T @ self.scores()))


def select_working(problem: Problem, response: Discrete, runner: Runner) -> Selection:
    """Select forward or, in a model held whole, maximise the likelihood as glmer does.

    A model held whole has the dispersion that was asked for. Any other, a scan's null model too,
    estimates it wherever rows can have one, and returns to a dispersion that the user fixed only if
    the residuals allow that.
    """
    design, random, family = problem.design, problem.random, problem.family
    _require_events(response, len(design.keep))
    is_small = problem.is_whole and not problem.plan.is_null_model
    # The family's own dispersion is zero unless the user gave one.
    is_asked = family.estimates_dispersion and not response.dispersion
    has_room = bool(family.dispersion) and not response.is_binary
    is_free = is_asked if is_small else has_room
    max_steps = problem.settings.maxiter or MOST_STEPS

    zeros: list[StrayZeros] = []

    def estimate(model: Conditional, near: Mode | None) -> Mode:
        mode = estimate_variances(model, near, is_free, max_steps, roughly=is_small)
        zeros.append(StrayZeros() if is_small else stray_zeros(model, mode))
        return mode

    screening, mode = select_forward(design, response, random, estimate, runner)
    fitted = FittedResponse(n_events=round(response.y.sum()), n_rarer=response.n_rarer)
    fitted = replace(fitted, is_dispersion_estimated=is_free)
    if is_small:
        return _whole(problem, screening, mode, fitted, max_steps)

    if has_room and not is_asked:
        model = conditional_on(design, response, screening.support, random, mode)
        fixed = working_reml(model, replace(mode, response=response), False, max_steps)
        fitted = replace(fitted, overdispersion=overdispersion(model, fixed, _SCREENED_LEVEL))
        if response.dispersion and fitted.overdispersion == 1:
            mode = fixed
            fitted = replace(fitted, is_dispersion_estimated=False)
    separating = separating_columns(design, screening.support, response)
    fitted = replace(
        fitted,
        dispersion=mode.response.dispersion,
        separating=design.columns[separating].tolist(),
        excess_zeros=unexplained(zeros, len(design.columns)),
        small_groups=_small_groups(mode),
    )
    selected = _at_mode(design, screening.support, mode)
    return Selection(selected, screening, problem.settings, 0.0, fitted)


def _at_mode(design: Design, support: Indices, mode: Mode) -> WorkingSubmodel:
    modes = Modes(mode.response, mode.random, mode.variances)
    return WorkingSubmodel(modes, design, mode.working, support, mode.covariance)


def scarcity(n_rarer: int, n_events: int, n_kept: int) -> str:
    """Say how little a response has to tell."""
    what = count(n_rarer, "event" if n_rarer == n_events else "non-event")
    return f"the response has {what} in all, for {count(n_kept, 'kept column')}"


def _require_events(response: Discrete, n_kept: int) -> None:
    if response.n_rarer >= _LEAST_EVENTS * max(n_kept, 2):
        return
    is_enough = response.n_rarer >= 2 * _LEAST_EVENTS
    remedy = "Keep fewer, or screen them with keep=[]" if is_enough else "More events are needed"
    raise ValueError(
        f"There are too few events: {scarcity(response.n_rarer, round(response.y.sum()), n_kept)}. "
        f"{remedy}."
    )


def _whole(
    problem: Problem, screening: Screening, start: Mode, fitted: FittedResponse, max_steps: int
) -> Selection:
    """Maximise the likelihood. If columns separate the outcomes, a prior gives it a maximum."""
    design, random = problem.design, problem.random
    is_free = fitted.is_dispersion_estimated
    response = start.response.dispersed(0.0) if is_free else start.response
    model = conditional_on(design, response, design.keep, random, start)
    separating = separating_columns(design, design.keep, response)
    if len(separating) == 0:
        separating = _nearly_separating(design, start)
    model.prior *= len(separating) > 0
    maximum = maximise(model, start, is_free, max_steps)
    mode = maximum.mode
    fitted = replace(
        fitted,
        log_likelihood=maximum.log_likelihood,
        n_parameters=maximum.n_parameters,
        dispersion=mode.response.dispersion,
        overdispersion=1.0 if is_free else overdispersion(model, mode, _SMALL_LEVEL),
        excess_zeros=stray_zeros(model, mode).n_rows if is_free else 0,
        separating=design.columns[separating].tolist(),
        runaway=_runaway(random, mode.variances, start.variances),
    )
    return Selection(_AtMaximum(design, maximum), screening, problem.settings, 0.0, fitted)


def profile_of(
    design: Design,
    response: Response,
    random: RandomDesign,
    fitted: FittedResponse,
    settings: Settings,
) -> Profile | None:
    """Return what tests a model held whole under separation, or None for any other."""
    if not (isinstance(response, Discrete) and fitted.separating) or fitted.log_likelihood is None:
        return None
    return Profile(
        design, response, random, fitted.is_dispersion_estimated, settings.maxiter or MOST_STEPS
    )


def _nearly_separating(design: Design, start: Mode) -> Indices:
    """Return the columns with a huge coefficient whose evidence Wald's z would lose."""
    n_constant = len(start.coef) - len(design.keep)
    is_huge = np.abs(start.coef[n_constant:]) > PRIOR_SD
    huge = design.keep[is_huge]
    if len(huge) == 0:
        return huge
    working = _at_mode(design, design.keep, start)
    tests = working.z_tests(huge).values()
    roots = working.root_ratios(huge) * [abs(test.z) if test else 0 for test in tests]
    model = conditional_on(design, start.response, design.keep, start.random, start)
    model.prior *= 1e-6
    free = model.mode(start.variances, precision=1e-4)
    wald = np.abs(free.coef) / np.sqrt(np.abs(np.diag(np.linalg.pinv(free.information))))
    wald = wald[n_constant:][is_huge]
    return huge[(wald < _PLAIN_Z) & (roots > np.maximum(2 * wald, _PLAIN_Z))]


def _runaway(random: RandomDesign, variances: Variances, restricted: Variances) -> list[int]:
    """Return the terms whose variance is huge, and far above its estimate at the joint mode."""
    bound = np.maximum(_RUNAWAY * random.by_term(restricted), _HUGE_VARIANCE)
    return np.flatnonzero(random.by_term(variances) > bound).tolist()


def _small_groups(mode: Mode) -> list[int]:
    """Return the terms of factors with few trials a level and a variance that is not negligible."""
    random = mode.random
    by_term = random.by_term(mode.variances)
    n_trials = mode.response.most_events.sum()
    return [
        t
        for t, levels in random.factors.items()
        if n_trials < _SMALL_GROUPS * len(np.unique(levels))
        and by_term[t] > 0.5
        and (t > 0 or random.kinship is None)
    ]
