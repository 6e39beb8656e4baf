"""What a signal set is worth."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.formula.api import mixedlm
from statsmodels.iolib.summary2 import summary_col

from hdlmm import hdmixedglm, hdmixedlm, plots
from hdlmm._core.inference.selective import selective_interval
from hdlmm.exceptions import FragileDiscoveryWarning

from ..studies import clustered_response, warnings_of


@pytest.fixture(scope="module")
def data():
    """x0 has the effect 2 in units that are ten times as large, and x1 and x2 are near copies."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 500))
    x[:, 1:3] = x[:, [0]] + 0.03 * x[:, 1:3]
    y = clustered_response(rng, 2 * x[:, 0] - x[:, 9])
    return pd.DataFrame(10 * x).add_prefix("x").assign(y=y, g=np.arange(400) // 4)


@pytest.fixture(scope="module")
def result(data):
    return hdmixedlm("y ~ . + (1 | g)", data).fit(estimator="gls")


def test_a_set_has_its_effect_in_the_datas_units_and_its_members_probabilities(result):
    sets = result.signal_sets()
    assert list(map(sorted, sets.members)) == [["x0", "x1", "x2"], ["x9"]]
    assert np.all((sets.ci_lower < [0.2, -0.1]) & (sets.ci_upper > [0.2, -0.1]))
    assert np.all(sets.ci_upper - sets.ci_lower < 0.04)
    assert_allclose(np.abs(sets.coef / sets.std_err), [z[0] for z in sets.z])
    odds = np.exp((np.square(sets.z[0]) - sets.z[0][0] ** 2) / 2)
    assert_allclose(sets.probability[0], odds / odds.sum())


def test_selective_intervals_cover_a_mean_below_the_threshold(rng):
    z = rng.normal(2.5, 1, 8000)
    limits = np.array([selective_interval(value, 3.8, 0.1) for value in z[np.abs(z) > 3.8]])
    assert np.mean((limits[:, 0] < 2.5) & (limits[:, 1] > 2.5)) == pytest.approx(0.9, abs=0.035)
    assert_allclose(selective_interval(-30, 3.8, 0.05), stats.norm.interval(0.95, -30))


def test_text_tables_and_plots_show_the_effects(result):
    sets = result.signal_sets()
    effect = f"Effect {sets.coef[0]:.3g}, 95% interval {sets.ci_lower[0]:.3g}"
    assert effect in repr(sets)
    assert f"[{sets.probability[0][0]:.0%}]" in repr(sets)
    assert f"[{sets.probability[0][0]:.0%}]" in sets._repr_html_()
    excerpt = result.excerpt(sets)
    assert_allclose(excerpt.conf_int(), sets[["ci_lower", "ci_upper"]])
    assert f"{sets.lead[0]} (set of 3)" in str(summary_col([excerpt]))
    for given in [(sets,), (result, sets)]:
        assert_allclose(
            plots.forest(*given, ax=Figure().subplots()).lines[1].get_xdata(), sets.coef
        )
    texts = plots.signal_sets(sets, ax=Figure().subplots()).texts
    assert any(effect in text.get_text() for text in texts)


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
def test_a_logistic_set_has_an_odds_ratio(data):
    sets = hdmixedglm("I(y > 0) ~ . + (1 | g)", data).fit().signal_sets()
    ratios = sets[["odds_ratio", "odds_ratio_lower", "odds_ratio_upper"]]
    assert_allclose(ratios, np.exp(sets[["coef", "ci_lower", "ci_upper"]]))
    assert f"Odds ratio {sets.odds_ratio[0]:.3g}" in repr(sets)


def test_among_tied_pvalues_the_summary_shows_the_selected_columns_first(result):
    table = result.summary_frame().loc[result.summary().tables[1].index[1:]]
    assert table.selected[table.pvalue_holm == 1].tolist()[0]
    assert set(result.selected) <= set(table.index)
    assert table.pvalue_holm.is_monotonic_increasing


def test_a_lead_that_separates_the_outcomes_has_an_interval_without_an_end(data):
    cases = data.assign(y=data.x20 < 0).iloc[:160]
    sets = warnings_of(hdmixedglm("y ~ . + (1 | g)", cases).fit)[0].signal_sets()
    assert sets.lead.tolist() == ["x20"]
    assert sets.ci_lower[0] == -np.inf
    assert sets.ci_upper[0] < 0 == sets.odds_ratio_lower[0]
    assert "separates" in sets.note[0]


def test_a_factor_is_led_by_its_strongest_level(data):
    level = np.random.default_rng(1).choice(["a", "b", "c"], len(data))
    more = data.assign(f=level, y=data.y + 2 * (level == "c"))
    sets = hdmixedlm("y ~ . + (1 | g)", more).fit(estimator="gls").signal_sets().set_index("lead")
    assert sets.ci_lower["f[T.c]"] < 2 < sets.ci_upper["f[T.c]"]
    assert "2 columns of a term" in sets.note["f[T.c]"]


def test_a_level_that_played_no_part_in_the_selection_has_the_usual_interval(data):
    """The search finds b against c. Their coefficients compare each with the rare level a."""
    level = np.where(data.index % 80 == 0, "a", np.where(data.index % 2, "b", "c"))
    more = data.assign(f=level, y=data.y + (level == "c") - (level == "b"))
    result = warnings_of(hdmixedlm("y ~ . + (1 | g)", more).fit)[0]
    sets = warnings_of(result.signal_sets)[0]
    sets = sets[sets.lead.str.startswith("f")]
    (found,) = sets.itertuples()
    assert abs(found.coef) < 3.5 * found.std_err
    assert found.pvalue < 1e-10 < 0.05 < result.excerpt(sets).pvalues.item()
    assert found.ci_lower < found.coef - 1.96 * found.std_err
    assert found.ci_upper > found.coef + 1.96 * found.std_err


@pytest.mark.parametrize("other", ["arm", "age"])
@pytest.mark.parametrize("slope", [0, -0.5])
def test_beside_an_interaction_a_set_has_the_usual_coefficient(other, slope, rng):
    """The search finds the pooled slope of m1, which is far from that where the other is zero."""
    features = pd.DataFrame(rng.normal(size=(400, 100))).add_prefix("m")
    values = rng.integers(0, 2, 400) if other == "arm" else rng.uniform(0, 2, 400)
    data = pd.DataFrame({other: values, "g": np.arange(400) // 4})
    data["y"] = clustered_response(rng, features.m1.to_numpy() * (slope + 3 * values))
    model = hdmixedlm(f"y ~ . * {other} + (1 | g)", data, features=features)
    result = warnings_of(model.fit)[0]
    sets = result.signal_sets()
    main = sets.set_index("lead").loc["m1"]
    usual = mixedlm(f"y ~ m1 * {other}", data.join(features), groups="g").fit()
    assert abs(main.coef - usual.params["m1"]) < usual.bse["m1"]
    assert main.ci_lower < main.coef - 1.96 * main.std_err
    assert main.ci_upper > main.coef + 1.96 * main.std_err
    assert main.pvalue < 1e-10
    assert result.excerpt(sets).pvalues["m1"] > usual.pvalues["m1"]
    assert "reference level" in main.note
    assert slope or "replaced" not in main.note


def test_a_main_effect_and_an_interaction_are_of_the_same_twin(rng):
    """The search often takes one of each. Side by side, the twins would split the effect."""
    data = pd.DataFrame({"arm": np.arange(300) % 2, "g": np.arange(300) // 6})
    for _ in range(12):
        features = pd.DataFrame(rng.normal(size=(300, 5))).add_prefix("m")
        features["m1"] = features.m0 + 0.03 * features.m1
        data["y"] = 2 * features.m0 * data.arm + rng.normal(size=50)[data.g] + rng.normal(size=300)
        result = warnings_of(hdmixedlm("y ~ . * arm + (1 | g)", data, features=features).fit)[0]
        sets = result.signal_sets(alpha=1e-4).set_index("lead")
        main, product = sorted(sets.index, key=len)
        assert product == f"{main}:arm"
        usual = mixedlm(f"y ~ {main} * arm", data.join(features), groups="g").fit()
        assert_allclose(sets.coef, usual.params[sets.index], atol=0.02)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_without_events_has_an_interval_without_an_end(family, empty, rng):
    data = pd.DataFrame({"f": rng.choice(list("abcdef"), 300), "g": np.arange(300) // 6})
    data["y"] = (rng.poisson(2, 300) if family == "poisson" else rng.binomial(1, 0.7, 300)) * (
        data.f != empty
    )
    result = warnings_of(hdmixedglm("y ~ f + (1 | g)", data, family=family).fit)[0]
    sets = warnings_of(result.signal_sets)[0]
    assert sets.ci_upper[0] == np.inf if empty == "a" else sets.ci_lower[0] == -np.inf
    assert result.excerpt(sets).pvalues.iloc[0] < 1e-3


def test_a_factor_and_its_copy_are_equally_probable(data):
    level = np.array(list("abcd"))[data.index // 3 % 4]
    more = data.assign(f=level, twin=level, y=data.y + 3 * (level == "c"))
    sets = warnings_of(lambda: hdmixedlm("y ~ . + (1 | g)", more).fit().signal_sets())[0]
    (found,) = sets[sets.lead.str.startswith("f")].itertuples()
    assert_allclose(found.probability, np.full(6, 1 / 6))


def test_the_strongest_of_many_levels_has_an_interval_that_holds_for_all(data):
    level = data.index % 11
    more = data.assign(f=[f"site{k}" for k in level], y=data.y + 8 * (level > 5))
    sets = warnings_of(lambda: hdmixedlm("y ~ . + (1 | g)", more).fit().signal_sets())[0]
    (found,) = sets[sets.lead.str.startswith("f")].itertuples()
    assert found.ci_upper - found.coef > stats.norm.isf(0.025 / 10) * found.std_err


def test_a_set_that_rests_on_one_row_is_fragile(data):
    rare = np.isin(np.arange(400), [7, 50])
    slip = data.assign(rare=1.0 * rare, y=data.y + 25 * (data.index == 7))
    result = warnings_of(hdmixedlm("y ~ . + (1 | g)", slip).fit)[0]
    with pytest.warns(FragileDiscoveryWarning, match="led by 'rare' are"):
        sets = result.signal_sets().set_index("lead")
    assert "without row 7" in sets.note["rare"]


def test_the_sets_of_another_result_are_refused(data, result):
    other = hdmixedlm("x9 ~ . - y + (1 | g)", data).fit()
    with pytest.raises(ValueError, match="another result's"):
        other.excerpt(result.signal_sets())


def test_an_excerpt_without_sets_is_refused(result):
    with pytest.raises(ValueError, match="no sets to show"):
        result.excerpt(result.signal_sets().iloc[:0])
