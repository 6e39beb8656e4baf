"""The table of coefficients, which ``summary_frame`` and ``fit_many`` share."""

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._core.linalg import Floats, Indices
from .._hypotheses.tester import Tester


def coefficient_table(
    fit: Fit, tester: Tester, alpha: float, columns: Indices | None = None
) -> pd.DataFrame:
    """Return one row for each of ``columns``, or of the model's, at level 1 − ``alpha``."""
    index = tester.labels.index if columns is None else tester.labels.index[columns]
    return pd.DataFrame(coefficient_columns(fit, tester, alpha, columns), index.copy())


def coefficient_columns(
    fit: Fit, tester: Tester, alpha: float, columns: Indices | None = None
) -> dict[str, np.ndarray]:
    """Return the same as arrays, since a frame takes longer to build than a small model to fit."""
    tested = None if columns is None else tester.tested(columns)
    rows = (fit.estimates if tested is None else tester.take(tested)).coefficients
    columns = np.arange(len(tester.slots)) if columns is None else columns
    slots = tester.slots
    if tested is not None:
        slots = np.where(slots[columns] >= 0, np.cumsum(slots[columns] >= 0) - 1, -1)

    def spread(values: Floats) -> Floats:
        return np.append(values, np.nan)[slots]

    lower, upper = rows.limits(alpha).T
    return {
        "coef": spread(rows.values),
        "std_err": spread(rows.bse),
        "z": spread(rows.z),
        **({} if rows.df is None else {"df": spread(rows.df)}),
        "bias_allowance": spread(rows.allowance),
        "pvalue": spread(rows.pvalues),
        "pvalue_holm": tester.holm[columns],
        "ci_lower": spread(lower),
        "ci_upper": spread(upper),
        "selected": np.isin(columns, fit.screening.selected),
    }
