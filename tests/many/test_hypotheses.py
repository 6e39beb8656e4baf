"""The tests of fit_many mean what they mean after fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hdlmm import hdmixedlm
from hdlmm.exceptions import InputWarning

from ..studies import warnings_of

EXACT = {"reml": True, "use_t": True}


@pytest.fixture
def trial(rng):
    """24 subjects in two arms have three visits each, so paired t tests give the answers."""
    data = pd.DataFrame({"id": np.arange(72) // 3, "visit": np.tile(list("ABC"), 24)})
    data["arm"] = np.where(data.id % 2, "drug", "control")
    data["time"] = np.arange(72) % 3 * 1.0
    data["y"] = data.time**2 + 2 * rng.normal(size=24)[data.id] + rng.normal(size=72)
    return data


def without(level, data, terms, tests):
    gappy = data.y.mask((data.visit == level) | (data.arm == level))
    model = hdmixedlm(f"~ {terms} + (1 | id)", data)
    table, said = warnings_of(lambda: model.fit_many({"y": gappy}, tests=tests, **EXACT))
    return table.set_index("term"), said


def change(data):
    return data.y[data.visit == "C"].to_numpy() - data.y[data.visit == "B"].to_numpy()


@pytest.mark.parametrize("terms", ["visit", "arm + visit", "0 + arm + visit"])
def test_a_contrast_that_needs_no_reference_is_the_paired_t_test(trial, terms):
    tests = {"change": "visit[T.C] - visit[T.B] = 2", "any": "visit"}
    table = without("A", trial, terms, tests)[0]
    assert table.coef["change"] == pytest.approx(change(trial).mean())
    for name, null in {"change": 2, "any": 0}.items():
        expected = stats.ttest_1samp(change(trial), null)
        assert table.statistic[name] == pytest.approx(expected.statistic**2, rel=1e-4)


def test_beside_an_interaction_such_a_contrast_is_that_of_its_own_arm(trial):
    tests = {
        "control": "visit[T.C] - visit[T.B]  = 0",
        "difference": "visit[T.C]:arm[T.drug] - visit[T.B]:arm[T.drug] = 0",
        "arm at A": "arm",
    }
    table = without("A", trial, "visit * arm", tests)[0]
    control, drug = (change(trial[trial.arm == arm]).mean() for arm in ("control", "drug"))
    assert table.coef["control"] == pytest.approx(control)
    assert table.coef["difference"] == pytest.approx(drug - control)
    assert np.isnan(table.pvalue["arm at A"])


@pytest.mark.parametrize(
    "test", ["visit[T.C] = 0", "Intercept = 0", ["visit[T.C]"], {"visit[T.C]": 1}]
)
def test_a_test_against_an_absent_reference_is_nan_and_the_new_one_is_named(trial, test):
    table, said = without("A", trial, "visit", {"h": test})
    assert table.loc["h", ["coef", "pvalue", "statistic"]].isna().all()
    assert "'visit[T.B]' is the reference" in table.notes["visit[T.C]"]
    assert any("'visit[T.B]' is the reference" in message for message in said)


def test_a_factor_of_two_levels_may_lack_its_reference(trial):
    tests = {"control": "time = 0", "drug": "time + arm[T.drug]:time = 0"}
    table = without("control", trial, "arm * time", tests)[0]
    treated = trial[trial.arm == "drug"]
    assert table.coef["drug"] == pytest.approx(np.polyfit(treated.time, treated.y, 1)[0])
    assert np.isnan(table.pvalue["control"])


def test_another_absent_level_leaves_the_reference_alone(trial):
    table = without("B", trial, "visit", {"h": "visit[T.C] = 0"})[0]
    means = trial.groupby("visit").y.mean()
    assert table.coef["h"] == pytest.approx(means["C"] - means["A"])
    assert "reference" not in table.notes["h"]


@pytest.mark.parametrize(
    ("tests", "null"),
    [
        ({"h": {"visit[T.C]": 2.5}}, 2.5),
        ({"visit[T.C]": 2.5}, 2.5),
        ({"h": ([[0, 1]], [2.5])}, 2.5),
        ({"h": pd.DataFrame({"visit[T.C]": [1.0]})}, 0),
    ],
)
def test_null_values_are_used(trial, tests, null):
    data = trial[trial.visit != "A"]
    table = hdmixedlm("~ visit + (1 | id)", data).fit_many(data[["y"]], tests=tests, **EXACT)
    expected = stats.ttest_1samp(change(data), null).statistic
    assert table.z.iloc[-1] == pytest.approx(expected, rel=1e-4)
    assert len(table) == 3


def test_the_test_of_one_coefficient_shares_its_row(trial, rng):
    genes = pd.DataFrame({name: trial.y + rng.normal(size=72) for name in "abc"})
    table = hdmixedlm("~ time + (1 | id)", trial).fit_many(genes, tests=["time"], **EXACT)
    rows = table[table.term == "time"]
    assert rows.response.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(rows.statistic, rows.z**2)
    np.testing.assert_allclose(rows.pvalue_fdr, multipletests(rows.pvalue, method="fdr_bh")[1])
    assert table.statistic[table.term == "Intercept"].isna().all()


def test_another_test_with_a_coefficients_name_is_renamed(trial):
    model = hdmixedlm("~ time + (1 | id)", trial)
    with pytest.warns(InputWarning, match="name of a coefficient"):
        table = model.fit_many(trial[["y"]], tests={"time": "time = 1"}, **EXACT)
    assert table.term.tolist() == ["Intercept", "time", "time (test)"]


@pytest.mark.parametrize(
    ("terms", "test", "is_confined"),
    [
        ("visit * arm", "arm", True),
        ("visit * arm", "visit[T.C] - visit[T.B] = 0", True),
        ("arm * time", "time", True),
        ("time + I(time ** 2)", "time", True),
        ("visit * arm", "visit:arm", False),
        ("visit * arm", ["arm", "visit:arm"], False),
        ("visit + arm", "arm", False),
        ("C(visit, Sum) * arm", "arm", False),
        ("C(visit, Poly) * arm", "arm", False),
        ("C(visit, Sum) * arm", "visit", True),
    ],
)
def test_a_test_beside_an_interaction_says_where_it_holds(trial, terms, test, is_confined):
    model = hdmixedlm(f"~ {terms} + (1 | id)", trial)
    table, said = warnings_of(lambda: model.fit_many(trial[["y"]], tests={"h": test}, **EXACT))
    assert ("interaction" in table.notes[0]) == is_confined
    assert sum("interaction" in message for message in said) == is_confined


def test_pairwise_contrasts_say_where_they_hold_and_the_advice_gives_the_average(trial):
    result = hdmixedlm("y ~ arm * visit + (1 | id)", trial).fit(**EXACT)
    with pytest.warns(InputWarning, match="interaction .*'arm:visit'.*reference level"):
        at_first = result.t_test_pairwise("arm")
    advised = hdmixedlm("y ~ arm * C(visit, Sum) + (1 | id)", trial).fit(**EXACT)
    averaged = advised.t_test_pairwise("arm")
    for pairs, rows in ((at_first, trial[trial.visit == "A"]), (averaged, trial)):
        means = rows.groupby("arm").y.mean()
        assert pairs.result_frame.coef.iloc[0] == pytest.approx(means["drug"] - means["control"])


def test_polynomial_contrasts_are_not_fitted_without_one_of_their_levels(trial):
    model = hdmixedlm("~ C(visit, Poly) + (1 | id)", trial)
    responses = {"whole": trial.y, "gappy": trial.y.mask(trial.visit == "A")}
    table, _ = warnings_of(lambda: model.fit_many(responses))
    assert table.coef[table.response == "whole"].notna().all()
    assert "lack a level" in table.error[table.response == "gappy"].item()


def test_a_dict_of_null_values_cannot_pass_for_a_contrast(frame):
    tests = {"difference": {"x1": 1, "x2": -1}, "both": {"x1": 0, "x2": 0}}
    table = hdmixedlm("~ x1 + x2 + (1 | g)", frame).fit_many(frame[["y"]], tests=tests)
    assert table.term.tolist()[-2:] == ["difference (x1 = 1, x2 = -1)", "both"]
