"""The method of Lin, Drton and Shojaie, for one response."""

from dataclasses import replace

import numpy as np

from ..._utils.parallel import Runner
from ..diagnostics.findings import Checks, check_findings
from ..estimators.projection import least_squares
from ..fit import Fit
from ..inference.judge import judged
from ..linalg import Floats
from .assembly import assemble, in_users_columns, refit, with_errors
from .problem import Problem
from .routes import FAMILIES
from .selection import Selection


def fit_response(problem: Problem, endog: Floats, runner: Runner) -> Fit:
    """Screen, estimate the variances, de-bias every column, and check the findings."""
    # Sections 4.1 and 3.2 of the paper: screening selects Ŝ, and the model on Ŝ gives V.
    selection = FAMILIES[problem.settings.family].select(problem, endog, runner)
    whitened, settings = selection.whitened, selection.settings

    # Section 3.1: de-biased estimates, their covariance, and a bound on their remaining bias.
    recoded = problem.estimator(whitened, problem.recoded, settings, runner)
    refitted = refit(problem, selection)
    estimates = in_users_columns(problem, recoded, refitted)
    recoded = replace(
        recoded, factor=np.empty((0, len(recoded.values)))
    )  # It may be as large as X.
    estimates = judged(selection.judge, whitened, estimates)
    estimates = with_errors(estimates, whitened, settings, problem.plan.clusters)

    # Beyond the paper: stand-ins, influential rows, omitted slopes and hidden factors.
    covariates, omitted = problem.plan.columns.covariates, lambda: problem.omitted_factors
    pairs = selection.screening.stand_in_pairs
    estimates, checks = check_findings(
        whitened, selection.judge, recoded, estimates, covariates, omitted, pairs
    )
    return assemble(problem, selection, refitted, estimates, checks)


def fit_null_model(problem: Problem, endog: Floats, runner: Runner) -> tuple[Selection, Fit]:
    """Fit a model held whole for its variances and its warnings, and test none of its columns."""
    selection = FAMILIES[problem.settings.family].select(problem, endog, runner)
    estimates = least_squares(selection.whitened, problem.recoded, selection.settings, runner)
    refitted = refit(problem, selection)
    estimates = in_users_columns(problem, estimates, refitted)
    return selection, assemble(problem, selection, refitted, estimates, Checks())
