"""What a user must be told about a fit, whether or not they ask."""

import numpy as np

from .._core.fit import Fit
from .._data.labels import Labels
from .._data.study import Observations
from .._utils.messages import count, listing, quoted
from ..exceptions import (
    AliasWarning,
    BoundaryWarning,
    ConvergenceWarning,
    EstimatorWarning,
    FragileDiscoveryWarning,
    InputWarning,
)
from .random_effects import RandomEffects

Notice = tuple[type[Warning], str]

UNSETTLED = (
    "Screening did not settle in 10 rounds, so the selected columns and the variances are "
    "unstable. Compare with a fit at a fixed alpha_lasso."
)
UNCONVERGED = (
    "The optimiser did not converge, so the variances may be wrong. Raise maxiter, or use "
    "fewer random effects."
)
UNRELIABLE_LASSO = (
    "The columns are too strongly correlated for estimator='lasso': its intervals can be too "
    "short and its p-values too small. Use estimator='gls'."
)
FAR_ORIGIN = (
    "A random slope's zero lies far from its data, where Henderson's method cannot hold it "
    "uncorrelated with the intercept, so their covariance was estimated. Centre the variable, or "
    "pass reml=True."
)
RANDOM_WALK = (
    "The errors' correlation phi is near 1 in size, where it cannot be told from a random effect, "
    "so the variances are unreliable one by one. Pass use_t=True, and look for a trend to model."
)
NO_NOISE = (
    "The residual variance is estimated as nearly zero, so kinship explains all of the response. "
    "That is rarely true: look for repeated subjects or an omitted factor, and pass use_t=True."
)


def lasso_is_unreliable(fit: Fit) -> bool:
    """Tell whether the typical score leaks so much that the allowance cannot be trusted."""
    if fit.settings.estimator != "lasso" or fit.is_whole:
        return False
    estimates = fit.estimates
    ratios = (np.asarray(estimates.allowance) / estimates.bse)[estimates.columns != fit.intercept]
    return bool(len(ratios) and np.median(ratios) > 0.75)


def boundary_messages(fit: Fit, labels: Labels) -> list[str]:
    """Explain each variance parameter that is at its limit."""
    messages = [RANDOM_WALK] * (fit.step_correlation > 0.95) + [NO_NOISE] * (fit.noise_share < 1e-3)
    if names := RandomEffects(fit, labels).at_zero():
        remedy = (
            "Compare with fit(reml=True)"
            if fit.settings.vc_method != "reml"
            else "Compare with cov_type='cluster'"
        )
        messages.append(
            f"The variance of {quoted(names)} is estimated as zero. If that random effect is real, "
            f"p-values may be too small. {remedy}."
        )
    return messages


def why_kept(fit: Fit, labels: Labels) -> str:
    """Say what was not screened, and why."""
    kept = quoted(labels.names(fit.kept), 3)
    if fit.is_whole:
        why = "the model is small" if fit.kept_because == "small" else "every column is kept"
        return f"Nothing was screened, because {why}."
    if fit.kept_because == "too many":
        return "The terms beside '.' are too many to keep, and were screened. Name some in keep."
    reasons = {"small": "the model is small", "written": "written beside '.'", "asked": "as asked"}
    return f"Kept in the model ({reasons[fit.kept_because]}): {kept}." if fit.kept else ""


def fragile_message(fit: Fit, labels: Labels, data: Observations | None = None) -> str:
    """Name the fragile discoveries and, given the data, what each rests on."""
    cases = []
    for case in fit.scrutiny.fragile:
        culprit = "one group" if case.whole_group else "one row"
        if data is not None and case.whole_group and labels.group_labels:
            culprit = f"group {labels.group_labels[data.groups[case.row]]}"
        elif data is not None:
            culprit = f"row {data.rows.labels[case.row]}"
        cases.append(f"{labels.columns[case.column]!r} without {culprit}")
    if not cases:
        return ""
    remedy = "" if fit.settings.cov_type == "cluster" else ", and try cov_type='cluster'"
    return f"Fragile discoveries, which vanish: {listing(cases, 20)}. Check those data{remedy}."


def fit_notices(fit: Fit, labels: Labels, data: Observations | None = None) -> list[Notice]:
    """List the warnings that a fit calls for."""
    notices: list[Notice] = []
    if fit.aliases:
        causes = [f"{labels.columns[j]!r} ({_cause(fit, labels, j)})" for j in fit.aliases]
        message = (
            f"{count(len(causes), 'column')} cannot be estimated and will report NaN: "
            f"{listing(causes)}. A twin's estimate holds the effect of both, so it is no "
            "discovery by itself. See result.aliased, "
            "and drop these columns to silence this warning."
        )
        notices.append((AliasWarning, message))
    if fit.entangled:
        message = (
            f"{quoted(labels.names(fit.entangled))} are exact combinations of other columns: "
            "they are parts of a whole, or outnumber the groups within which they are constant. "
            "All stay in the model, and as with p > N their p-values assume that few have effects."
        )
        notices.append((InputWarning, message))
    notices += [(BoundaryWarning, message) for message in boundary_messages(fit, labels)]
    if lasso_is_unreliable(fit):
        notices.append((EstimatorWarning, UNRELIABLE_LASSO))
    if fit.origin_is_far:
        notices.append((InputWarning, FAR_ORIGIN))
    if fit.scrutiny.fragile:
        notices.append((FragileDiscoveryWarning, fragile_message(fit, labels, data)))
    if not fit.settled:
        notices.append((ConvergenceWarning, UNSETTLED))
    if not fit.variances.converged:
        notices.append((ConvergenceWarning, UNCONVERGED))
    return notices


def _cause(fit: Fit, labels: Labels, column: int) -> str:
    twins = fit.aliases[column]
    if twins in ((), (fit.intercept,)):
        return "constant"
    verb = "repeats" if len(twins) == 1 else "collinear with"
    return f"{verb} {quoted(labels.names(twins), 3)}"
