"""Masked pairs and blends."""

import numpy as np
import pytest

from hdlmm import HDMixedLM
from hdlmm.exceptions import EstimatorWarning

from ...studies import clustered_response, neighbours

ESTIMATORS = ["ridge", "gls", "lasso"]


def model(y, x):
    return HDMixedLM(y, np.column_stack([x, np.ones(len(x))]), np.arange(len(x)) // 4)


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.EstimatorWarning")
@pytest.mark.parametrize("p", [100, 300])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_neighbours_with_opposite_effects_are_selected_and_covered(estimator, p, rng):
    covered = 0
    for _ in range(6):
        x = neighbours(rng, 200, p, 0.95)
        result = model(clustered_response(rng, 3 * (x[:, 4] - x[:, 5])), x).fit(
            estimator=estimator, targets=[4]
        )
        lower, upper = result.conf_int().loc["x5"]
        covered += lower < 3 < upper and {"x5", "x6"} <= set(result.selected)
    assert covered >= 4


@pytest.mark.parametrize("rho", [0.85, 0.9])
@pytest.mark.slow
def test_a_pair_is_completed_when_the_lasso_takes_one_of_its_columns(rho, rng):
    for _ in range(20):
        x = neighbours(rng, 200, 300, rho)
        result = model(clustered_response(rng, 3.2 * x[:, 4] - 2.8 * x[:, 5]), x).fit(targets=[4])
        assert {"x5", "x6"} <= set(result.selected)


def with_a_look_alike(rng, p, effect):
    """Return a model in which the null x51 resembles x5 − x6, the only signal."""
    x = neighbours(rng, 200, p, 0.95)
    difference = x[:, 4] - x[:, 5]
    x[:, 50] = 0.95 * difference / difference.std() + 0.3 * rng.standard_normal(200)
    return model(clustered_response(rng, effect * difference), x)


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.EstimatorWarning")
@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.parametrize("p", [100, 300], ids=["tall", "wide"])
@pytest.mark.slow
def test_a_null_column_that_resembles_a_pairs_difference_is_no_silent_finding(estimator, p, rng):
    silent, selected = 0, 0
    for _ in range(20):
        result = with_a_look_alike(rng, p, 3).fit(estimator=estimator)
        silent += "x51" in result.discoveries().index and "'x51' by" not in str(result.summary())
        selected += {"x5", "x6"} <= set(result.selected)
    assert silent <= 2
    assert selected >= 16


def test_fit_names_the_pair_that_fits_as_well_as_a_discovery(rng, tmp_path):
    x = neighbours(rng, 200, 300, 0.95)
    difference = x[:, 4] - x[:, 5]
    x[:, 50] = difference / difference.std() + 0.02 * rng.standard_normal(200)
    mimicked = model(clustered_response(rng, 3 * difference), x)
    with pytest.warns(EstimatorWarning, match="'x51' by 'x5' with 'x6'"):
        result = mimicked.fit(estimator="gls")
    result.save(tmp_path / "result")
    for one in (result, type(result).load(tmp_path / "result")):
        assert "CHECK masked pairs" in str(one.summary())
        assert "'x5' with 'x6'" in one.signal_sets().note[0]
    strict = mimicked.fit(alpha_ridge=1e-6)
    assert strict.discoveries().empty
    assert "'x5' with 'x6'" in strict.signal_sets().note[0]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("n_parts", [2, 3])
@pytest.mark.slow
def test_a_null_column_that_resembles_a_sum_of_signals_is_no_finding(estimator, n_parts, rng):
    false = 0
    for _ in range(5):
        x = rng.normal(size=(200, 300))
        total = x[:, 10 : 10 + n_parts].sum(axis=1)
        x[:, 0] = 0.93 * total / np.sqrt(n_parts) + np.sqrt(1 - 0.93**2) * x[:, 0]
        result = model(clustered_response(rng, 0.9 * total), x).fit(
            estimator=estimator, targets=range(20)
        )
        false += (
            "x1" in result.discoveries().index or ["x1"] in result.signal_sets().members.tolist()
        )
    assert false <= 1


def test_the_papers_rule_and_a_high_penalty_add_no_pair(rng):
    x = neighbours(rng, 200, 300, 0.98)
    masked = model(clustered_response(rng, 3 * (x[:, 4] - x[:, 5])), x)
    assert {"x5", "x6"} <= set(masked.fit().selected)
    assert masked.fit(screening="onestep").selected == masked.fit(alpha_lasso=50).selected == []
