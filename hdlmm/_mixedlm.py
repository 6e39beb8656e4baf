"""What code written for statsmodels' MixedLM expects. Each name works, or says what to use."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLMParams

from ._core.analyses.recording import as_fitted
from ._core.fit import Fit
from ._core.linalg import Floats
from ._core.settings import ByParameter
from ._core.variance_components.identification import NOISE
from ._core.variance_components.uncertainty import Uncertainty
from ._data.labels import Labels
from ._labelled.random_effects import RandomEffects
from ._utils.checks import check_choice, check_count, check_number

_NO_SCORES = (
    "the estimates do not maximise a likelihood that has scores by row. For standard errors, use "
    "bse"
)
_NO_JOINT = (
    "a Wald test built on it would omit the bias allowance. Use cov_params(column=[...]), t_test "
    "or f_test"
)


class _Unavailable:
    """An attribute that explains its absence."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> NoReturn:
        raise AttributeError(f"hdlmm has no {self._name}: {self._reason}.")


class MixedLMNames:
    """The part of the results that concerns the likelihood and the random effects."""

    model: Any
    nobs: int
    scale: float
    params: pd.Series
    _fit: Fit
    _labels: Labels
    _random: RandomEffects

    bsejac = _Unavailable(_NO_SCORES)
    bsejhj = _Unavailable(_NO_SCORES)
    covjac = _Unavailable(_NO_SCORES)
    covjhj = _Unavailable(_NO_SCORES)
    score_obsv = _Unavailable(_NO_SCORES)
    hessv = _Unavailable(_NO_JOINT)
    normalized_cov_params = _Unavailable(_NO_JOINT)
    get_nlfun = _Unavailable("only linear hypotheses have a bias allowance. Use t_test")
    bootstrap = _Unavailable("resampling rows would ignore the groups. For intervals, use conf_int")
    cov_pen = _Unavailable("the variances are never penalised. Use re_cov for a simpler structure")
    use_sqrt = _Unavailable(
        "the optimiser always works on a square root. Use cov_re for the result"
    )

    @cached_property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the groups' random effects. Other factors are in ``variances``."""
        return self._random.cov_re()

    @cached_property
    def vcomp(self) -> Floats:
        """The variances of ``vc_formula``, in sorted order of their names, or of ``exog_vc``."""
        return self._random.vcomp()

    @cached_property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """The predicted random effects (BLUPs) of each group, as MixedLM gives them."""
        return self._random.by_group()

    @cached_property
    def random_effects_cov(self) -> dict[Hashable, pd.DataFrame]:
        """Each group's covariance of its random effects given the data, taking the fit as true."""
        places = [
            np.array(list(at.values()), int) for at in self._random.places_by_group().values()
        ]
        blocks = self._uncertainty().conditional_covariances(places)
        return {
            group: pd.DataFrame(block, effects.index, effects.index)
            for (group, effects), block in zip(self.random_effects.items(), blocks, strict=True)
        }

    @cached_property
    def bse_re(self) -> pd.Series:
        """MixedLM's standard errors of the variance parameters, given the selected columns.

        As there, each is σ times the standard error of the parameter's ratio to σ². It does not
        have the units of a variance, so take intervals from ``profile_re``. Under Henderson's
        method it rests on REML's information. A parameter at zero, or held fixed, has NaN.
        """
        errors = self._uncertainty().ratio_errors()
        found = {}
        for parameter in self._random.parameters():
            term, i, j = parameter.place
            found[parameter.label] = (parameter.value and errors[term][i, j]) or np.nan
        return np.sqrt(self.scale) * pd.Series(found, dtype=float)

    def profile_re(
        self,
        re_ix: int | str,
        vtype: str,
        num_low: int = 5,
        dist_low: float = 1.0,
        num_high: int = 5,
        dist_high: float = 1.0,
        **fit_kwargs: Any,
    ) -> Floats:
        """Profile the likelihood of one variance, given the selected columns.

        As in MixedLM, each point holds the variance's ratio to σ² fixed. The likelihood is REML's
        unless the fit was by ML.

        Parameters
        ----------
        re_ix : int or str
            A position in ``cov_re``, or the name of a variance component.
        vtype : {"re", "vc"}
            Which of those it is.
        num_low, dist_low, num_high, dist_high
            How many points lie below and above the estimate, and how far they reach.
        **fit_kwargs
            MixedLM's optimiser options, which are not needed here.

        Returns
        -------
        ndarray
            Two columns: the variance, and the log-likelihood.
        """
        term, effect = self._variance_place(re_ix, vtype)
        estimate = self._fit.random.variances.covariances[term][effect, effect]
        if check_number("dist_low", dist_low, low=0) >= estimate and dist_low:
            raise ValueError(
                f"dist_low={dist_low} reaches zero, since the variance is {estimate:.4g}. Lower it."
            )
        top = estimate + check_number("dist_high", dist_high, low=0)
        below = np.linspace(estimate - dist_low, estimate, check_count("num_low", num_low, 0) + 1)
        above = np.linspace(estimate, top, check_count("num_high", num_high, 0) + 1)[1:]
        profile = self._uncertainty().profile
        return np.array([profile(term, effect, value / self.scale) for value in (*below, *above)])

    def _variance_place(self, re_ix: int | str, vtype: str) -> tuple[int, int]:
        if check_choice("vtype", vtype, ("re", "vc")) == "vc":
            names = self._labels.vc_names
            return 1 + names.index(check_choice("re_ix", re_ix, names)), 0
        own = [(t, term) for t, term in enumerate(self._random.terms) if term.role == "groups"]
        places = [(t, k) for t, term in own for k in range(len(term.columns))]
        if re_ix not in range(len(places)):
            raise ValueError(f"re_ix must be a position in cov_re, which has {len(places)} rows.")
        return places[int(re_ix)]

    def _uncertainty(self) -> Uncertainty:
        data = self.model._study.data
        fit = self._fit
        x = data.exog[
            :,
            [
                *([] if fit.design.intercept is None else [fit.design.intercept]),
                *fit.screening.selected,
            ],
        ]
        x = np.hstack([x, fit.design.hidden_scores.reshape(len(x), -1)])
        return Uncertainty(
            x,
            data.endog - data.offset,
            *as_fitted(data.exog, data.random_design(), fit),
            fit.settings,
        )

    @property
    def llf(self) -> float:
        """The log-likelihood of a model held whole, under REML or ML.

        Compare fixed effects by it only under ML, ``fit(reml=False)``.
        """
        if self._fit.response.log_likelihood is not None:
            return self._fit.response.log_likelihood
        if not self._fit.is_whole or self._fit.settings.screen_slopes:
            raise AttributeError(
                "This fit has no llf, aic or bic: screening chose its terms, so they would flatter "
                "it. Compare models with f_test or group_test, or fit a small one with keep='all'."
            )
        raise AttributeError(
            "This fit has no llf, aic or bic: Henderson's method maximises no likelihood, and "
            "results saved before 0.2.0 hold none. Use fit(reml=False) for ML, or fit(reml=True)."
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion. As in MixedLM it is NaN under REML."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """The Bayesian criterion. As in MixedLM it is NaN under REML."""
        return self._criterion(float(np.log(self.nobs)))

    def _criterion(self, price: float) -> float:
        value = -2 * self.llf + price * (
            self._fit.response.n_parameters + self._fit.family.has_scale
        )
        return np.nan if self.reml else value

    @property
    def df_modelwc(self) -> int:
        """The number of parameters in the selected model, σ² aside."""
        fit = self._fit
        fixed = len(fit.screening.selected) + (fit.design.intercept is not None)
        variances = self._random.with_errors(bool(fit.random.phi))
        n_scales = sum(parameter.place == NOISE for parameter in variances)
        return fit.response.n_parameters or fixed + len(variances) - n_scales

    @property
    def method(self) -> str:
        """How the variances were estimated."""
        return self._fit.method_name

    @property
    def reml(self) -> bool:
        """Whether that was REML."""
        return self.method == "REML"

    @property
    def hist(self) -> list[dict[str, Any]] | None:
        """With ``full_output``, the best attempt's ``converged`` and ``fopt``, −llf / nobs."""
        fit = self._fit
        fopt = (
            np.nan
            if fit.response.log_likelihood is None
            else -fit.response.log_likelihood / self.nobs
        )
        record = {"converged": fit.random.converged, "fopt": fopt}
        return [record] if fit.settings.full_output else None

    @property
    def cov_re_unscaled(self) -> pd.DataFrame:
        """``cov_re / scale``."""
        return self.cov_re / self.scale

    @property
    def params_object(self) -> MixedLMParams:
        """The estimates in the form that ``start_params`` takes."""
        cov_re = self._fit.random.variances.covariances[0] / self.scale
        return _components(self.params.to_numpy(), (cov_re, self.vcomp / self.scale))

    @property
    def freepat(self) -> MixedLMParams | None:
        """The ``free`` of the fit."""
        free = self._fit.settings.free
        return None if free is None else _components(np.ones(self.k_fe), free)

    k_fe = property(lambda self: len(self.params))
    k_re = property(lambda self: len(self.cov_re))
    k_re2 = property(lambda self: self.k_re * (self.k_re + 1) // 2)
    k_vc = property(lambda self: len(self.vcomp))


def _components(fixed: Floats, random: ByParameter) -> MixedLMParams:
    return MixedLMParams.from_components(fixed.copy(), random[0].copy(), vcomp=random[1].copy())


def read_parameters(option: str, value: Any, labels: Labels) -> ByParameter | None:
    """Read ``free`` or ``start_params``: a MixedLMParams, or the latter packed into a vector."""
    if value is None:
        return None
    p = len(labels.columns)
    q = len(labels.re_names)
    n_components = len(labels.vc_names)
    n_random = q * (q + 1) // 2 + n_components
    if option == "start_params" and np.shape(value) in ((n_random,), (p + n_random,)):
        packed = np.asarray(value, dtype=float)[len(value) - n_random :]
        value = MixedLMParams.from_packed(packed, p, q, use_sqrt=True, has_fe=False)
    cov_re, vcomp = (np.asarray(getattr(value, name, np.nan)) for name in ("cov_re", "vcomp"))
    if cov_re.shape != (q, q) or vcomp.size != n_components:
        raise ValueError(
            f"{option} does not fit this model. Pass MixedLMParams.from_components with a "
            f"{q} × {q} cov_re and a vcomp of length {n_components}."
        )
    if option == "free" and not np.all(value.fe_params):
        raise ValueError(
            "free cannot hold a fixed effect. Set its fe_params to ones, and leave out the column."
        )
    return cov_re, vcomp.ravel()
