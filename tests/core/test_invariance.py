"""Results do not depend on row order, group labels or units."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm

from ..studies import arrays

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.BoundaryWarning")

seeds = st.integers(0, 10_000)
units = st.floats(-8, 8).map(lambda exponent: 10**exponent)
options = st.fixed_dictionaries(
    {
        "screening": st.sampled_from(["iterated", "onestep"]),
        "estimator": st.sampled_from(["ridge", "gls", "lasso"]),
    }
)
widths = st.sampled_from([10, 150])


def assert_same(result, expected, scaling=1.0, rtol=1e-6):
    """Compare all but the intercept, which comes last and moves with a shift."""
    assert result.selected == expected.selected
    for name in ("bse", "bias_allowance"):
        ours = getattr(result, name).iloc[:-1]
        assert_allclose(ours, getattr(expected, name).iloc[:-1] * np.abs(scaling), rtol=rtol)
    assert_allclose(
        result.tvalues.iloc[:-1], expected.tvalues.iloc[:-1] * np.sign(scaling), atol=10 * rtol
    )


@given(seeds, widths, options)
@pytest.mark.slow
def test_row_order_and_group_labels_do_not_matter(seed, p, options):
    study, rng = arrays(seed, p, q=2), np.random.default_rng(seed)
    order = rng.permutation(len(study.y))
    labels = np.array([f"subject {m}" for m in rng.permutation(20)])[study.groups]
    moved = replace(
        study, y=study.y[order], x=study.x[order], groups=labels[order], z=study.z[order]
    )
    result, expected = moved.model().fit(**options), study.model().fit(**options)
    assert_same(result, expected)
    assert_allclose(result.fittedvalues, expected.fittedvalues.iloc[order], atol=1e-8)
    for nulls in (range(3, 8), range(3, p)):
        assert result.group_test(nulls, n_draws=500).pvalue == pytest.approx(
            expected.group_test(nulls, n_draws=500).pvalue, rel=1e-4
        )


@given(seeds, widths, units, options)
def test_units_of_the_response_do_not_matter(seed, p, unit, options):
    study = arrays(seed, p)
    result = replace(study, y=(study.y + 100) * unit).model().fit(**options)
    expected = study.model().fit(**options)
    assert_same(result, expected, unit)
    assert_allclose(result.cov_re, expected.cov_re * unit**2, rtol=1e-6)


@given(seeds, widths, options)
def test_units_of_the_columns_do_not_matter(seed, p, options):
    study, rng = arrays(seed, p), np.random.default_rng(seed)
    unit = rng.choice([-1, 1], p) * 10 ** rng.uniform(-8, 8, p)
    result = (
        replace(study, x=(study.x + rng.normal(0, 100, p)) * unit).model(keep=[4]).fit(**options)
    )
    assert_same(result, study.model(keep=[4]).fit(**options), 1 / unit)


@given(seeds, units, units, options)
@pytest.mark.slow
def test_units_of_z_do_not_matter_when_psi_is_diagonal(seed, first, second, options):
    study = arrays(seed, q=2)
    result = replace(study, z=study.z * [first, second]).model().fit(**options)
    assert_same(result, study.model().fit(**options))


@settings(max_examples=3)
@given(seeds, units)
def test_units_and_origin_of_z_do_not_matter_when_psi_is_unstructured(seed, unit):
    study = arrays(seed, q=2)
    result = replace(study, z=(study.z + [0, 2000]) * [1, unit]).model().fit(reml=True)  # noqa: RUF005
    assert_same(result, study.model().fit(reml=True), rtol=1e-4)


def trial(seed, shift, order):
    """The arms' slopes differ, the curve bends, and site "a" is raised."""
    rng = np.random.default_rng(seed)
    g, t = np.repeat(np.arange(30), 5), np.tile(np.arange(5.0), 30) + rng.uniform(0, 0.5, 150)
    site = rng.permutation(np.arange(150) % 5)
    data = pd.DataFrame(rng.normal(size=(150, 160))).add_prefix("x")
    y = 1.5 * (g % 2) * (t - 2) + 0.5 * (t - 2) ** 2 + 3 * (site == 0) + data.x0
    y += rng.normal(size=30)[g] + rng.normal(0, 0.3, 30)[g] * t + rng.normal(0, 0.5, 150)
    levels = pd.Categorical(np.array(list("abcde"))[site], order)
    return pd.concat(
        [data, pd.DataFrame({"y": y, "g": g, "arm": g % 2, "t": t + shift, "site": levels})], axis=1
    )


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@given(
    seeds,
    st.floats(-3000, 3000),
    st.permutations("abcde"),
    st.sampled_from(["ridge", "gls", "lasso"]),
    st.sampled_from([None, []]),
    st.sampled_from([None, "~ t"]),
    st.sampled_from(["arm * t + I(t**2)", "arm * bs(t, df=3)"]),
)
@pytest.mark.slow
def test_origins_and_reference_levels_decide_nothing(
    seed, shift, order, estimator, keep, slope, terms
):
    result, expected = (
        hdmixedlm(f"y ~ . + {terms}", data, slope, groups="g", keep=keep).fit(estimator=estimator)
        for data in (trial(seed, shift, order), trial(seed, 0, list("abcde")))
    )
    fixed = expected.params.filter(regex=r"^x|:|\*\*").index
    assert_allclose(result.tvalues[fixed], expected.tvalues[fixed], atol=1e-5)
    assert_allclose(result.pvalues[fixed], expected.pvalues[fixed], atol=1e-5)
    assert_allclose(result.fittedvalues, expected.fittedvalues, atol=1e-5)
    assert sum(name.startswith("site") for name in result.selected) == 4
