"""What every estimator yields, and all that inference needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .allowances import Allowances, least
from .linalg import Floats, Indices, squared_norms


@dataclass(frozen=True)
class Margins:
    """Estimates without their correlations: enough for a p-value and an interval each."""

    values: Floats
    bse: Floats
    allowance: Floats
    df: Floats | None  # None if they are taken as normal

    @cached_property
    def evidence(self) -> Floats:
        """(|estimate| − a) / se, on the normal scale. It ranks p-values that round to 0 or 1."""
        excess = (np.abs(self.values) - self.allowance) / self.bse
        if self.df is None:
            return excess
        tail = np.maximum(stdtr(self.df, -excess), np.finfo(float).tiny)
        return np.where(excess > 0, np.minimum(-ndtri(tail), excess), excess)

    @property
    def pvalues(self) -> Floats:
        """2·Φ̄((|estimate| − a)₊ / se), or the same with t."""
        return 2 * ndtr(-self.evidence.clip(min=0))

    def half_widths(self, alpha: float) -> Floats:
        """Return z·se + a, for a two-sided test at level ``alpha``."""
        z = -(ndtri(alpha / 2) if self.df is None else stdtrit(self.df, alpha / 2))
        return z * self.bse + self.allowance

    def limits(self, alpha: float) -> Floats:
        """Return each interval's ends, as two columns."""
        return self.values[:, None] + self.half_widths(alpha)[:, None] * [-1, 1]


class Errors(Protocol):
    """An account of the errors other than "normal with Cov = FᵀF". It serves for any contrast."""

    def root(self, factor: Floats) -> Floats:
        """Return R with Cov = RᵀR."""

    def df(self, factor: Floats) -> Floats:
        """Return each column's degrees of freedom."""

    def joint(self, factor: Floats, any_coding: bool) -> tuple[float, float]:
        """Return what a Wald F of independent columns is multiplied by, and its denominator df.

        With ``any_coding`` they must depend on the span of the columns alone.
        """


@dataclass(frozen=True)
class Estimates:
    """Approximately normal estimates whose bias is at most ``total_allowance``."""

    columns: Indices  # (t,) which coefficients these are
    values: Floats  # (t,)
    factor: Floats  # (r, t) F, with Cov = FᵀF unless ``errors`` says otherwise
    allowance: Allowances  # (t,) for what the other columns can leak into each estimate
    doubt: Floats | None = None  # (t,) the least allowance, given that others can stand in
    errors: Errors | None = None

    @property
    def root(self) -> Floats:
        """R, with Cov = RᵀR."""
        return self.factor if self.errors is None else self.errors.root(self.factor)

    @cached_property
    def bse(self) -> Floats:
        """Standard errors."""
        return np.sqrt(squared_norms(self.root))

    @cached_property
    def df(self) -> Floats | None:
        """Degrees of freedom, or None if the estimates are taken as normal."""
        return None if self.errors is None else self.errors.df(self.factor)

    @cached_property
    def total_allowance(self) -> Floats:
        """What p-values and intervals allow for."""
        return self._with_doubt(np.asarray(self.allowance))

    def _with_doubt(self, allowance: Floats) -> Floats:
        return allowance if self.doubt is None else np.maximum(allowance, self.doubt)

    @cached_property
    def margins(self) -> Margins:
        """The estimates one by one."""
        return Margins(self.values, self.bse, self.total_allowance, self.df)

    def at_best(self) -> Margins:
        """Return the margins under what is known of the allowances, which can only grow."""
        if isinstance(self.allowance, np.ndarray):
            return self.margins
        return Margins(self.values, self.bse, self._with_doubt(least(self.allowance)), self.df)

    def with_doubt(self, doubt: Floats) -> "Estimates":
        """Return the estimates with this doubt, without computing their errors again."""
        doubted = replace(self, doubt=doubt)
        vars(doubted).update(bse=self.bse, df=self.df)
        return doubted

    def take(self, index: Indices) -> "Estimates":
        """Return the estimates at these positions."""
        return replace(
            self,
            columns=self.columns[index],
            values=self.values[index],
            factor=self.factor[:, index],
            allowance=self.allowance[index],
            doubt=None if self.doubt is None else self.doubt[index],
        )

    def contrasts(self, matrix: sparse.csr_array) -> "Estimates":
        """Estimate Rβ. A row c has the factor Fc and the allowance Σ|c_j|·a_j."""
        used = np.unique(matrix.indices)
        matrix, part = matrix[:, used], self.take(used)
        return replace(
            self,
            columns=np.arange(matrix.shape[0]),
            values=matrix @ part.values,
            factor=(matrix @ part.factor.T).T,
            allowance=abs(matrix) @ np.asarray(part.allowance),
            doubt=abs(matrix) @ part.total_allowance,
        )
