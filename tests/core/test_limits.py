"""No cap binds in silence, and no work takes more memory than it needs."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm._core.inference import clustered
from hdlmm._utils import memory
from hdlmm.exceptions import InputWarning

from .. import dense
from ..studies import designed_frame, warnings_of


def peak_bytes(work):
    tracemalloc.start()
    try:
        warnings_of(work)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_few_repeated_subjects_turn_the_fit_to_reml_or_else_it_says_so(rng):
    g, x = np.r_[np.arange(195), np.arange(5)], rng.normal(size=(200, 300))
    y = x[:, :8].sum(axis=1) + rng.normal(0, 0.7, 200)[g] + rng.normal(0, 0.7, 200)
    model = HDMixedLM(y, np.column_stack([x, np.ones(200)]), g)
    result = warnings_of(lambda: model.fit(estimator="gls"))[0]
    assert result.method == "REML"
    assert set(result.discoveries().index) == {f"x{j + 1}" for j in range(8)}
    messages = warnings_of(lambda: model.fit(vc_method="henderson"))[1]
    assert any("left out columns" in message and "reml=True" in message for message in messages)


def test_signal_sets_find_a_clear_signal_among_hundreds_of_selected_columns(rng):
    x = rng.normal(size=(300, 210))
    result = HDMixedLM(3 * x[:, 0] + rng.normal(size=300), x, keep="all").fit()
    assert list(result.signal_sets().lead) == ["x1"]


def test_slopes_that_would_use_up_the_rows_are_reported(rng):
    x, g = rng.normal(size=(600, 25)), np.arange(600) // 3
    y = np.sum(x[:, :3] * rng.normal(0, [9, 3, 1], (200, 3))[g], axis=1) + rng.normal(0, 0.1, 600)
    messages = warnings_of(lambda: HDMixedLM(y, x, g).fit(screen_slopes=True))[1]
    assert any("left out slopes" in message for message in messages)


def test_a_term_too_wide_to_select_whole_is_reported(rng):
    data = pd.DataFrame(rng.normal(size=(60, 30))).add_prefix("x").assign(f=np.arange(60) % 32)
    with pytest.warns(InputWarning, match="screened one by one"):
        hdmixedlm("x0 ~ . + C(f)", data).fit()


def test_a_robust_joint_test_of_a_factor_needs_little_memory(rng):
    level, g = rng.permutation(500) % 50, np.arange(500) % 100
    data = pd.DataFrame(
        {"y": rng.normal(size=100)[g] + rng.normal(size=500), "f": pd.Categorical(level), "g": g}
    )
    result = hdmixedlm("y ~ f + (1 | g)", data).fit(cov_type="cluster")
    assert peak_bytes(lambda: result.group_test("f", n_draws=100)) < 20e6
    assert result.group_test("f", n_draws=100).df_denom > 0


def test_both_ways_of_summing_over_pairs_of_clusters_agree_with_a_loop(rng):
    for shape in ((3, 5, 2), (6, 4, 3)):
        c = rng.normal(size=shape)
        expected = sum(np.trace(a.T @ b) ** 2 + np.trace(a.T @ b @ a.T @ b) for a in c for b in c)
        assert clustered._between_clusters(c) == pytest.approx(expected)


def sites(rng, size):
    g = np.arange(4 * size) // size
    y = rng.normal(size=4)[g] + rng.normal(size=len(g) // 5).repeat(5) + rng.normal(size=len(g))
    return pd.DataFrame(
        {
            "y": y,
            "x": rng.normal(size=len(g)),
            "g": g,
            "t": np.arange(len(g)),
            "day": np.arange(len(g)) // 5,
        }
    )


def test_cr2_of_huge_clusters_equals_the_dense_adjustment_in_linear_memory(rng, monkeypatch):
    def robust(data, random="g"):
        return hdmixedlm(f"y ~ x + (1 | {random})", data).fit(cov_type="cluster")

    small, large = sites(rng, 200), sites(rng, 2000)
    assert peak_bytes(lambda: robust(large)) < 15 * peak_bytes(lambda: robust(small))
    short = robust(small, "g/day").summary_frame()
    monkeypatch.setattr(clustered, "_SMALL", 10**6)
    pd.testing.assert_frame_equal(short, robust(small, "g/day").summary_frame())


@pytest.mark.slow
def test_ar1_across_a_nested_factor_equals_dense_gls_in_linear_memory(rng):
    def model(data):
        return hdmixedlm("y ~ x + (1 | g/day)", data, groups="g", ar1="t")

    data = sites(rng, 100)
    assert peak_bytes(model(sites(rng, 400)).fit) < 6 * peak_bytes(model(data).fit)
    result = warnings_of(model(data).fit)[0]
    g, t, day = (data[name].to_numpy() for name in ("g", "t", "day"))
    site, daily, noise, phi = result.variances.estimate
    v = (g[:, None] == g) * (
        site + daily * (day[:, None] == day) + noise * phi ** np.abs(t[:, None] - t)
    )
    beta, cov = dense.gls(result.model.exog, data.y.to_numpy(), v)
    assert_allclose([result.params, result.bse], [beta, np.sqrt(np.diag(cov))])


def test_a_large_kinship_is_counted_before_it_is_copied_or_decomposed(monkeypatch):
    data, kinship = designed_frame()
    model = hdmixedlm("y ~ x1 + (1 | g)", data, kinship=kinship)
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: 5 * 8 * 24**2)
    with pytest.raises(MemoryError, match="kinship matrix of 24 groups"):
        hdmixedlm("y ~ x1 + (1 | g)", data, kinship=kinship)
    with pytest.raises(MemoryError, match="kinship matrix of 24 groups"):
        model.fit()
