"""The table of estimates, which coefficients, contrasts and marginal means all share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core.inference.estimates import Coefficients
from .._core.linalg import Floats, Indices, Mask


@dataclass(frozen=True)
class EstimateTable:
    """Rows that each have an estimate with its test and its interval, or else are NaN."""

    estimates: Coefficients
    #: For each row, its position among the estimates, or −1. None gives each estimate its own row.
    slots: Indices | None = None
    #: The value that each estimate is tested against.
    null: Floats | float = 0.0

    @classmethod
    def of_some_rows(cls, estimates: Coefficients | None, has_estimate: Mask) -> "EstimateTable":
        """Give the estimates, in order, to the rows that have one. None means that no row has."""
        if estimates is None:
            estimates = Coefficients(np.empty(0), np.empty(0), np.empty(0), None)
        return cls(estimates, np.where(has_estimate, np.cumsum(has_estimate) - 1, -1))

    @property
    def tested(self) -> Coefficients:
        """The estimates less their null values."""
        return replace(self.estimates, values=self.estimates.values - self.null)

    def columns(self, alpha: float | Floats, always_df: bool = False) -> dict[str, Floats]:
        """Return the table as arrays, with intervals at level 1 − ``alpha``.

        z tests have no column ``df``, unless ``always_df`` asks for one that is infinite.
        """
        estimates, tested = self.estimates, self.tested
        df = estimates.df
        if df is None and always_df:
            df = np.full(len(estimates.values), np.inf)
        lower, upper = estimates.limits(alpha).T
        columns = {
            "coef": estimates.values,
            "std_err": estimates.bse,
            "z": tested.z,
            **({} if df is None else {"df": df}),
            "bias_allowance": estimates.allowance,
            "pvalue": tested.pvalues,
            "ci_lower": lower,
            "ci_upper": upper,
        }
        if self.slots is None:
            return columns
        return {name: np.append(values, np.nan)[self.slots] for name, values in columns.items()}

    def table(self, alpha: float, names: Sequence[str]) -> pd.DataFrame:
        """Return the same as a frame whose rows have these names."""
        return pd.DataFrame(self.columns(alpha), names)
