"""Small models side by side with MixedLM, on the data that statsmodels installs."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import statsmodels.regression
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

from hdlmm import HDMixedLM, hdmixedlm

from .studies import arrays, designed_frame, designed_model

INSTALLED = Path(statsmodels.regression.__file__).parent / "tests" / "results"
CASES = {
    "intercept": ("dietox", "Weight ~ Time + C(Cu)", {"groups": "Pig"}),
    "slope": ("dietox", "Weight ~ Time", {"groups": "Pig", "re_formula": "~Time"}),
    "nested": (
        "pastes",
        "strength ~ 1",
        {"groups": "batch", "re_formula": "1", "vc_formula": {"cask": "0 + cask"}},
    ),
}


def installed(name):
    if not (INSTALLED / f"{name}.csv").exists():
        pytest.skip("this statsmodels was installed without its test data")
    return pd.read_csv(INSTALLED / f"{name}.csv")


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **options)


def both(case, **options):
    name, formula, call = CASES[case]
    model = smf.mixedlm(formula, installed(name), **call)
    # Its default optimiser stops short of the optimum on the pigs' slopes.
    theirs = quietly(model.fit, method="lbfgs", pgtol=1e-9, factr=10, **options)
    theirs = quietly(model.fit, theirs.params_object, method="bfgs", gtol=1e-8, **options)
    return hdmixedlm(formula, installed(name), **call).fit(**options), theirs


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_likelihood_and_the_variances_errors_are_mixedlms(case, reml):
    ours, theirs = both(case, reml=reml)
    for name in ("llf", "aic", "bic", "df_modelwc", "k_fe", "k_re", "k_re2", "k_vc"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5, err_msg=name)
    assert (ours.method, ours.reml, ours.hist) == (theirs.method, theirs.reml, None)
    assert_allclose(ours.params, theirs.fe_params, rtol=1e-5)
    assert_allclose(ours.cov_re_unscaled, theirs.cov_re_unscaled, rtol=1e-3)
    assert list(ours.bse_re.index) == list(theirs.params.index[theirs.k_fe :])
    assert_allclose(ours.bse_re, theirs._results.bse_re, rtol=2e-3)
    for group, block in theirs.random_effects_cov.items():
        assert list(ours.random_effects_cov[group].index) == list(block.index)
        assert_allclose(ours.random_effects_cov[group], block, rtol=1e-3)


@pytest.mark.parametrize("number", range(12))
@pytest.mark.slow
def test_no_installed_case_is_fitted_worse_than_by_mixedlm(number):
    data = installed(f"lme{number:02}")
    inputs = data.endog, data.filter(like="exog_fe"), data.groups, data.filter(like="exog_re")
    for reml in (True, False):
        ours = quietly(HDMixedLM(*inputs, keep="all").fit, reml=reml)
        theirs = quietly(MixedLM(*inputs).fit, reml=reml)
        assert ours.llf > theirs.llf - 1e-6
        if np.linalg.eigvalsh(ours.cov_re_unscaled)[0] > 1e-6:  # MixedLM inverts it.
            assert ours.llf == pytest.approx(theirs.model.loglike(ours.params_object), abs=1e-6)


@pytest.mark.parametrize(
    ("case", "which", "distance"),
    [("intercept", (0, "re"), 10), ("slope", (0, "re"), 5), ("nested", ("cask", "vc"), 3)],
)
def test_a_profile_is_mixedlms(case, which, distance):
    options = {"num_low": 2, "dist_low": distance, "num_high": 1, "dist_high": distance}
    options["method"] = "lbfgs"
    ours, theirs = (quietly(fit.profile_re, *which, **options) for fit in both(case, reml=True))
    assert_allclose(ours[:, 0], theirs[:, 0], rtol=1e-3)
    assert_allclose(ours[:, 1], theirs[:, 1], atol=2e-3)


def test_a_slopes_profile_peaks_at_the_fit_and_refuses_to_cross_zero():
    ours = both("slope", reml=True)[0]
    profile = ours.profile_re(1, "re", 2, 0.1, 2, 0.1)
    assert_allclose(profile[2], [ours.cov_re.iloc[1, 1], ours.llf], rtol=1e-6)
    assert list(np.sign(np.diff(profile[:, 1]))) == [1, 1, -1, -1]
    with pytest.raises(ValueError, match="dist_low"):
        ours.profile_re(1, "re")


def test_free_holds_a_covariance_at_zero():
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    ours, theirs = both("slope", reml=False, free=free)
    assert ours.cov_re.iloc[0, 1] == 0
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=1e-3)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], atol=1e-5)
    loaded = pickle.loads(pickle.dumps(ours))
    assert_allclose(loaded.freepat.cov_re, np.eye(2))
    assert loaded.llf == ours.llf
    assert ours.model.fit(free=free).reml


def test_a_start_changes_nothing_and_a_wrong_one_is_refused():
    ours, theirs = both("slope", reml=True)
    for start in (theirs.params_object, ours.params_object, [1.0, 0.0, 1.0], np.ones(5)):
        again = ours.model.fit(reml=True, start_params=start, full_output=True)
        assert again.llf == pytest.approx(ours.llf, abs=1e-7)
        assert again.hist == [{"converged": True, "fopt": pytest.approx(-theirs.llf / theirs.nobs)}]
    with pytest.raises(ValueError, match="2 × 2 cov_re"):
        ours.model.fit(start_params=MixedLMParams.from_components(np.ones(2), np.eye(3)))
    with pytest.raises(ValueError, match="fixed effect"):
        ours.model.fit(free=MixedLMParams.from_components(np.array([1, 0]), np.eye(2)))


def test_in_a_balanced_design_hendersons_errors_are_remls():
    reml = both("nested", reml=True)[0]
    assert_allclose(reml.model.fit().bse_re, reml.bse_re, rtol=1e-3)


@pytest.mark.parametrize("design", ["kinship", "weights, crossed"])
def test_conditional_covariances_follow_the_dense_equations(design):
    data, kinship = designed_frame()
    result = designed_model(design, data, kinship).fit()
    z = pd.get_dummies(data.g).to_numpy(float)
    g = result.cov_re.iloc[0, 0] * (kinship.to_numpy() if design == "kinship" else np.eye(24))
    noise = result.scale * np.eye(144)
    if design != "kinship":
        z = np.hstack([z, pd.get_dummies(data.batch).to_numpy(float)])
        g = block_diag(g, result.variances.estimate["batch Var"] * np.eye(9))
        noise /= data.w.to_numpy()
    expected = g - g @ z.T @ np.linalg.solve(z @ g @ z.T + noise, z @ g)
    found = [block.iloc[0, 0] for block in result.random_effects_cov.values()]
    assert_allclose(found, np.diag(expected)[:24])


@pytest.mark.parametrize("term", ["diet", "C(diet, Sum)"])
def test_pairwise_tests_are_those_of_least_squares(frame, term):
    formula = f"y ~ x1 + {term}"
    theirs = smf.ols(formula, frame).fit().t_test_pairwise(term, ["hs", "holm"]).result_frame
    ours = hdmixedlm(formula, frame).fit(use_t=True).t_test_pairwise(term, ["hs", "holm"])
    pd.testing.assert_frame_equal(ours.result_frame, theirs, rtol=1e-4, check_index_type=False)


def test_pairwise_tests_keep_the_allowance_and_need_a_factor(frame):
    result = hdmixedlm(
        "y ~ .",
        frame.join(pd.DataFrame(np.random.default_rng(1).normal(size=(120, 150)))),
        groups="g",
    ).fit()
    table = result.t_test_pairwise("diet").result_frame
    assert result.bias_allowance["diet[T.lean]"] > 0
    assert table["P>|z|"]["lean-fat"] == pytest.approx(result.pvalues["diet[T.lean]"])
    with pytest.raises(ValueError, match="not a categorical"):
        result.t_test_pairwise("x1")


def test_every_public_name_works_or_says_what_to_use():
    ours, theirs = both("nested", reml=True)
    refusals = []
    for name in (name for name in dir(theirs._results) if not name.startswith("_")):
        try:
            getattr(ours, name)
        except AttributeError as error:
            refusals.append(str(error))
    assert 0 < len(refusals) <= 11
    assert all(text.startswith("hdlmm has no") and "use " in text.lower() for text in refusals)


@pytest.mark.parametrize("name", ["llf", "aic", "bic"])
def test_a_fit_without_a_likelihood_says_why(name):
    with pytest.raises(AttributeError, match="screening"):
        getattr(arrays().model().fit(reml=False), name)
    with pytest.raises(AttributeError, match="reml=False"):
        getattr(arrays(p=3).model().fit(), name)


@pytest.mark.parametrize("name", ["params", "bse", "tvalues", "pvalues"])
def test_the_series_of_a_result_are_plain(result, name):
    assert "get_loc" not in vars(getattr(result, name).index)
    assert b"hdlmm" not in pickle.dumps(getattr(result, name))


@pytest.mark.filterwarnings("ignore:covariance of constraints")
@pytest.mark.parametrize("hypothesis", ["x1 = 0, v = 0", "x1 = 0, v = 0, x1 + v = 0"])
def test_joint_tests_of_a_small_model_are_walds(frame, hypothesis):
    data = frame.assign(v=frame.x1 + 0.1 * frame.x3)
    theirs = smf.mixedlm("y ~ x1 + v", data, groups="g").fit()
    ours = hdmixedlm("y ~ x1 + v", data, groups="g").fit(reml=True)
    chi2 = theirs.wald_test("x1 = 0, v = 0", scalar=True)
    assert ours.f_test(hypothesis).df_num == 2
    assert ours.f_test(hypothesis).statistic == pytest.approx(chi2.statistic / 2, rel=0.02)
    assert ours.wald_test(hypothesis).statistic == pytest.approx(chi2.statistic, rel=0.02)
    assert np.log(ours.f_test(hypothesis).pvalue) == pytest.approx(np.log(chi2.pvalue), rel=0.02)
    assert ours.group_test(["x1", "v"], method="max").statistic == ours.tvalues[1:].abs().max()
    with pytest.raises(ValueError, match="contradict"):
        ours.f_test("x1 = 0, v = 0, x1 + v = 1")


def test_mixedlms_arguments_work_or_say_what_to_use(frame):
    result = hdmixedlm("y ~ x1", frame, groups="g").fit(reml=True)
    assert result.predict(frame, transform=True).equals(result.predict(frame))
    assert result.t_test("x1 = 0", use_t=False).pvalue == result.t_test("x1 = 0").pvalue
    assert result.wald_test("x1 = 0", use_f=True).method == "F"
    summary = result.summary(xname_fe=["one", "dose"], xname_re=["subject"])
    assert [*summary.tables[1].index, summary.tables[2].index[0]] == ["one", "dose", "subject"]
    for call, advice in [
        (lambda: result.predict(frame, transform=False), "refit_params"),
        (lambda: result.t_test("x1 = 0", use_t=True), "Fit again with use_t=True"),
        (lambda: result.f_test("x1 = 0", cov_p=np.eye(2)), "cov_type='cluster'"),
        (lambda: result.cov_params(r_matrix=np.eye(2)), "t_test"),
        (lambda: result.model.fit(do_cg=False), "Leave it out"),
    ]:
        with pytest.raises((TypeError, ValueError), match=advice):
            call()
