"""Each design works with p > N, through every part of the results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hdlmm import HDMixedLM, hdmixedlm

from .studies import DESIGNS, arrays, designed_frame, designed_model

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")

CASES = [(design, {}) for design in DESIGNS] + [
    ("crossed", {"use_t": True}),
    ("kinship", {"use_t": True, "reml": False}),
    ("ar1", {"cov_type": "cluster"}),
    ("nested", {"cov_type": "cluster"}),
    ("weights", {"screen_slopes": True, "use_t": True}),
]


@pytest.mark.parametrize("estimator", ["ridge", "gls", "lasso"])
@pytest.mark.parametrize(("design", "options"), CASES)
@pytest.mark.slow
def test_a_wide_fit_finds_the_signals_and_its_parts_agree(design, options, estimator):
    data, kinship = designed_frame(p=400)
    model, options = designed_model(design, data, kinship), options | {"estimator": estimator}
    result = model.fit(**options)
    table = result.summary_frame()
    assert set(table.pvalue.drop("Intercept").nsmallest(2).index) == {"x1", "x2"}
    assert np.all(np.abs(table.coef[["x1", "x2"]] - [2, -1.5]) < 4 * table.std_err[["x1", "x2"]])
    assert_allclose(result.t_test("x2").pvalue, table.pvalue.x2)
    assert_allclose(result.t_test("x2").conf_int()[0], result.conf_int().loc["x2"])
    assert_allclose(result.f_test("x2").pvalue, table.pvalue.x2, rtol=1e-6)
    assert ((table.ci_lower * table.ci_upper > 0) == (table.pvalue < 0.05)).all()

    loaded = pickle.loads(pickle.dumps(result))
    loaded.remove_data()
    # Signal sets need the data, so a summary without it has a note in place of their table.
    for got, expected in zip(
        loaded.summary().tables, result.summary(sets=False).tables, strict=True
    ):
        assert got.equals(expected)
    assert ("Signal Sets" in str(result.summary())) == ("remove_data" in str(loaded.summary()))
    assert loaded.f_test("x3 = x4, x5").pvalue == result.f_test("x3 = x4, x5").pvalue
    assert_allclose(loaded.predict(data[::-1], random_effects=True), result.fittedvalues[::-1])


@pytest.mark.parametrize(("design", "options"), CASES)
@pytest.mark.slow
def test_fit_many_equals_separate_fits_even_where_a_group_has_no_response(design, options):
    data, kinship = designed_frame(p=400)
    responses = {"whole": data.y, "gappy": data.y.where((data.g != 103) & (data.batch != 4))}
    table = designed_model(design, data, kinship).fit_many(responses, **options)
    for name, y in responses.items():
        expected = designed_model(design, data.assign(y=y), kinship).fit(**options)
        assert_allclose(table.pvalue[table.response == name], expected.pvalues, rtol=1e-3)


def test_a_new_level_of_one_factor_keeps_the_effects_of_the_others():
    data, kinship = designed_frame()
    result = designed_model("crossed", data, kinship).fit()
    own = result.predict(data.assign(batch=77), random_effects=True) - result.predict(data)
    assert_allclose(own, result.ranef["g"].Intercept[data.g])


def test_arrays_take_the_same_structures():
    data, kinship = designed_frame()
    exog = data.filter(like="x").assign(Intercept=1.0, t=data.t)
    for design, options in {
        "ar1": {"ar1": data.t[::-1]},
        "kinship": {"kinship": kinship},
        "weights": {"weights": data.w.to_numpy()},
    }.items():
        expected = designed_model(design, data, kinship).fit().bse
        assert_allclose(
            HDMixedLM(data.y, exog, data.g, **options).fit().bse[expected.index],
            expected,
            rtol=1e-5,
        )


def test_a_balanced_treatment_gets_the_t_test_of_group_means(rng):
    g = np.repeat(np.arange(8), 5)
    data = pd.DataFrame({"g": g, "arm": g % 2, "y": rng.normal(0, 2, 8)[g] + rng.normal(size=40)})
    means, model = data.groupby("g").y.mean(), hdmixedlm("y ~ arm", data, groups="g")
    expected = stats.ttest_ind(means[::2], means[1::2]).pvalue
    for options in ({"use_t": True}, {"use_t": True, "reml": True}, {"cov_type": "cluster"}):
        result = model.fit(**options)
        assert (result.df.arm, result.pvalues.arm) == pytest.approx((6, expected), rel=1e-4)
        assert "P>|t|" in str(result.summary())
        assert "use_t" not in str(result.summary())
    assert "use_t=True" in str(model.fit().summary())


def test_slopes_are_found_where_they_are_and_diagnosed_where_they_are_left_out(rng):
    study = arrays(p=200, n_groups=60)
    assert study.model().fit(screen_slopes=True).selected_slopes == []
    centred = (study.x - study.x.mean(axis=0)) / study.x.std(axis=0)
    study.y += np.sum(centred[:, [0, 50]] * rng.normal(0, 0.8, (60, 2))[study.groups], axis=1)
    result = study.model().fit(screen_slopes=True, estimator="gls")
    assert sorted(result.selected_slopes) == ["x1", "x51"]
    assert_allclose(result.cov_re.loc["x1", "x1"] * study.x[:, 0].var(), 0.64, rtol=0.5)
    new = {"groups": study.groups, "exog_re": study.z}
    assert_allclose(result.predict(result.model.exog, True, **new), result.fittedvalues)
    assert not result.diagnostics().table.concern["slopes"]
    assert "'x1'" in study.model().fit(estimator="gls").diagnostics().table.message["slopes"]
