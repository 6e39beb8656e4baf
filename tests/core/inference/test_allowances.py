"""Deferred allowances give the numbers of eager ones, and compute few of them."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm._core.inference import maxima

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
P = 5000
OPTIONS = [
    {"estimator": "ridge"},
    {"estimator": "gls"},
    {"estimator": "gls", "use_t": True},
    {"estimator": "ridge", "cov_type": "cluster", "targets": ["arm", *range(3, P, 2)]},
]


@cache
def model():
    """Linked columns with a pair of near copies among the signals, and a kept interaction."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(25), 4)
    x = rng.standard_normal((100, P))
    x[:, 1000:3000] += x[:, 1000:3000:10].repeat(10, axis=1)
    x[:, 4000] = x[:, 3] + 0.05 * x[:, 4000]
    data = pd.DataFrame(x).add_prefix("x").assign(g=groups, arm=rng.choice(list("abc"), 100))
    y = x[:, [1, 3, 7, 9]] @ [3, 2, 2.5, 2] + 0.7 * rng.standard_normal(25)[groups]
    return hdmixedlm("y ~ . + arm*x0", data.assign(y=y + rng.normal(0, 0.5, 100)), groups="g")


@pytest.fixture(scope="module", params=OPTIONS, ids=str)
def pair(request):
    """Options, and their fit with every allowance computed at once in float64."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(maxima, "_LARGE", np.inf)
        return request.param, model().fit(**request.param)


def share_computed(result):
    return np.mean(result._fit.estimates.allowance.maxima.stages_left == 0)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-300)


@pytest.mark.slow
def test_the_summary_needs_few_allowances_and_the_rest_follow(pair):
    options, eager = pair
    result = model().fit(**options)
    assert str(result.summary()) == str(eager.summary())
    assert_allclose(result.adjust_pvalues(), eager.adjust_pvalues(), rtol=1e-4)
    assert_same(result.conf_int(cols=["x1", "x2"]), eager.conf_int().loc[["x1", "x2"]])
    assert share_computed(result) < 0.1
    assert_same(result.summary_frame(), eager.summary_frame())
    assert share_computed(result) == 1


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr_bh", "fdr_tsbh", "westfall-young"])
@pytest.mark.slow
def test_discoveries_are_the_columns_that_the_whole_adjustment_rejects(pair, method):
    options, eager = pair
    result, adjusted = model().fit(**options), eager.adjust_pvalues(method, 200, alpha=0.2)
    expected = eager.summary_frame(0.2).assign(pvalue_adjusted=adjusted)[adjusted <= 0.2]
    assert len(expected) > 0
    assert_same(result.discoveries(method, 0.2, n_draws=200), expected.sort_values("pvalue"))
    assert share_computed(result) < 0.1 or method == "fdr_tsbh"


@pytest.mark.slow
def test_saving_and_freeing_keep_every_number(pair):
    options, eager = pair
    assert_same(pickle.loads(pickle.dumps(model().fit(**options))).conf_int(), eager.conf_int())
    result = model().fit(**options)
    result.remove_data()
    assert result._fit.estimates.allowance.maxima._right.size == 0
    assert_same(result.conf_int(), eager.conf_int())


@pytest.mark.parametrize("estimator", ["ridge", "gls"])
def test_changing_an_array_after_the_fit_changes_nothing(estimator, capsys):
    x, source = model().exog.copy(), model()
    fitted = HDMixedLM(source.endog, x, source.groups)
    expected = fitted.fit(estimator=estimator).pvalues
    result = fitted.fit(estimator=estimator, progress=True)
    assert "Bias allowances" not in capsys.readouterr().err
    x[:] = fitted.exog[:] = 0
    assert_allclose(result.pvalues, expected, rtol=1e-6)
    assert "Bias allowances" in capsys.readouterr().err


def test_without_discoveries_the_frame_is_empty(result):
    empty = result.discoveries(alpha=1e-200)
    assert empty.empty
    assert list(empty) == [*result.summary_frame(), "pvalue_adjusted"]


@pytest.mark.parametrize("estimator", ["ridge", "gls"])
def test_threads_that_read_one_result_all_get_the_numbers_of_one_reader(estimator):
    alone = model().fit(estimator=estimator)
    readers = [
        lambda result: result.discoveries("fdr_bh"),
        lambda result: result.excerpt(top=100).summary_frame(),
        lambda result: result.excerpt(top=300).summary_frame(),
        lambda result: result.summary_frame(),
    ]
    shared, barrier = model().fit(estimator=estimator), threading.Barrier(len(readers))
    with ThreadPoolExecutor(len(readers)) as pool:
        found = list(pool.map(lambda read: (barrier.wait(), read(shared))[1], readers))
    for table, read in zip(found, readers, strict=True):
        assert_same(table.sort_index(), read(alone).sort_index())
