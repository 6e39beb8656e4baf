"""Signal sets and discoveries where the search saw a term's recoded columns."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from hdlmm import hdmixedglm, hdmixedlm

from ..studies import warnings_of


def study(rng, n_columns):
    """Return 240 rows with null columns and two factors, and the effects of their 40 groups."""
    data = pd.DataFrame(rng.normal(size=(240, n_columns))).add_prefix("x")
    data = data.assign(g=np.arange(240) // 6, t=rng.normal(size=240), arm=rng.integers(0, 2, 240))
    return data.assign(f=rng.choice(list("abcd"), 240)), rng.normal(0, 0.5, 40)[data.g]


def sets_of(model):
    result = warnings_of(model.fit)[0]
    return result, warnings_of(result.signal_sets)[0]


@pytest.mark.parametrize("n_columns", [6, 300])
@pytest.mark.parametrize(
    ("term", "truth", "start"),
    [
        ("bs(t, df=4)", "t", "bs("),
        ("f", "(f == 'b') * 1 + (f == 'c') * 2 + (f == 'd') * 3", "f["),
        ("f", "2 * (f == 'c')", "f["),
        ("t * arm", "2 * t * arm", "t"),
        ("I(t + 5) * I(x0 + 5)", "(t + 5) * (x0 + 5) / 7", "I("),
    ],
)
@pytest.mark.slow
def test_a_null_copy_of_a_term_does_not_take_its_place(term, truth, start, n_columns, rng):
    """A set may miss the truth now and then. Judged column by column, half of them did."""
    errors = []
    for _ in range(8):
        data, u = study(rng, n_columns)
        signal = data.eval(truth, engine="python")
        data["x1"] = signal + 0.02 * data.x1
        data["y"] = signal + u + rng.normal(size=240)
        columns = " + ".join(f"x{j}" for j in range(1, n_columns))
        result, sets = sets_of(hdmixedlm(f"y ~ {columns} + {term} + (1 | g)", data))
        is_listed = any(name.startswith(start) for members in sets.members for name in members)
        errors.append([not is_listed, "x1" in result.discoveries().index])
    assert np.sum(errors, axis=0).max() <= 1


@pytest.mark.parametrize("own_effect", [0, 1])
@pytest.mark.slow
def test_a_level_without_events_stands_in_only_for_a_column_that_adds_nothing(own_effect, rng):
    n_found = 0
    for _ in range(12):
        data, u = study(rng, 100)
        data["x1"] = data.x1 * (0.7 if own_effect else 0.1) - 2.3 * (data.f == "c")
        data["y"] = rng.poisson(np.exp(1 + own_effect * data.x1 + u)) * (data.f != "c")
        result = warnings_of(hdmixedglm("y ~ . + (1 | g)", data, family="poisson").fit)[0]
        n_found += "x1" in result.discoveries().index
    assert abs(n_found - 12 * own_effect) <= 1


def test_a_column_with_an_effect_of_its_own_is_found_beside_a_factor_that_it_resembles(rng):
    data, u = study(rng, 300)
    data["x1"] += 3 * (data.f == "c")
    data["y"] = data.x1 + u + rng.normal(size=240)
    result, sets = sets_of(hdmixedlm("y ~ . + (1 | g)", data))
    assert "x1" in result.discoveries().index
    assert sets.members[0] == ["x1"]


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_copy_of_a_square_leaves_its_variable_a_set_that_holds_at_zero(noise, rng):
    data, u = study(rng, 6)
    data["y"] = data.t**2 + 2 * data.t + u + rng.normal(size=240)
    data["x1"] = data.t**2 + noise * data.x1
    sets = sets_of(hdmixedlm("y ~ x0 + x1 + x2 + t + I(t**2) + (1 | g)", data))[1].set_index("lead")
    assert sets.members["t"] == ["t"]
    assert "at zero" in sets.note["t"]


def test_a_level_has_little_evidence_against_a_tiny_reference_without_events(rng):
    data, u = study(rng, 3)
    data["f"] = data.f.where(data.index % 80 > 0, "1st")
    data["y"] = rng.binomial(1, expit(3 * (data.f == "c") - 1 + u)) * (data.f != "1st")
    result, sets = sets_of(hdmixedglm("y ~ x0 + f + (1 | g)", data))
    both = data[data.f.isin(["1st", "c"])]
    table = pd.crosstab(both.f, both.y)
    by_likelihood = stats.chi2_contingency(table, False, "log-likelihood").pvalue
    assert sets.lead[0] == "f[T.c]"
    assert sets.pvalue[0] < by_likelihood / 100 < result.excerpt(sets).pvalues.iloc[0]


@pytest.mark.slow
def test_an_arm_without_events_gives_no_evidence_of_an_interaction(rng):
    for _ in range(8):
        data, u = study(rng, 3)
        data["y"] = rng.poisson(np.exp(0.5 + data.t + u)) * data.arm
        result, sets = sets_of(hdmixedglm("y ~ x0 + t * arm + (1 | g)", data, family="poisson"))
        assert result.excerpt(sets).pvalues.get("t:arm", 1) > 0.05


def test_a_level_without_events_is_not_replaced_by_noise(rng):
    for _ in range(8):
        data, u = study(rng, 300)
        data["y"] = rng.binomial(1, expit(0.5 + 1.5 * data.t + u)) * (data.f != "c")
        result = warnings_of(hdmixedglm("y ~ . + (1 | g)", data).fit)[0]
        assert "f[T.c]" in result.discoveries().index
