"""Counts and trials with heavy tails, stray zeros, and arms without any event."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import ttest_ind

from hdlmm import hdmixedglm
from hdlmm._core.families import dispersion
from hdlmm.exceptions import ConvergenceWarning, EstimatorWarning, InputWarning

from ...studies import warnings_of

NB = {"family": "negative_binomial"}


def null_study(rng):
    """Forty subjects with four rows, 200 features without effects, and the subjects' intercepts."""
    g = np.arange(160) // 4
    features = pd.DataFrame(rng.normal(size=(160, 200))).add_prefix("m")
    return pd.DataFrame({"g": g}), features, rng.normal(0, 0.5, 40)[g]


def quietly(work):
    return warnings_of(work)[0]


@pytest.mark.parametrize("tail", ["log odds", "beta"])
@pytest.mark.slow
def test_rare_and_dispersed_trials_hold_their_level(tail, rng):
    """At 5%, more than 4 errors in 20 runs have a chance of 0.003."""
    errors = []
    for _ in range(20):
        data, features, u = null_study(rng)
        chance = rng.beta(0.3, 8, 160) if tail == "beta" else expit(4 + u + rng.normal(0, 1.5, 160))
        data["y"] = rng.binomial(40, chance)
        model = hdmixedglm("cbind(y, 40 - y) ~ . + (1 | g)", data, features=features)
        of_all = quietly(model.fit).group_test(method="score").pvalue
        errors.append([quietly(model.scan).pvalue_holm.min() < 0.05, of_all < 0.05])
    assert np.sum(errors, axis=0).max() <= 4


@pytest.mark.parametrize("is_wide", [True, False])
@pytest.mark.parametrize(("n_carriers", "slip"), [(2, 5000), (3, 5000), (5, 50_000)])
def test_a_finding_from_one_huge_count_is_fragile(is_wide, n_carriers, slip, rng):
    data, features, u = null_study(rng)
    data["y"] = rng.poisson(rng.gamma(3, np.exp(2 + u) / 3))
    data.loc[7, "y"] = slip
    features["m0"] = 1.0 * np.isin(data.index, 7 + 18 * np.arange(n_carriers))
    features = features if is_wide else features[["m0"]]
    result, said = warnings_of(hdmixedglm("y ~ . + (1 | g)", data, features=features, **NB).fit)
    assert "m0" in result.discoveries().index
    assert any("'m0' without row 7" in text for text in said)
    assert quietly(lambda: result.group_test(["m0"], method="score")).fragile
    assert "without row 7" in quietly(result.signal_sets).set_index("lead").note["m0"]


def test_a_large_effect_that_every_carrier_has_is_not_fragile(rng):
    data, features, u = null_study(rng)
    features["m0"] = 1.0 * (data.index % 27 == 0)
    data["y"] = rng.poisson(rng.gamma(3, np.exp(2 + u + 5 * features.m0) / 3))
    result, said = warnings_of(hdmixedglm("y ~ . + (1 | g)", data, features=features, **NB).fit)
    assert "m0" in result.discoveries().index
    assert not any("ragile" in text for text in said + warnings_of(result.signal_sets)[1])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("cbind(y, n - y) ~ 1", {"exposure": "n"}),
        ("cbind(y, n - y) ~ offset(log(n))", {}),
        ("y ~ offset(log(n / 1000))", {"exposure": "n", **NB}),
        ("y ~ offset(log10(n))", {"exposure": "n", **NB}),
        ("y ~ offset(log(n / (g + 1))) + offset(log(g + 1))", {"exposure": "n", **NB}),
        ("y ~ offset(log(n + 1))", {"exposure": "n", **NB}),
        ("y ~ offset(log(g + 1)) + offset(log(n))", {"exposure": "n", **NB}),
        ("y ~ offset(log(n)) + offset(np.round(log(n), 2))", NB),
    ],
)
def test_a_size_that_is_given_twice_is_reported(formula, options, rng):
    data = null_study(rng)[0].assign(n=rng.integers(5, 30, 160), y=rng.integers(0, 5, 160))
    with pytest.warns(InputWarning, match="counts it twice"):
        hdmixedglm(formula + " + (1 | g)", data, **options)


def test_an_exposure_beside_another_offset_and_trials_is_no_repeat(rng):
    data = null_study(rng)[0].assign(n=rng.integers(5, 30, 160), y=rng.integers(0, 5, 160))
    data[["time", "prior"]] = rng.uniform(1, 2, (160, 2))
    formula = "cbind(y, n - y) ~ offset(prior) + (1 | g)"
    assert not warnings_of(lambda: hdmixedglm(formula, data, exposure="time"))[1]


def test_rare_columns_that_meet_stray_zeros_are_reported(rng):
    data, features, u = null_study(rng)
    features = 1.0 * (features > 1.8)
    features[["m0", "m1", "m2"]] = 0.0
    features.loc[0, "m0"] = features.loc[5, "m1"] = features.loc[[9, 14], "m2"] = 1
    features.loc[[0, 5, 9], "m3":] = 0
    features["m3"] = 1.0 * (features.index == 14)
    data["y"] = rng.poisson(100 * np.exp(u)) * ~data.index.isin([0, 5, 9, 30, 77])
    model = hdmixedglm("y ~ . + (1 | g)", data, features=features, **NB)
    result, messages = warnings_of(model.fit)
    for said in (messages, warnings_of(model.scan)[1]):
        assert any("stray zeros" in m for m in said)
    single = [name for name in result.discoveries().index if features[name].sum() == 1]
    assert single
    for kind in ("Fragile", "separation"):
        (message,) = (m for m in messages if kind in m)
        assert all(repr(name) in message for name in single)
    assert result.params.abs().max() < 20


def test_three_subjects_without_counts_are_not_overwhelming_evidence(rng):
    """If each of six has the feature by chance, one arm has all of it 2 times in 64."""
    data = pd.DataFrame({"g": np.arange(24) // 4, "arm": np.arange(24) // 12})
    data["y"] = rng.poisson(30 * rng.gamma(3, 1 / 3, 24)) * data.arm
    assert 1e-4 < quietly(hdmixedglm("y ~ arm + (1 | g)", data, **NB).fit).pvalues.arm < 0.05


@pytest.mark.parametrize(
    ("left", "options"), [("y", NB), ("cbind(y, 20 - y)", {}), ("I(y > 0)", {})]
)
@pytest.mark.slow
def test_the_tests_of_an_arm_without_events_do_not_depend_on_its_coding(left, options, rng):
    g = np.arange(72) // 4
    data = pd.DataFrame({"g": g, "a": np.array(list("ABC"))[g % 3]})
    data["y"] = rng.poisson(np.exp(rng.normal(0, 0.3, 18))[g]) * (data.a != "C")
    codings = "a", "C(a, Treatment('B'))", "C(a, Treatment('C'))", "C(a, Sum)"
    models = [hdmixedglm(f"{left} ~ {a} + (1 | g)", data, **options) for a in codings]
    first, second, *others = (quietly(model.fit) for model in models)
    expected = first.marginal_contrasts("a").pvalue
    assert expected[1:].max() < 1e-3
    assert_allclose(expected[1:], [first.pvalues.iloc[2], second.pvalues.iloc[2]], 0.02)
    assert first.t_test("a[T.C] - a[T.B]").pvalue == pytest.approx(expected[2])
    for result in (second, *others):
        assert_allclose(result.marginal_contrasts("a").pvalue, expected, 0.02)
        assert_allclose(result.anova().pvalue, first.anova().pvalue, 0.02)
    assert first.anova().pvalue.item() < 1e-3
    first.remove_data()
    with pytest.warns(EstimatorWarning, match="needs the data"):
        first.t_test("a[T.C] - a[T.B]")


@pytest.mark.slow
def test_an_arm_without_counts_is_noticed_beside_any_covariate(rng):
    for _ in range(40):
        data = pd.DataFrame({"a": np.resize(list("ABC"), 216), "x": rng.normal(2, 1, 216)})
        data["y"] = rng.poisson(np.exp(0.5 * data.x)) * (data.a != "C")
        messages = warnings_of(hdmixedglm("y ~ a + x", data, family="poisson").fit)[1]
        assert any("separation: 'a[T.C]' can" in message for message in messages)


def with_stray_zeros(rng, family, is_stray):
    """Counts near 100, or about 27 events in 100 trials, of which these rows have none."""
    data, features, u = null_study(rng)
    drawn = rng.poisson(100 * np.exp(u)) if family else rng.binomial(100, expit(u - 1))
    data = data.assign(y=drawn * ~is_stray, row=data.index)
    return data, 1.0 * (features > 1.8)


@pytest.mark.parametrize(
    ("response", "terms", "family"),
    [
        ("y", "", "negative_binomial"),
        ("cbind(y, 100 - y)", "", None),
        ("cbind(100 - y, y)", "", None),
        ("cbind(y, 100 - y)", " + (1 | row)", None),
    ],
)
@pytest.mark.parametrize("rows", [[], [4, 40, 77], range(4), range(12), range(40)], ids=len)
@pytest.mark.slow
def test_rows_and_subjects_without_events_are_reported(response, terms, family, rows, rng):
    data, features = with_stray_zeros(rng, family, np.isin(np.arange(160), rows))
    model = hdmixedglm(f"{response} ~ . + (1 | g){terms}", data, features=features, family=family)
    said = [m for m in warnings_of(model.scan)[1] if "stray zeros" in m]
    assert len(said) == bool(rows)
    assert all(f": {len(rows)} rows" in m for m in said)


def test_zeros_that_one_column_explains_are_an_effect(rng):
    is_carrier = rng.random(160) < 0.15
    data, features = with_stray_zeros(rng, "negative_binomial", is_carrier)
    features["m0"] = 1.0 * is_carrier
    result, said = warnings_of(hdmixedglm("y ~ . + (1 | g)", data, features=features, **NB).fit)
    assert list(result.discoveries().index) == ["m0"]
    assert any("separation: 'm0'" in m for m in said)
    assert not any("stray" in m for m in said)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_score_tests_and_sets_of_six_subjects_agree_with_a_t_test_of_their_means(family, rng):
    """With large counts the means of the logarithms are all but exact, and have 4 df."""
    g = np.arange(36) // 6
    means = 8 + 1.2 * (np.arange(6) % 2) + rng.normal(0, 0.3, 6)
    data = pd.DataFrame({"g": g, "arm": g % 2, "y": rng.poisson(np.exp(means[g]))})
    observed = np.log(data.groupby("g").y.mean())
    expected = ttest_ind(observed[::2], observed[1::2]).pvalue
    result = quietly(hdmixedglm("y ~ arm + (1 | g)", data, family=family).fit)
    by_score = quietly(lambda: result.group_test(["arm"], method="score")).pvalue
    assert_allclose([by_score, *quietly(result.signal_sets).pvalue], expected, rtol=0.1)


def test_wide_contrasts_under_separation_say_that_they_are_weak(rng):
    data, features, u = null_study(rng)
    data["arm"] = np.array(list("abc"))[data.g % 3]
    data["y"] = rng.poisson(np.exp(u)) * (data.arm != "c")
    result = quietly(hdmixedglm("y ~ . + arm + (1 | g)", data, features=features, **NB).fit)
    with pytest.warns(EstimatorWarning, match="only for a level against the reference"):
        result.marginal_contrasts("arm")


def test_a_wide_count_model_of_six_subjects_asks_for_t(rng):
    data, features, _ = null_study(rng)
    data["g"] = data.index % 6
    data = data.assign(arm=data.g % 2, y=rng.poisson(np.exp(3 + np.linspace(-1, 1, 6))[data.g]))
    model = hdmixedglm("y ~ . + arm + (1 | g)", data, features=features, **NB)
    assert any("of 'arm' have" in m and "use_t=True" in m for m in warnings_of(model.fit)[1])
    result, said = warnings_of(lambda: model.fit(use_t=True))
    assert not any("degrees of freedom" in m for m in said)
    assert result.df["arm"] == pytest.approx(4, abs=0.2)


def test_a_group_test_says_when_its_own_variances_have_not_converged(rng, monkeypatch):
    data, features, u = null_study(rng)
    data["y"] = rng.poisson(np.exp(2 + u))
    result = quietly(hdmixedglm("y ~ . + (1 | g)", data, features=features, **NB).fit)
    monkeypatch.setattr(dispersion, "_MOST_ROUNDS", 0)
    with pytest.warns(ConvergenceWarning, match="estimated again"):
        result.group_test(method="score")
