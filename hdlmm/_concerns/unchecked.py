"""Why a check had nothing to examine. Each function gives the reason, or "" if the check ran.

They read only what every saved result holds, so they need neither the data nor a record of the run.
"""

import numpy as np

from .._core.fit import Fit
from .._core.linalg import Indices
from .._data.study import Study

#: The message of a check that examined nothing starts so, and its row is then never "ok".
NOT_CHECKED = "Not checked"


def fragile(study: Study, fit: Fit, discoveries: Indices) -> str:
    """Say why no discovery was tested without its most influential rows."""
    return "" if len(discoveries) else "there is no discovery to examine"


def masked_pairs(study: Study, fit: Fit, discoveries: Indices) -> str:
    """Say why no discovery was compared with pairs of other columns."""
    if len(discoveries) and np.isin(discoveries, fit.design.kept).all():
        return "the check is for screened columns, and no discovery is one"
    return fragile(study, fit, discoveries)


def hidden_factors(study: Study, fit: Fit, discoveries: Indices) -> str:
    """Say why no discovery was tested beside the hidden factors that the model lacks."""
    if reason := masked_pairs(study, fit, discoveries):
        return reason
    if fit.settings.hidden_factors is not None:
        return "the argument hidden_factors already says which factors to adjust for"
    return ""


def slopes(study: Study, fit: Fit, discoveries: Indices) -> str:
    """Say why no discovery was tested for a random slope. The rule is that of ``slope_factors``."""
    if len(discoveries) and not any(2 < n <= study.nobs / 2 for n in study.labels.n_levels):
        return "a random slope shows only in three or more groups that average two or more rows"
    return fragile(study, fit, discoveries)


def near_copies(study: Study, fit: Fit, discoveries: Indices) -> str:
    """Say why no column was compared with those that screening left out."""
    if fit.is_whole:
        return "no column was screened"
    return "screening selected no column" * bool(
        np.isin(fit.screening.selected, fit.design.kept).all()
    )


def confounding(study: Study, fit: Fit, discoveries: Indices) -> str:
    """Say why the selected columns were not compared with the random effects."""
    if not any(term.predictions.size for term in fit.random.terms):
        return "the model has no random effects"
    return "" if len(fit.screening.selected) else "no column was selected or kept"
