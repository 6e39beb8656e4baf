"""Awkward but valid models, and those that cannot be fitted."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.base.model import Model, Results

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm._core.screening import rules
from hdlmm.exceptions import BoundaryWarning, ConvergenceWarning

from . import dense
from .studies import arrays


def test_classes_extend_statsmodels(result):
    assert isinstance(result, Results)
    assert isinstance(result.model, Model)


def test_arrays_have_an_intercept_only_with_a_constant_column():
    study = arrays(p=4)
    assert study.model(intercept=False).k_constant == 0
    assert study.model().exog_names == ["x1", "x2", "x3", "x4", "const"]


def test_a_constant_other_than_one_rescales_the_intercept():
    study = arrays()
    fives = HDMixedLM(study.y, np.column_stack([study.x, np.full(len(study.y), 5)]), study.groups)
    result, expected = fives.fit(), study.model().fit()
    assert result.params["const"] == pytest.approx(expected.params["const"] / 5)
    assert_allclose(result.fittedvalues, expected.fittedvalues)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("vc_method", ["henderson", "reml", "ml"])
@pytest.mark.filterwarnings("ignore:The model has no intercept")
def test_an_empty_support_gives_finite_results(vc_method, intercept):
    result = arrays().model(intercept).fit(alpha_lasso=1e3, vc_method=vc_method)
    assert result.selected == []
    assert np.isfinite(result.conf_int()).all(axis=None)
    assert np.isfinite(result.fittedvalues).all()


def test_one_independent_column_gives_least_squares(frame):
    result, expected = hdmixedlm("y ~ x1", frame).fit(), sm.OLS.from_formula("y ~ x1", frame).fit()
    assert_allclose(result.params, expected.params, rtol=1e-5)
    assert_allclose(result.cov_params(), expected.cov_params(), rtol=1e-5)
    assert (result.bias_allowance == 0).all()
    assert result.random_effects == {}


@pytest.mark.parametrize("vc_method", ["henderson", "reml", "ml"])
def test_a_variance_of_zero_is_flagged(vc_method, rng):
    noise, x = rng.standard_normal((2, 20, 5))
    noise, x = (a - a.mean(axis=1, keepdims=True) for a in (noise, x))
    exog, y = sm.add_constant(x.ravel()), (x + noise).ravel()
    with pytest.warns(BoundaryWarning, match="'Group' is estimated as zero"):
        result = HDMixedLM(y, exog, np.repeat(np.arange(20), 5)).fit(vc_method=vc_method)
    assert result.cov_re.iloc[0, 0] == 0
    assert all(effect.item() == 0 for effect in result.random_effects.values())
    assert_allclose(result.cov_params(), result.scale * np.linalg.inv(exog.T @ exog), atol=1e-7)
    assert "estimated as zero" in " ".join(result.summary().extra_txt)


def test_blups_and_fitted_values_match_the_dense_equations():
    study = arrays(q=2)
    result = study.model().fit()
    psi, exog = result.cov_re.to_numpy(), result.model.exog
    v = dense.covariance(study.groups, study.z, result.scale, psi)
    chosen = result.params.index.isin([*result.selected, "const"])
    beta, cov = dense.gls(exog[:, chosen], study.y, v)
    z = dense.blocked(study.groups, study.z)
    blups = np.kron(np.eye(20), psi) @ z.T @ np.linalg.solve(v, study.y - exog[:, chosen] @ beta)
    assert_allclose(result.refit_params[chosen], beta)
    assert (result.refit_params[~chosen] == 0).all()
    assert_allclose([result.params["const"], result.bse["const"] ** 2], [beta[-1], cov[-1, -1]])
    assert_allclose(np.concatenate(list(result.random_effects.values())), blups)
    assert_allclose(result.fittedvalues, exog[:, chosen] @ beta + z @ blups)
    assert_allclose(result.resid, study.y - result.fittedvalues)


# The data has a random slope that this model omits.
@pytest.mark.filterwarnings("ignore:The model.s covariance seems wrong")
def test_kept_columns_are_always_selected(frame):
    result = hdmixedlm("y ~ .", frame, groups="g", keep=["diet", "x8"]).fit(alpha_lasso=1e3)
    assert result.selected == ["diet[T.lean]", "diet[T.mixed]", "x8"]


@pytest.mark.parametrize(
    ("model", "fit"),
    [({}, {"alpha_lasso": 0}), ({}, {"alpha_lasso": 1e-3}), ({"keep": range(110)}, {})],
)
@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.AliasWarning")
def test_no_residual_degrees_of_freedom_is_an_error(model, fit):
    with pytest.raises(ValueError, match="No residual degrees of freedom"):
        arrays().model(**model).fit(**fit)


def test_as_many_random_effects_as_rows_is_an_error(frame):
    with pytest.raises(ValueError, match="No residual degrees of freedom.*fewer random effects"):
        hdmixedlm("y ~ x1", frame[frame.t < 2], "~ t", groups="g").fit()


def test_a_copy_of_the_response_is_an_error(frame):
    with pytest.raises(ValueError, match="residual variance is zero"):
        hdmixedlm("y ~ .", frame.assign(leak=2 * frame.y), groups="g").fit()


def test_groups_that_are_also_fixed_effects_are_an_error(frame):
    with pytest.raises(ValueError, match="variance component cannot be estimated"):
        hdmixedlm("y ~ x1 + C(g)", frame, groups="g", keep="C(g)").fit()


def test_screening_that_does_not_settle_is_reported(monkeypatch):
    monkeypatch.setattr(rules, "MAX_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        assert not arrays().model().fit().converged


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"estimator": "rige"}, ValueError, "Did you mean 'ridge'"),
        ({"vc_method": "REML"}, ValueError, "Did you mean 'reml'"),
        ({"screenig": "onestep"}, TypeError, "Did you mean 'screening'"),
        ({"method": "reml"}, ValueError, "Pass vc_method='reml'"),
        ({"method": "lbgfs"}, ValueError, "Did you mean 'lbfgs'"),
        ({"re_cov": "unstructured"}, ValueError, "Pass vc_method='reml'"),
        ({"reml": True, "vc_method": "ml"}, ValueError, "contradicts"),
        ({"alpha_lasso": -1}, ValueError, "alpha_lasso must be"),
        ({"bias_bound": np.nan}, ValueError, "bias_bound must be"),
        ({"eta": 0.5}, ValueError, "below 0.5"),
    ],
)
@pytest.mark.filterwarnings("ignore:re_cov='unstructured' correlates")
def test_bad_options_name_the_remedy(options, error, message):
    with pytest.raises(error, match=message):
        arrays(p=3).model().fit(**options)
