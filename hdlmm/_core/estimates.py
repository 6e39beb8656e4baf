"""What every estimator yields, and all that inference needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .linalg import Floats, Indices, squared_norms


@dataclass(frozen=True)
class Estimates:
    """Approximately normal estimates whose bias is at most ``allowance``."""

    columns: Indices  # (t,) which coefficients these are
    values: Floats  # (t,)
    factor: Floats  # (r, t) F, with Cov = FᵀF
    allowance: Floats  # (t,) for what the other columns can leak into each estimate
    doubt: Floats | None = None  # (t,) the least allowance, given that others can stand in

    @cached_property
    def bse(self) -> Floats:
        """Standard errors."""
        return np.sqrt(squared_norms(self.factor))

    @cached_property
    def total_allowance(self) -> Floats:
        """What p-values and intervals allow for."""
        return self.allowance if self.doubt is None else np.maximum(self.allowance, self.doubt)

    def take(self, index: Indices) -> "Estimates":
        """Return the estimates at these positions."""
        return Estimates(
            self.columns[index],
            self.values[index],
            self.factor[:, index],
            self.allowance[index],
            self.total_allowance[index],
        )
