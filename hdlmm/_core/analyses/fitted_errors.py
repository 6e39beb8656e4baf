"""Between the errors' parameters as they are fitted, and as they are recorded for the user."""

from dataclasses import replace

import numpy as np

from ..fit import FittedRandom
from ..random_effects import Errors, Variances
from ..random_effects.autoregressive import Autoregressive, Links, correlation_after


def with_fitted_errors(fitted: FittedRandom, errors: Errors, variances: Variances) -> FittedRandom:
    """Record the errors' parameters in the user's units."""
    if isinstance(errors.correlation, Autoregressive):
        return _with_phi(fitted, errors.correlation.links, variances.errors[0])
    return fitted


def _with_phi(fitted: FittedRandom, links: Links, phi: float) -> FittedRandom:
    """φ refers to one unit of time, unless no such φ exists or it would be printed as 1."""
    fitted = replace(fitted, step_correlation=abs(phi) ** float(np.median(links.lags)))
    per_unit = correlation_after(phi, 1 / links.step)
    if links.step >= 1 and abs(per_unit) < 0.9995 and (phi >= 0 or links.step % 2 == 1):
        return replace(fitted, phi=per_unit)
    return replace(fitted, phi=phi, time_step=links.step)


def fitted_variances(fitted: FittedRandom, errors: Errors) -> Variances:
    """Invert ``with_fitted_errors``. Each Ψ refers to the user's columns."""
    if isinstance(errors.correlation, Autoregressive):
        phi = correlation_after(fitted.phi, errors.correlation.links.step / fitted.time_step)
        return replace(fitted.variances, errors=(phi,))
    return fitted.variances
