"""The linear mixed model."""

from dataclasses import replace

import numpy as np

from ..._utils.parallel import Runner
from ..columns import Matrix
from ..families import Response
from ..fit import FittedResponse
from ..inference.judge import Judge
from ..linalg import Floats
from ..random_effects.covariance import Covariance
from ..random_effects.random_design import RandomDesign
from ..random_effects.variances import Variances
from ..screening.rules import screen
from ..settings import Settings
from ..variance_components import METHODS
from ..variance_components.likelihood import Likelihood
from ..variance_components.search import held_parameters
from ..whitened import WhitenedDesign
from .problem import Problem
from .scan import Scanned, scan_linear
from .selection import Selection

# Whole numbers are plainly skewed counts above this skewness and this ratio of SD to mean.
_SKEWED = 1.0
_SPREAD = 0.6


class LinearModel:
    """The response is its own working response, and σ² is estimated."""

    def select(self, problem: Problem, response: Response, runner: Runner) -> Selection:
        """Choose Ŝ by the lasso (section 4.1 of the paper), and estimate V on it (section 3.2)."""
        design, settings = problem.design, problem.settings
        y = response.y - response.offset
        centre = 0.0 if design.intercept is None else float(y.mean())
        y -= centre
        asked = replace(settings, vc_method=problem.plan.settings.vc_method)
        screening = screen(design, y, problem.random, asked, runner)
        if settings.vc_method == "henderson" and not screening.by_moments:
            settings = replace(settings, vc_method="reml")

        random = screening.random
        x = design.submodel(screening.support)
        variances = METHODS[settings.vc_method](x, y, random, settings, runner)
        whitened = WhitenedDesign(design, y, screening.support, Covariance(random, variances))
        fitted = _other_families(response.y)
        if problem.is_whole and settings.vc_method != "henderson" and not settings.screen_slopes:
            fitted = _with_likelihood(fitted, whitened, settings)
        judge = Judge(replace(response, offset=response.offset + centre), random)
        return Selection(whitened, judge, screening, settings, centre, fitted)

    def judge(self, response: Response, random: RandomDesign, variances: Variances) -> Judge:
        """Take every z as it is."""
        return Judge(response, random)

    def scan(self, null: Selection, exog: Matrix, scanned: Scanned, runner: Runner) -> Floats:
        """Test single columns."""
        return scan_linear(null.whitened, exog, scanned, runner)


def _other_families(y: Floats) -> FittedResponse:
    """Note whether the response looks like events or like counts."""
    if len(np.unique(y)) == 2:
        return FittedResponse(has_two_values=True)
    if y.min() < 0 or np.any(y != np.round(y)):
        return FittedResponse()
    skewness = np.mean(((y - y.mean()) / y.std()) ** 3)
    return FittedResponse(is_skewed_count=bool(skewness > _SKEWED and y.std() > _SPREAD * y.mean()))


def _with_likelihood(
    fitted: FittedResponse, selected: WhitenedDesign, settings: Settings
) -> FittedResponse:
    """Add the likelihood. REML's depends on the columns' units, so it is that of the user's."""
    design, covariance = selected.design, selected.covariance
    is_restricted = settings.vc_method == "reml"
    x = design.submodel(selected.support)
    likelihood = Likelihood(x, selected.y, covariance.random, is_restricted)
    units = np.log(design.spread).sum() + np.log(abs(design.intercept_value))
    units -= np.linalg.slogdet(design.recoding.toarray())[1]
    held = held_parameters(likelihood, settings)
    n_free = len(likelihood.parameters.of(covariance.variances)) if held is None else sum(~held)
    value = -likelihood.deviance(covariance.variances) / 2 - is_restricted * units
    return replace(fitted, log_likelihood=float(value), n_parameters=x.shape[1] + int(n_free))
