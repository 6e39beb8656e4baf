"""Every structure of V, against the same matrix written densely."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from hdlmm import hdmixedlm
from hdlmm.exceptions import BoundaryWarning

from ...studies import DESIGNS, designed_frame, designed_model, fitted_covariance

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")


def dense_v(design, data, kinship, variances):
    """Build V from the rows of ``result.variances``."""
    options, t = DESIGNS[design][1], data.t.to_numpy()
    same = {name: np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("g", "batch", "half")}
    same["half:g"] = same["half"] & same["g"]
    v = np.eye(len(data))
    if "ar1" in options:
        v = variances.estimate["AR(1) phi"] ** np.abs(t[:, None] - t) * same["g"]
    if "weights" in options:
        v = v / np.sqrt(np.outer(data.w, data.w))
    if "kinship" in options:
        same["g"] = kinship.loc[data.g, data.g].to_numpy()
    v = v * variances.estimate["Residual Var"]
    columns = {"Intercept": np.ones(len(data)), "t": t}
    for row in variances[variances.factor != "Residual"].itertuples():
        part = np.outer(columns[row.effect], columns[row.other]) * same[row.factor] * row.estimate
        v += part if row.kind == "variance" else part + part.T
    return v


def log_likelihood(x, y, v, restricted):
    inverse = np.linalg.inv(v)
    information = x.T @ inverse @ x
    r = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    deviance = np.linalg.slogdet(v)[1] + r @ inverse @ r + len(y) * np.log(2 * np.pi)
    return -(deviance + restricted * np.linalg.slogdet(information / (2 * np.pi))[1]) / 2


@pytest.mark.parametrize("design", DESIGNS)
def test_whitening_estimates_and_blups_follow_the_dense_matrix(design):
    data, kinship = designed_frame()
    model = designed_model(design, data, kinship)
    result, x, y, identity = model.fit(), model.exog, model.endog, np.eye(len(data))
    v = dense_v(design, data, kinship, result.variances)
    covariance = fitted_covariance(result)
    w = covariance.whiten(identity)
    assert_allclose(w @ v @ w.T, covariance.sigma**2 * identity, atol=1e-8)
    assert_allclose(covariance.on_raw(identity), w.T, atol=1e-10)
    assert_allclose(covariance.unwhiten(w), identity, atol=1e-10)
    assert_allclose(covariance.on_whitened(w.T), identity, atol=1e-10)
    assert_allclose(covariance.whitened_norms(x), np.sum((w @ x) ** 2, axis=0))
    assert covariance.largest_eigenvalue == pytest.approx(np.linalg.eigvalsh(v)[-1])

    cov = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    assert_allclose(result.cov_params(), cov, atol=1e-9)
    assert_allclose(result.params, cov @ x.T @ np.linalg.solve(v, y), atol=1e-9)
    errors = dense_v(design, data, kinship, result.variances.query("factor == 'Residual'"))
    assert_allclose(result.resid, errors @ np.linalg.solve(v, y - x @ result.params), atol=1e-8)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("design", [name for name in DESIGNS if "slopes" not in name])
@pytest.mark.slow
def test_no_variances_have_a_higher_dense_likelihood(design, reml):
    data, kinship = designed_frame()
    model = designed_model(design, data, kinship)
    result = model.fit(reml=reml)
    table = result.variances

    def loss(estimate):
        v = dense_v(design, data, kinship, table.assign(estimate=estimate))
        return -log_likelihood(model.exog, model.endog, v, reml)

    assert -loss(table.estimate) == pytest.approx(result.llf, abs=1e-7)
    bounds = [(-0.99, 0.99) if kind == "correlation" else (1e-6, None) for kind in table.kind]
    assert -minimize(loss, np.full(len(table), 0.5), bounds=bounds).fun < result.llf + 1e-6


@pytest.mark.slow
def test_hendersons_method_is_unbiased_for_unbalanced_crossed_and_weighted_rows(rng):
    data, _ = designed_frame()
    estimates = []
    for _ in range(150):
        y = rng.normal(0, 1.5, 124)[data.g] + rng.normal(0, 1, 9)[data.batch] + data.x1
        data = data.assign(y=y + rng.standard_normal(len(data)) / np.sqrt(data.w))
        model = hdmixedlm("y ~ x1 + (1 | g) + (1 | batch)", data, weights="w")
        estimates.append(model.fit().variances.estimate)
    error = np.std(estimates, axis=0) / np.sqrt(len(estimates))
    assert np.all(np.abs(np.mean(estimates, axis=0) - [2.25, 1, 1]) < 3 * error)


@pytest.mark.parametrize("reml", [None, True])
def test_mixedlms_idiom_for_crossed_factors_gives_the_same_fit(reml):
    data, _ = designed_frame()
    components = {"g": "0 + C(g)", "batch": "0 + C(batch)"}
    idiom = hdmixedlm("y ~ x1", data, vc_formula=components, groups=np.ones(len(data))).fit(
        reml=reml
    )
    bars = hdmixedlm("y ~ x1 + (1 | batch) + (1 | g)", data).fit(reml=reml)
    assert_allclose(idiom.vcomp, bars.variances.estimate[:2], rtol=1e-4)
    assert_allclose(idiom.bse, bars.bse, rtol=1e-4)
    assert_allclose(idiom.predict(data, random_effects=True), bars.fittedvalues, atol=1e-4)


def test_the_unit_of_the_weights_changes_only_the_scale():
    data, kinship = designed_frame(p=200)
    first, second = (
        designed_model("weights, crossed", data.assign(w=data.w * unit), kinship).fit()
        for unit in (1, 1e6)
    )
    assert_allclose(first.pvalues, second.pvalues, rtol=1e-6)
    assert second.scale == pytest.approx(1e6 * first.scale)


def test_errors_that_walk_at_random_are_warned_of(rng):
    g, t = np.divmod(np.arange(900), 60)
    data = pd.DataFrame({"g": g, "t": t, "y": rng.standard_normal((15, 60)).cumsum(axis=1).ravel()})
    with pytest.warns(BoundaryWarning, match="phi is near 1"):
        assert 0.95 < hdmixedlm("y ~ t", data, groups="g", ar1="t").fit().phi < 1


def test_a_response_that_kinship_explains_wholly_is_warned_of(rng):
    _, kinship = designed_frame()
    y = rng.multivariate_normal(np.zeros(24), kinship) + 1e-4 * rng.standard_normal(24)
    data = pd.DataFrame({"y": y, "g": kinship.index})
    with pytest.warns(BoundaryWarning, match="kinship explains all"):
        hdmixedlm("y ~ 1", data, groups="g", kinship=kinship).fit()


def test_one_group_with_many_levels_does_not_widen_the_others(rng):
    g = np.r_[np.zeros(600, int), 1 + np.arange(3000) // 6]
    h = np.r_[np.arange(600) // 2, np.arange(3000) // 2 % 3]
    y = rng.standard_normal(501)[g] + rng.standard_normal((501, 300))[g, h]
    data = pd.DataFrame({"g": g, "h": h, "y": y + rng.standard_normal(len(g))})
    model = hdmixedlm("y ~ 1", data, "1", {"h": "0 + C(h)"}, groups="g")
    tracemalloc.start()
    model.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * len(g) * 300  # Two padded copies of Z.
