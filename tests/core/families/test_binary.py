"""The logistic mixed model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from hdlmm import HDMixedGLM, HDMixedGLMResults, hdmixedglm, hdmixedlm, plots
from hdlmm.exceptions import EstimatorWarning, InputWarning

from ...studies import read_shared, relatives, warnings_of

CASES = ["binary_intercept", "binary_slope", "binary_crossed", "glm_binary", "bacteria"]


def study(seed=0, p=400, n_groups=80, size=5, tau=1.0):
    """x0 and x1 matter. Subjects are nested in sites, and crossed with batches."""
    rng, g = np.random.default_rng(seed), np.arange(n_groups).repeat(size)
    data = pd.DataFrame(rng.normal(size=(len(g), p))).add_prefix("x")
    batch = rng.integers(25, size=len(g))
    odds = (
        1.6 * data.x0
        - 1.4 * data.x1
        + rng.normal(0, tau, n_groups)[g]
        + rng.normal(0, 0.5, 25)[batch]
    )
    return data.assign(y=rng.binomial(1, expit(odds)), g=g, batch=batch, site=g // 4)


@pytest.fixture(scope="module")
def wide():
    return hdmixedglm("y ~ . - batch - site + (1 | g)", study()).fit()


@pytest.mark.parametrize("name", CASES)
def test_a_small_model_equals_glmer(name):
    data, expected = (read_shared(f"reference/binary/{name}.{kind}") for kind in ("csv.gz", "json"))
    result, exact = hdmixedglm(expected["formula"], data).fit(), name == "glm_binary"
    assert_allclose(result.params, list(expected["params"].values()), 0, 1e-6 if exact else 1e-4)
    assert_allclose(result.bse, list(expected["bse"].values()), 1e-6 if exact else 1e-3)
    assert result.llf == pytest.approx(expected["loglik"], abs=1e-6 if exact else 2e-5)
    size = len(expected["params"])
    for factor, given in (expected.get("variances") or {}).items():
        lower, blups = (
            np.array(given["cov"])[np.tril_indices(len(given["cov"]))],
            expected["blups"][factor],
        )
        assert_allclose(
            result.variances.estimate[result.variances.factor == factor], lower, 0, 2e-4
        )
        assert_allclose(result.ranef[factor].loc[blups["levels"]], blups["values"], 0, 1e-4)
        size += len(lower)
    assert result.aic == pytest.approx(2 * size - 2 * expected["loglik"])
    assert result.bic == pytest.approx(np.log(len(data)) * size - 2 * expected["loglik"])
    assert result.converged


def test_a_small_model_with_kinship_maximises_the_dense_laplace_likelihood(rng):
    k, x = relatives(120, rng), np.column_stack([np.ones(120), rng.normal(size=120)])
    y = rng.binomial(1, expit(x[:, 1] + 1.5 * rng.multivariate_normal(np.zeros(120), k)))
    values, vectors = np.linalg.eigh(k)

    def deviance(point):
        z, u = point[2] * vectors * np.sqrt(values.clip(0)), np.zeros(120)
        for _ in range(12):
            mu = expit(x @ point[:2] + z @ u)
            curvature = z.T * (mu * (1 - mu)) @ z + np.eye(120)
            u += np.linalg.solve(curvature, z.T @ (y - mu) - u)
        return u @ u + np.linalg.slogdet(curvature)[1] - 2 * stats.bernoulli.logpmf(y, mu).sum()

    best = optimize.minimize(deviance, [0, 1, 1])
    result = HDMixedGLM(y, x, np.arange(120), kinship=pd.DataFrame(k)).fit()
    assert_allclose(
        [*result.params, result.cov_re.iloc[0, 0] ** 0.5, -2 * result.llf],
        [*best.x, best.fun],
        1e-3,
    )


@pytest.mark.parametrize(
    ("response", "event", "sign"),
    [
        ("flag", "True", 1),
        ("label", "yes", 1),
        ("ordered", "no", -1),
        ("coded", "2", 1),
        ("I(label == 'No')", "True", -1),
        ("(label != 'No')", "True", 1),
    ],
)
def test_the_event_is_the_later_value_or_the_one_compared_with(response, event, sign):
    data = study(p=2)
    data = data.assign(flag=data.y > 0, label=np.where(data.y, "yes", "No"), coded=data.y + 1)
    data["ordered"] = pd.Categorical(data.label.str.lower(), ["yes", "no"])
    result = hdmixedglm(f"{response} ~ x0 + (1 | g)", data).fit()
    assert_allclose(sign * result.params, hdmixedglm("y ~ x0 + (1 | g)", data).fit().params, 1e-4)
    assert (result.event, result.n_events) == (event, (data.y if sign > 0 else 1 - data.y).sum())
    assert f"Event: {event} " in " ".join(str(result.summary()).split())
    if response in data:
        assert HDMixedGLM(data[response], data[["x0"]], data.g).fit().n_events == result.n_events


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x0 + marker + (1 | g)",
        "y ~ x0 + marker + x1",
        "y ~ . - site - batch + marker + (1 | g)",
    ],
)
@pytest.mark.parametrize("share", [0.2, 1])
def test_separation_gives_a_finite_answer_and_names_the_column(formula, share, rng):
    data = study(p=40)
    result, messages = warnings_of(
        hdmixedglm(formula, data.assign(marker=data.y * (rng.random(400) < share))).fit
    )
    assert any("separation: 'marker' can" in message for message in messages)
    assert np.isfinite(result.summary_frame().drop(columns="pvalue_holm").astype(float)).all(
        axis=None
    )
    assert 2 < result.params.marker < 25


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    "random",
    ["", "+ (1 | g)", "+ (1 | g) + (1 | batch)", "+ (1 | site/g)", "+ (1 + x2 | g)", "kinship"],
)
@pytest.mark.slow
def test_a_wide_model_finds_the_signals_under_every_design(random, rng):
    data = study()
    options = (
        {"groups": "g", "kinship": pd.DataFrame(relatives(80, rng))} if random == "kinship" else {}
    )
    model = hdmixedglm(
        f"y ~ . {'' if options else random}",
        data.filter(regex="^[^x]"),
        features=data.filter(like="x"),
        **options,
    )
    result = model.fit()
    assert set(result.discoveries().index) == set(result.signal_sets().lead) == {"x0", "x1"}
    assert set(model.scan().query("pvalue_holm < 0.05").index) == {"x0", "x1"}
    assert result.group_test(["x0", "x9"]).pvalue < 1e-3 < result.group_test(["x8", "x9"]).pvalue
    assert np.all(
        np.abs(result.params[["x0", "x1"]] - [1.6, -1.4]) < 3.5 * result.bse[["x0", "x1"]]
    )


def test_a_near_copy_stands_in_and_joins_the_set(rng):
    data = study().drop(columns=["site", "batch"])
    result = hdmixedglm("y ~ . + (1 | g)", data.assign(x5=data.x0 + 0.02 * data.x5)).fit()
    assert list(result.discoveries().index) == ["x1"]
    assert sorted(map(sorted, result.signal_sets().members)) == [["x0", "x5"], ["x1"]]


def test_an_omitted_slope_and_a_fragile_discovery_are_reported(rng):
    data = study(p=3, n_groups=30, size=40)
    data["y"] = rng.binomial(1, expit(data.x0 * rng.normal(1.5, 1.5, 30)[data.g]))
    result = warnings_of(hdmixedglm("y ~ x0 + (1 | g)", data).fit)[0]
    assert result.diagnostics().table.message["slopes"].endswith("groups. Add a random slope.")
    data["y"] = rng.binomial(1, expit(3 * data.x1 * (data.g == 4)))
    data["x1"] *= np.where(data.g == 4, 6, 0.5)
    assert any(
        "'x1' without group 4" in m
        for m in warnings_of(hdmixedglm("y ~ x1 + (1 | g)", data).fit)[1]
    )


def test_the_scan_of_a_rare_allele_is_near_its_exact_tail():
    y, x = np.zeros(2000), np.zeros((2000, 2))
    y[:60], x[:, 0], x[56:76, 1] = 1, 1, 1
    row = HDMixedGLM(y, x).scan().iloc[0]
    tail = stats.hypergeom(2000, 60, 20).sf
    assert tail(4) < row.pvalue < tail(3)
    assert row.pvalue == pytest.approx(2 * stats.norm.sf(row.z))
    assert row.coef == pytest.approx(sm.Logit(y, x).fit(disp=False).params[1], rel=0.1)


def test_reports_speak_of_odds_and_probabilities(wide):
    assert_allclose(
        wide.odds_ratios(alpha=0.1).iloc[:, :3], np.exp(np.c_[wide.params, wide.conf_int(0.1)])
    )
    assert_allclose(wide.predict(study(), True), expit(wide.predict(None, True, which="linear")))
    assert_allclose(wide.resid + wide.fittedvalues, study().y)
    assert list(wide.variances.index) == ["g Var"]
    ax = plots.forest(wide, ["x0"], ax=Figure().subplots())
    assert (ax.get_xscale(), ax.lines[1].get_xdata()[0]) == (
        "log",
        pytest.approx(np.exp(wide.params.x0)),
    )
    bins = plots.residuals(wide, ax=Figure().subplots()).lines[0].get_ydata()
    assert (len(bins), bins.mean()) == (20, pytest.approx(wide.resid.mean()))
    with pytest.raises(ValueError, match="plots.residuals"):
        plots.residual_qq(wide)
    assert "use_t" not in str(wide.diagnostics())


def test_saving_fit_many_and_progress_work(wide, tmp_path, capsys):
    wide.save(tmp_path / "fit", remove_data=True)
    loaded = HDMixedGLMResults.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(wide.summary())
    assert_allclose(loaded.predict(study(), True), wide.fittedvalues)
    model, y = pickle.loads(pickle.dumps(wide.model)), study().y
    responses = {"same": y.map({0: "no", 1: "yes"}), "by group": study().g % 2}
    table = warnings_of(lambda: model.fit_many(responses, progress=True))[0]
    assert_allclose(table.pvalue[table.response == "same"], wide.pvalues)
    assert "constant within every group" in table.error.iloc[-1]
    assert "Responses" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("building", "fitting", "message"),
    [
        ({"family": sm.families.Gamma}, {}, "family Gamma.*HDMixedLM"),
        ({"family": sm.families.Binomial(sm.families.links.Probit())}, {}, "link Probit"),
        ({"weights": "site"}, {}, "weights"),
        ({"ar1": "batch"}, {}, "ar1"),
        *(
            ({}, {name: value}, name)
            for name, value in {
                "estimator": "ridge",
                "reml": True,
                "vc_method": "henderson",
                "screening": "onestep",
                "alpha_lasso": 0.1,
                "alpha_ridge": 0.1,
                "eta": 0.1,
                "use_t": True,
                "cov_type": "cluster",
                "screen_slopes": True,
                "method": "bfgs",
            }.items()
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(building, fitting, message):
    with pytest.raises(ValueError, match=f"HDMixedGLM does not take.*{message}"):
        hdmixedglm("y ~ x0 + (1 | g)", study(p=2), **building).fit(**fitting)


def test_outcomes_that_cannot_be_fitted_get_a_remedy():
    data = study(p=6)
    with pytest.raises(
        ValueError, match="constant within every group of 'g'.*one row for each subject.*fit_many"
    ):
        hdmixedglm("y ~ x0 + (1 | batch) + (1 | g)", data.assign(y=data.g % 2))
    with pytest.raises(ValueError, match="two values, but has 3.*I\\(y == 2\\)"):
        hdmixedglm("y ~ x0", data.assign(y=data.g % 3))
    with pytest.raises(ValueError, match="too few events.*keep=\\[\\]"):
        hdmixedglm("y ~ . - g - site - batch", data.assign(y=data.index % 50 == 0)).fit()
    with pytest.warns(EstimatorWarning, match="few events"):
        hdmixedglm("y ~ x0", data.assign(y=data.index % 25 == 0)).fit()
    with pytest.warns(EstimatorWarning, match="under three rows"):
        hdmixedglm(
            "y ~ . - site - batch + (1 | g)", study(p=50, n_groups=200, size=2, tau=2.5)
        ).fit()
    with pytest.warns(InputWarning, match="HDMixedGLM"):
        hdmixedlm("y ~ x0 + (1 | g)", data).fit()


@pytest.mark.slow
def test_dysbiosis_fits_with_subjects_nested_in_sites():
    data = read_shared("data/hmp2.csv.xz")
    model = hdmixedglm(
        "dysbiosis_binary ~ . + (1 | site/subject)",
        data.iloc[:, :12],
        features=np.sqrt(data.iloc[:, 12:]),
    )
    result = warnings_of(model.fit)[0]
    assert (result.converged, result.event) == (True, "Yes")
    assert result.discoveries().coef["Faecalibacterium prausnitzii"] < 0


@pytest.mark.parametrize(("effect", "expected"), [(0, ["x0"]), (4, ["x0", "x1", "x2"])])
def test_a_pair_is_selected_for_its_effects_and_not_for_two_surprising_rows(effect, expected, rng):
    data = pd.DataFrame(rng.standard_normal((600, 40))).add_prefix("x")
    data["x2"] = data.x1 + effect * 0.04 * data.x2
    data["y"] = rng.binomial(1, expit(2 * data.x0 + effect * 2 * (data.x1 - data.x2)))
    if not effect:
        surprises = data.x0.nsmallest(2).index
        data.loc[surprises, "y"], data.loc[surprises, "x2"] = 1, data.x2[surprises] + 1
    assert sorted(hdmixedglm("y ~ .", data).fit().selected) == expected


def test_a_column_that_all_but_separates_the_outcomes_is_not_lost():
    """Two swapped neighbours give the likelihood a maximum, at which Wald's z is under 2."""
    x = np.linspace(-2, 2, 80)
    y = 1.0 * (x > 0)
    y[[39, 40]] = 1, 0
    exog = sm.add_constant(x)
    assert sm.Logit(y, exog).fit(disp=False, maxiter=200).pvalues[1] > 0.05
    with pytest.warns(EstimatorWarning, match="separation: 'x1' .* or nearly so"):
        assert HDMixedGLM(y, exog).fit().pvalues.x1 < 1e-15
