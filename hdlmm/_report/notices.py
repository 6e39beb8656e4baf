"""What a user must be told about a fit, whether or not they ask."""

import numpy as np

from .._core.pipeline import Fit
from .._labels import Labels
from .._messages import count, listing, quoted
from ..exceptions import AliasWarning, BoundaryWarning, ConvergenceWarning, InputWarning

UNSETTLED = (
    "Screening did not settle in 10 rounds, so the selected columns and the variances are "
    "unstable. Compare with a fit at a fixed alpha_lasso."
)
UNCONVERGED = (
    "MixedLM's optimisers did not converge, so the variances may be wrong. Raise maxiter, or use "
    "fewer random effects."
)


def zero_variances(fit: Fit, labels: Labels) -> list[str]:
    """Name the variance components that were estimated as zero."""
    values = [*np.diag(fit.variances.cov_re), *fit.variances.vcomp]
    names = [*labels.re_names, *labels.vc_names]
    return [name for name, value in zip(names, values, strict=True) if value == 0]


def boundary_message(names: list[str]) -> str:
    """Explain a variance of zero."""
    return (
        f"The variance of {quoted(names)} is estimated as zero, so the fit ignores that random "
        "effect. If it is real, p-values of columns that vary between groups may be too small; "
        "compare Henderson's method with REML."
    )


def fit_notices(fit: Fit, labels: Labels) -> list[tuple[type[Warning], str]]:
    """List the warnings that a fit calls for."""
    notices: list[tuple[type[Warning], str]] = []
    if fit.aliases:
        causes = [f"{labels.columns[j]!r} ({_cause(fit, labels, j)})" for j in fit.aliases]
        message = (
            f"{count(len(causes), 'column')} cannot be estimated and will report NaN: "
            f"{listing(causes)}. A twin's estimate holds the effect of both. See result.aliased, "
            "and drop these columns to silence this warning."
        )
        notices.append((AliasWarning, message))
    if fit.crowded:
        message = (
            f"{quoted(labels.names(fit.crowded))} are exact combinations of other columns, because "
            "those columns outnumber their distinct rows, as when they are constant within groups. "
            "All stay in the model, and as with p > N their p-values assume that few have effects."
        )
        notices.append((InputWarning, message))
    if names := zero_variances(fit, labels):
        notices.append((BoundaryWarning, boundary_message(names)))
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
