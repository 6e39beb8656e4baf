"""Near copies, and groups that hold the same signal, must not hide it in silence."""

import numpy as np
import pandas as pd
import pytest

from hdlmm import hdmixedlm
from hdlmm.exceptions import EstimatorWarning, InputWarning

from ..studies import clustered_response, warnings_of


def fitted(rng, x, signal, right=".", **columns):
    data = pd.DataFrame({"g": np.arange(len(x)) // 4, "y": clustered_response(rng, signal)})
    features = pd.DataFrame(x).add_prefix("x")
    model = hdmixedlm(f"y ~ {right} + (1 | g)", data.assign(**columns), features=features)
    return warnings_of(lambda: model.fit(estimator="gls"))[0]


@pytest.mark.parametrize("noise", [0.1, 0.3])
@pytest.mark.parametrize(("n_copies", "n_others"), [(20, 100), (60, 100), (400, 100), (300, 900)])
def test_near_copies_widen_a_strong_signals_set(n_copies, n_others, noise, rng):
    x = rng.normal(size=(200, n_copies + n_others))
    x[:, 1 : n_copies + 1] = x[:, [0]] + noise * x[:, 1 : n_copies + 1]
    sets = fitted(rng, x, 1.2 * x[:, 0]).signal_sets()
    assert len(sets) == 1
    assert "x0" in sets.members[0]
    assert sets.pvalue[0] < 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_two_of_many_copies_do_not_split_a_signal_by_chance(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(152, 200))
    x[:, :100] = x[:, [199]] + 0.001 * x[:, :100]
    sets = fitted(rng, x[:, :199], 2 * x[:, 5]).signal_sets()
    assert "x5" in sets.members[0]
    assert sets.coef.tolist() == [pytest.approx(2, abs=0.4)]


def test_a_strong_signal_among_looser_copies_is_reported(rng):
    x = rng.normal(size=(200, 1000))
    x[:, 1:600] += x[:, [0]]
    with pytest.warns(EstimatorWarning, match="strong signal in or near .*'x0'"):
        fitted(rng, x, x[:, 0]).signal_sets()


@pytest.mark.parametrize("method", ["max", "score"])
def test_groups_that_mask_each_other_are_named(method, rng):
    x = rng.normal(size=(200, 300))
    x[:, 100] = x[:, 0] + 0.02 * x[:, 100]
    by = pd.Series(np.repeat(["A", "B", "C"], 100)).rename("x{}".format)
    result = fitted(rng, x, x[:, 0])
    with pytest.warns(EstimatorWarning, match="groups 'A', 'B' mask each other"):
        table = result.group_test(by=by, method=method)
    assert table.pvalue.min() > 0.05


@pytest.mark.parametrize("method", ["max", "score"])
def test_a_group_without_its_interactions_is_said_to_hold_in_the_reference_arm(method, rng):
    x, arm = rng.normal(size=(180, 70)), np.array(list("ABC"))[np.arange(180) // 4 % 3]
    result = fitted(rng, x, 2 * x[:, 1] * (arm == "B"), ". * arm", arm=arm)
    for group in (["x1", "x2"], {"pathway": ["x1", "x2"]}):
        with pytest.warns(InputWarning, match="'x1:arm'.*reference level.*add those terms"):
            result.group_test(group, method=method)
    assert result.group_test(["x1", "x2", "x1:arm", "x2:arm"], method=method).pvalue < 1e-4


@pytest.mark.parametrize("level", "bcd")
def test_a_groups_lead_is_the_level_that_has_the_effect(level, rng):
    data = pd.DataFrame(rng.normal(size=(160, 170))).add_prefix("x")
    data = data.assign(g=np.arange(160) // 4, f=rng.choice(list("abcd"), 160))
    data["y"] = clustered_response(rng, 3.0 * (data.f == level))
    result = hdmixedlm("y ~ . + (1 | g)", data).fit(estimator="gls")
    assert result.group_test("f", method="score").lead == f"f[T.{level}]"


def test_a_set_of_one_member_does_not_say_that_it_can_be_replaced(rng):
    """Screening selects many columns that track the outcome, and beside them little is left."""
    y = rng.normal(size=52)
    x = rng.normal(size=(52, 2000))
    x[:, :50] += y[:, None] * np.linspace(1.7, 0.7, 50)
    model = hdmixedlm("y ~ .", {"y": y}, features=x)
    sets = warnings_of(lambda: model.fit(estimator="gls").signal_sets())[0]
    notes = sets.note[(sets.members.map(len) == 1) & ~sets.discovery]
    assert notes.str.contains("keeps its evidence").any()
    assert not notes.str.contains("can be replaced").any()


def test_members_are_escaped_for_latex(rng):
    x = rng.normal(size=(100, 200))
    data = pd.DataFrame(x).add_prefix("gene_").assign(y=2 * x[:, 0] + rng.normal(size=100))
    result = hdmixedlm("y ~ .", data).fit(estimator="gls")
    sets = result.signal_sets()
    for table in (sets, sets[["members"]], result.hierarchical_test().summary_frame()):
        latex = table.to_latex(escape=True)
        assert r"gene\_0" in latex
        assert "gene_0" not in latex
