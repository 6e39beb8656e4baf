"""Mixed models of events and counts. All that they share with the linear one is inherited."""

import inspect
import re
from collections.abc import Mapping
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from ._core.families import FAMILIES, Family
from ._data.arrays import study_from_arrays
from ._data.building import Options
from ._data.from_formula import study_from_formula
from ._data.labels import ColumnSpec
from ._data.study import Study
from ._hypotheses.descriptions import described
from ._model import HDMixedLM
from ._report.coefficients import coefficient_table
from ._report.excerpt import register_with_stargazer
from ._results import HDMixedLMResults
from ._utils.checks import check_choice, check_level, check_number, refuse_unknown
from ._utils.messages import quoted, suggestion

#: The families that can be asked for by name, each with statsmodels' class and link.
_IN_STATSMODELS = {
    "binomial": (families.Binomial, "logit"),
    "poisson": (families.Poisson, "log"),
    "negative_binomial": (families.NegativeBinomial, "log"),
}
_NO_ZERO_INFLATION = (
    "zero inflation is not supported. family='negative_binomial' takes extra zeros as variance, "
    "and warns if it cannot."
)
#: Arguments of the linear model and of other packages, each with what to do instead.
_REFUSED = {
    "weights": "the variance follows from the mean. Write events out of n trials as cbind(events, "
    "n - events), and pass the size of a sample of counts as exposure.",
    "ar1": "it has no errors to correlate. Give time a random slope instead, as in "
    "(1 + time | subject).",
    "unstructured": "it has no errors to correlate. Give the visits random effects instead, as in "
    "(1 + time | subject).",
    "variance": "the variance follows from the mean. family='negative_binomial' allows counts "
    "more, and a random slope such as (0 + arm | subject) lets subjects differ more in one arm.",
    **dict.fromkeys(["ziformula", "zi_formula", "exog_infl", "inflation"], _NO_ZERO_INFLATION),
    "link": "each family has one link, which is the logit or the logarithm. Leave it out.",
}


class HDMixedGLMResults(HDMixedLMResults):
    """What ``HDMixedGLM.fit`` returns. Coefficients are logarithms of odds or rate ratios.

    It has everything that :class:`HDMixedLMResults` has, except ``bse_re``, ``profile_re`` and
    ``random_effects_cov``. ``scale`` is 1. ``fittedvalues`` are probabilities or expected counts,
    and ``resid`` is the response less those, with events out of trials taken as a share.

    Attributes
    ----------
    event : str or None
        The value of a binary response whose odds are modelled.
    n_events : int
        The number of events, or the sum of the counts.
    dispersion : float
        For counts, α in Var = μ + αμ². For trials, the variance of each row's own log odds. It is
        zero where the model has none.
    """

    __module__ = "hdlmm"

    event = property(lambda self: self.model._study.event)
    n_events = property(lambda self: self._fit.response.n_events)
    dispersion = property(lambda self: self._fit.response.dispersion)

    def odds_ratios(
        self, columns: ColumnSpec | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return each column's ``odds_ratio`` for one unit, with its interval and p-values.

        The ratios hold within a group, given its random effects. The intercept's is the odds
        itself.
        """
        return self._ratios("odds_ratio", columns, alpha)

    def rate_ratios(
        self, columns: ColumnSpec | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the same for counts, as ``rate_ratio``.

        The intercept's is the rate itself, for one unit of exposure.
        """
        return self._ratios("rate_ratio", columns, alpha)

    def _ratios(self, name: str, columns: ColumnSpec | None, alpha: float) -> pd.DataFrame:
        family = self._fit.family
        if name != family.ratio_column:
            raise ValueError(f"This model has {family.ratio}s. Use {family.ratio_column}s().")
        check_level(alpha)
        positions = None if columns is None else self._labels.require(columns, "columns")
        table = coefficient_table(self._fit, self._tester, alpha, positions)
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["coef", "ci_lower", "ci_upper"]])
        ratios = ratios.rename(columns={"coef": name}).join(table[["pvalue", "pvalue_holm"]])
        return described(ratios, self.model._study)

    def predict(
        self,
        new: Any = None,
        random_effects: bool | None = None,
        *,
        which: Literal["mean", "linear"] = "mean",
        offset: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> pd.Series:
        """Predict a probability or a count, or with ``which="linear"`` the linear predictor.

        Without ``random_effects`` it is that of a group whose effects are zero, and not the average
        over groups. The other arguments are those of :meth:`HDMixedLMResults.predict`.

        Parameters
        ----------
        offset, exposure : float, str or array_like, optional
            Those of the rows to predict, if the model was built with that argument. New rows need
            them, unless the model took them from a column that the rows have too. ``exposure=1``
            gives rates. A formula's ``offset(…)`` is always computed from the rows.
        """
        check_choice("which", which, ("mean", "linear"))
        offsets = {"offset": offset, "exposure": exposure}
        refuse_unknown("predict", options, ["exog", "groups", "exog_re", "features", "transform"])
        linear = self._linear_predictor(new, random_effects, offsets, **options)
        if which == "linear":
            return linear
        return pd.Series(self._fit.family.response.inverse_link(linear.to_numpy()), linear.index)

    def _uncertainty(self) -> NoReturn:
        raise AttributeError(
            "A fit of events or counts has no bse_re, profile_re or random_effects_cov. Use "
            "variances and ranef."
        )


class HDMixedGLM(HDMixedLM):
    """A mixed model of events or counts that may have more fixed effects than rows.

    It takes the arguments of :class:`HDMixedLM`, except ``weights``, ``ar1``, ``variance`` and
    ``unstructured``, and a kinship relates intercepts alone. A small model is that of glmer and
    glmmTMB, and a wide one uses ``"gls"``. Of ``fit``'s options it takes
    ``re_cov``, ``targets``, ``hidden_factors``, ``bias_bound``, ``maxiter``, ``n_jobs`` and
    ``progress``, and ``use_t`` unless the response is binary.

    Parameters
    ----------
    endog : array_like
        Counts; or two values, of which the later is the event; or two columns, which count the
        events and the other outcomes.
    family : {"binomial", "poisson", "negative_binomial"} or Family, optional
        The default is binomial. ``"negative_binomial"`` estimates α in Var = μ + αμ², and
        statsmodels' ``NegativeBinomial(alpha=…)`` fixes it. The link is the logit or the logarithm.
    offset : array_like, optional
        Added to the linear predictor, without a coefficient.
    exposure : array_like, optional
        The same for its logarithm: a time at risk, an area or a sequencing depth. In a binomial
        model it multiplies the odds, and is not the number of trials.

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
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        exog_re: Any = None,
        exog_vc: Any = None,
        *,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        keep: ColumnSpec | None = None,
        missing: str = "raise",
        kinship: pd.DataFrame | None = None,
        **refused: Any,
    ) -> None:
        _refuse(refused, HDMixedGLM.__init__)
        options = _options(family, offset, exposure, keep, missing, kinship)
        self._initialise(study_from_arrays(endog, exog, groups, exog_re, exog_vc, options))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: Any = None,
        *,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        features: Any = None,
        keep: ColumnSpec | None = None,
        missing: str = "drop",
        kinship: pd.DataFrame | None = None,
        **refused: Any,
    ) -> "HDMixedGLM":
        """Create a model as :meth:`HDMixedLM.from_formula` does.

        A comparison such as ``I(status == "relapse") ~ .`` names the event. Events out of several
        trials are ``cbind(yes, no) ~`` or ``yes + no ~``. ``offset`` and ``exposure`` may name
        columns.
        """
        _refuse(refused, HDMixedGLM.from_formula)
        options = _options(family, offset, exposure, keep, missing, kinship)
        return cls._from_study(
            *study_from_formula(
                formula, data, re_formula, vc_formula, subset, groups, options, features
            )
        )

    def _initialise(self, study: Study) -> None:
        super()._initialise(study)
        name = next(n for n in _IN_STATSMODELS if FAMILIES[n].response is study.family.response)
        in_statsmodels = _IN_STATSMODELS.get(study.family_name, _IN_STATSMODELS[name])[0]
        #: statsmodels' object. Its ``alpha`` is NaN if the fit will estimate that.
        self.family = (
            in_statsmodels(alpha=study.dispersion or np.nan)
            if study.family.estimates_dispersion
            else in_statsmodels()
        )

    def fit_averaged(self, **options: Any) -> NoReturn:
        """Refuse, since averaging over the sets of columns needs a linear model."""
        raise ValueError(
            "fit_averaged is for linear models, and HDMixedGLM does not have it. Use fit(), and "
            "its result's signal_sets()."
        )

    def predict(self, params: Any, exog: Any = None, which: str = "mean") -> np.ndarray:
        """Return the means at ``params``, or with ``which="linear"`` the linear predictor.

        The offsets are included only for the model's own rows.
        """
        check_choice("which", which, ("mean", "linear"))
        linear = super().predict(params, exog)
        return linear if which == "linear" else self._study.family.response.inverse_link(linear)


def _refuse(arguments: Mapping[str, Any], function: Any) -> None:
    for name in (name for name in _REFUSED if arguments.get(name) is not None):
        raise ValueError(f"HDMixedGLM does not take {name}: {_REFUSED[name]}")
    refuse_unknown("HDMixedGLM", arguments, [*inspect.signature(function).parameters, *_REFUSED])


def _options(
    given: Any, offset: Any, exposure: Any, keep: ColumnSpec | None, missing: str, kinship: Any
) -> Options:
    family, dispersion = _read_family(given)
    offsets = {"offset": offset, "exposure": exposure}
    return Options(keep, missing, kinship, family, dispersion=dispersion, offsets=offsets)


def _read_family(given: Any) -> tuple[Family, float]:
    """Return the family, and the dispersion if statsmodels' object fixes one."""
    given = "binomial" if given is None else given
    for name, (in_statsmodels, link) in _IN_STATSMODELS.items():
        if given is in_statsmodels or (isinstance(given, str) and given == name):
            return FAMILIES[name], 0.0
        if not isinstance(given, in_statsmodels):
            continue
        if type(given.link).__name__.lower() != link:
            raise ValueError(
                f"HDMixedGLM does not take the link {type(given.link).__name__}, only the {link} "
                f"for this family. Pass family={name!r}."
            )
        alpha = getattr(given, "alpha", np.nan)
        if np.isnan(alpha):
            return FAMILIES[name], 0.0
        return FAMILIES[name if alpha else "poisson"], check_number("alpha", alpha, low=0)
    shown = given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)
    if re.search("^zi|zero|hurdle", shown, re.IGNORECASE):
        raise ValueError(f"HDMixedGLM does not take the family {shown}: {_NO_ZERO_INFLATION}")
    raise ValueError(
        f"HDMixedGLM does not take the family {shown}.{suggestion(shown, _IN_STATSMODELS)} Choose "
        f"from {quoted(_IN_STATSMODELS)}, or fit a measurement with HDMixedLM."
    )


HDMixedGLMResults._model_of = HDMixedGLM._from_study
register_with_stargazer(HDMixedGLMResults)
