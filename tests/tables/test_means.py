"""Type III tests and marginal means, against lmerTest and emmeans."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from hdlmm import HDMixedLM, hdmixedglm, hdmixedlm, plots
from hdlmm.exceptions import AliasWarning, UntestedColumnsWarning

from ..studies import read_shared, warnings_of

AS_IN_R = {"reml": True, "use_t": True}
NUMBERS = ["coef", "std_err", "df", "ci_lower", "ci_upper"]


@cache
def slopes():
    return read_shared("reference/means/slopes.csv.gz")


@cache
def in_r(name):
    return read_shared("reference/means/grids.json")[name]


def fit(right, data=None, **options):
    model = hdmixedlm(f"y ~ {right} + (1 | id)", slopes() if data is None else data)
    return warnings_of(lambda: model.fit(**AS_IN_R | options))[0]


def assert_means(found, rows):
    expected = pd.DataFrame(rows)[["emmean", "SE", "df", "lower.CL", "upper.CL"]]
    assert_allclose(found[NUMBERS], expected.astype(float), 1e-3, 1e-4)


def assert_pairs(found, rows, atol=1e-4):
    expected = pd.DataFrame(rows)[["estimate", "SE", "df", "lower.CL", "upper.CL", "p.value"]]
    assert_allclose(found[[*NUMBERS, "pvalue_adjusted"]], expected.astype(float), 1e-3, atol)


def assert_anova(found, rows):
    expected = pd.DataFrame(rows)[["F value", "NumDF", "DenDF", "Pr(>F)"]].to_numpy()
    expected, found = (table[np.argsort(table[:, 0])] for table in (expected, found.to_numpy()))
    assert_allclose(found[:, :2], expected[:, :2], 1e-3)
    assert_allclose(found[:, 2:], expected[:, 2:], 1e-2)


@pytest.mark.parametrize(
    "coding", ["arm", "C(arm, Sum)", "C(arm, Treatment('low'))", "C(arm, Poly)"]
)
@pytest.mark.parametrize("name", ["trial", "slopes"])
@pytest.mark.slow
def test_the_tables_are_rs_under_any_coding(name, coding):
    data, expected = (read_shared(f"reference/means/{name}.{kind}") for kind in ("csv.gz", "json"))
    result = hdmixedlm(expected["formula"].replace("arm", coding), data).fit(**AS_IN_R)
    by = expected["by"]
    assert_anova(result.anova(), expected["anova"])
    terms = [row["term"].replace("arm", coding) for row in expected["anova"]]
    assert sorted(result.anova().index) == sorted(terms)
    assert_means(result.marginal_means("arm"), expected["means"])
    assert_pairs(result.marginal_contrasts(coding), expected["pairs"])
    means, pairs = result.marginal_means("arm", by), result.marginal_contrasts("arm", by)
    assert_means(means, expected["means_by"])
    assert_pairs(pairs, expected["pairs_by"])
    for table, key, columns in (
        (means, "means_by", ["arm", by]),
        (pairs, "pairs_by", ["contrast", by]),
    ):
        assert table[columns].to_numpy().tolist() == [
            [row[c] for c in columns] for row in expected[key]
        ]


@pytest.mark.parametrize(
    ("name", "right", "arguments"),
    [
        ("factor", "arm * C(t) + sex", ("t", "arm")),
        ("spline", "arm * bs(t, df=3) + log(age)", ("arm",)),
        ("square", "sex * arm * age + I(age**2) + visit", ("arm", "sex")),
        ("at", "arm * log(age) + sex * t", ("arm", "age", {"age": [40, 60], "sex": "M"})),
        ("nested", "arm + arm:visit", ("visit", "arm")),
        ("origin", "0 + arm + arm:t", ("arm",)),
    ],
)
@pytest.mark.slow
def test_transformed_and_nested_terms_are_emmeans(name, right, arguments):
    result, expected = fit(right), in_r(name)
    result = pickle.loads(pickle.dumps(result))
    result.remove_data()
    assert_means(result.marginal_means(*arguments), expected["means"])
    assert_pairs(result.marginal_contrasts(*arguments), expected["pairs"])
    rows = expected["anova"]
    if name == "nested":  # lmerTest tests the arms at the first visit here, and not on average.
        crossed = fit("arm * visit").anova().loc["arm"]
        rows = [dict(zip(["F value", "NumDF", "DenDF", "Pr(>F)"], crossed, strict=True)), rows[1]]
    assert_anova(result.anova(), rows)


@pytest.mark.parametrize("arm", ["arm", "C(arm, Sum)", "C(arm, Treatment('low'))"])
@pytest.mark.slow
def test_an_empty_cell_gives_nan_only_where_it_is_needed(arm):
    data = slopes().query("not (arm == 'high' and visit == 'v1')")
    result, expected = fit(f"{arm} * visit", data), in_r("gap")
    with pytest.warns(
        AliasWarning, match="means 'high, v1' cannot be estimated.*no rows in a cell"
    ):
        assert_means(result.marginal_means("arm", "visit"), expected["means"])
    with pytest.warns(AliasWarning, match="'low - high, v1'"):
        pairs = result.marginal_contrasts("arm", "visit")
    assert_pairs(pairs.iloc[3:], expected["pairs"][3:])
    assert pairs.pvalue_adjusted[2] == pairs.pvalue[2]
    with pytest.warns(AliasWarning):
        assert result.marginal_means("arm").coef.isna().tolist() == [True, False, False]
    with pytest.warns(AliasWarning, match="Type III"):
        table = result.anova()
    assert table.df_num.tolist() == [1, 2, 5]
    assert table.statistic.iloc[2] == pytest.approx(expected["anova"][2]["F value"], rel=1e-3)
    later = result.marginal_means("arm", at={"visit": ["v2", "v3", "v4"]})
    assert later.coef.notna().all()


def test_dunnetts_method_is_the_multivariate_t(rng):
    """emmeans integrates it to 0.001, at one df for a whole family."""
    found = fit("arm * visit + age").marginal_contrasts("visit", "arm", reference="v2")
    assert found.contrast[:3].tolist() == ["v1 - v2", "v3 - v2", "v4 - v2"]
    assert_pairs(found, in_r("dunnett"), atol=1e-2)
    samples = [rng.normal(0.4 * k, 1, 8 + 3 * k) for k in range(5)]
    data = pd.DataFrame(
        {"y": np.concatenate(samples), "k": np.repeat(range(5), list(map(len, samples)))}
    )
    result = hdmixedlm("y ~ C(k)", data).fit(**AS_IN_R)
    exact = stats.dunnett(*samples[1:], control=samples[0], random_state=0)
    assert_allclose(
        result.marginal_contrasts("k", reference=0).pvalue_adjusted, exact.pvalue, 0, 1e-3
    )
    later, earlier = np.tril_indices(5, -1)
    tukey = stats.tukey_hsd(*samples).pvalue[later, earlier]
    assert_allclose(result.marginal_contrasts("k").pvalue_adjusted, tukey, 1e-4, 1e-8)


def test_other_adjustments_and_an_interval_that_agrees_with_its_test():
    result = fit("arm * visit + age")
    plain = result.marginal_contrasts("visit", adjust=None)
    assert_allclose(plain.pvalue_adjusted, plain.pvalue)
    bonferroni = result.marginal_contrasts("visit", adjust="bonferroni").pvalue_adjusted
    assert_allclose(bonferroni, (6 * plain.pvalue).clip(upper=1))
    for options in ({}, {"reference": "v1"}):
        best = result.marginal_contrasts("visit", **options).nsmallest(1, "pvalue")
        edge = result.marginal_contrasts("visit", alpha=best.pvalue_adjusted.item(), **options)
        assert edge.loc[best.index, ["ci_lower", "ci_upper"]].abs().min(axis=None) < 1e-4


@pytest.mark.parametrize(
    ("name", "formula", "options", "mean", "ratio"),
    [
        ("counts", "count ~ arm * sex + t", {"family": "poisson"}, "rate", "rate_ratio"),
        ("events", "case ~ arm + sex + t", {}, "probability", "odds_ratio"),
    ],
)
def test_events_and_counts_turn_into_probabilities_rates_and_ratios(
    name, formula, options, mean, ratio
):
    data = slopes().assign(count=lambda d: np.exp(d.y / 2 + 1).round(), case=lambda d: d.y > 1.5)
    model = hdmixedglm(f"{formula} + (1 | id)", data, **options)
    result = warnings_of(lambda: model.fit(use_t=False))[0]
    means = result.marginal_means("arm", which="mean")
    pairs = result.marginal_contrasts("arm", which="mean")
    expected = pd.DataFrame(in_r(name)["means"]), pd.DataFrame(in_r(name)["pairs"])
    assert_allclose(means[[mean, "std_err"]], expected[0].iloc[:, 1:3], 2e-3)
    assert_allclose(pairs[[ratio, "std_err"]], expected[1].iloc[:, 1:3], 2e-3)
    assert pairs.contrast.tolist() == expected[1].contrast.tolist()
    assert_allclose(np.log(pairs.ci_upper), result.marginal_contrasts("arm").ci_upper)
    assert "conditional on the random effects" in " ".join(repr(means).split())


def wide(rng, n_features=300):
    """Arm b adds 1. The features are far from centred, and the first adds 2 for each unit."""
    g = np.arange(150) // 5
    data = pd.DataFrame({"g": g, "arm": np.array(list("abc"))[g % 3], "visit": np.arange(150) % 5})
    x = pd.DataFrame(rng.normal(5, 1, (150, n_features))).add_prefix("x")
    truth = 2 * x.x0.mean() + np.array([0, 1, 0])
    data["y"] = 2 * x.x0 + (data.arm == "b") + rng.normal(0, 0.4, 30)[g] + rng.normal(0, 0.5, 150)
    return hdmixedlm("y ~ . + arm + C(visit) + (1 | g)", data, features=x), truth


@pytest.mark.parametrize("n_features", [40, 300])
@pytest.mark.parametrize(
    "options", [{}, {"use_t": True}, {"cov_type": "cluster"}, {"hidden_factors": 2}]
)
def test_a_wide_model_holds_its_screened_columns_at_their_means(options, n_features, rng):
    model, truth = wide(rng, n_features)
    result = model.fit(estimator="gls", **options)
    means, pairs = result.marginal_means("arm"), result.marginal_contrasts("arm", adjust=None)
    assert np.all(np.abs(means.coef - truth) < 3 * means.std_err)
    assert means.std_err.mean() == pytest.approx(np.sqrt((0.4**2 + 0.5**2 / 5) / 10), rel=0.4)
    assert_allclose(
        pairs.coef, [means.coef[b] - means.coef[a] for b, a in ((1, 0), (2, 0), (2, 1))]
    )
    expected = result.t_test("arm[T.b], arm[T.c], arm[T.c] - arm[T.b]").summary_frame()
    shared = ["coef", "std_err", "bias_allowance", "pvalue", "ci_lower"]
    assert_allclose(pairs[shared], expected[shared])
    table = result.anova()
    assert table.index.tolist() == ["arm", "C(visit)"]
    assert table.pvalue["arm"] == pytest.approx(result.f_test("arm[T.b], arm[T.c]").pvalue, rel=0.2)
    assert table.pvalue["arm"] < 0.05 < table.pvalue["C(visit)"]


def test_fit_many_gives_the_same_type_three_tests():
    data = slopes().assign(z=lambda d: d.y**2)
    model = hdmixedlm("~ arm * t + arm * sex + (1 | id)", data)
    table = warnings_of(lambda: model.fit_many(data[["y", "z"]], anova=True, **AS_IN_R))[0]
    expected = fit("arm * t + arm * sex").anova()
    rows = table[table.response == "y"].set_index("term").loc[expected.index + " (Type III)"]
    assert_allclose(rows[["statistic", "df_num", "df", "pvalue"]], expected, 1e-3)


def test_numbers_and_thresholds_have_levels_where_that_is_plain():
    data = slopes().assign(male=lambda d: 1 * (d.sex == "M"), old=lambda d: d.age > 50)
    expected = fit("sex + old + arm", data).marginal_means("sex", "old")[NUMBERS]
    found = fit("male + I(age > 50) + arm", data).marginal_means("male", "I(age>50)")
    assert_allclose(found[NUMBERS], expected, 1e-5)
    arrays = HDMixedLM(data.y, data[["male", "age"]].assign(const=1), data.id).fit()
    assert_allclose(arrays.marginal_contrasts("male").coef, arrays.params.male)
    assert_allclose(arrays.anova().pvalue, arrays.pvalues[:2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factor": "Arm"}, "no variable of the fixed effects. Did you mean 'arm'"),
        ({"factor": "age"}, r"is a number.*at=\{'age'"),
        ({"factor": "arm", "by": "arm"}, "different variables"),
        ({"factor": "arm", "at": {"visit": "v9"}}, "Choose among"),
        ({"factor": "arm", "at": {"age": -1}}, "undefined"),
        ({"factor": "arm", "at": {"id": 1}}, "no variable"),
        ({"factor": "arm", "reference": "none"}, "no level"),
        ({"factor": "arm", "adjust": "dunnett"}, "reference"),
    ],
)
def test_slips_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit("arm * visit + log(age)").marginal_contrasts(**arguments)


def test_the_plot_has_a_line_for_each_level_of_by():
    result = fit("arm * visit")
    means = result.marginal_means("visit", "arm")
    for ax in (
        plots.marginal_means(means, ax=Figure().subplots()),
        plots.marginal_means(result, "visit", by="arm", ax=Figure().subplots()),
    ):
        assert [text.get_text() for text in ax.get_legend().get_texts()] == [
            "high",
            "low",
            "placebo",
        ]
        assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), means.coef)
        assert_allclose(
            np.array(ax.collections[1].get_segments())[:, :, 1],
            means[["ci_lower", "ci_upper"]][4:8],
        )


def test_a_wide_contrast_depends_on_no_origin_and_no_coding(rng):
    data = wide(rng, 1)[0]
    frame = pd.DataFrame({"y": data.endog, "g": data.groups, "age": rng.normal(0, 10, 150)})
    frame["arm"] = np.array(list("abc"))[frame.g.astype(int) % 3]
    x = (
        pd.DataFrame(rng.normal(size=(150, 200)))
        .add_prefix("x")
        .assign(x0=data.exog[:, data.exog_names.index("x0")])
    )
    results = [
        hdmixedlm(f"y ~ . + {arm} * I(age + {origin}) + (1 | g)", frame, features=x).fit(
            estimator="gls"
        )
        for arm, origin in (("arm", 0.5), ("arm", 500), ("C(arm, Sum)", 50))
    ]
    first, *others = (result.marginal_contrasts("arm") for result in results)
    assert first.pvalue[0] < 0.01
    for other in others:
        assert_allclose(
            other[["bias_allowance", "pvalue"]], first[["bias_allowance", "pvalue"]], 1e-3
        )


def test_an_arm_is_found_beside_its_interactions_with_genotypes(rng):
    data = pd.DataFrame(rng.binomial(2, 0.4, (200, 80))).add_prefix("m")
    data = data.assign(g=np.arange(200) // 5, arm=np.tile(np.repeat(["a", "b"], 5), 20))
    data["y"] = data.m0 + 3 * (data.arm == "b") + rng.normal(size=40)[data.g] + rng.normal(size=200)
    result = hdmixedlm("y ~ . * arm + (1 | g)", data).fit(estimator="gls")
    assert warnings_of(result.anova)[0].pvalue["arm"] < 0.01


@pytest.mark.parametrize("gaps", ["arm == 'high'", "arm == 'low'", "arm == 'low' and sex == 'M'"])
@pytest.mark.parametrize("right", ["arm + t", "arm * sex"])
def test_fit_many_tests_what_a_response_with_gaps_has(right, gaps):
    data = slopes().assign(y=lambda d: d.y.mask(d.eval(gaps)))
    model = hdmixedlm(f"~ {right} + (1 | id)", data)
    table = warnings_of(lambda: model.fit_many(data[["y"]], anova=True, **AS_IN_R))[0]
    expected = warnings_of(fit(right, data.dropna()).anova)[0]
    rows = table.set_index("term").loc[expected.index + " (Type III)"]
    assert_allclose(rows[["statistic", "df_num", "df", "pvalue"]], expected, 1e-3)


def test_a_term_that_cannot_be_tested_is_nan_and_says_why(rng):
    result = wide(rng)[0].fit(estimator="gls", targets=["arm"])
    with pytest.warns(
        UntestedColumnsWarning, match=r"'C\(visit\)' need columns outside the targets"
    ):
        assert result.anova().pvalue.isna().tolist() == [False, True]
    g = np.arange(72) // 6
    data = pd.DataFrame({"id": g, "a": g % 3, "v": np.arange(72) % 6})
    data["y"] = rng.normal(size=12)[g] + rng.normal(size=72)
    with pytest.warns(UntestedColumnsWarning, match="so few clusters"):
        fit("C(a) * C(v)", data, cov_type="cluster").anova()


def three_arms(rng, n_groups=24, n_visits=6):
    g, t = np.divmod(np.arange(n_groups * n_visits), n_visits)
    data = pd.DataFrame({"g": g, "t": t, "arm": np.array(list("pqr"))[g % 3]})
    data[["u", "v"]] = rng.normal(size=(n_groups, 2))[g]
    return data.assign(y=rng.normal(size=n_groups)[g] + rng.normal(size=len(g)))


def by_reml(formula, data, **options):
    return hdmixedlm(formula, data, **options).fit(reml=True, use_t=True)


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.AliasWarning")
def test_a_common_baseline_model_is_held_whole(rng):
    data = three_arms(rng).assign(post=lambda d: 1 * (d.t > 0))
    data["q"], data["r"] = (data.post * (data.arm == arm) for arm in "qr")
    data["y"] += 1.5 * data.q
    by_hand = by_reml("y ~ C(t) + q + r + (1 | g)", data)
    result = by_reml("y ~ C(t) + post:arm + (1 | g)", data)
    found = result.marginal_contrasts("arm", at={"post": 1})
    assert_allclose(found.pvalue[:2], by_hand.pvalues[["q", "r"]], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    ("terms", "cause"),
    [("u + v", "degrees of freedom"), (" + ".join("abcdef"), "parts of a whole")],
)
def test_a_written_model_that_is_screened_says_how_to_hold_it_whole(terms, cause, rng):
    data = three_arms(rng, 8, 10)
    data[list("abcdef")] = rng.dirichlet(np.ones(6), 10)[data.t]  # Balanced, so the df are exact.
    formula = f"y ~ arm + {terms} + t + (1 | g)"
    said = warnings_of(lambda: by_reml(formula, data))[1]
    assert any(cause in m and 'keep="all"' in m for m in said)
    result, said = warnings_of(lambda: by_reml(formula, data, keep="all"))
    assert not any("screened" in m for m in said)
    n_between = 3 + 2 * (terms == "u + v")
    assert_allclose(result.marginal_contrasts("arm").df, 8 - n_between, atol=0.01)


def test_two_thresholds_of_one_number_warn_until_it_is_set(rng):
    data = three_arms(rng).assign(phase=lambda d: np.digitize(d.t, [1, 5]))
    result = by_reml("y ~ arm * (I(t > 0) + I(t > 4)) + (1 | g)", data)
    with pytest.warns(UserWarning, match="all made from 't'"):
        result.marginal_contrasts("arm")
    expected = by_reml("y ~ arm * C(phase) + (1 | g)", data).marginal_contrasts("arm")
    assert_allclose(result.marginal_contrasts("arm", at={"t": [0, 2, 5]}).coef, expected.coef)


def test_a_variable_may_be_a_factor_and_a_number(rng):
    data = three_arms(rng)
    result = by_reml("y ~ arm + C(t) + t:u + (1 | g)", data)
    expected = result.predict(data.assign(u=data.u.mean())).groupby(data.arm).mean()
    assert_allclose(result.marginal_means("arm").coef, expected)


def test_contrasts_that_screened_interactions_blunt_say_so(rng):
    data = three_arms(rng, 30, 4)
    data["y"] += 4 * (data.arm == "r")
    features = pd.DataFrame(rng.normal(size=(120, 200))).add_prefix("m")
    result = hdmixedlm("y ~ . * arm + (1 | g)", data, features=features).fit(estimator="gls")
    with pytest.warns(UserWarning, match="hold 400 screened columns"):
        result.marginal_contrasts("arm")
    result = hdmixedlm("y ~ . + arm + (1 | g)", data, features=features).fit(estimator="gls")
    assert result.marginal_contrasts("arm").pvalue[1] < 1e-4


def test_a_number_that_follows_from_a_shown_factor_warns_until_it_is_set(rng):
    data = three_arms(rng).assign(post=lambda d: 1 * (d.t > 0))
    result = by_reml("y ~ C(t) + I((arm == 'q') * post) + u + (1 | g)", data)
    with pytest.warns(UserWarning, match="'post' is held at its mean, though each level of 't'"):
        result.marginal_contrasts("arm", by="t", reference="p", at={"arm": ["p", "q"]})
    found = result.marginal_contrasts("arm", by="t", at={"post": 1, "arm": ["p", "q"]})
    assert_allclose(found.coef, result.params["I((arm == 'q') * post)"])
