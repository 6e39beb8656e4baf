"""Intervals for a predicted mean, and for a new observation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtrit

from .._concerns.phrases import WHY_INESTIMABLE
from .._core.analyses.recording import as_fitted
from .._core.families import Discrete, Response
from .._core.families.mode import LEAST_WEIGHT
from .._core.fit import Fit
from .._core.inference.prediction import Loading, Predictor
from .._core.linalg import Floats, Indices, Mask
from .._core.random_effects import Covariance
from .._data.study import Study
from .._hypotheses.tester import Tester
from .._labelled.random_effects import RandomEffects
from .._tables.estimable import on_estimated, unseen_parts
from .._utils.checks import check_level
from .._utils.messages import count, quoted, warn
from ..exceptions import AliasWarning, BoundaryWarning, EstimatorWarning
from .noise import noise_of
from .placement import Placement, place
from .points import linear_predictor
from .rows import NewRows, Request, read_rows


@dataclass(frozen=True)
class _Error:
    """What sets the width of each row's interval, on the link's scale."""

    sd: Floats
    df: Floats
    inflation: Floats | float = (
        1.0  # what the standard error is multiplied by in a test or interval
    )

    def half_widths(self, alpha: float) -> Floats:
        return -stdtrit(self.df, alpha / 2) * self.sd * self.inflation


@dataclass(frozen=True, repr=False)
class Prediction:
    """Predictions with their intervals, as ``get_prediction`` returns them."""

    _linear: pd.Series
    _of_mean: _Error
    _of_observation: _Error  # of its linear predictor alone, if the response is discrete
    _response: Response

    @property
    def predicted_mean(self) -> Floats:
        """The values of ``predict``."""
        return self._response.inverse_link(self._linear.to_numpy())

    predicted = predicted_mean

    @property
    def se_mean(self) -> Floats:
        """Their standard errors, by the delta method if there is a link."""
        return self._response.error_of_mean(self._linear.to_numpy(), self._of_mean.sd)

    se = se_mean

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return the limits for the mean, or with ``obs`` for a new observation, as two columns."""
        limits = self._limits(obs, alpha)
        if limits is None:
            raise ValueError(
                "A new event has no interval apart from its probability. Use conf_int() for that."
            )
        return limits

    def _limits(self, obs: bool, alpha: float) -> Floats | None:
        check_level(alpha)
        eta = self._linear.to_numpy()
        response = self._response
        error = self._of_observation if obs else self._of_mean
        if not (obs and isinstance(response, Discrete)):
            return response.inverse_link(eta[:, None] + np.outer(error.half_widths(alpha), [-1, 1]))
        known = np.isfinite(eta + error.sd)
        limits = np.full((len(eta), 2), np.nan)
        for end, chance in zip(limits.T, (alpha / 2, 1 - alpha / 2), strict=True):
            if (found := response.quantile(chance, eta[known], error.sd[known])) is None:
                return None
            end[known] = found
        return limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        Measurements and counts also have ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        table = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for name in ("mean", "obs"):
            if (limits := self._limits(name == "obs", alpha)) is not None:
                table |= {f"{name}_ci_lower": limits[:, 0], f"{name}_ci_upper": limits[:, 1]}
        return pd.DataFrame(table, self._linear.index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def get_prediction(
    study: Study, fit: Fit, tester: Tester, request: Request, random_effects: bool, weights: Any
) -> Prediction:
    """Predict the rows, and find the error of each."""
    predictor = _predictor(study, fit)
    new = read_rows(study, fit, request)
    placement = place(study, fit, request, new, random_effects)
    linear = linear_predictor(fit, new, placement if random_effects else None)
    is_known = np.isfinite(linear.to_numpy())
    if fit.is_whole:
        is_known &= _estimable(study, fit, new, is_known)
    _warn_of_assumptions(study, fit, random_effects)

    # The hidden factors of new rows are taken at their mean, which is zero.
    x = np.zeros((len(linear), len(_columns(fit)) + fit.design.hidden_scores.shape[1]))
    x[is_known, : len(_columns(fit))] = new.exog[:, _columns(fit)][is_known]
    loadings = _loadings(study, placement)
    of_group = predictor.error(x, loadings)
    spread = of_group if random_effects else predictor.error(x, [])
    of_mean = _Error(
        np.sqrt(spread.variance), spread.df if fit.settings.use_t else np.full(len(x), np.inf)
    )
    if fit.is_whole and not random_effects:
        of_mean = _by_contrasts(study, fit, tester, new, is_known, of_mean)
    if fit.family.has_scale:
        of_group += predictor.noise(noise_of(study, request, new, weights))
    elif weights is not None:
        raise ValueError("Events and counts have no weights. Leave them out.")

    def masked(error: _Error) -> _Error:
        return replace(error, sd=np.where(is_known, error.sd, np.nan))

    of_observation = _Error(np.sqrt(of_group.variance), of_group.df)
    response = study.response.dispersed(fit.response.dispersion).take(np.zeros(study.nobs, bool))
    return Prediction(linear.where(is_known), masked(of_mean), masked(of_observation), response)


def posterior_prediction(
    study: Study, fit: Fit, draws: Floats, request: Request, random_effects: bool, weights: Any
) -> Prediction:
    """Do the same for an averaged model, given (P, D) draws of its coefficients less their means.

    The variance is that of the prediction over the draws, plus what the random effects would leave
    unknown if the coefficients were known.
    """
    data = study.data
    new = read_rows(study, fit, request)
    placement = place(study, fit, request, new, random_effects)
    linear = linear_predictor(fit, new, placement if random_effects else None)
    covariance = Covariance(*as_fitted(data.exog, data.random_design(), fit))
    residual = data.endog - data.offset - data.exog @ fit.screening.refit_coef
    predictor = Predictor(np.empty((study.nobs, 0)), residual, covariance, at_optimum=False)
    loadings = _loadings(study, placement)
    of_fixed = new.exog @ draws
    of_group = of_fixed
    if random_effects and loadings:  # Larger coefficients leave less to the random effects.
        of_group = of_fixed - predictor.effects(data.exog @ draws, loadings)
    spread = predictor.error(np.empty((len(linear), 0)), loadings)
    noise = predictor.noise(noise_of(study, request, new, weights))
    variance = np.mean(of_group**2, axis=1) + spread.variance
    of_mean = variance if random_effects else np.mean(of_fixed**2, axis=1)
    errors = (
        _Error(np.where(np.isfinite(linear), np.sqrt(v), np.nan), np.full(len(linear), np.inf))
        for v in (of_mean, variance + noise.variance)
    )
    return Prediction(
        linear, next(errors), next(errors), study.response.take(np.zeros(study.nobs, bool))
    )


def _columns(fit: Fit) -> Indices:
    intercept = [] if fit.design.intercept is None else [fit.design.intercept]
    return np.array([*intercept, *fit.screening.selected], dtype=np.intp)


def _predictor(study: Study, fit: Fit) -> Predictor:
    """Return to the selected model or, for events and counts, to its working model."""
    data = study.data
    response = study.response.dispersed(fit.response.dispersion)
    x = np.hstack([data.exog[:, _columns(fit)], fit.design.hidden_scores.reshape(study.nobs, -1)])
    random, variances = as_fitted(data.exog, data.random_design(), fit)
    if isinstance(response, Discrete):
        fitted = Request(None, None, None, None, {})
        rows = read_rows(study, fit, fitted)
        eta = linear_predictor(fit, rows, place(study, fit, fitted, rows, True)).to_numpy()
        random = random.reweighted(np.maximum(response.weights(eta), LEAST_WEIGHT))
    y = response.y - response.offset
    return Predictor(x, y, Covariance(random, variances), fit.settings.vc_method == "reml")


def _loadings(study: Study, placement: Placement) -> list[Loading]:
    """Under kinship, a subject is linked to all of its fitted relatives."""
    loadings = [Loading(placed.values, placed.z) for placed in placement.terms]
    data = study.data
    if data.kinship is None:
        return loadings
    values = placement.terms[0].values
    by_level = sparse.kron(sparse.identity(len(data.kinship)), np.ones((values.shape[1], 1)))
    z = sparse.csr_array(abs(placement.terms[0].z) @ by_level > 0).astype(float)
    diagonal = np.diag(data.kinship)
    links = z @ data.kinship
    own = np.where(np.diff(z.indptr) > 0, z @ diagonal, diagonal.mean())
    related = np.flatnonzero(placement.relatives >= 0)
    if data.relatives is not None:
        links[related] = data.relatives[placement.relatives[related]]
    if data.own_kinship is not None:
        own[related] = data.own_kinship[placement.relatives[related]]
    links = sparse.csr_array((links[:, :, None] * values[:, None, :]).reshape(len(values), -1))
    return [Loading(np.sqrt(own.clip(min=0))[:, None] * values, links), *loadings[1:]]


def _estimable(study: Study, fit: Fit, new: NewRows, is_known: Mask) -> Mask:
    columns = np.arange(len(study.labels.columns))
    rows = np.nan_to_num(new.exog[:, columns])
    is_lost = unseen_parts(study, fit.design.aliases, columns, rows).any(axis=1) & is_known
    if is_lost.any():
        warn(
            f"The predictions of {count(int(is_lost.sum()), 'row')} cannot be estimated, and are "
            f"NaN: {WHY_INESTIMABLE}.",
            AliasWarning,
        )
    return ~is_lost


def _by_contrasts(
    study: Study, fit: Fit, tester: Tester, new: NewRows, is_known: Mask, error: _Error
) -> _Error:
    """A mean of the fixed effects alone is a contrast, and has the errors of the fit's tests."""
    columns = np.arange(len(study.labels.columns))
    matrix = on_estimated(study, fit.design.aliases, columns, np.nan_to_num(new.exog[:, columns]))
    rows = np.flatnonzero(is_known & (np.diff(matrix.indptr) > 0))
    if len(rows) == 0 or np.any(tester.slots[np.unique(matrix.indices)] < 0):
        return error
    found = tester.rows(matrix[rows])
    sd = error.sd.copy()
    df = error.df.copy()
    inflation = np.ones(len(is_known))
    sd[rows] = found.bse
    df[rows] = np.inf if found.df is None else found.df
    inflation[rows] = 1 if found.inflation is None else found.inflation
    return _Error(sd, df, inflation)


def _warn_of_assumptions(study: Study, fit: Fit, random_effects: bool) -> None:
    if random_effects and (names := RandomEffects(fit, study.labels).at_zero()):
        warn(
            f"The variance of {quoted(names)} is estimated as zero. If that random effect is real, "
            "the intervals for a group's mean are too short.",
            BoundaryWarning,
        )
    if not fit.is_whole:
        warn(
            "These intervals take the selected columns as the true model. Those for new "
            "observations hold roughly, but those for the mean are too short if screening missed a "
            "signal. For the means of kept factors, use marginal_means().",
            EstimatorWarning,
        )
    if fit.settings.cov_type == "cluster" and (random_effects or not fit.is_whole):
        warn("These intervals rest on the model's errors, not the robust ones.", EstimatorWarning)
