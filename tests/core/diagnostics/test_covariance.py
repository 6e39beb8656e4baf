"""A wrong covariance is named by class, in every analysis, with a remedy that works."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

from hdlmm import HDMixedLM, genetics, hdmixedglm, hdmixedlm
from hdlmm._core.columns import matrix
from hdlmm._core.design.terms import Term, column_classes
from hdlmm._core.screening.excess import white_ratio
from hdlmm._saving.schema import RECORDS

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")


def alarms(call):
    """Return the call's answer, and its warnings about the covariance as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = call()
    return answer, " ".join(str(w.message) for w in caught if "covariance seems" in str(w.message))


def visits(seed, slope_sd=0.4, interaction=0.0):
    """50 subjects at five visits, with 120 baseline columns. Only x0 and x1 can interact."""
    rng = np.random.default_rng(seed)
    g, time = np.divmod(np.arange(250), 5)
    data = pd.DataFrame(rng.normal(size=(50, 120))[g]).add_prefix("x").assign(g=g, time=time)
    slope = rng.normal(0.5, slope_sd, 50)[g] + interaction * (data.x0 - data.x1)
    return data.assign(y=rng.normal(size=50)[g] + slope * time + rng.normal(0, 0.6, 250))


def arms(seed, small_arm_sd=3.0, df=None):
    """A quarter of 60 groups are in arm B. No column has an effect."""
    rng, g = np.random.default_rng(seed), np.arange(240) // 4
    data = pd.DataFrame(rng.normal(size=(240, 125))).add_prefix("x")
    noise = rng.standard_t(df, 240) if df else rng.normal(size=240)
    y = rng.normal(size=60)[g] + noise * np.where(g % 4 == 0, small_arm_sd, 1)
    return data.assign(g=g, arm=np.where(g % 4 == 0, "B", "A"), y=y)


def trial(seed, term, n_env=2, response=1.0, interaction=0.0):
    """Two populations differ by ``response`` in the last environment, where m0 may interact."""
    rng, population = np.random.default_rng(seed), np.arange(160) % 2
    frequency = (rng.uniform(0.3, 0.7, 300) + rng.normal(0, 0.15, (2, 300))).clip(0.05, 0.95)
    markers = pd.DataFrame(rng.binomial(2, frequency[population])).add_prefix("m")
    markers.index = pd.Index([f"line{i}" for i in range(160)])
    line, env = np.divmod(np.arange(160 * n_env), n_env)
    extra = (response * population + interaction * markers.m0.to_numpy())[line] * (env == n_env - 1)
    y = extra + rng.normal(0, 0.5, 160)[line] + rng.normal(0, 0.6, len(line))
    data = pd.DataFrame({"y": y, "line": markers.index[line], "env": np.array(list("ABC"))[env]})
    features, kinship = markers.iloc[line].set_axis(data.index), genetics.marker_kinship(markers)
    return hdmixedlm(f"y ~ . * env + ({term} | line)", data, features=features, kinship=kinship)


def test_the_ratio_is_whites_statistic_over_its_mean_under_noise(rng):
    basis = np.linalg.qr(rng.normal(size=(30, 3)))[0]
    beside, levels = np.eye(30) - basis @ basis.T, rng.permutation(30) // 5
    x, residual = (
        a / np.linalg.norm(a, axis=0) for a in (beside @ rng.normal(size=(30, 8)), beside[0])
    )
    for groups, same in [(levels, levels[:, None] == levels), (None, np.eye(30))]:
        a = x @ x.T * same
        expected = residual @ a @ residual / (np.trace(beside @ a) / 27)
        assert white_ratio(x, groups, residual, basis) == pytest.approx(expected)


def test_products_are_classed_by_the_variable_that_they_share():
    # Columns 0 and 1 are time and arm, 2 to 41 are features, and their products follow.
    terms = [Term([42 + 40 * v + j], [v, 2 + j]) for v in (0, 1) for j in range(40)]
    classes = column_classes(np.arange(2, 122), terms)
    expected = {(): range(2, 42), (0,): range(42, 82), (1,): range(82, 122)}
    assert {k: v.tolist() for k, v in classes.items()} == {k: list(v) for k, v in expected.items()}


@pytest.mark.parametrize("analysis", ["fit", "scan"])
def test_an_omitted_slope_is_named_with_a_remedy_that_ends_the_warning(analysis):
    def said(term, seed):
        return alarms(getattr(hdmixedlm(f"y ~ . * time + ({term} | g)", visits(seed)), analysis))[1]

    texts = [said("1", seed) for seed in range(6)]
    assert sum("products with time" in t and "(1 + time | g)" in t for t in texts) >= 5
    assert any("cov_type" in text for text in texts) == (analysis == "fit")
    assert not any(said("1 + time", seed) for seed in range(3))


def test_a_noisier_arm_reaches_every_analysis():
    data = arms(0)
    model = hdmixedlm("y ~ . * arm + (1 | g)", data)
    result, of_fit = alarms(model.fit)
    score, hierarchy = (
        partial(f, method="score") for f in (result.group_test, result.hierarchical_test)
    )
    calls = model.scan, result.signal_sets, result.group_test, score, hierarchy
    notes = model.fit_many(data[["y"]])["notes"].iloc[0]
    for text in [of_fit, notes, str(result.summary()), *(alarms(call)[1] for call in calls)]:
        words = " ".join(text.split())
        assert "products with arm" in words
        assert 'variance="~ arm"' in words
        assert "random slope" not in words  # The arm is constant within groups.
    assert result.diagnostics().table.loc["covariance", "concern"]


def test_unequal_noise_is_found_without_groups_and_in_arrays():
    data = arms(1)
    assert "products with arm" in alarms(hdmixedlm("y ~ . * arm", data.drop(columns="g")).fit)[1]
    x = data.filter(like="x").mul(np.where(data.arm == "B", 3, 1), axis=0).assign(const=1.0)
    assert "plain columns" in alarms(HDMixedLM(data.y, x, data.g).fit)[1]


def test_robust_errors_end_the_warning_where_they_are_used():
    model = hdmixedlm("y ~ . * arm + (1 | g)", arms(0))
    result, said = alarms(partial(model.fit, cov_type="cluster"))
    assert not said + alarms(partial(result.group_test, method="score"))[1]
    assert "robust errors allow" in result.diagnostics().table.loc["covariance", "message"]
    of_sets = alarms(result.signal_sets)[1]
    assert "variance=" in of_sets
    assert "cov_type" not in of_sets


@pytest.mark.parametrize("analysis", ["fit", "scan"])
@pytest.mark.parametrize(
    ("draw", "variable"),
    [
        (partial(arms, small_arm_sd=1, df=3), "arm"),
        (partial(visits, slope_sd=0, interaction=0.5), "time"),
    ],
    ids=["heavy tails", "real interactions"],
)
def test_a_right_covariance_raises_few_alarms(draw, variable, analysis):
    models = (hdmixedlm(f"y ~ . * {variable} + (1 | g)", draw(seed)) for seed in range(8))
    assert sum(bool(alarms(getattr(model, analysis))[1]) for model in models) <= 1


@pytest.mark.parametrize("n_env", [2, 3])
def test_a_kinship_without_slopes_inflates_the_products_with_environment(n_env):
    model = trial(0, "1", n_env)
    table, said = alarms(model.scan)
    for text in (said, alarms(model.fit)[1]):
        assert "products with env" in text
        assert "(0 + env | line)" in text
        assert "cov_type" not in text
    is_product = table.index.str.contains(":")
    squares = {
        "plain columns": table.z[~is_product] ** 2,
        "products with env": table.z[is_product] ** 2,
    }
    # The table's z is a t statistic with over 300 degrees of freedom.
    expected = {name: z2.median() / 0.455 for name, z2 in squares.items()}
    assert table.attrs["inflation"] == pytest.approx(expected, rel=0.02)


def test_the_remedies_for_a_noisier_arm_and_for_a_kinship_end_the_warning():
    by_arm = hdmixedlm("y ~ . * arm + (1 | g)", arms(0), variance="~ arm")
    for analysis in (by_arm.fit, by_arm.scan, trial(0, "0 + env").scan):
        assert not alarms(analysis)[1]


def test_a_real_interaction_under_a_kinship_raises_no_alarm():
    table, said = alarms(trial(0, "1", response=0, interaction=1.5).scan)
    assert table.pvalue.idxmin().startswith("m0")
    assert not said


def test_screen_slopes_finds_the_slope_that_false_products_hide():
    def slopes(seed, **truth):
        model = hdmixedlm("y ~ . * time + (1 | g)", visits(seed, **truth))
        return model.fit(screen_slopes=True).selected_slopes

    assert all("time" in slopes(seed) for seed in range(4))
    assert sum("time" in slopes(seed, slope_sd=0, interaction=0.5) for seed in range(4)) <= 1


def test_screen_slopes_tries_the_levels_of_a_factor_that_columns_interact_with(rng):
    g, visit = np.divmod(np.arange(360), 9)
    data = pd.DataFrame(rng.normal(size=(40, 60))[g]).add_prefix("x")
    data = data.assign(g=g, phase=np.array(list("abc"))[visit // 3])
    own = rng.normal(0, 2, 40)
    data["y"] = rng.normal(size=40)[g] + own[g] * (data.phase == "c") + rng.normal(0, 0.5, 360)
    result = hdmixedlm("y ~ . * phase + (1 | g)", data).fit(screen_slopes=True)
    assert "phase[T.c]" in result.selected_slopes
    # A slope on any other column than the indicator would leave more noise than there is.
    assert result.scale == pytest.approx(0.25, rel=0.25)


def test_streamed_columns_get_the_same_check(monkeypatch):
    def ratio():
        result = hdmixedlm("y ~ . * arm + (1 | g)", arms(0)).fit()
        return result.diagnostics().table.loc["covariance", "value"]

    held = ratio()
    monkeypatch.setattr(matrix, "HELD_ENTRIES", 0)
    assert ratio() == pytest.approx(held, rel=1e-3)


def test_what_was_not_checked_is_never_ok():
    data = arms(0)
    whole = hdmixedlm("y ~ x0 + (1 | g)", data).fit()
    events = hdmixedglm("y ~ . + (1 | g)", data.assign(y=data.y > 0), family="binomial").fit()
    for result in (whole, events):
        assert "info  covariance: Not checked" in repr(result.diagnostics())


def test_the_check_is_saved_and_an_older_file_has_none():
    result = hdmixedlm("y ~ . * arm + (1 | g)", arms(0)).fit()
    result.remove_data()
    assert "CHECK covariance" in repr(pickle.loads(pickle.dumps(result)).diagnostics())
    record = RECORDS["checks"]
    older = {k: v for k, v in record.to_fields(result._fit.checks).items() if k != "covariance"}
    assert record.from_fields(older).covariance == []
