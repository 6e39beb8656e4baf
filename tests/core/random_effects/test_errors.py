"""Errors that vary, and kinships with slopes, against nlme, GEMMA and the dense equations."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hdlmm import HDMixedLM, hdmixedglm, hdmixedlm
from hdlmm._core.inference import prediction
from hdlmm._core.variance_components import gradient
from hdlmm.exceptions import BoundaryWarning, EstimatorWarning, HDLMMWarning, InputWarning

FOLDER = Path(__file__).parents[2] / "reference" / "errors"
NLME = json.loads((FOLDER / "nlme.json").read_text())
FORMULA = "y ~ arm * time + x"
IN_R = ["Intercept", "arm[T.B]", "arm[T.C]", "time", "x", "arm[T.B]:time", "arm[T.C]:time"]
MMRM = {"groups": "subject", "unstructured": "visit"}
CASES = {
    "by_arm": ("", {"variance": "~ arm"}),
    "by_arm_in_groups": (" + (1 | subject)", {"variance": "~ 0 + arm"}),
    "exponential": (" + (1 | subject)", {"variance": "time"}),
    "weighted_ar1": (
        "",
        {"groups": "subject", "re_formula": "0", "ar1": "time", "weights": "w", "variance": "~arm"},
    ),
    "mmrm": ("", MMRM),
    "mmrm_by_arm": (" + (1 | subject)", {"unstructured": "visit", "variance": "~ arm"}),
    "mmrm_in_sites": (" + (1 | site) + (1 | subject)", {"unstructured": "visit"}),
}
pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.FragileDiscoveryWarning")


@pytest.fixture(scope="module")
def visits():
    return pd.read_csv(FOLDER / "visits.csv.gz")


@pytest.fixture(scope="module")
def traits():
    wide = pd.read_csv(FOLDER / "traits.csv.gz")
    return wide.melt("line", var_name="trait", value_name="y").sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def kinship():
    return pd.read_csv(FOLDER / "kinship.csv.gz", index_col=0)


def of_traits(data, kinship, right="0 + trait", **options):
    formula = f"y ~ {right} + (0 + trait | line)"
    return hdmixedlm(formula, data, kinship=kinship, **({"unstructured": "trait"} | options))


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("case", CASES)
def test_estimates_errors_and_likelihoods_are_nlmes(visits, case, method):
    random, options = CASES[case]
    result = hdmixedlm(FORMULA + random, visits, **options).fit(reml=method == "REML")
    expected = NLME[method][case]
    bse = np.array(expected["bse"])
    if method == "ML" and case not in ("by_arm_in_groups", "exponential", "mmrm_in_sites"):
        bse *= np.sqrt(1 - len(IN_R) / len(visits))  # gls inflates ML's, and lme does not.
    assert result.converged
    assert result.llf == pytest.approx(expected["llf"], abs=1e-3)
    assert_allclose(result.params[IN_R], expected["params"], atol=1e-3 * bse.min())
    assert_allclose(result.bse[IN_R], bse, rtol=1e-3)
    if not case.startswith("mmrm"):  # There nlme's reference is the first subject's first visit.
        assert result.scale == pytest.approx(expected["scale"], rel=1e-3)


def test_the_covariance_between_visits_is_nlmes(visits):
    result = hdmixedlm(FORMULA, visits, **MMRM).fit()
    assert list(result.error_covariance.index) == ["v1", "v2", "v3", "v4"]
    assert_allclose(result.error_covariance, NLME["covariance"], rtol=1e-3)
    assert len(result.variances) == 10
    assert result.scale == result.error_covariance.iloc[0, 0]


def test_a_saturated_mmrm_gives_the_t_test_of_each_visit(visits):
    whole = visits[visits.groupby("subject").y.transform("size") == 4].query("arm != 'C'")
    result = hdmixedlm("y ~ 0 + visit + visit:arm", whole, **MMRM).fit(use_t=True)
    for visit, rows in whole.groupby("visit"):
        expected = stats.ttest_ind(*(arm.y for _, arm in rows.groupby("arm")))
        name = f"visit[{visit}]:arm[T.B]"
        assert result.df[name] == pytest.approx(expected.df, rel=1e-3)
        assert result.pvalues[name] == pytest.approx(expected.pvalue, rel=1e-3)


def test_a_variance_for_each_arm_gives_welchs_test(visits):
    rows = visits.query("visit == 'v1' and arm != 'C'")
    result = hdmixedlm("y ~ arm", rows, variance="~ arm").fit(use_t=True)
    a, b = (arm.y for _, arm in rows.groupby("arm"))
    expected = stats.ttest_ind(a, b, equal_var=False)
    assert result.df.iloc[1] == pytest.approx(expected.df, rel=1e-4)
    assert result.pvalues.iloc[1] == pytest.approx(expected.pvalue, rel=1e-4)
    assert result.variances.estimate["arm[T.B] Var ratio"] == pytest.approx(b.var() / a.var(), 1e-4)
    limits = result.get_prediction(pd.DataFrame({"arm": ["B"]})).conf_int(obs=True)[0]
    half = stats.t.ppf(0.975, len(b) - 1) * b.std() * np.sqrt(1 + 1 / len(b))
    assert_allclose(limits, [b.mean() - half, b.mean() + half], rtol=1e-3)


def test_arrays_give_the_fit_of_the_formula(visits):
    model = hdmixedlm(FORMULA, visits, variance="~ arm", **MMRM)
    arguments = {"variance": visits.arm.to_numpy(), "unstructured": visits.visit.to_numpy()}
    same = HDMixedLM(model.endog, model.exog, visits.subject.to_numpy(), **arguments).fit()
    assert same.llf == pytest.approx(NLME["REML"]["mmrm_by_arm"]["llf"], abs=1e-3)
    with pytest.warns(InputWarning, match="use the average variance"):
        same.get_prediction(model.exog[:2])


def test_several_traits_have_gemmas_covariances(traits, kinship):
    result = of_traits(traits, kinship).fit()
    expected = json.loads((FOLDER / "gemma.json").read_text())
    below = np.tril_indices(3)
    assert_allclose(result.cov_re.to_numpy()[below], expected["genetic"], atol=1e-3)
    assert_allclose(result.error_covariance.to_numpy()[below], expected["errors"], atol=1e-3)


@pytest.mark.parametrize("share", [1, 0.9])
def test_the_units_of_one_trait_change_nothing_else(traits, kinship, share):
    data = traits[traits.line < "L080"].sample(frac=share, random_state=0)
    units = pd.Series({"a": 1e3, "b": 1.0, "c": 1e-3})
    plain = of_traits(data, kinship).fit()
    scaled = of_traits(data.assign(y=data.y * data.trait.map(units)), kinship).fit()
    assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-3)
    assert_allclose(scaled.cov_re / np.outer(units, units), plain.cov_re, atol=2e-3)


@pytest.mark.parametrize("share", [1, 0.85])
def test_related_slopes_follow_the_dense_equations(traits, kinship, share, monkeypatch):
    data = traits[traits.line < "L095"].sample(frac=share, random_state=0)
    result = of_traits(data, kinship).fit()
    psi, sigma = result.cov_re.to_numpy(), result.error_covariance.to_numpy()
    x = pd.get_dummies(data.trait).to_numpy(float)
    same = data.line.to_numpy()[:, None] == data.line.to_numpy()
    v = kinship.loc[data.line, data.line].to_numpy() * (x @ psi @ x.T) + same * (x @ sigma @ x.T)
    information = x.T @ np.linalg.solve(v, x)
    coef = np.linalg.solve(information, x.T @ np.linalg.solve(v, data.y))
    weights = np.linalg.solve(v, data.y - x @ coef)
    deviance = np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1] + weights @ data.y
    assert result.llf == pytest.approx(-(deviance + (len(x) - 3) * np.log(2 * np.pi)) / 2)
    assert_allclose(result.params, coef, rtol=1e-7)

    new = pd.DataFrame({"line": ["L003", "L097", "L097"], "trait": list("bac")})
    own = np.eye(3)[[1, 0, 2]]
    shared = kinship.loc[new.line, data.line].to_numpy() * (own @ psi @ x.T)
    expected = own @ coef + shared @ weights
    assert_allclose(result.predict(new, random_effects=True), expected, rtol=1e-6)
    loaded = pickle.loads(pickle.dumps(result))
    # Take the variances as known, which leaves the textbook error of the prediction.
    monkeypatch.setattr(prediction, "inverse_root", lambda matrix: 0 * matrix)
    found = loaded.get_prediction(new, random_effects=True)
    gap = own - shared @ np.linalg.solve(v, x)
    prior = np.diag(kinship.loc[new.line, new.line]) * np.diag(own @ psi @ own.T)
    known = prior - np.diag(shared @ np.linalg.solve(v, shared.T))
    known += np.diag(gap @ np.linalg.solve(information, gap.T))
    assert_allclose(found.se_mean**2, known, rtol=1e-6)


@pytest.mark.parametrize("case", ["sites", "related", "related with gaps"])
def test_the_exact_gradient_gives_the_fit_of_differences(
    visits, traits, kinship, case, monkeypatch
):
    if case == "sites":
        model = hdmixedlm(FORMULA + CASES["mmrm_in_sites"][0], visits, unstructured="visit")
    else:
        data = traits.query("line < 'L080' and trait != 'b'")
        model = of_traits(data if case == "related" else data.iloc[9:], kinship)
    exact = model.fit(use_t=True)
    monkeypatch.setattr(gradient, "pays", lambda _: False)
    numerical = model.fit(use_t=True)
    assert exact.llf == pytest.approx(numerical.llf, abs=1e-6)
    assert_allclose(exact.df, numerical.df, rtol=2e-3)


@pytest.mark.parametrize(
    ("small", "df"),
    [({"groups": "subject"}, 8), ({"groups": "subject", "re_formula": "0", "ar1": "time"}, 8)],
)
def test_simpler_structures_are_nested_in_unstructured_errors(visits, small, df):
    larger = hdmixedlm(FORMULA, visits, **MMRM).fit()
    smaller = hdmixedlm(FORMULA, visits, **small).fit(reml=True)
    statistic = 2 * (NLME["REML"]["mmrm"]["llf"] - smaller.llf)
    expected = statistic, stats.chi2.sf(statistic, df), df
    assert_allclose(tuple(larger.compare_lr_test(smaller)), expected, rtol=1e-3)
    with pytest.raises(ValueError, match="not nested"):
        larger.compare_lr_test(hdmixedlm(FORMULA, visits, variance="~ arm").fit())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d.iloc[:1]], ignore_index=True), MMRM, "more than once"),
        (
            lambda d: d[~((d.visit == "v1") & (d.arm == "A") | (d.visit == "v4") & (d.arm != "A"))],
            MMRM,
            "No subject has both of the visits 'v1' and 'v4'",
        ),
        (lambda d: d, MMRM | {"unstructured": "x"}, "too few for a variance"),
        (lambda d: d.assign(y=d.y.where(d.time > 1, 0)), MMRM, "constant at the visit 'v1'"),
        (lambda d: d, MMRM | {"ar1": "time"}, "Leave out ar1"),
        (lambda d: d, {"unstructured": "visit"}, "needs a grouping factor"),
        (lambda d: d.assign(k=np.arange(len(d)) < 2), {"variance": "~ k"}, r"k\[T.True\]' has und"),
        (lambda d: d.assign(k=np.arange(len(d)) > 1), {"variance": "~ k"}, "first level has under"),
        (lambda d: d.assign(year=d.time + 2020), {"variance": "~ year"}, "Subtract 2021"),
        (lambda d: d, {"variance": "~ visit + time"}, "combination of the other"),
        (lambda d: d, {"variance": "~ 1"}, "nothing that differs"),
        (lambda d: d, {"variance": "~ 1 | arm"}, "varIdent"),
    ],
)
def test_errors_that_the_rows_cannot_estimate_are_refused(visits, change, options, message):
    with pytest.raises(ValueError, match=message):
        hdmixedlm(FORMULA, change(visits), **options)


@pytest.mark.parametrize(
    ("random", "options"),
    [(" + (1 + time | subject)", {"unstructured": "visit"}), ("", MMRM | {"variance": "~ visit"})],
)
def test_a_variance_that_is_described_twice_is_reported(visits, random, options):
    with pytest.warns(BoundaryWarning) as caught:
        hdmixedlm(FORMULA + random, visits, **options).fit()
    assert any("the same variation twice" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("options", [{"variance": "~ arm"}, {"unstructured": "visit"}])
def test_henderson_and_other_families_refuse_them(visits, options):
    with pytest.raises(ValueError, match="Leave out vc_method"):
        hdmixedlm(FORMULA, visits, groups="subject", **options).fit(vc_method="henderson")
    with pytest.raises(ValueError, match=r"does not take .* \| subject\)"):
        hdmixedglm("I(y > 2) ~ x", visits, groups="subject", **options)


def test_other_families_refuse_a_kinship_with_slopes(traits, kinship):
    with pytest.raises(ValueError, match="in a linear model alone"):
        hdmixedglm("I(y > 2) ~ trait + (0 + trait | line)", traits, kinship=kinship)


def test_other_spellings_of_an_mmrm_point_to_unstructured(visits):
    with pytest.warns(InputWarning, match="unstructured='visit'"):
        hdmixedlm(FORMULA, visits, groups="subject").fit(reml=True, re_cov="unstructured")
    with pytest.raises(ValueError, match="unstructured='visit'"):
        hdmixedlm(FORMULA + " + (0 + visit | subject)", visits).fit()


def test_many_responses_are_fitted_or_refused_one_by_one(visits):
    responses = {
        "whole": visits.y,
        "gaps": visits.y.where(visits.x < 1),
        "lost": visits.y.where(visits.visit != "v4"),
    }
    with pytest.warns(HDLMMWarning):
        table = hdmixedlm(FORMULA, visits, **MMRM).fit_many(responses).set_index("response")
    alone = hdmixedlm(FORMULA, visits[visits.x < 1], **MMRM).fit()
    assert_allclose(table.std_err["gaps"], alone.bse, rtol=1e-4)
    assert "The visit 'v4' has 0 rows" in table.error["lost"]


def test_a_categorical_keeps_its_order(visits):
    data = visits.assign(
        visit=pd.Categorical(visits.visit, ["v4", "v1", "unused", "v3", "v2"]),
        arm=pd.Categorical(visits.arm, ["C", "A", "B"]),
    )
    for given in ("visit", data.visit, data.visit.array):
        found = hdmixedlm(FORMULA, data, groups="subject", unstructured=given).fit()
        assert list(found.error_covariance) == ["v4", "v1", "v3", "v2"]
        assert found.scale == pytest.approx(NLME["covariance"][3][3], rel=1e-3)
    by_name, by_value = (hdmixedlm(FORMULA, data, variance=v).fit() for v in ("~ arm", data.arm))
    assert_allclose(by_value.variances.estimate, by_name.variances.estimate, rtol=1e-5)


def test_heavy_dropout_is_reported_or_refused(visits):
    stayers = visits.subject[visits.visit == "v4"].to_numpy()

    def model(n_left):
        rows = (visits.visit != "v4") | visits.subject.isin(stayers[:n_left])
        return hdmixedlm("y ~ visit", visits[rows], **MMRM)

    with pytest.warns(EstimatorWarning, match="Only 12 subjects have the visit 'v4'"):
        model(12).fit(use_t=True)
    with pytest.raises(ValueError, match="too few for a variance and 3 covariances"):
        model(4)


def test_screened_interactions_across_unequal_scales_are_reported(visits):
    columns = pd.DataFrame(np.random.default_rng(0).normal(size=(len(visits), 30))).add_prefix("m")
    data = visits.assign(y=visits.y * np.where(visits.visit == "v4", 10, 1))
    model = hdmixedlm("y ~ . * visit", data, features=columns, **MMRM)
    with pytest.warns(EstimatorWarning, match="times as large in some rows"):
        model.fit(estimator="gls")


def test_interactions_with_the_visits_need_related_slopes(traits, kinship):
    markers = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 30)), kinship.index)
    options = {"features": markers.add_prefix("m"), "kinship": kinship, "unstructured": "trait"}
    with pytest.warns(EstimatorWarning, match=r"\(0 \+ C\(trait\) \| line\)"):
        hdmixedlm("y ~ . * trait + (1 | line)", traits, **options).scan()
    hdmixedlm("y ~ . * trait + (0 + C(trait) | line)", traits, **options).scan()
