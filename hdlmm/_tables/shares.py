"""How the variance of the response divides among the model's parts."""

import numpy as np
import pandas as pd

from .._core.analyses.recording import as_fitted
from .._core.families import Discrete
from .._core.fit import Fit
from .._core.random_effects.effects import repeated
from .._data.study import Study
from .._labelled.random_effects import RandomEffects
from .noted import noted


def variance_explained(study: Study, fit: Fit) -> pd.Series:
    """Return the shares of the fixed part, of each random factor and of the noise."""
    data = study.data
    random, variances = as_fitted(data.exog, data.random_design(), fit)
    parts = {"fixed": float(np.var(data.exog @ fit.screening.refit_coef, ddof=1))}
    names = [term.name for term in RandomEffects(fit, study.labels).terms]
    for t, (term, psi) in enumerate(zip(random.terms, variances.covariances, strict=True)):
        if term.q == 0:
            continue
        squares = term.z @ repeated(psi, term.n_levels)
        variance = squares.multiply(term.z).sum() / study.nobs
        if t == 0 and data.kinship is not None:
            shares = np.bincount(data.groups) / study.nobs
            variance = psi.item() * (
                shares @ np.diag(data.kinship) - shares @ data.kinship @ shares
            )
        name = names[t] + " (random)" * (names[t] in ("fixed", "residual"))
        parts[name] = parts.get(name, 0.0) + float(variance)
    response = study.response.dispersed(fit.response.dispersion)
    if isinstance(response, Discrete):
        parts["residual"] = response.latent_variance
    else:
        parts["residual"] = variances.scale * float(
            np.mean(1 / (1 if data.weights is None else data.weights))
        )
    return noted(
        pd.Series(parts, name="share") / sum(parts.values()),
        "The marginal R² is the fixed share, and the conditional R² is all but the residual one.",
        "The shares are those of the linear predictor, with the noise put on its scale."
        * fit.family.has_link,
        "The fixed share is that of the selected columns, which selection flatters."
        * (not fit.is_whole),
    )
