"""The table of coefficients, which ``summary_frame`` and ``fit_many`` share."""

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._core.linalg import Indices
from .._hypotheses.tester import Tester
from .._labelled.estimate_table import EstimateTable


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
    if columns is None:
        columns = np.arange(len(tester.slots))
        estimates = EstimateTable(fit.estimates.coefficients, tester.slots)
    else:
        found = tester.take(tester.tested(columns)).coefficients
        estimates = EstimateTable.of_some_rows(found, tester.slots[columns] >= 0)
    table = estimates.columns(alpha)
    limits = {end: table.pop(end) for end in ("ci_lower", "ci_upper")}
    selected = np.isin(columns, fit.screening.selected)
    return {**table, "pvalue_holm": tester.holm[columns], **limits, "selected": selected}
