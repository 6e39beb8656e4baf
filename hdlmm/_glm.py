"""The logistic mixed model. All that it shares with the linear one is inherited."""

from dataclasses import replace
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.genmod import families

from ._data.assembly import Options
from ._data.labels import ColumnSpec
from ._data.study import Study
from ._hypotheses.descriptions import described
from ._model import HDMixedLM
from ._report.excerpt import register_with_stargazer
from ._report.table import coefficient_table
from ._results import HDMixedLMResults
from ._utils.checks import check_choice, check_level


class HDMixedGLMResults(HDMixedLMResults):
    """What ``HDMixedGLM.fit`` returns. Coefficients are log odds ratios.

    It has everything that :class:`HDMixedLMResults` has, except ``bse_re``, ``profile_re`` and
    ``random_effects_cov``. ``scale`` is 1, ``fittedvalues`` are probabilities, and ``resid`` is the
    response less those.

    Attributes
    ----------
    event : str
        The value of the response whose odds are modelled.
    n_events : int
        The number of rows that have it.
    """

    __module__ = "hdlmm"

    event = property(lambda self: self.model._study.event)
    n_events = property(lambda self: self._fit.n_events)

    def odds_ratios(
        self, columns: ColumnSpec | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return each column's ``odds_ratio`` for one unit, with its interval and p-values.

        The ratios hold within a group, given its random effects. The intercept's is the odds
        itself.
        """
        check_level(alpha)
        positions = None if columns is None else self._labels.require(columns, "columns")
        table = coefficient_table(self._fit, self._tester, alpha, positions)
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["coef", "ci_lower", "ci_upper"]])
        ratios = ratios.rename(columns={"coef": "odds_ratio"}).join(
            table[["pvalue", "pvalue_holm"]]
        )
        return described(ratios, self.model._study)

    def predict(
        self,
        new: Any = None,
        random_effects: bool | None = None,
        *,
        which: Literal["mean", "linear"] = "mean",
        **options: Any,
    ) -> pd.Series:
        """Predict the probability of the event, or with ``which="linear"`` its log odds.

        Without ``random_effects`` it is that of a group whose effects are zero, and not the average
        over groups. The other arguments are those of :meth:`HDMixedLMResults.predict`.
        """
        check_choice("which", which, ("mean", "linear"))
        linear = super().predict(new, random_effects, **options)
        return linear if which == "linear" else expit(linear)

    def _uncertainty(self) -> NoReturn:
        raise AttributeError(
            "A logistic fit has no bse_re, profile_re or random_effects_cov. Use variances and "
            "ranef."
        )


class HDMixedGLM(HDMixedLM):
    """A logistic mixed model that may have more fixed effects than rows.

    It takes the arguments of :class:`HDMixedLM`, except ``weights`` and ``ar1``. The response is
    0/1, boolean or two labels, and the later value is the event. A small model is glmer's, and a
    wide one uses ``"gls"``. Of ``fit``'s options it takes ``re_cov``, ``targets``,
    ``hidden_factors``, ``bias_bound``, ``maxiter``, ``n_jobs`` and ``progress``.

    Parameters
    ----------
    family : Family, optional
        statsmodels' ``Binomial()`` with the logit link, which is the default and the only one.

    Examples
    --------
    >>> import hdlmm
    >>> data = hdlmm.datasets.simulate("clustered", n_groups=80, p=600, d=2, b=2).data
    >>> result = hdlmm.hdmixedglm("I(y > 0) ~ . + (1 | g)", data).fit()
    >>> sorted(result.discoveries().index)
    ['x1', 'x2']
    """

    __module__ = "hdlmm"
    _results = HDMixedGLMResults

    def __init__(
        self, endog: Any, exog: Any, *args: Any, family: Any = None, **options: Any
    ) -> None:
        _check_family(family)
        super().__init__(endog, exog, *args, **options)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *args: Any, family: Any = None, **options: Any
    ) -> Any:
        """Create a model as :meth:`HDMixedLM.from_formula` does.

        A comparison such as ``I(status == "relapse") ~ .`` names the event.
        """
        _check_family(family)
        return super().from_formula(formula, data, *args, **options)

    @classmethod
    def _options(
        cls, keep: ColumnSpec | None, missing: str, kinship: Any, weights: Any, ar1: Any
    ) -> Options:
        if weights is not None:
            raise ValueError(
                "HDMixedGLM does not take weights: an event's variance follows from its "
                "probability. For counts of successes, give each trial a row."
            )
        if ar1 is not None:
            raise ValueError(
                "HDMixedGLM does not take ar1: it has no errors to correlate. Give time a random "
                "slope instead, as in (1 + time | subject)."
            )
        return replace(super()._options(keep, missing, kinship, None, None), is_binary=True)

    def _initialise(self, study: Study) -> None:
        super()._initialise(study)
        self.family = families.Binomial()

    def predict(self, params: Any, exog: Any = None, which: str = "mean") -> np.ndarray:
        """Return the probabilities at ``params``, or with ``which="linear"`` the log odds."""
        linear = super().predict(params, exog)
        return (
            expit(linear) if check_choice("which", which, ("mean", "linear")) == "mean" else linear
        )


def _check_family(family: Any) -> None:
    family = families.Binomial() if family in (None, "binomial", families.Binomial) else family
    if not isinstance(family, families.Binomial):
        name = (
            family
            if isinstance(family, str)
            else getattr(family, "__name__", type(family).__name__)
        )
        raise ValueError(
            f"HDMixedGLM does not take the family {name}, only Binomial. Fit a measurement with "
            "HDMixedLM, and counts likewise after a transformation such as log(1 + y)."
        )
    if type(family.link).__name__.lower() != "logit":
        raise ValueError(
            f"HDMixedGLM does not take the link {type(family.link).__name__}, only the logit. "
            "Leave out family."
        )


HDMixedGLMResults._model_of = HDMixedGLM._from_study
register_with_stargazer(HDMixedGLMResults)
