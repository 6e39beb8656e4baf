"""The linear mixed model."""

from dataclasses import replace

import numpy as np

from ..._utils.parallel import Runner
from ..families import Response
from ..fit import FittedResponse
from ..linalg import Floats, Mask
from ..random_effects.covariance import Covariance
from ..screening.rules import screen
from ..settings import Settings
from ..submodel import Submodel
from ..variance_components import METHODS
from ..variance_components.likelihood import Likelihood
from ..variance_components.search import held_parameters
from .problem import Problem
from .selection import Selection

# Whole numbers are plainly skewed counts above this skewness and this ratio of SD to mean.
_SKEWED = 1.0
_SPREAD = 0.6


def select_linear(problem: Problem, response: Response, runner: Runner) -> Selection:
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
    model = Submodel(design, y, screening.support, Covariance(random, variances))
    fitted = _other_families(response.y)
    if problem.is_whole and settings.vc_method != "henderson" and not settings.screen_slopes:
        fitted = _with_likelihood(fitted, model, settings)
    return Selection(model, screening, settings, centre, fitted)


def _other_families(y: Floats) -> FittedResponse:
    """Note whether the response looks like events or like counts."""
    has_two_values, is_skewed_count = resemblances(y[None])[0].tolist()
    return FittedResponse(has_two_values=has_two_values, is_skewed_count=is_skewed_count)


def resemblances(y: Floats) -> Mask:
    """Mark each of the (B, N) responses that has two values, and each that is a skewed count."""
    is_gap = np.isnan(y)
    low, high, mean, sd = (f(y, axis=1) for f in (np.nanmin, np.nanmax, np.nanmean, np.nanstd))
    has_two = np.all(is_gap | (y == low[:, None]) | (y == high[:, None]), axis=1) & (low < high)
    is_count = (low >= 0) & np.all(is_gap | (y == np.round(y)), axis=1) & ~has_two & (low < high)
    deviations = (y[is_count] - mean[is_count, None]) / sd[is_count, None]
    is_count[is_count] = np.nanmean(deviations**3, axis=1) > _SKEWED
    return np.column_stack([has_two, is_count & (sd > _SPREAD * mean)])


def _with_likelihood(
    fitted: FittedResponse, selected: Submodel, settings: Settings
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
