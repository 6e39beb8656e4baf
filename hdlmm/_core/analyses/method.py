"""The method of Lin, Drton and Shojaie, for one response."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._utils.parallel import Runner
from ..diagnostics.findings import Checks, check_findings
from ..diagnostics.intercept import lacks_intercept
from ..estimators.projection import least_squares
from ..families import Discrete, Response
from ..fit import Fit
from ..inference.calibration import calibrated
from ..inference.swap_allowances import allow_for_stand_ins
from .linear_model import select_linear
from .problem import Problem
from .recording import assemble, in_users_columns, refit, with_errors, without_correction
from .selection import Selection
from .working_model import profile_of, select_working


def _select(problem: Problem, response: Response, runner: Runner) -> Selection:
    if isinstance(response, Discrete):
        return select_working(problem, response, runner)
    return select_linear(problem, response, runner)


def fit_response(problem: Problem, response: Response, runner: Runner) -> Fit:
    """Screen, estimate the variances, de-bias every column, and check the findings."""
    # Sections 4.1 and 3.2 of the paper: screening selects Ŝ, and the model on Ŝ gives V.
    selection = _select(problem, response, runner)
    selected, settings = selection.model, selection.settings
    if (design := problem.design).intercept is None:
        is_lacking = lacks_intercept(problem.summary, design.x[:, design.keep], response)
        fitted = replace(selection.response, lacks_intercept=is_lacking)
        selection = replace(selection, response=fitted)

    # Section 3.1: de-biased estimates, their covariance, and a bound on their remaining bias.
    recoded = problem.estimator(selected, problem.recoded, settings, runner)
    refitted = refit(problem, selection)
    estimates = in_users_columns(problem, recoded, refitted)
    # The factor may be as large as X, and the checks do not read it.
    recoded = replace(recoded, factor=np.empty((0, len(recoded.values))))
    estimates = without_correction(estimates, selection.response.separating, refitted)
    estimates = calibrated(selected, estimates)
    estimates, centre = with_errors(problem, selection, estimates, refitted)
    if profile := profile_of(
        problem.design, response, problem.random, selection.response, settings
    ):
        own = sparse.csr_array(sparse.identity(len(refitted.coef)))[estimates.columns]
        estimates = profile.with_roots(estimates, own, np.ones(len(estimates.values), dtype=bool))

    # Beyond the paper: stand-ins, influential rows, omitted slopes and hidden factors.
    is_candidate = ~np.isin(estimates.columns, problem.plan.columns.covariates)
    family = np.flatnonzero(is_candidate & (estimates.columns != design.intercept))
    estimates, stand_ins = allow_for_stand_ins(selected, recoded, estimates, family)
    pairs = selection.screening.stand_in_pairs
    checks = check_findings(
        selected, estimates, family, stand_ins, lambda: problem.omitted_factors, pairs
    )
    return assemble(problem, selection, refitted, estimates, checks, centre, recoded)


def fit_null_model(problem: Problem, response: Response, runner: Runner) -> tuple[Selection, Fit]:
    """Fit a model held whole for its variances and its warnings, and test none of its columns."""
    selection = _select(problem, response, runner)
    estimates = least_squares(selection.model, problem.recoded, selection.settings, runner)
    refitted = refit(problem, selection)
    estimates = in_users_columns(problem, estimates, refitted)
    return selection, assemble(problem, selection, refitted, estimates, Checks())
