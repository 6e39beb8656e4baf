"""Counts, trials and offsets."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from hdlmm import HDMixedGLM, hdmixedglm, hdmixedlm, plots
from hdlmm.exceptions import EstimatorWarning, InputWarning

from ...studies import read_shared, warnings_of

CASES = [
    *["poisson_offset", "poisson_slope", "nbinom_crossed", "trials", "row_effects"],
    *["no_dispersion", "no_variance", "millions", "millions_poisson", "millions_slope"],
    "many_trials",
]
NB = {"family": "negative_binomial"}


def study(seed=0, p=3, alpha=0.5, n_groups=40):
    """x0 and x1 matter, to counts and to trials. Both have extra variance unless alpha is 0."""
    rng, g = np.random.default_rng(seed), np.arange(n_groups).repeat(5)
    data = pd.DataFrame(rng.normal(size=(len(g), p))).add_prefix("x")
    eta = 0.6 * data.x0 - 0.5 * data.x1 + rng.normal(0, 0.6, n_groups)[g]
    if alpha:
        eta += np.log(rng.gamma(1 / alpha, alpha, len(g)))
    depth, n = np.exp(rng.normal(3, 0.7, len(g))), rng.integers(10, 60, len(g))
    yes = rng.binomial(n, expit(eta))
    return data.assign(y=rng.poisson(depth * np.exp(eta)), yes=yes, n=n, depth=depth, g=g)


def wide(left, data, **options):
    features = data.filter(like="x")
    rest = data.drop(columns=features.columns)
    return hdmixedglm(f"{left} ~ . + (1 | g)", rest, features=features, **options)


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.BoundaryWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_small_model_equals_glmmtmb(name):
    data, expected = (read_shared(f"reference/counts/{name}.{kind}") for kind in ("csv.gz", "json"))
    result = hdmixedglm(expected["formula"], data, family=expected["family"]).fit()
    assert_allclose(result.params, list(expected["params"].values()), 0, 1e-4)
    assert_allclose(result.bse, list(expected["bse"].values()), 1e-3)
    assert result.llf == pytest.approx(expected["loglik"], abs=1e-4)
    assert result.dispersion == pytest.approx(expected["alpha"], rel=1e-3, abs=1e-6)
    size = len(expected["params"]) + (expected["family"] == "negative_binomial")
    for factor, psi in expected["variances"].items():
        lower = np.array(psi)[np.tril_indices(len(psi))]
        found = result.variances.estimate[result.variances.factor == factor]
        assert_allclose(found, lower, 1e-3, 1e-6)
        size += len(lower)
    assert result.aic == pytest.approx(2 * size - 2 * result.llf)
    assert result.converged


@pytest.mark.parametrize("family", [sm.families.Poisson(), sm.families.NegativeBinomial(alpha=0.8)])
def test_without_groups_it_is_statsmodels_glm(family):
    data = study(alpha=0)
    arrays = data.y, sm.add_constant(data[["x0", "x1"]])
    # Newton's method in statsmodels 0.14 fails on a Series here.
    options = {"family": family, "exposure": data.depth.values, "offset": 0.1 * data.x2.values}
    expected = sm.GLM(*arrays, **options).fit(method="newton")
    result = warnings_of(HDMixedGLM(*arrays, **options).fit)[0]
    for name in ("params", "bse", "pvalues", "llf", "fittedvalues"):
        assert_allclose(getattr(result, name), getattr(expected, name), 1e-4, 1e-12, err_msg=name)
    assert result.dispersion == getattr(family, "alpha", 0)


def test_trials_are_their_rows_one_by_one_in_every_spelling():
    data = study(alpha=0, n_groups=12).assign(no=lambda d: d.n - d.yes)
    data.loc[3, ["yes", "no", "n"]] = 0
    long = data.loc[data.index.repeat(data.n)]
    long = long.assign(y=long.groupby(level=0).cumcount() < long.yes)
    expected = hdmixedglm("y ~ x0 + x1 + (1 | g)", long).fit().summary_frame().iloc[:, :-1]
    models = [
        hdmixedglm(f"{left} ~ x0 + x1 + (1 | g)", data)
        for left in ("cbind(yes, no)", "yes + no", "cbind(yes, n - yes)", "(yes + I(n - yes))")
    ]
    models.append(HDMixedGLM(data[["yes", "no"]], sm.add_constant(data[["x0", "x1"]]), data.g))
    for result in (model.fit() for model in models):
        assert_allclose(result.summary_frame().iloc[:, :-1], expected, 1e-3, 1e-9)
        assert_allclose(result.resid + result.fittedvalues, data.yes / data.n)


@pytest.mark.parametrize(
    ("left", "options"), [("y", NB), ("cbind(yes, n - yes)", {}), ("I(y > 20)", {})]
)
def test_every_spelling_of_an_offset_fits_and_predicts_alike(left, options):
    data = study().assign(logged=lambda d: np.log(d.depth))
    formula, new = f"{left} ~ x0 + (1 | g)", data.iloc[7::-1].assign(depth=5.0, logged=np.log(5))

    def fit(more="", **offsets):
        return warnings_of(hdmixedglm(formula + more, data, **options, **offsets).fit)[0]

    first = fit(" + offset(log(depth))")
    expected = first.params["Intercept"] + first.params["x0"] * new.x0 + np.log(5)
    assert_allclose(first.predict(new, which="linear"), expected)
    with pytest.warns(InputWarning, match="twice"):
        halves = fit(" + offset(logged / 2)", exposure=np.sqrt(data.depth))
    for result in (fit(exposure="depth"), fit(offset="logged"), fit(exposure=data.depth[::-1])):
        assert_allclose(result.params, first.params, 1e-5)
        assert_allclose(result.fittedvalues, first.fittedvalues, 1e-4)
    assert_allclose(halves.predict(new, exposure=5**0.5), first.predict(new), 1e-4)
    for result in (fit(exposure="depth"), fit(exposure=data.depth), fit(offset="logged")):
        loaded = pickle.loads(pickle.dumps(result))
        assert_allclose(loaded.predict(new), first.predict(new), 1e-4)


def test_predict_never_guesses_an_exposure():
    data = study()
    result = hdmixedglm("y ~ x0 + (1 | g)", data, exposure=data.depth.to_numpy(), **NB).fit()
    assert_allclose(result.predict(exposure=1) * data.depth, result.predict())
    with pytest.raises(ValueError, match="new rows need one. Pass exposure=.*exposure=1"):
        result.predict(data)
    with pytest.raises(ValueError, match="count an offset twice. Pass exposure"):
        result.predict(data, exposure=1, offset=0.0)


def test_a_linear_model_subtracts_its_offset():
    data = study().assign(z=lambda d: np.log1p(d.y), o=lambda d: np.log(d.depth))
    found = hdmixedlm("z ~ x0 + offset(o) + (1 | g)", data).fit(reml=True)
    expected = hdmixedlm("I(z - o) ~ x0 + (1 | g)", data).fit(reml=True)
    assert_allclose([*found.params, found.llf], [*expected.params, expected.llf])
    assert_allclose(found.bse_re, expected.bse_re)
    assert_allclose(found.predict(data, True), expected.fittedvalues + data.o)


@pytest.mark.parametrize(
    ("left", "options", "ratio"),
    [
        ("y", NB | {"exposure": "depth"}, "rate_ratio"),
        ("y", {"family": "poisson", "exposure": "depth"}, "rate_ratio"),
        (
            "y",
            {"family": sm.families.NegativeBinomial(alpha=0.01), "exposure": "depth"},
            "rate_ratio",
        ),
        ("cbind(yes, n - yes)", {}, "odds_ratio"),
    ],
)
def test_a_wide_model_estimates_the_extra_variance_and_finds_only_the_signals(left, options, ratio):
    model = wide(left, study(p=300), **options)
    result, messages = warnings_of(model.fit)
    sets, (scan, of_scan) = result.signal_sets(), warnings_of(model.scan)
    assert set(result.discoveries().index) == set(sets.lead) == {"x0", "x1"}
    assert set(scan.index[scan.pvalue_holm < 0.05]) <= {"x0", "x1"}
    assert 0.02 < np.mean(scan.pvalue[2:] < 0.05) < 0.09
    assert result.group_test(["x8", "x9"], method="score").pvalue > 0.01
    assert np.all(np.abs(result.params[["x0", "x1"]] - [0.6, -0.5]) < 3 * result.bse[["x0", "x1"]])
    assert 0.35 < result.dispersion < 0.7
    for said in (messages, of_scan):
        assert any("The tests allow for that" in m for m in said) == (
            options.get("family") != NB["family"]
        )
    assert_allclose(sets[ratio], np.exp(sets.coef))
    assert_allclose(getattr(result, ratio + "s")()[ratio], np.exp(result.params))
    assert plots.forest(sets, ax=Figure().subplots()).get_xlabel().lower().startswith(ratio[:4])
    assert len(plots.residuals(result, ax=Figure().subplots()).lines[0].get_ydata()) == 14


def test_a_fixed_dispersion_stays_in_a_wide_model_that_it_suits():
    family = sm.families.NegativeBinomial(alpha=0.5)
    result = wide("y", study(p=300), family=family, exposure="depth").fit()
    assert result.dispersion == 0.5
    assert "It was fixed" in str(result.summary())
    with pytest.raises(ValueError, match=r"Use rate_ratios\(\)"):
        result.odds_ratios()


def test_a_small_model_is_fitted_as_asked_and_its_advice_on_overdispersion_works():
    data = study().assign(row=range(200))
    with pytest.warns(EstimatorWarning, match="overdispersed.*family='negative_binomial'"):
        assert hdmixedglm("y ~ x0 + x1 + (1 | g)", data, family="poisson").fit().dispersion == 0
    hdmixedglm("y ~ x0 + x1 + (1 | g)", data, **NB).fit()
    with pytest.warns(EstimatorWarning, match=r"overdispersed.*\(1 \| row\)"):
        hdmixedglm("cbind(yes, n - yes) ~ x0 + x1 + (1 | g)", data).fit()
    hdmixedglm("cbind(yes, n - yes) ~ x0 + x1 + (1 | g) + (1 | row)", data).fit()


@pytest.mark.parametrize("scale", [0.01, 1])
@pytest.mark.slow
def test_sound_counts_are_seldom_called_overdispersed(scale, rng):
    data = study()
    means = scale * 20 * np.exp(0.5 * data.x0 + rng.normal(0, 0.5, 40)[data.g])
    counts = rng.poisson(means.to_numpy()[:, None], (200, 100))
    model = hdmixedglm("~ x0 + (1 | g)", data, family="poisson")
    notes = warnings_of(lambda: model.fit_many(counts))[0].groupby("response").notes.first()
    assert notes.str.contains("overdispersed").sum() <= 11  # At 5%, more has a chance of 0.004.


def test_the_t_test_of_an_arm_is_exact_where_the_counts_are_so_large_as_to_be_normal(rng):
    """Each subject's rate is then known, and the exact test is Student's on their logarithms."""
    logs, arm = rng.normal(16, 0.5, 12), np.arange(12) // 6
    data = pd.DataFrame({"g": range(12), "arm": arm, "rate": np.exp(logs)}).loc[np.arange(36) // 3]
    model = hdmixedglm("y ~ arm + (1 | g)", data.assign(y=rng.poisson(data.rate)), family="poisson")
    result, exact = model.fit(), stats.ttest_ind(logs[6:], logs[:6])
    found = result.tvalues.arm, result.pvalues.arm, result.df.arm, result.t_test("arm").pvalue
    assert_allclose(found, [exact.statistic, exact.pvalue, 10, exact.pvalue], 5e-3)
    assert_allclose(result.conf_int().loc["arm"], exact.confidence_interval(), 5e-3, 1e-3)
    normal = model.fit(use_t=False)
    assert normal.pvalues.arm == pytest.approx(
        2 * stats.norm.sf(abs(result.params / result.bse).arm)
    )


def test_fit_many_gives_features_without_counts_an_honest_row(rng):
    data = study(n_groups=12).assign(arm=lambda d: d.g // 6)
    counts = {
        "plain": data.y,
        "none": 0 * data.y,
        "one arm": data.y * data.arm,
        "negative": -data.y,
    }
    model = hdmixedglm("~ arm + (1 | g)", data, exposure="depth", **NB)
    table = warnings_of(lambda: model.fit_many(counts))[0].groupby("response").last()
    alone = hdmixedglm("y ~ arm + (1 | g)", data, exposure="depth", **NB).fit()
    assert_allclose(
        table.loc["plain", ["pvalue", "dispersion"]].astype(float),
        [alone.pvalues.arm, alone.dispersion],
    )
    assert "zero in every row" in table.error["none"]
    assert "negative counts" in table.error["negative"]
    assert table.pvalue[["none", "negative"]].isna().all()
    assert "separation: 'arm'" in table.notes["one arm"]
    assert table.pvalue["one arm"] < 1e-3
    assert table.ci_lower["one arm"] > 0


@pytest.mark.parametrize(
    ("formula", "options", "change", "message"),
    [
        ("y ~ x0", NB, {"y": -1}, "negative counts in 2 rows: 'r3', 'r8'.*NaN"),
        ("y ~ x0", NB, {"y": 2.5}, "fractional counts in 2 rows: 'r3', 'r8'.*exposure"),
        ("cbind(yes, n - yes) ~ x0", {}, {"yes": 99}, "more events than trials in 2 rows: 'r3'"),
        ("yes ~ x0", {}, {}, "two values.*negative_binomial.*cbind"),
        ("I(yes / n) ~ x0", {}, {}, "proportions without their trials in .* rows: 'r0'.*cbind"),
        (
            "y ~ x0",
            NB | {"exposure": "depth"},
            {"depth": 0},
            "exposure is zero.* 'r3', 'r8'.*subset",
        ),
        ("y ~ x0 + offset(log(depth))", NB, {"depth": 0}, "infinite in 2 rows: 'r3', 'r8'.*subset"),
        ("y ~ x0 + offset(log(depth))", NB, {"depth": -1}, "undefined in 2 rows: 'r3', 'r8'"),
        ("y ~ x0 + offset(depth)", NB, {}, "too large.*offset\\(log"),
        ("y ~ x0 * offset(x1)", NB, {}, "only as a fixed term of its own"),
        ("y ~ x0 + offset(C(g))", NB, {}, "one column of numbers"),
        ("cbind(yes, n) ~ x0", NB, {}, "2 columns.*family='binomial'"),
        ("y ~ x0", {"family": "zero_inflated_poisson"}, {}, "zero inflation is not supported"),
        ("y ~ x0", NB | {"ziformula": "~1"}, {}, "zero inflation is not supported"),
        ("y ~ x0", {"family": sm.families.Poisson(sm.families.links.Sqrt())}, {}, "link Sqrt"),
        ("y ~ x0", {"family": "negativebinomial"}, {}, "Did you mean 'negative_binomial'"),
    ],
)
def test_bad_input_names_its_rows_and_the_remedy(formula, options, change, message):
    data = study().astype(float).rename("r{}".format)
    for name, value in change.items():
        data.loc[["r3", "r8"], name] = value
    with pytest.raises(ValueError, match=message):
        hdmixedglm(formula, data, **options)


def test_a_linear_model_of_skewed_counts_points_to_the_family(rng):
    data = study()
    messages = warnings_of(hdmixedlm("y ~ x0 + (1 | g)", data).fit)[1]
    assert any("skewed counts" in m and "family='negative_binomial'" in m for m in messages)
    milliseconds = np.round(np.exp(6 + 0.2 * data.x0 + rng.normal(0, 0.3, 40)[data.g]))
    hdmixedlm("y ~ x1 + (1 | g)", data.assign(y=milliseconds)).fit()
