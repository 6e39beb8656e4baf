"""Between the errors' parameters as they are fitted, and as they are recorded for the user."""

from dataclasses import replace

import numpy as np

from ..fit import FittedRandom
from ..linalg import Floats, Indices
from ..random_effects import Covariance, Errors, Variances
from ..random_effects.autoregressive import Autoregressive, Links, correlation_after
from ..random_effects.unstructured import Unstructured


def with_fitted_errors(fitted: FittedRandom, errors: Errors, variances: Variances) -> FittedRandom:
    """Record the errors' parameters in the user's units."""
    own, _ = errors.split(variances.errors)
    scale, log_ratios = _at_reference(errors, variances)
    fitted = replace(fitted, scale=scale, log_ratios=log_ratios)
    if isinstance(errors.correlation, Autoregressive):
        return _with_phi(fitted, errors.correlation.links, own[0])
    if isinstance(errors.correlation, Unstructured):
        return replace(fitted, visit_covariance=scale * errors.correlation.matrix(own))
    return fitted


def _at_reference(errors: Errors, variances: Variances) -> tuple[float, Floats]:
    """Return σ² where the covariates are zero, and γ for one unit of each."""
    if errors.covariates is None:
        return variances.scale, np.empty(0)
    log_ratios = errors.split(variances.errors)[1] / errors.covariates.std(axis=0)
    return float(variances.scale / np.exp(errors.covariates.mean(axis=0) @ log_ratios)), log_ratios


def _with_phi(fitted: FittedRandom, links: Links, phi: float) -> FittedRandom:
    """φ refers to one unit of time, unless no such φ exists or it would be printed as 1."""
    fitted = replace(fitted, step_correlation=abs(phi) ** float(np.median(links.lags)))
    per_unit = correlation_after(phi, 1 / links.step)
    if links.step >= 1 and abs(per_unit) < 0.9995 and (phi >= 0 or links.step % 2 == 1):
        return replace(fitted, phi=per_unit)
    return replace(fitted, phi=phi, time_step=links.step)


def fitted_variances(fitted: FittedRandom, errors: Errors) -> Variances:
    """Invert ``with_fitted_errors``. Each Ψ refers to the user's columns."""
    own: tuple[float, ...] = ()
    if isinstance(errors.correlation, Autoregressive):
        own = (correlation_after(fitted.phi, errors.correlation.links.step / fitted.time_step),)
    if isinstance(errors.correlation, Unstructured) and fitted.visit_covariance is not None:
        own = errors.correlation.values_of(fitted.visit_covariance)
    if errors.covariates is None:
        return replace(fitted.variances, errors=own)
    scale = fitted.scale * float(np.exp(errors.covariates.mean(axis=0) @ fitted.log_ratios))
    gamma = fitted.log_ratios * errors.covariates.std(axis=0)
    return replace(fitted.variances, scale=scale, errors=(*own, *gamma.tolist()))


def noise_of_rows(
    errors: Errors, variances: Variances, covariates: Floats, visits: Indices
) -> Floats:
    """Return the errors' variance in n new rows of weight 1.

    A row whose (n, k) ``covariates`` are NaN, or whose visit is −1, gets the fitted rows' average.
    """
    scale, log_ratios = _at_reference(errors, variances)
    found = scale * np.exp(covariates @ log_ratios)
    if isinstance(errors.correlation, Unstructured):
        by_visit = np.diag(errors.correlation.matrix(errors.split(variances.errors)[0]))
        found *= np.append(by_visit, np.nan)[visits]
    average = np.mean(errors.diagonal(variances.errors) * errors.relative_weights)
    return np.where(np.isnan(found), variances.scale * average, found)


def noise_share(covariance: Covariance) -> float:
    """Tell how near the errors are to vanishing, in models whose likelihood allows that.

    Under a kinship alone, this is σ² over the sum of σ² and the kinship's variance. If the errors'
    variances differ, it is the least share of a row's variance that no other row's error explains.
    """
    random, variances, noise = covariance.random, covariance.variances, covariance.sigma**2
    errors = random.errors
    is_varying = errors.covariates is not None or isinstance(errors.correlation, Unstructured)
    if is_varying and (stage := errors.stage(variances.errors)):
        total = random.by_row(variances).sum(axis=0) / noise + errors.diagonal(variances.errors)
        return float(np.min(stage.conditional_variances / total))
    if random.kinship is None or random.is_working:
        return 1.0
    return float(1 / (1 + random.by_term(variances)[0] / noise))
