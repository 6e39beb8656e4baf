"""The method of Lin, Drton and Shojaie, for one response."""

from dataclasses import replace

from .._utils.parallel import Runner
from .assembly import assemble, in_users_columns, refit, with_errors
from .checks.findings import check_findings
from .fit import Fit
from .linalg import Floats
from .problem import Problem
from .random_effects import Covariance
from .screening.rules import Screening, screen
from .settings import Settings
from .variance_components import METHODS
from .whitened import WhitenedDesign


def fit_response(problem: Problem, endog: Floats, runner: Runner) -> Fit:
    """Screen, estimate the variances, de-bias every column, and check the findings."""
    return infer(problem, endog, *select_linear(problem, endog, runner), runner)


def select_linear(
    problem: Problem, endog: Floats, runner: Runner
) -> tuple[WhitenedDesign, Screening, Settings]:
    """Choose Ŝ and estimate V. The settings say which method of variances was needed."""
    design, settings = problem.design, problem.settings
    y = endog - design.centre(endog)

    # Section 4.1: the lasso selects Ŝ.
    asked = replace(settings, vc_method=problem.plan.settings.vc_method)
    screening = screen(design, y, problem.random, asked, runner)
    if settings.vc_method == "henderson" and not screening.by_moments:
        settings = replace(settings, vc_method="reml")

    # Section 3.2: the variances of the model that holds Ŝ give V.
    x, random = design.submodel(screening.support), screening.random
    variances = METHODS[settings.vc_method](x, y, random, settings, runner)
    selected = WhitenedDesign(design, y, screening.support, Covariance(random, variances))
    return selected, screening, settings


def infer(
    problem: Problem,
    endog: Floats,
    selected: WhitenedDesign,
    screening: Screening,
    settings: Settings,
    runner: Runner,
) -> Fit:
    """Run the stages that see only the whitened design."""
    # Section 3.1: de-biased estimates, their covariance, and a bound on their remaining bias.
    recoded = problem.estimator(selected, problem.recoded, settings, runner)
    refitted = refit(problem, selected, endog)
    estimates = in_users_columns(problem, recoded, refitted)
    recoded = replace(recoded, factor=recoded.factor[:0].copy())  # It is as large as X.
    estimates = with_errors(estimates, selected, settings, problem.plan.clusters)

    covariates, omitted = problem.plan.columns.covariates, lambda: problem.omitted_factors
    estimates, checks = check_findings(selected, recoded, estimates, covariates, omitted)
    return assemble(problem, settings, screening, selected, refitted, estimates, checks)
