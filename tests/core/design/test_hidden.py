"""Hidden factors: the option, and the marks without it."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm
from hdlmm.exceptions import ConvergenceWarning

from ... import dense
from ...studies import arrays, clustered_response, warnings_of


def batched(p=300, n_factors=2, seed=0):
    """Factors move a fifth of the columns and the response. x1 tracks the first, and x0 matters."""
    rng = np.random.default_rng(seed)
    factors, x = rng.normal(size=(160, n_factors)), rng.normal(size=(160, p))
    x[:, 2:] += factors @ (
        rng.normal(0, 1, (n_factors, p - 2)) * (rng.random((n_factors, p - 2)) < 0.2)
    )
    x[:, 1] = 2.5 * factors[:, 0] + x[:, 1]
    y = clustered_response(rng, 1.5 * x[:, 0] + 2 * factors[:, 0])
    return (
        pd.DataFrame(x + 5)
        .add_prefix("x")
        .assign(y=y, g=np.arange(160) // 4, age=rng.normal(size=160))
    )


@pytest.mark.parametrize("p", [100, 300])
@pytest.mark.parametrize("estimator", ["ridge", "gls", "lasso"])
def test_the_factors_are_principal_components_and_predict_needs_no_more(estimator, p):
    data = batched(p)
    result = hdmixedlm("y ~ . + age + (1 | g)", data).fit(estimator=estimator, hidden_factors=2)
    kept = np.column_stack([np.ones(160), data.age])
    x = dense.standardise(data.filter(regex="^x").to_numpy(), True)[0]
    components = np.linalg.svd(x - dense.projector(kept) @ x)[0][:, :2]
    assert_allclose(
        np.abs(components.T @ result.hidden_factors), np.sqrt(160) * np.eye(2), atol=1e-7
    )
    assert list(result.params.index) == result.model.exog_names
    assert "x1" not in result.discoveries().index

    v = dense.covariance(
        data.g.to_numpy(), np.ones((160, 1)), result.scale, result.cov_re.to_numpy()
    )
    model = np.column_stack([np.ones(160), components, data[result.selected]])
    loaded = pickle.loads(pickle.dumps(result))
    assert_allclose(loaded.predict(data), model @ dense.gls(model, data.y.to_numpy(), v)[0])
    pd.testing.assert_frame_equal(loaded.hidden_factors, result.hidden_factors)


def test_auto_counts_the_factors_and_finds_none_in_independent_columns():
    result = hdmixedlm("y ~ . + (1 | g)", batched()).fit(estimator="gls", hidden_factors="auto")
    assert result.hidden_factors.shape == (160, 2)
    assert result.signal_sets().members.tolist() == [["x0"]]
    assert "2 hidden factors" in str(result.summary())
    plain = arrays(p=300).model()
    assert_allclose(plain.fit(hidden_factors="auto").pvalues, plain.fit().pvalues)


@pytest.mark.slow
def test_without_the_option_findings_that_track_a_factor_are_marked():
    marks = {True: [], False: []}
    for seed in range(12):
        model = hdmixedlm("y ~ . + (1 | g)", batched(seed=seed))
        result = warnings_of(model.fit)[0]
        for row in result.signal_sets().itertuples():
            marks["x0" in row.members].append(row.hidden_factor)
            assert ("hidden factor" in row.note) == row.hidden_factor
    assert np.mean(marks[False]) >= 0.75
    assert not any(marks[True])


@pytest.mark.slow
def test_false_discoveries_that_owe_to_a_factor_are_marked_and_true_ones_are_not(rng):
    marks = {True: [], False: []}
    for _ in range(40):
        factors, x = rng.normal(size=(200, 3)), rng.normal(size=(200, 300))
        x[:, 1:] += factors @ (rng.normal(size=(3, 299)) * (rng.random((3, 299)) < 0.07))
        data = (
            pd.DataFrame(x)
            .add_prefix("x")
            .assign(y=x[:, 0] + factors.sum(axis=1) + rng.normal(0, 0.5, 200))
        )
        result = warnings_of(lambda d=data: hdmixedlm("y ~ .", d).fit(estimator="gls"))[0]
        message = result.diagnostics().table.message["hidden factors"]
        for name in result.discoveries().index:
            marked = bool(re.search(rf"^{name} \[s?h\]", str(result.summary()), re.MULTILINE))
            assert marked == (repr(name) in message)
            marks[name == "x0"].append(marked)
    assert np.mean(marks[False]) > 0.5
    assert not any(marks[True])


def test_a_kept_column_takes_no_credit_for_its_chance_part_in_a_factor():
    models = (hdmixedlm("y ~ . + age + (1 | g)", batched(seed=seed)) for seed in range(30))
    fits = (warnings_of(lambda m=m: m.fit(estimator="gls", hidden_factors=2))[0] for m in models)
    assert np.std([fit.tvalues.age for fit in fits]) < 1.4


def test_a_count_at_its_cap_says_so_and_impossible_numbers_are_refused():
    model = hdmixedlm("y ~ . + (1 | g)", batched(n_factors=10))
    with pytest.warns(ConvergenceWarning, match="as many as it may"):
        model.fit(hidden_factors="auto")
    for number, message in {100: "too many", -1: "whole number", "all": "auto"}.items():
        with pytest.raises(ValueError, match=message):
            model.fit(hidden_factors=number)
    with pytest.raises(ValueError, match="screens none"):
        hdmixedlm("y ~ x0 + x1", batched()).fit(hidden_factors=1)
