import pickle
from dataclasses import replace

import numpy as np
import pytest

from hdlmm import HDMixedLM
from hdlmm._core.screening import rules
from hdlmm.exceptions import BoundaryWarning, ConvergenceWarning, EstimatorWarning

from ..studies import arrays


def concerns(result):
    table = result.diagnostics().table
    return set(table.index[table.concern])


def test_a_large_sound_study_raises_no_concern():
    result = arrays(p=20, n_groups=200).model(keep=[]).fit()
    assert concerns(result) == set()
    expected = len(result.selected) ** 2 * np.log(20) / 200
    assert result.diagnostics().table.value["sparsity"] == pytest.approx(expected)


def test_few_groups_are_reported_until_t_allows_for_them():
    result = arrays(n_groups=10).model().fit()
    assert concerns(result) == {"groups"}
    assert result.diagnostics().table.message["groups"].endswith("Pass use_t=True.")
    assert "CHECK groups:" in str(result.diagnostics())
    assert "CHECK groups:" in str(result.summary())
    assert concerns(arrays(n_groups=10).model().fit(use_t=True)) == set()


@pytest.mark.parametrize("estimator", ["ridge", "gls", "lasso"])
def test_a_healthy_wide_fit_raises_no_concern(estimator):
    result = arrays(p=300, n_groups=30).model().fit(estimator=estimator)
    assert concerns(result) == set()
    assert "CHECK" not in str(result.summary())
    assert (
        pickle.loads(pickle.dumps(result.diagnostics())).dominated == result.diagnostics().dominated
    )


def test_a_zero_variance_is_reported():
    study = arrays(p=3)
    y = study.y - (np.bincount(study.groups, study.y) / np.bincount(study.groups))[study.groups]
    # Without their means, the rows of a group are negatively correlated, which the model denies.
    with pytest.warns(EstimatorWarning, match="covariance"), pytest.warns(BoundaryWarning):
        result = replace(study, y=y).model().fit(alpha_lasso=1e3)
    assert "zero variance" in concerns(result)


def test_group_level_columns_are_reported_as_confounded(rng):
    groups = np.repeat(np.arange(21), 4)
    exog = np.column_stack([np.ones(84), rng.standard_normal((21, 15))[groups]])
    y = 5 * rng.standard_normal(21)[groups] + rng.standard_normal(84)
    result = HDMixedLM(y, exog, groups, keep=range(16)).fit()
    assert result.diagnostics().table.value["confounding"] == pytest.approx(15 / 20)
    assert concerns(result) == {"confounding", "groups"}


def test_unsettled_screening_is_reported(monkeypatch):
    monkeypatch.setattr(rules, "MAX_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning):
        assert "convergence" in concerns(arrays().model().fit())


def test_columns_dominated_by_their_allowance_are_named():
    study = arrays(p=300)
    study.x[:, 9] = study.x[:, 8] + 0.01 * study.x[:, 9]
    result = study.model().fit()
    result.remove_data()
    dominated = result.diagnostics().dominated
    assert dominated == list(result.params.index[result.bias_allowance > result.bse])
    assert {"x9", "x10"} <= set(dominated)


def test_groups_that_are_nearly_all_single_rows_are_reported(rng):
    groups = np.arange(100) % 90
    x = rng.standard_normal(100)
    y = x + 3 * rng.standard_normal(90)[groups] + rng.standard_normal(100)
    assert concerns(HDMixedLM(y, x, groups).fit()) == {"replication"}


def test_a_selected_column_with_a_near_copy_is_named(rng):
    study = arrays()
    study.x[:, 50] = study.x[:, 0] / study.x[:, 0].std() + rng.normal(0, 0.1, len(study.y))
    result = study.model().fit()
    assert len({"x1", "x51"} & set(result.selected)) == 1
    check = result.diagnostics().table.loc["near twins"]
    assert check.concern
    assert check.value == pytest.approx(np.corrcoef(study.x[:, [0, 50]].T)[0, 1])
    assert all(name in check.message for name in ("'x1'", "'x51'"))


ABOUT_DISCOVERIES = {"masked pairs", "fragile", "hidden factors", "slopes"}


def unchecked(result):
    """Name the rows on columns that examined nothing, and check how each row is printed."""
    diagnostics, names = result.diagnostics(), set()
    for name in (*ABOUT_DISCOVERIES, "near twins", "confounding"):
        if diagnostics.table.message[name].startswith("Not checked, because"):
            assert f"info  {name}: Not checked" in str(diagnostics)
            assert diagnostics.table.value[name] == pytest.approx(0)
            names.add(name)
        else:
            assert f"info  {name}:" not in str(diagnostics)
    return names


def test_a_check_with_nothing_to_examine_is_not_ok(rng):
    study = arrays()
    noise = rng.normal(size=study.groups.max() + 1)[study.groups] + rng.normal(size=len(study.y))
    result = replace(study, y=noise).model().fit()
    assert len(result.selected) == 0
    assert unchecked(result) == {*ABOUT_DISCOVERIES, "near twins", "confounding"}
    printed = str(result.diagnostics())
    assert str(pickle.loads(pickle.dumps(result.diagnostics()))) == printed
    result.remove_data()
    assert str(pickle.loads(pickle.dumps(result)).diagnostics()) == printed


def test_only_the_checks_that_ran_can_pass():
    study = arrays()
    assert unchecked(study.model().fit()) == set()
    assert unchecked(study.model().fit(hidden_factors=0)) == {"hidden factors"}
    assert unchecked(arrays(p=3).model().fit()) == {"masked pairs", "hidden factors", "near twins"}


def test_slopes_and_confounding_are_not_checked_without_groups(rng):
    x = rng.normal(size=(100, 50))
    result = HDMixedLM(2 * x[:, 0] + rng.normal(size=100), x).fit()
    assert unchecked(result) == {"slopes", "confounding"}
