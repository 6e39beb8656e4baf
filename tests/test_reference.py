"""Agreement with R, to the tolerances of the shared reference README."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm._core.columns import Matrix
from hdlmm._core.design.standardise import standardise
from hdlmm._core.random_effects import Covariance, Variances
from hdlmm._core.screening.lasso import scaled_lasso
from hdlmm._core.submodel import Submodel

from .studies import read_shared

NONE = np.array([], dtype=int)


def fit_case(name, **options):
    data, expected = read_shared(f"reference/{name}.csv.gz"), read_shared(f"reference/{name}.json")
    if name == "independent":
        model = hdmixedlm("y ~ .", data)
    elif name == "slope":
        model = hdmixedlm("y ~ 0 + . - t", data, "~ t", groups="g")
    else:
        model = hdmixedlm("y ~ 0 + .", data, groups="g")
    options |= {"alpha_lasso": expected["alpha_lasso"], "bias_bound": expected.get("bias_bound")}
    return model.fit(screening="onestep", alpha_ridge=1 / len(data), **options), expected


@pytest.mark.parametrize("name", ["intercept", "slope", "independent"])
def test_estimates_match_r(name):
    result, expected = fit_case(name, re_cov="isotropic")
    assert result.selected == expected["selected"]
    assert_allclose(result.params.filter(like="x"), expected["params"], rtol=1e-6)
    assert_allclose(result.bse.filter(like="x"), expected["bse"], rtol=1e-6)
    assert_allclose(result.scale, expected.get("henderson", expected)["scale"], rtol=1e-6)
    if "henderson" in expected:
        assert_allclose(np.diag(result.cov_re), expected["henderson"]["tau2"], rtol=1e-6)


@pytest.mark.parametrize("name", ["intercept", "slope"])
def test_reml_matches_lme4(name):
    result, expected = fit_case(name, vc_method="reml", re_cov="diagonal")
    assert_allclose(result.scale, expected["reml"]["scale"], rtol=1e-3)
    assert_allclose(np.diag(result.cov_re), expected["reml"]["variances"], rtol=1e-3)


@pytest.mark.parametrize("name", ["intercept", "slope"])
def test_scaled_lasso_matches_scalreg(name):
    data, expected = read_shared(f"reference/{name}.csv.gz"), read_shared(f"reference/{name}.json")
    design = standardise(Matrix.of(data.filter(like="x").to_numpy()), None, NONE)
    n, p = design.x.shape
    independent = HDMixedLM(data.y, data.x1)._study.data.random_design()
    covariance = Covariance(independent, Variances(1.0, [np.empty((0, 0))]))
    x = Submodel(design, data.y.to_numpy(), NONE, covariance)
    _, sigma = scaled_lasso(x, data.y.to_numpy(), np.sqrt(2 * np.log(p) / n), n)
    assert_allclose(sigma, expected["scaled_lasso_sigma"], rtol=1e-3)


def test_pvalues_and_intervals_match_hdi():
    result, expected = fit_case("independent")
    table = result.summary_frame().drop("Intercept")
    ours = {"pvalues": "pvalue", "holm": "pvalue_holm", "lower": "ci_lower", "upper": "ci_upper"}
    for theirs, column in ours.items():
        assert_allclose(table[column], expected[theirs], rtol=1e-4)


def test_group_tests_match_hdi_within_monte_carlo_error():
    result, expected = fit_case("independent")
    for case in expected["group_tests"]:
        p = max(case["pvalue"], 1 / 200_000)
        error = np.sqrt(2 * p * (1 - p) / 200_000)
        ours = result.group_test(case["columns"], n_draws=200_000).pvalue
        assert abs(ours - case["pvalue"]) < 4 * error


SLEEPSTUDY = [
    ("1", None, [9.746716, 0.804221], [[1378.1785]], 960.4566, [40.78371]),
    ("Days", "diagonal", [6.885382, 1.559566], [[627.5691, 0], [0, 35.8582]], 653.5838,
     [1.51270, 9.32349]),
    ("Days", None, [6.824556, 1.545789], [[612.0897, 9.6043], [9.6043, 35.0717]], 654.9410,
     [2.25857, 9.19897]),
]  # fmt: skip


@pytest.mark.parametrize(("re_formula", "re_cov", "bse", "psi", "scale", "blups"), SLEEPSTUDY)
@pytest.mark.parametrize("estimator", ["ridge", "gls"])
def test_sleepstudy_matches_lme4(estimator, re_formula, re_cov, bse, psi, scale, blups):
    data = read_shared("data/sleepstudy.csv.xz")
    model = HDMixedLM.from_formula(
        "Reaction ~ Days", data, re_formula, groups="Subject", keep="Days"
    )
    result = model.fit(estimator=estimator, reml=True, re_cov=re_cov)
    assert_allclose(result.refit_params, [251.405105, 10.467286], rtol=1e-6)
    assert_allclose(result.params, [251.405105, 10.467286], rtol=1e-3)
    assert_allclose(result.bse, bse, rtol=1e-3)
    assert_allclose(result.cov_re, psi, rtol=1e-3)
    assert_allclose(result.scale, scale, rtol=1e-3)
    assert_allclose(result.random_effects[308], blups, rtol=1e-3)
