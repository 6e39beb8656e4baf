"""How the variance of the response divides among the model's parts."""

import numpy as np
import pandas as pd

from .._core.analyses.recording import as_fitted
from .._core.families import Discrete
from .._core.fit import Fit
from .._data.study import Study
from .._labelled.random_effects import RandomEffects
from .noted import noted


def variance_explained(study: Study, fit: Fit) -> pd.Series:
    """Return the shares of the fixed part, of each random factor and of the noise."""
    data = study.data
    random, variances = as_fitted(data.exog, data.random_design(), fit)
    parts = {"fixed": float(np.var(data.exog @ fit.screening.refit_coef, ddof=1))}
    names = [term.name for term in RandomEffects(fit, study.labels).terms]
    by_term = random.by_row(variances).mean(axis=1)
    if random.kinship is not None:  # What all relatives share is part of the mean.
        means = np.ravel(random.terms[0].z.mean(axis=0))
        by_term[0] -= means @ random.effects_given(variances, np.ones(study.nobs) / study.nobs)[0]
    for t, variance in enumerate(by_term):
        if random.terms[t].q == 0:
            continue
        name = names[t] + " (random)" * (names[t] in ("fixed", "residual"))
        parts[name] = parts.get(name, 0.0) + float(variance)
    response = study.response.dispersed(fit.response.dispersion)
    if isinstance(response, Discrete):
        parts["residual"] = response.latent_variance
    else:
        noise = variances.scale / random.mean_weight
        parts["residual"] = noise * float(random.errors.diagonal(variances.errors).mean())
    return noted(
        pd.Series(parts, name="share") / sum(parts.values()),
        "The marginal R² is the fixed share, and the conditional R² is all but the residual one.",
        "The shares are those of the linear predictor, with the noise put on its scale."
        * fit.family.has_link,
        "The fixed share is that of the selected columns, which selection flatters."
        * (not fit.is_whole),
    )
