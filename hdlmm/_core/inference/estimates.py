"""What every estimator yields, and all that inference needs."""

from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ..columns.factor import Factor, sizes, take, times
from ..linalg import Floats, Indices, column_blocks, squared_norms
from .allowances import Allowances, least


@dataclass(frozen=True)
class Coefficients:
    """Estimates without their correlations: enough for a p-value and an interval each."""

    values: Floats
    bse: Floats
    allowance: Floats
    df: Floats | None  # None if they are taken as normal
    root_ratio: Floats | None = None  # as in Estimates
    inflation: Floats | None = None  # likewise

    @property
    def _test_bse(self) -> Floats:
        return self.bse if self.inflation is None else self.bse * self.inflation

    @property
    def z(self) -> Floats:
        """estimate / se, or the signed root of the deviance where that is larger."""
        z = self.values / self._test_bse
        return z if self.root_ratio is None else z * self.root_ratio

    @property
    def evidence(self) -> Floats:
        """|z| − a / se, on the normal scale. It ranks p-values that round to 0 or 1."""
        size = np.abs(self.values if self.root_ratio is None else self.values * self.root_ratio)
        excess = (size - self.allowance) / self._test_bse
        if self.df is None:
            return excess
        tail = np.maximum(stdtr(self.df, -excess), np.finfo(float).tiny)
        return np.where(excess > 0, np.minimum(-ndtri(tail), excess), excess)

    @property
    def pvalues(self) -> Floats:
        """2·Φ̄((|estimate| − a)₊ / se), or the same with t."""
        return 2 * ndtr(-self.evidence.clip(min=0))

    def half_widths(self, alpha: float | Floats) -> Floats:
        """Return z·se + a, for a two-sided test at level ``alpha``."""
        z = -(ndtri(alpha / 2) if self.df is None else stdtrit(self.df, alpha / 2))
        return z * self._test_bse + self.allowance

    def limits(self, alpha: float | Floats) -> Floats:
        """Return each interval's ends, as two columns.

        With a ``root_ratio``, the root at a distance u towards zero is (u + bend·u²) / se. That is
        Wald's z near the estimate and ``z`` at zero, and so brings that end nearer. Nothing is
        known of the root beyond zero, so from there it grows as Wald's z does.
        """
        outer = inner = self.half_widths(alpha)
        if self.root_ratio is not None:
            size = np.maximum(np.abs(self.values), np.finfo(float).tiny)
            bent = 2 * outer / (1 + np.sqrt(1 + 4 * (self.root_ratio - 1) / size * outer))
            inner = np.where(bent < size, bent, outer - (self.root_ratio - 1) * size)
        is_positive = self.values > 0
        below = np.where(is_positive, inner, outer)
        above = np.where(is_positive, outer, inner)
        return np.column_stack([self.values - below, self.values + above])


class Correction(Protocol):
    """An account of the errors other than "normal with Cov = FᵀF". It serves for any contrast."""

    def root(self, factor: Floats) -> Floats:
        """Return R with Cov = RᵀR."""

    def df(self, factor: Floats) -> Floats:
        """Return each column's degrees of freedom."""

    def inflation(self, factor: Factor) -> Floats | None:
        """Return what tests multiply each column's standard error by, if by anything."""

    def joint(self, factor: Floats, any_coding: bool) -> tuple[float, float]:
        """Return what a Wald F of independent columns is multiplied by, and its denominator df.

        With ``any_coding`` they must depend on the span of the columns alone.
        """


@dataclass(frozen=True)
class Estimates:
    """Approximately normal estimates whose bias is at most ``total_allowance``."""

    columns: Indices  # (t,) which coefficients these are
    values: Floats  # (t,)
    factor: Factor  # (r, t) F, with Cov = FᵀF unless ``errors`` says otherwise
    allowance: Allowances  # (t,) for what the other columns can leak into each estimate
    bse: Floats  # (t,)
    df: Floats | None  # (t,) or None if the estimates are taken as normal
    errors: Correction | None = None
    swap_allowance: Floats | None = None  # (t,) the least that stand-ins call for
    #: (t,) the signed root of the deviance over z, or 1 if that is more. Tests of zero use it.
    root_ratio: Floats | None = None
    inflation: Floats | None = None  # (t,) what se is multiplied by in any test or interval

    @classmethod
    def of(
        cls,
        columns: Indices,
        values: Floats,
        factor: Factor,
        allowance: Allowances,
        errors: Correction | None = None,
    ) -> "Estimates":
        """Compute the standard errors and the degrees of freedom."""
        if errors is None:
            return cls(columns, values, factor, allowance, np.sqrt(sizes(factor)), None)
        bse, df = np.empty((2, len(values)))
        for block in column_blocks(factor):
            part = factor[:, block]
            bse[block] = np.sqrt(squared_norms(errors.root(part)))
            df[block] = errors.df(part)
        inflation = errors.inflation(factor)
        return cls(columns, values, factor, allowance, bse, df, errors, inflation=inflation)

    @property
    def z(self) -> Floats:
        """As in ``Coefficients``."""
        return self.at_best().z

    @property
    def root(self) -> Floats:
        """R, with Cov = RᵀR, as an array."""
        factor = self.factor[:, :]
        return factor if self.errors is None else self.errors.root(factor)

    @property
    def total_allowance(self) -> Floats:
        """What p-values and intervals allow for."""
        return self.coefficients.allowance

    @property
    def coefficients(self) -> Coefficients:
        """The estimates one by one."""
        return self._one_by_one(np.asarray(self.allowance))

    def at_best(self) -> Coefficients:
        """The same under what is known of the allowances, which can only grow."""
        return self._one_by_one(least(self.allowance))

    def _one_by_one(self, allowance: Floats) -> Coefficients:
        allowance = (
            allowance if self.swap_allowance is None else np.maximum(allowance, self.swap_allowance)
        )
        return Coefficients(
            self.values, self.bse, allowance, self.df, self.root_ratio, self.inflation
        )

    def take(self, index: Indices) -> "Estimates":
        """Return the estimates at these positions."""
        by_estimate = [f.name for f in fields(self) if f.name not in ("factor", "errors")]
        parts: dict[str, Any] = {"factor": take(self.factor, index)}
        parts |= {k: v[index] for k in by_estimate if (v := getattr(self, k)) is not None}
        return replace(self, **parts)

    def contrasts(self, matrix: sparse.csr_array, null: Floats) -> "Estimates":
        """Estimate Rβ − r. A row c has the factor Fc and the allowance Σ|c_j|·a_j."""
        used = np.unique(matrix.indices)
        matrix = matrix[:, used]
        part = self.take(used)
        values = matrix @ part.values - null
        factor = times(part.factor, matrix.T)[:, :]
        allowance = abs(matrix) @ np.asarray(part.allowance)
        rows = Estimates.of(np.arange(len(values)), values, factor, allowance, self.errors)
        rows = replace(rows, swap_allowance=abs(matrix) @ part.total_allowance)
        if part.root_ratio is None:
            return rows
        # The test of one coefficient against zero is that coefficient's own.
        is_plain = (np.diff(matrix.indptr) == 1) & (null == 0)
        own = matrix.indices[matrix.indptr[:-1]]
        rows = replace(rows, root_ratio=np.where(is_plain, part.root_ratio[own], 1))
        if part.inflation is None:
            return rows
        others = 1.0 if rows.inflation is None else rows.inflation
        return replace(rows, inflation=np.where(is_plain, part.inflation[own], others))
