"""Prediction intervals, against the dense equations and a known truth."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from hdlmm import hdmixedglm, hdmixedlm
from hdlmm.exceptions import AliasWarning, EstimatorWarning, InputWarning

from ..studies import read_shared, relatives, warnings_of


def study(rng):
    """The last ten rows are to be predicted. Five of them are of new subjects."""
    g = np.append(np.arange(100) // 5, [0, 3, 3, 7, 19, 20, 21, 22, 23, 24])
    data = pd.DataFrame({"g": g, "t": rng.uniform(2, 6, 110), "batch": rng.integers(8, size=110)})
    data["plot"] = rng.integers(2, size=110) + 5 * (np.arange(110) == 101)
    effects = rng.normal(size=25)[g] + 0.4 * rng.normal(size=25)[g] * data.t
    effects += rng.normal(size=8)[data.batch] + rng.normal(size=(25, 7))[g, data["plot"]]
    return data.assign(y=data.t + effects + rng.normal(0, 0.6, 110), w=rng.uniform(0.5, 2, 110))


def test_without_groups_it_is_statsmodels(rng):
    data = study(rng)
    expected = smf.ols("y ~ t", data[:100]).fit().get_prediction(data[100:])
    found = hdmixedlm("y ~ t", data[:100]).fit(use_t=True).get_prediction(data[100:])
    assert list(found.summary_frame()) == list(expected.summary_frame())
    assert_allclose(found.summary_frame(0.1), expected.summary_frame(0.1), 1e-5)
    assert_allclose(found.conf_int(obs=True), expected.conf_int(obs=True), 1e-5)


def kriging(parts, theta, x, y, rows):
    """Return the BLUP of some rows from the first 100, and Prasad and Rao's estimate of its error.

    All rows have the covariance Σ θ_k·parts[k], of which the last part is the noise.
    """
    parts, fitted = np.array(parts), slice(100)
    own = parts[:, fitted, fitted]

    def solve(theta):
        g = np.tensordot(theta[:-1], parts[:-1], 1)
        v = np.tensordot(theta, own, 1)
        inverse = np.linalg.inv(np.block([[v, x[fitted]], [x[fitted].T, np.zeros((2, 2))]]))
        sides = np.vstack([g[fitted, rows], x[rows].T])
        solved = inverse @ sides
        error = np.diag(g)[rows] - np.sum(sides * solved, axis=0)
        return solved[fitted], error, v, inverse[fitted, fitted]

    weights, error, v, p = solve(theta)
    information = [
        [y @ p @ a @ p @ b @ p @ y - np.trace(p @ a @ p @ b) / 2 for a in own] for b in own
    ]
    steps = 1e-5 * np.eye(len(theta))
    slopes = np.array([(solve(theta + h)[0] - solve(theta - h)[0]) / 2e-5 for h in steps])
    added = np.einsum("jk,jin,kin->n", np.linalg.inv(information), slopes, v @ slopes)
    return y @ weights, error + 2 * added


@pytest.mark.parametrize("design", ["slope", "crossed", "component", "kinship", "weights"])
def test_the_errors_are_those_of_kriging_on_the_dense_covariance(design, rng):
    data, k = study(rng), relatives(28, rng)
    right, building = {
        "slope": ("+ (t | g)", {}),
        "crossed": ("+ (1 | g) + (1 | batch)", {}),
        "component": (
            "",
            {"groups": "g", "re_formula": "1", "vc_formula": {"plot": "0 + C(plot)"}},
        ),
        "kinship": ("+ (1 | g)", {"kinship": pd.DataFrame(k)}),
        "weights": ("+ (1 | g)", {"weights": "w"}),
    }[design]
    result = hdmixedlm(f"y ~ t {right}", data[:100], **building).fit(reml=True)
    x, psi = np.column_stack([np.ones(110), data.t]), result.cov_re.to_numpy()
    same = {name: np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("g", "batch", "plot")}
    linked = k[np.ix_(data.g, data.g)] if design == "kinship" else same["g"]
    parts, theta = [], []
    for i, j in zip(*np.triu_indices(len(psi)), strict=True):
        product = np.outer(x[:, i], x[:, j]) * linked
        parts.append(product if i == j else product + product.T)
        theta.append(psi[i, j])
    for name, part in {"batch Var": same["batch"], "plot Var": same["g"] & same["plot"]}.items():
        if name in result.variances.index:
            parts.append(part)
            theta.append(result.variances.estimate[name])
    noise = result.scale / (data.w.to_numpy() if design == "weights" else np.ones(110))
    parts.append(np.diag(noise / result.scale))
    theta = np.array([*theta, result.scale])
    for rows, new in ((slice(100, 110), data[100:]), (slice(100), None)):
        mean, variance = kriging(parts, theta, x, data.y[:100].to_numpy(), rows)
        weights = "w" if design == "weights" and new is not None else None
        table = result.get_prediction(new, True, weights=weights).summary_frame()
        assert_allclose(table["mean"], mean, 1e-6)
        assert_allclose(table.mean_se**2, variance, 1e-6)
        ratio = (table.obs_ci_upper - table["mean"]) / np.sqrt(variance + noise[rows])
        assert ratio.between(stats.norm.ppf(0.975), stats.t.ppf(0.975, 7)).all()
    with pytest.warns(InputWarning, match="Pass weights") if design == "weights" else nullcontext():
        table = result.get_prediction(
            data[100:].drop(columns=["g", "batch"]), False
        ).summary_frame()
    assert_allclose(table.mean_se, result.t_test(x[100:]).sd)
    assert_allclose(table["mean"], result.predict(data[100:], False))


def test_a_new_group_has_the_exact_interval_of_a_balanced_design(rng):
    """With almost no noise, the groups' means are a normal sample."""
    means = rng.normal(size=8)
    data = pd.DataFrame({"g": np.arange(32) // 4})
    data["y"] = means[data.g] + 1e-3 * np.tile([1, -1], 16)
    result = hdmixedlm("y ~ 1 + (1 | g)", data).fit(reml=True)
    exact = stats.t.interval(0.95, 7, means.mean(), means.std(ddof=1) * np.sqrt(1 + 1 / 8))
    assert_allclose(result.get_prediction({"g": 99}, True).conf_int(obs=True)[0], exact, 1e-3)


def test_counts_get_the_quantiles_of_their_mixture_and_events_only_a_mean(rng):
    data = read_shared("reference/counts/nbinom_crossed.csv.gz")
    result = hdmixedglm(
        "y ~ x1 + (1 | g)", data, family="negative_binomial", exposure="depth"
    ).fit()
    table = result.get_prediction({"x1": 1.0}, exposure=20).summary_frame(0.2).iloc[0]
    test = result.t_test("Intercept + x1")
    assert_allclose(table[["mean_ci_lower", "mean_ci_upper"]], 20 * np.exp(test.conf_int(0.2)[0]))
    spread, alpha = np.sqrt(test.sd[0] ** 2 + result.cov_re.iloc[0, 0]), result.dispersion
    means = (
        table["mean"] * np.exp(rng.normal(0, spread, 10**6)) * rng.gamma(1 / alpha, alpha, 10**6)
    )
    assert_allclose(
        table[["obs_ci_lower", "obs_ci_upper"]],
        np.quantile(rng.poisson(means), [0.1, 0.9]),
        0.01,
        1,
    )
    events = hdmixedglm("I(y > 5) ~ x1 + (1 | g)", data).fit()
    table = events.get_prediction(data[:3], True).summary_frame()
    assert list(table) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert_allclose(table["mean"], events.fittedvalues[:3])


def test_an_empty_cell_and_a_screened_model_are_reported(rng):
    data = study(rng).assign(a=lambda d: d.g % 2, b=lambda d: d.batch % 2)
    result = warnings_of(hdmixedlm("y ~ C(a) * C(b) + (1 | g)", data.query("a + b > 0")).fit)[0]
    with pytest.warns(AliasWarning, match="1 row cannot be estimated"):
        table = result.get_prediction({"a": [0, 1], "b": [0, 0]}).summary_frame()
    assert table.isna().all(axis=1).tolist() == [True, False]
    wide = hdmixedlm("y ~ . + t + (1 | g)", data, features=rng.normal(size=(110, 200))).fit()
    with pytest.warns(EstimatorWarning, match="selected columns as the true model"):
        assert_allclose(wide.get_prediction(None, True).predicted_mean, wide.fittedvalues)


@pytest.mark.parametrize(
    ("right", "building"),
    [
        ("(t | g)", {}),
        ("(1 | g / plot)", {"weights": "w"}),
        ("(1 | g) + (1 | batch)", {}),
        ("(1 | g:plot)", {"groups": "g", "re_formula": None, "ar1": "t"}),
    ],
)
@pytest.mark.slow
def test_many_rows_at_once_get_the_intervals_of_single_rows(right, building, rng):
    """Many rows take another path, whose cost is linear in their number."""
    data = study(rng)
    result = hdmixedlm(f"y ~ t + {right}", data[:100], **building).fit(reml=True, use_t=True)

    def frame(rows):
        return warnings_of(lambda: result.get_prediction(rows, True).summary_frame())[0]

    rows = data[95:]
    singly = pd.concat([frame(rows[k : k + 1]) for k in range(len(rows))])
    assert_allclose(frame(pd.concat([rows] * 80))[: len(rows)], singly, rtol=1e-6)
