"""The linear mixed model."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.parallel import Runner
from ..columns import Matrix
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


class Gaussian:
    """The response is its own working response, and σ² is estimated."""

    def select(self, problem: Problem, endog: Floats, runner: Runner) -> Selection:
        """Choose Ŝ by the lasso (section 4.1 of the paper), and estimate V on it (section 3.2)."""
        design, settings = problem.design, problem.settings
        centre = 0.0 if design.intercept is None else float(endog.mean())
        y, asked = endog - centre, replace(settings, vc_method=problem.plan.settings.vc_method)
        screening = screen(design, y, problem.random, asked, runner)
        if settings.vc_method == "henderson" and not screening.by_moments:
            settings = replace(settings, vc_method="reml")

        x, random = design.submodel(screening.support), screening.random
        variances = METHODS[settings.vc_method](x, y, random, settings, runner)
        whitened = WhitenedDesign(design, y, screening.support, Covariance(random, variances))
        record: dict[str, Any] = {"is_binary": len(np.unique(y)) == 2}
        if problem.is_whole and settings.vc_method != "henderson" and not settings.screen_slopes:
            record |= _likelihood(whitened, settings)
        return Selection(whitened, Judge(y, random), screening, settings, centre, record)

    def judge(self, endog: Floats, random: RandomDesign, variances: Variances) -> Judge:
        """Take every z as it is."""
        return Judge(endog, random)

    def scan(self, null: Selection, exog: Matrix, scanned: Scanned, runner: Runner) -> Floats:
        """Test single columns."""
        return scan_linear(null.whitened, exog, scanned, runner)


def _likelihood(selected: WhitenedDesign, settings: Settings) -> dict[str, float]:
    """REML's likelihood depends on the columns' units."""
    design, covariance = selected.design, selected.covariance
    restricted, x = settings.vc_method == "reml", design.submodel(selected.support)
    likelihood = Likelihood(x, selected.y, covariance.random, restricted)
    units = np.log(design.spread).sum() + np.log(abs(design.intercept_value))
    units -= np.linalg.slogdet(design.recoding.toarray())[1]
    held = held_parameters(likelihood, settings)
    n_free = len(likelihood.parameters.of(covariance.variances)) if held is None else sum(~held)
    value = -likelihood.deviance(covariance.variances) / 2 - restricted * units
    return {"log_likelihood": float(value), "n_parameters": x.shape[1] + int(n_free)}
