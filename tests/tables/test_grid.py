"""What a marginal mean holds fixed, what it averages over, and the scale that it is on."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import hdmixedglm, hdmixedlm
from hdlmm.exceptions import InputWarning

from ..studies import warnings_of


@pytest.fixture
def trial(rng):
    """Forty patients in two arms, at five weeks. Arm a has three sites, and arm b has two."""
    patient = np.arange(200) // 5
    data = pd.DataFrame({"patient": patient, "week": np.tile(np.arange(5.0), 40)})
    data["site"] = np.array(list("pqrst"))[patient % 5]
    data["arm"] = np.where(patient % 5 < 3, "a", "b")
    data["age"] = rng.uniform(20, 70, 40)[patient]
    data["bmi"] = rng.normal(25, 3, 40)[patient]
    return data.assign(y=rng.normal(size=40)[patient] + 0.5 * rng.normal(size=200))


@pytest.mark.parametrize("keeps_data", [True, False])
@pytest.mark.parametrize(
    ("variable", "derive"),
    [
        ("week", lambda d: d.week**2),
        ("week", lambda d: 1.0 * (d.week > 1)),
        ("week", lambda d: d.week > 1),
        ("arm", lambda d: (d.week > 1) & (d.arm == "b")),
        ("age", lambda d: np.log(d.age).round(3)),
        ("age", lambda d: (d.age - 45) ** 2),
        ("age", lambda d: d.age * d.bmi),
        ("arm", lambda d: d.week * (d.arm == "b")),
    ],
)
def test_a_column_derived_from_the_one_that_varies_is_named(trial, variable, derive, keeps_data):
    data = trial.assign(made=derive(trial))
    result = hdmixedlm("y ~ arm + week + age + bmi + made + (1 | patient)", data).fit()
    if not keeps_data:
        result.remove_data()
        result = pickle.loads(pickle.dumps(result))
    at = {"week": {"week": [0, 4]}, "age": {"age": [30, 60]}}.get(variable)
    _, messages = warnings_of(lambda: result.marginal_means(variable, at=at))
    assert [message.split()[0] for message in messages] == ["'made'"]


@pytest.mark.parametrize("dtype", [bool, str])
@pytest.mark.parametrize("right", [". + arm", ". * arm"])
def test_screened_booleans_and_factors_are_held_at_their_means(trial, right, dtype, rng):
    x = pd.DataFrame(rng.random((200, 30)) < 0.2).add_prefix("x")
    data = trial.assign(y=trial.y + 6 * x.x1 + 5 * x.x2 * (trial.arm == "b"))

    def tables(features):
        model = hdmixedlm(f"y ~ {right} + (1 | patient)", data, features=features)
        result = model.fit(estimator="gls")
        return [*result.marginal_means("arm").coef, *result.anova().statistic]

    found, expected = (warnings_of(lambda f=f: tables(f))[0] for f in (x.astype(dtype), 1.0 * x))
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("response", ["np.log(z)", "log2(z)", "log10(z + 3)", "I(np.log1p(z))"])
def test_a_logarithm_is_turned_back(trial, response):
    data = trial.assign(z=np.exp(5 + 0.2 * trial.y))
    result = hdmixedlm(f"{response} ~ arm + (1 | patient)", data).fit(reml=True)
    shift = 3 * ("+" in response) + ("1p" in response)
    expected = np.exp(np.log(data.z + shift).groupby(data.arm).mean()) - shift
    means = result.marginal_means("arm", which="mean")
    assert_allclose(means.coef, expected)
    assert np.all((means.ci_lower < means.coef) & (means.coef < means.ci_upper))
    if shift:
        with pytest.raises(ValueError, match="no ratio"):
            result.marginal_contrasts("arm", which="mean")
    else:
        ratio = result.marginal_contrasts("arm", which="mean").iloc[0]
        assert (ratio.contrast, ratio.coef) == ("b / a", pytest.approx(expected.b / expected.a))


def test_other_transformations_are_refused_and_plain_responses_are_not(trial):
    data = trial.assign(z=np.exp(trial.y), **{"log(y)": trial.y})
    for response in ("np.sqrt(z)", "I(1 / z)", "log(log(z + 2))"):
        with pytest.raises(ValueError, match="cannot turn back"):
            hdmixedlm(f"{response} ~ arm", data).fit().marginal_means("arm", which="mean")
    for response in ("`log(y)`", "I(z - y)"):
        result = hdmixedlm(f"{response} ~ arm", data).fit()
        assert result.marginal_means("arm", which="mean").equals(result.marginal_means("arm"))


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.AliasWarning")
@pytest.mark.parametrize("right", ["arm + site", "site + arm", "arm / site", "arm / C(within)"])
def test_a_nested_factor_is_averaged_within_the_one_that_holds_it(trial, right):
    data = trial.assign(within=trial.patient % 5 % 3)
    result = hdmixedlm(f"y ~ {right} + C(week) + (1 | patient)", data).fit()
    by_arm = data.groupby(["arm", "site"]).y.mean().groupby("arm").mean()
    assert_allclose(result.marginal_means("arm").coef, by_arm)
    assert_allclose(result.marginal_means("week").coef.mean(), by_arm.mean())
    if "site" in right:
        assert_allclose(result.marginal_means("site").coef, data.groupby("site").y.mean())


def test_the_ratio_of_two_cells_without_events_is_unknown(trial, rng):
    data = trial.assign(y=rng.poisson(3, 200) * trial.site.isin(["p", "q", "r"]))
    result = warnings_of(hdmixedglm("y ~ site + (1 | patient)", data, family="poisson").fit)[0]
    table = result.marginal_contrasts("site", which="mean").set_index("contrast")
    assert table.ci_lower["t / s"] < 0.1 < 10 < table.ci_upper["t / s"]


def test_the_mean_of_a_cell_without_events_does_not_depend_on_the_reference(trial, rng):
    data = trial.assign(y=rng.poisson(3, 200) * trial.site.isin(["q", "r", "s"]))
    result = warnings_of(hdmixedglm("y ~ site + (1 | patient)", data, family="poisson").fit)[0]
    upper = result.marginal_means("site").set_index("site").ci_upper
    assert upper["p"] == pytest.approx(upper["t"], abs=0.01)


@pytest.mark.parametrize("ask", ["predict", "get_prediction"])
def test_a_value_far_outside_the_fitted_ones_is_named(trial, ask):
    result = hdmixedlm("y ~ age + bmi + (1 | patient)", trial).fit()
    getattr(result, ask)({"age": [10, 90], "bmi": 25})
    with pytest.warns(InputWarning, match=r"data: 'age' is 630 \(fitted from 2.* to 6.*\)\. "):
        getattr(result, ask)({"age": [50, 630], "bmi": 25})
    with pytest.warns(InputWarning, match="'age' is 5000"):
        result.marginal_means("age", at={"age": [50, 5000]})
    result.remove_data()
    with pytest.warns(InputWarning, match="'bmi' is -7.5"):
        result.predict({"age": [50], "bmi": -7.5})


def test_a_wide_anova_without_an_intercept_says_what_it_tests(trial, rng):
    model = hdmixedlm("y ~ 0 + . + arm + (1 | patient)", trial, features=rng.normal(size=(200, 99)))
    note = " ".join(str(model.fit(estimator="gls").anova()).split())
    assert "whether the mean of every level is zero" in note
    assert "against the first level" not in note
