"""The table of coefficients, which ``summary_frame`` and ``fit_many`` share."""

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._hypotheses.inquiry import Inquiry


def coefficient_table(fit: Fit, inquiry: Inquiry, alpha: float) -> pd.DataFrame:
    """Return one row for each of the model's columns, with intervals at level 1 − ``alpha``."""
    margins, spread = fit.estimates.margins, inquiry.spread
    lower, upper = margins.limits(alpha).T
    table = {
        "coef": spread(margins.values),
        "std_err": spread(margins.bse),
        "z": spread(margins.values / margins.bse),
        **({} if margins.df is None else {"df": spread(margins.df)}),
        "bias_allowance": spread(margins.allowance),
        "pvalue": spread(margins.pvalues),
        "pvalue_holm": inquiry.adjusted("holm", 0, 0, alpha),
        "ci_lower": spread(lower),
        "ci_upper": spread(upper),
        "selected": np.isin(np.arange(len(inquiry.slots)), fit.selected),
    }
    return pd.DataFrame(table, inquiry.labels.index.copy())
