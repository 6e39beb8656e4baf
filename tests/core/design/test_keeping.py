"""What is screened, and what is held in the model unasked."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from hdlmm import HDMixedLM, hdmixedlm

from ...studies import arrays, grouped_frame


@pytest.fixture
def trial(rng):
    """40 subjects miss a quarter of their 4 visits, and the arms' slopes differ by 0.8."""
    data = pd.DataFrame({"id": np.repeat(range(40), 4), "year": np.tile(range(2015, 2019), 40)})
    data["arm"] = data.id % 2
    data["y"] = rng.normal(0, 3, 40)[data.id] + 0.8 * data.arm * (data.year - 2016.5)
    return data.assign(y=data.y + rng.normal(0, 0.7, 160))[rng.random(160) > 0.25]


@pytest.mark.parametrize("estimator", [None, "gls", "lasso"])
@pytest.mark.parametrize("terms", ["arm * year", "1", "0 + C(year)"])
def test_a_small_formula_is_mixedlms_model(trial, terms, estimator):
    data = trial.assign(year=trial.year - 2015)
    expected = smf.mixedlm(f"y ~ {terms}", data, groups="id").fit()
    result = hdmixedlm(f"y ~ {terms}", data, groups="id").fit(reml=True, estimator=estimator)
    assert_allclose(result.params, expected.fe_params, atol=1e-3)
    assert_allclose(result.bse, expected.bse_fe, rtol=1e-2)
    assert_allclose(result.cov_re, expected.cov_re, rtol=1e-3)
    assert_allclose(result.predict(data), expected.predict(data), atol=1e-3)
    assert "because the model is small" in str(result.summary())


@pytest.mark.parametrize("estimator", [None, "ridge", "gls", "lasso"])
def test_a_small_models_estimates_are_those_that_it_predicts_with(trial, estimator):
    y, x = patsy.dmatrices("y ~ arm * year", trial)
    result = HDMixedLM(y, np.asarray(x), trial.id.to_numpy()).fit(estimator=estimator)
    assert_allclose(result.params.iloc[3], 0.8, atol=3 * result.bse.iloc[3])
    assert_allclose(result.predict(), x @ result.params, atol=1e-2)


@pytest.mark.parametrize("as_arrays", [False, True])
@pytest.mark.parametrize("estimator", ["ridge", "gls", "lasso"])
def test_a_screened_interaction_enters_with_its_margins(trial, estimator, as_arrays, rng):
    noise = pd.DataFrame(rng.normal(size=(len(trial), 200)), trial.index).add_prefix("x")
    model = hdmixedlm("y ~ . + arm * year", trial.join(noise), groups="id", keep=[])
    if as_arrays:
        model = HDMixedLM(
            model.endog, pd.DataFrame(model.exog, columns=model.exog_names), model.groups
        )
    result = model.fit(estimator=estimator)
    assert {"arm", "year", "arm:year"} <= set(result.selected)
    low, high = result.conf_int().loc["arm:year"]
    assert low < 0.8 < high


def kept(model, **options):
    return model._study.labels.names(model.fit(**options)._fit.design.kept)


def test_terms_beside_the_dot_are_kept_unless_the_user_says_otherwise():
    data, formula = grouped_frame(p=40), "y ~ . + x9 * t + (1 | g)"
    assert kept(hdmixedlm(formula, data)) == ["x9", "t", "x9:t"]
    assert "written beside" in str(hdmixedlm(formula, data).fit().summary())
    assert kept(hdmixedlm(formula, data, keep="x8")) == ["x8"]
    assert kept(hdmixedlm(formula, data, keep="x9:t")) == ["x9", "t", "x9:t"]
    assert kept(hdmixedlm(formula, data, keep=[])) == []
    assert kept(hdmixedlm(formula, data), alpha_lasso=0.1) == []
    assert kept(hdmixedlm(formula, data), screening="iterated") == []
    assert len(kept(hdmixedlm(formula, data, keep="all"))) == 44


def test_a_column_named_all_is_still_a_column():
    data = grouped_frame(p=30).rename(columns={"x7": "all"})
    assert kept(hdmixedlm("y ~ . + (1 | g)", data, keep="all")) == ["all"]


def test_small_means_twenty_terms_that_leave_each_variance_half(rng):
    assert len(kept(arrays(p=20).model())) == 20
    assert kept(arrays(p=21).model()) == []
    groups = np.repeat(np.arange(9), 8)
    y, x = 3 * rng.normal(size=9)[groups] + rng.normal(size=72), rng.normal(size=(9, 5))[groups]
    for width, expected in ((4, 4), (5, 0)):
        model = HDMixedLM(y, np.column_stack([np.ones(72), x[:, :width]]), groups)
        assert len(kept(model)) == expected


def test_many_responses_are_each_held_whole(trial):
    model = hdmixedlm("y ~ arm * year", trial, groups="id")
    assert_allclose(model.fit_many({"again": trial.y}).coef, model.fit(estimator="gls").params)
