"""What the hypothesis tests return."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.inference.estimates import Coefficients
from .._core.linalg import Floats
from .._labelled.estimate_table import EstimateTable
from .._utils.checks import check_level
from .._utils.messages import count, listing

_MAXIMUM = "the largest |z|, not an F or chi-squared statistic"


@dataclass(frozen=True, repr=False)
class JointTest:
    """A test that several equations all hold: Wald's, the paper's maximum, or the score test.

    Attributes
    ----------
    statistic : float
        Wald's F or χ², or else the largest absolute z statistic among the equations.
    pvalue : float
        Its p-value, with any bias allowance.
    null : list of str
        The equations.
    fvalue, df_denom, f_pvalue : float
        For a model held whole, also Wald's F, its denominator degrees of freedom and its p-value,
        as lmerTest and clubSandwich give them. They are NaN after screening.
    method : str
        ``"F"`` or ``"chi2"`` for Wald's test, ``"max"``, or ``"score"`` for that method of
        ``group_test``, which also has the next three.
    lead : str
        The member with most evidence.
    fragile, hidden_factor : bool
        Whether a significant result vanishes without one row or one group of rows, and whether it
        does beside the leading principal components of the columns.
    """

    statistic: float
    pvalue: float
    null: list[str]
    fvalue: float = np.nan
    df_denom: float = np.nan
    f_pvalue: float = np.nan
    method: str = "max"
    lead: str | None = None
    fragile: bool = False
    hidden_factor: bool = False
    _n_redundant: int = 0

    @property
    def df_num(self) -> int:
        """The number of equations, less those that follow from the others."""
        return len(self.null) - self._n_redundant

    def summary(self) -> str:
        """Describe the test."""
        if self.method in ("F", "chi2"):
            df = f"{self.df_num}" + f" and {self.df_denom:.4g}" * (self.method == "F")
            return (
                f"Wald test of {count(len(self.null), 'equation')}\nH0: {listing(self.null)}\n"
                f"{self.method} = {self.statistic:.4f} on {df} df, p-value = {self.pvalue:.4g}"
            )
        last = "The p-value includes the bias allowance."
        if self.method == "score":
            last += " It rests on one row or one group of rows." * self.fragile
            last += " It may owe to a hidden factor." * self.hidden_factor
            return (
                f"Score test of {count(len(self.null), 'column')}\nH0: {listing(self.null)}\n"
                f"p-value = {self.pvalue:.4g}, led by {self.lead}\n{last}"
            )
        if np.isfinite(self.fvalue):
            last = (
                f"Wald's F = {self.fvalue:.4f}, with {self.df_denom:.4g} denominator df: "
                f"p-value = {self.f_pvalue:.4g}"
            )
        return (
            f"Maximum test of {count(len(self.null), 'equation')}\n"
            f"H0: {listing(self.null)}\n"
            f"max |z| = {self.statistic:.4f}, p-value = {self.pvalue:.4g}\n"
            f"The statistic is {_MAXIMUM}.\n{last}"
        )

    __repr__ = summary


@dataclass(frozen=True, repr=False, eq=False)
class ContrastTests:
    """One test for each row c of a hypothesis Rβ = r.

    Attributes
    ----------
    effect, sd, bias_allowance : ndarray
        The estimate of each cᵀβ, its standard error, and the bound on its bias.
    null_value : ndarray
        The vector r.
    null : list of str
        The equations.
    df : ndarray or None
        Each row's degrees of freedom, under ``use_t`` or robust errors.
    """

    effect: Floats
    sd: Floats
    bias_allowance: Floats
    null_value: Floats
    null: list[str]
    df: Floats | None = None
    _root_ratio: Floats | None = None
    _inflation: Floats | None = None

    @property
    def _table(self) -> EstimateTable:
        estimates = Coefficients(
            self.effect, self.sd, self.bias_allowance, self.df, self._root_ratio, self._inflation
        )
        return EstimateTable(estimates, null=self.null_value)

    @property
    def statistic(self) -> Floats:
        """The z statistics, (effect − r) / sd."""
        return self._table.tested.z

    tvalue = statistic

    @property
    def pvalue(self) -> Floats:
        """The p-values, with the bias allowance. As in statsmodels, one row gives a scalar."""
        return np.squeeze(self._table.tested.pvalues)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return an interval for each effect, with the bias allowance."""
        check_level(alpha)
        return self._table.estimates.limits(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the numbers, one row an equation."""
        check_level(alpha)
        return self._table.table(alpha, self.null)

    def summary(self, alpha: float = 0.05) -> str:
        """Describe the tests."""
        table = self.summary_frame(alpha).to_string(max_rows=60, float_format="{:.4g}".format)
        return f"{table}\nP-values and intervals include the bias allowance."

    __repr__ = summary


@dataclass(frozen=True, repr=False, eq=False)
class TermTests:
    """A test of each term: Wald's F in a model held whole, and otherwise the maximum test.

    Attributes
    ----------
    table : DataFrame
        The columns ``statistic``, ``pvalue`` and ``df_constraint``, which counts tested columns.
        An F under ``use_t`` or robust errors also has ``df_denom``.
    is_f : bool
        Whether the statistic is Wald's F.
    """

    table: pd.DataFrame
    is_f: bool = False

    def summary_frame(self) -> pd.DataFrame:
        """Return the table."""
        return self.table

    def __repr__(self) -> str:
        statistic = f"{_MAXIMUM}.\nP-values include the bias allowance."
        if self.is_f:
            statistic = "Wald's F."
        return (
            f"{self.table}\nThe statistic is {statistic} Beside its interaction, a main effect "
            "is tested where the other variable is zero or at its reference level. For the "
            "average over levels, use anova()."
        )
