"""The table of coefficients, which ``summary_frame`` and ``fit_many`` share."""

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._core.linalg import Floats, Indices
from .._hypotheses.inquiry import Inquiry


def coefficient_table(
    fit: Fit, inquiry: Inquiry, alpha: float, columns: Indices | None = None
) -> pd.DataFrame:
    """Return one row for each of ``columns``, or of the model's, at level 1 − ``alpha``."""
    if columns is None:
        columns, slots, margins = (
            np.arange(len(inquiry.slots)),
            inquiry.slots,
            fit.estimates.margins,
        )
    else:
        is_tested = inquiry.slots[columns] >= 0
        slots = np.where(is_tested, np.cumsum(is_tested) - 1, -1)
        margins = inquiry.take(columns[is_tested]).margins

    def spread(values: Floats) -> Floats:
        return np.append(values, np.nan)[slots]

    lower, upper = margins.limits(alpha).T
    table = {
        "coef": spread(margins.values),
        "std_err": spread(margins.bse),
        "z": spread(margins.values / margins.bse),
        **({} if margins.df is None else {"df": spread(margins.df)}),
        "bias_allowance": spread(margins.allowance),
        "pvalue": spread(margins.pvalues),
        "pvalue_holm": inquiry.holm[columns],
        "ci_lower": spread(lower),
        "ci_upper": spread(upper),
        "selected": np.isin(columns, fit.selected),
    }
    return pd.DataFrame(table, inquiry.labels.index[columns])
