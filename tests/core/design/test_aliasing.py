from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hdlmm import HDMixedLM
from hdlmm.exceptions import AliasWarning, InputWarning

from ...studies import arrays


def fit_with(study, extra, **options):
    with pytest.warns(AliasWarning) as caught:
        result = replace(study, x=np.column_stack([study.x, *extra])).model(**options).fit()
    assert len(caught) == 1
    return result


@pytest.mark.parametrize("p", [10, 200])
def test_constant_and_repeated_columns_are_set_aside_without_changing_the_rest(p):
    study = arrays(p=p)
    x, n = study.x, len(study.y)
    result = fit_with(study, [7 - 2 * x[:, 0], x[:, 4].astype("f4"), np.full(n, 0.1), np.zeros(n)])
    extra = [f"x{p + k}" for k in range(1, 5)]
    assert result.aliased == dict(zip(extra, ["x1", "x5", "const", "const"], strict=True))
    assert result.params[extra].isna().all()
    assert_allclose(result.pvalues.drop(extra), study.model().fit().pvalues, rtol=1e-7)


def test_a_combination_of_columns_is_named_when_p_is_below_n():
    study = arrays(p=10)
    assert fit_with(study, [study.x[:, 1] - 3 * study.x[:, 6]]).aliased == {"x11": ("x2", "x7")}


def test_a_combination_of_kept_columns_is_named_in_wide_data():
    study = arrays(p=200)
    result = fit_with(study, [study.x[:, 1] + study.x[:, 6]], keep=["x2", "x7"])
    assert result.aliased == {"x201": ("x2", "x7")}


def test_a_kept_column_outranks_its_earlier_twin():
    study = arrays(p=10)
    assert fit_with(study, [study.x[:, 0]], keep="x11").aliased == {"x1": "x11"}


def test_a_shifted_copy_is_estimable_without_an_intercept():
    study = arrays(p=10)
    shifted = replace(study, x=np.column_stack([study.x, study.x[:, 0] + 1]))
    assert shifted.model(intercept=False).fit().aliased == {}


@pytest.mark.parametrize("estimator", ["ridge", "gls"])
def test_more_group_level_columns_than_groups_all_stay_in_the_model(estimator, rng):
    groups = np.repeat(np.arange(40), 5)
    x = np.column_stack([rng.standard_normal((40, 100))[groups], np.ones(200)])
    y = 4 * x[:, 99] + rng.standard_normal(40)[groups] + rng.standard_normal(200)
    with pytest.warns(InputWarning, match="'x1', .* are exact combinations"):
        result = HDMixedLM(y, x, groups).fit(estimator=estimator)
    assert result.aliased == {}
    assert result.params.index[result.adjust_pvalues() < 0.05].tolist() == ["x100"]


def test_a_full_set_of_indicators_loses_its_last():
    study = arrays(p=10)
    indicators = np.eye(6)[:, np.arange(len(study.y)) % 6]
    assert list(fit_with(study, indicators).aliased) == ["x16"]


def discoveries(result):
    return set(result.params.index[result.adjust_pvalues() <= 0.05])


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize("estimator", [None, "gls", "lasso"])
@pytest.mark.parametrize(("n_parts", "found"), [(3, set()), (8, {"p0"}), (40, {"p0"})])
def test_findings_among_proportions_do_not_depend_on_their_order(n_parts, found, estimator, rng):
    groups = np.repeat(np.arange(30), 4)
    parts = pd.DataFrame(rng.dirichlet(np.full(n_parts, 3), 120)).add_prefix("p")
    y = parts.p0 / parts.p0.std() + rng.normal(size=30)[groups] + rng.normal(0, 0.5, 120)
    for order in (parts.columns, parts.columns[::-1], np.roll(parts.columns, 1)):
        model = HDMixedLM(y, parts[order].assign(const=1.0), groups)
        assert discoveries(model.fit(estimator=estimator)) == found


@pytest.mark.parametrize("p", [10, 200])
def test_an_exact_copy_stands_in_unless_its_twin_is_kept(p):
    study = arrays(p=p)
    assert discoveries(fit_with(study, [study.x[:, 0]])) == {"x2", "x3"}
    assert discoveries(fit_with(study, [study.x[:, 0]], keep="x1")) == {"x1", "x2", "x3"}


def breeding_trial(seed):
    """Lines with four plots each, and more 0/1 markers than lines. One marker joins two others."""
    rng, line = np.random.default_rng(seed), np.repeat(np.arange(50), 4)
    markers = rng.integers(2, size=(50, 120))
    markers[:, 1] *= 1 - markers[:, 0]
    markers[:, 2] = markers[:, 0] + markers[:, 1]
    y = 3 * markers[line, 110] + 0.5 * rng.normal(size=50)[line] + rng.normal(size=200)
    return y, pd.DataFrame(markers[line]).add_prefix("m").assign(const=1), line


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["ridge", "gls"]))
def test_binary_markers_of_replicated_lines_are_all_tested_in_any_order(seed, estimator):
    y, markers, line = breeding_trial(seed)
    fits = []
    for x in (markers, markers.sample(frac=1, axis=1, random_state=seed)):
        with pytest.warns(InputWarning, match="outnumber the groups"):
            fits.append(HDMixedLM(y, x, line).fit(estimator=estimator))
    assert fits[0].pvalues.notna().all()
    assert "m110" in fits[0].selected
    pd.testing.assert_series_equal(*(fit.pvalues.sort_index() for fit in fits), rtol=1e-5)
