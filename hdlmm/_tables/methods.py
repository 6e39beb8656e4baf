"""The methods of a result that give a paper's tables."""

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from .._core.fit import Fit
from .._hypotheses.tester import Tester
from .._utils.checks import check_choice, check_level
from .anova import anova
from .likelihood_ratio import Candidate, LikelihoodRatioTest, likelihood_ratio
from .means import Means, Names
from .shares import variance_explained


class PaperTables:
    """Each table prints a note on how to read it."""

    model: Any
    _fit: Fit
    _tester: Tester

    def anova(self) -> pd.DataFrame:
        """Return Type III tests, as lmerTest does. In a small model no coding can change them.

        A term's effect is averaged equally over the levels of other factors. Beside its interaction
        with a number, it is tested where that number is zero. For lmerTest's degrees of freedom,
        fit with ``reml=True, use_t=True``.

        A screened model tests its kept terms, with the screened columns at their means. The
        statistic is then the largest ``|z|`` against the first level, and the p-value includes the
        allowances.

        Returns
        -------
        DataFrame
            One row a term: Wald's F as ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.
            With empty cells only the part that can be estimated is tested, with a warning.
        """
        return anova(self.model._study, self._fit, self._tester)

    def marginal_means(
        self,
        factor: Names,
        by: Names | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        alpha: float = 0.05,
        which: Literal["linear", "mean"] = "linear",
    ) -> pd.DataFrame:
        """Return the mean at each level of a factor, as emmeans does.

        Other factors are averaged equally over their levels, and a nested one within each level of
        the factor that holds it. Numbers are at their means before any transformation, and so are
        all screened columns. A threshold such as ``I(x > 2)`` is a factor, and a column of 0 and 1
        is a number. Offsets and random effects are zero.

        Parameters
        ----------
        factor : str or list of str
            A variable of the formula, or several. A number needs values in ``at``, unless it has
            only two.
        by : str or list of str, optional
            Give the means within each level of these.
        at : dict, optional
            A value or a list of them for any variable, in place of its mean or of all its levels.
        alpha : float
            Intervals have level 1 − ``alpha``.
        which : {"linear", "mean"}
            For events and counts, ``"mean"`` gives a ``probability`` or a ``rate`` in place of
            ``coef``. It averages on the link's scale, and then turns back. For a response such as
            ``log(y)``, ``coef`` becomes a geometric mean of y. Other transformations are refused.

        Returns
        -------
        DataFrame
            The levels, with ``by`` varying slowest, and ``coef``, ``std_err``, ``df``, ``ci_lower``
            and ``ci_upper``. A mean that needs an empty cell is NaN, with a warning.
        """
        return self._means(factor, by, at, alpha, which).table(alpha, which)

    def marginal_contrasts(
        self,
        factor: Names,
        by: Names | None = None,
        at: Mapping[str, Any] | None = None,
        reference: Any = None,
        adjust: str | None = "tukey",
        *,
        alpha: float = 0.05,
        which: Literal["linear", "mean"] = "linear",
    ) -> pd.DataFrame:
        """Return each later level's marginal mean less each earlier one's.

        The other arguments are those of ``marginal_means``.

        Parameters
        ----------
        reference : level, optional
            Compare each level with this one alone. The default adjustment is then Dunnett's.
        adjust : {"tukey", "dunnett", "holm", "bonferroni", "none"}
            For the comparisons within each level of ``by``. Holm's intervals are Bonferroni's.
        which : {"linear", "mean"}
            For events and counts, ``"mean"`` gives an ``odds_ratio`` or a ``rate_ratio``. For a
            response such as ``log(y)``, ``coef`` becomes a ratio of geometric means.

        Returns
        -------
        DataFrame
            The ``contrast``, the levels of ``by``, ``coef``, ``std_err``, ``z``, ``df``, the
            adjusted ``ci_lower`` and ``ci_upper``, ``pvalue`` and ``pvalue_adjusted``.
        """
        return self._means(factor, by, at, alpha, which).contrasts(reference, adjust, alpha, which)

    def _means(
        self,
        factor: Names,
        by: Names | None,
        at: Mapping[str, Any] | None,
        alpha: float,
        which: str,
    ) -> Means:
        check_level(alpha)
        check_choice("which", which, ("linear", "mean"))
        return Means(self.model._study, self._fit, self._tester, factor, by, at)

    def variance_explained(self) -> pd.Series:
        """Return the shares of ``"fixed"``, each random factor and ``"residual"``. They sum to 1.

        The marginal R² is the first, and the conditional R² is all but the last. A factor's
        intraclass correlation is its share over all but the first. That of a kinship matrix, which
        is centred, is the heritability. For events and counts the shares are those of the linear
        predictor (Nakagawa, Johnson and Schielzeth, 2017). It needs the data.
        """
        return variance_explained(self.model._study, self._fit)

    def compare_lr_test(self, restricted: "PaperTables") -> LikelihoodRatioTest:
        """Test a smaller model against this one, by their likelihood ratio.

        Both must be held whole, have the same rows, and be nested. They are refitted by ML if their
        fixed effects differ or either was fitted so, and otherwise by REML. Where one variance is
        tested at zero the p-value is corrected, and with several it is conservative.

        Returns
        -------
        tuple
            ``statistic``, ``pvalue`` and ``df``, which are also its attributes.
        """
        if not isinstance(restricted, PaperTables):
            raise TypeError(
                f"restricted must be a result of hdlmm's fit, not a {type(restricted).__name__}."
            )
        larger, smaller = (Candidate(r.model._study, r._fit) for r in (self, restricted))
        return likelihood_ratio(larger, smaller)
