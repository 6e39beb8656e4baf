from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

from hdlmm import hdmixedlm
from hdlmm.exceptions import InputWarning

from ... import dense
from ...studies import arrays, grouped_frame, nested_frame


def selected_model(result):
    return result.model.exog[:, result.refit_params != 0]


def test_isotropic_henderson_matches_the_papers_equations():
    study = arrays(q=2)
    result = study.model().fit(re_cov="isotropic")
    scale, tau2 = dense.henderson(
        selected_model(result), dense.blocked(study.groups, study.z), study.y
    )
    assert_allclose(result.scale, scale)
    assert_allclose(result.cov_re, tau2 * np.eye(2))


def test_diagonal_henderson_adjusts_each_component_for_the_others():
    study = arrays(q=2)
    result = study.model().fit(re_cov="diagonal")
    first, second = (dense.blocked(study.groups, study.z[:, [k]]) for k in range(2))
    expected = [
        dense.henderson(selected_model(result), z, study.y, others)[1]
        for z, others in [(first, second), (second, first)]
    ]
    assert_allclose(result.cov_re, np.diag(expected))
    swapped = replace(study, z=study.z[:, ::-1]).model().fit(re_cov="diagonal")
    assert_allclose(np.diag(swapped.cov_re), expected[::-1])


@pytest.mark.filterwarnings("ignore:The model's covariance")  # The penalty keeps real signals out.
def test_nested_henderson_equals_the_nested_analysis_of_variance():
    data = nested_frame()
    result = hdmixedlm("y ~ x1", data, "1", {"plot": "0 + C(plot)"}, groups="g").fit(
        alpha_lasso=1e3
    )
    y = data.y.to_numpy().reshape(20, 2, 3)
    within = y.var(axis=2, ddof=1).mean()
    plots = 3 * y.mean(axis=2).var(axis=1, ddof=1).mean()
    groups = 6 * y.mean(axis=(1, 2)).var(ddof=1)
    estimates = [result.scale, result.vcomp[0], result.cov_re.iloc[0, 0]]
    assert_allclose(estimates, [within, (plots - within) / 3, (groups - plots) / 6])


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    ("re_formula", "vc_formula"),
    [(None, None), ("~ t", None), ("1", {"plot": "0 + C(plot)"}), (None, {"a": "1", "b": "0 + t"})],
)
@pytest.mark.slow
def test_likelihood_fits_match_mixedlm(re_formula, vc_formula, reml):
    options = {"re_formula": re_formula, "vc_formula": vc_formula, "groups": "g"}
    formula, data = "y ~ x1 + x2 + t", nested_frame()
    expected = smf.mixedlm(formula, data, **options).fit(reml=reml)
    result = hdmixedlm(formula, data, **options).fit(reml=reml, alpha_lasso=0, method="lbfgs")
    assert result.converged
    assert_allclose(result.scale, expected.scale, rtol=1e-3)
    assert_allclose(result.cov_re, expected.cov_re, rtol=1e-3, atol=1e-3)
    assert_allclose(result.vcomp, expected.vcomp, rtol=1e-3)
    assert_allclose(result.fittedvalues, expected.fittedvalues, atol=1e-3)
    assert list(result.random_effects["s03"].index) == list(expected.random_effects["s03"].index)
    assert_allclose(result.random_effects["s03"], expected.random_effects["s03"], atol=1e-3)


@pytest.mark.parametrize("vc_method", ["reml", "ml"])
@pytest.mark.filterwarnings("ignore:The model has no intercept")
@pytest.mark.filterwarnings("ignore:The model's covariance")  # The penalty keeps real signals out.
def test_with_no_fixed_effects_the_gaussian_likelihood_is_maximised(vc_method):
    study = arrays(p=5, q=2)
    result = study.model(False).fit(vc_method=vc_method, re_cov="isotropic", alpha_lasso=1e3)

    def loss(logs):
        scale, tau2 = np.exp(logs)
        v = dense.covariance(study.groups, study.z, scale, tau2 * np.eye(2))
        return -stats.multivariate_normal(cov=v).logpdf(study.y)

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-6})
    assert_allclose([result.scale, result.cov_re.iloc[1, 1]], np.exp(best.x), rtol=1e-3)


def test_repeated_random_effects_are_an_error():
    study = arrays(p=5)
    twice = replace(study, z=np.hstack([study.z, 2 * study.z]))
    with pytest.raises(ValueError, match="drop the repeated random effect"):
        twice.model().fit()
    with pytest.raises(ValueError, match="collinear"):
        twice.model().fit(reml=True)


def test_in_a_balanced_study_henderson_finds_the_covariance_of_intercepts_and_slopes():
    data = grouped_frame()
    z = np.column_stack([np.ones(6), np.arange(6)])
    lines, squares = np.linalg.lstsq(z, data.y.to_numpy().reshape(20, 6).T, rcond=None)[:2]
    data = data.assign(y=data.y + np.tile(np.arange(6), 20) * np.repeat(lines[1], 6))
    lines[1] *= 2
    expected = np.cov(lines) - squares.sum() / (20 * 4) * np.linalg.inv(z.T @ z)
    assert_allclose(hdmixedlm("y ~ t", data, "~ t", groups="g").fit().cov_re, expected)


def test_uncorrelated_effects_at_a_far_origin_are_let_correlate_with_a_warning(frame):
    data = frame.assign(year=frame.t + 2015)
    with pytest.warns(InputWarning, match="Centre the variable"):
        result = hdmixedlm("y ~ x1 + year + (year || g)", data).fit()
    assert_allclose(result.bse.x1, hdmixedlm("y ~ x1 + t", data, "t", groups="g").fit().bse.x1)
