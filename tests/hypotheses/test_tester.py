import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hdlmm import hdmixedlm
from hdlmm.exceptions import AliasWarning, UntestedColumnsWarning

from .. import dense
from ..studies import arrays


@pytest.fixture(scope="module")
def wide():
    return arrays().model().fit()


@pytest.fixture
def with_twin(frame):
    with pytest.warns(AliasWarning):
        return hdmixedlm("y ~ .", frame.assign(twin=frame.x3), groups="g").fit()


@pytest.mark.parametrize("alpha", [1e-8, 0.05, 0.5, 0.9])
def test_an_interval_excludes_zero_exactly_when_p_is_below_alpha(wide, alpha):
    limits = wide.conf_int(alpha)
    assert ((limits[0] > 0) | (limits[1] < 0)).equals(wide.pvalues < alpha)


def test_a_contrast_adds_up_allowances_and_uses_the_covariance(wide):
    names, c = ["x1", "x5"], np.array([2, -1])
    effect, allowance = c @ wide.params[names], abs(c) @ wide.bias_allowance[names]
    sd = np.sqrt(c @ wide.cov_params(column=names) @ c)
    test = wide.t_test("2 * x1 - x5 = 0.5")
    assert_allclose([test.effect[0], test.sd[0]], [effect, sd])
    assert_allclose(test.pvalue, dense.pvalues(effect - 0.5, sd, allowance))
    half_width = stats.norm.isf(0.05) * sd + allowance
    assert_allclose(test.conf_int(0.1), [[effect - half_width, effect + half_width]])
    assert test.null == ["2 * x1 - x5 = 0.5"]


def test_every_spelling_of_a_hypothesis_agrees(wide):
    matrix = np.eye(121)[[9, 99]]
    named = pd.DataFrame({"x100": [0, 1], "x10": [1, 0]})
    spellings = [
        "x10 = 0, x100 = 1",
        "(x10 = 0), (`x100` - 1e0 = 0)",
        ["x10", "x100 = 1"],
        {"x10": 0, "x100": 1},
        (matrix, [0, 1]),
        (named, [0, 1]),
    ]
    expected = (wide.params - matrix[1])[["x10", "x100"]] / wide.bse[["x10", "x100"]]
    for spelling in spellings:
        assert_allclose(wide.t_test(spelling).tvalue, expected)
        assert wide.wald_test(spelling).statistic == pytest.approx(expected.abs().max())


def test_names_with_operators_and_commas_can_be_tested(frame):
    data = frame.rename(columns={"x1": "a-b", "x2": "a", "x3": "b", "x4": "7"})
    result = hdmixedlm("y ~ . + C(diet, Sum)", data, groups="g").fit()
    params = result.params
    effects = result.t_test("a-b, a - b, C(diet, Sum)[S.fat], `7` = 7").effect
    assert_allclose(effects, [params["a-b"], params.a - params.b, params.iloc[1], params["7"]])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x1200 = 0", "'x1200', which is not a column.*Did you mean 'x120'"),
        ("x1 * x2 = 0", "not a linear hypothesis"),
        ("1 = 0", "names no column"),
        ("", "empty"),
        (np.zeros((1, 121)), "row of zeros"),
        (np.ones((1, 5)), "R has 5 columns"),
    ],
)
def test_bad_hypotheses_are_explained(wide, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        wide.f_test(hypothesis)


def test_one_row_gives_the_closed_form_pvalue(wide):
    assert wide.f_test("x7 = 0").pvalue == pytest.approx(wide.pvalues["x7"])
    assert wide.group_test("x1").pvalue == pytest.approx(wide.pvalues["x1"], rel=1e-9, abs=0)


@pytest.mark.parametrize("size", [6, 110])
def test_the_group_pvalue_matches_draws_from_the_dense_covariance(wide, size, rng):
    names = wide.pvalues.drop(["x1", "x2", "x3", "const"]).nsmallest(size).index
    bse, allowance = wide.bse[names].to_numpy(), wide.bias_allowance[names].to_numpy()
    draws = rng.multivariate_normal(np.zeros(size), wide.cov_params(column=names), 100_000)
    expected = np.mean(
        ((abs(draws) + allowance) / bse).max(axis=1) >= wide.tvalues[names].abs().max()
    )
    error = np.sqrt(2 * expected * (1 - expected) / 100_000)
    assert wide.group_test(names, n_draws=100_000).pvalue == pytest.approx(expected, abs=4 * error)


def test_a_strong_group_resolves_far_below_one_over_the_draws(wide):
    test = wide.f_test("x1 = 0, x2 = 0", n_draws=100)
    assert 0 < test.pvalue < 1e-8
    assert wide.f_test("x1 = 1e6, x2 = 0").pvalue > 0
    assert "not an F" in str(test)


def test_thousands_of_equations_do_not_overflow_the_parser(wide):
    assert wide.t_test(", ".join(["x1 = 0", "x2 = 0"] * 1000)).effect.shape == (2000,)


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr_bh", "sidak", "hommel"])
def test_adjustment_leaves_out_the_intercept_and_aliased_columns(with_twin, method):
    adjusted, family = (
        with_twin.adjust_pvalues(method),
        with_twin.pvalues.drop(["Intercept", "twin"]),
    )
    assert_allclose(adjusted[family.index], multipletests(family, method=method)[1])
    assert adjusted[["Intercept", "twin"]].isna().all()


def test_an_aliased_column_is_never_tested_silently(with_twin):
    with pytest.raises(ValueError, match="no estimate for 'twin'"):
        with_twin.t_test("twin = 0")
    with pytest.warns(UntestedColumnsWarning, match="leaves out 'twin'"):
        assert with_twin.group_test(["x4", "twin"]).pvalue == pytest.approx(with_twin.pvalues.x4)


def test_a_term_stands_for_its_columns(result):
    expected = result.f_test("diet[T.lean] = 0, diet[T.mixed] = 0").pvalue
    assert result.group_test("diet").pvalue == pytest.approx(expected, rel=1e-9, abs=0)
    table = result.wald_test_terms(combine_terms=["x"]).table
    assert table.loc["diet"].tolist()[1:] == [pytest.approx(expected, rel=1e-9, abs=0), 2]
    assert table.pvalue["x4"] == pytest.approx(result.pvalues["x4"])
    assert table.df_constraint["x"] == 8
    assert list(result.wald_test_terms(skip_single=True).table.index) == ["diet"]


def test_named_sets_report_what_they_lack(with_twin):
    sets = {"whole": ["x4", "x5"], "part": ["x4", "x5", "nope", "twin"], "none": ["nada"]}
    with pytest.warns(UntestedColumnsWarning, match="2 sets .* 'nope', 'twin', 'nada'"):
        table = with_twin.group_test(sets)
    assert (
        table.pvalue["whole"] == table.pvalue["part"] == with_twin.group_test({"x5", "x4"}).pvalue
    )
    assert table.loc["part", ["n_tested", "absent", "untested"]].tolist() == [2, ["nope"], ["twin"]]
    assert np.isnan(table.pvalue["none"])
    with pytest.raises(ValueError, match="Did you mean 'diet'"):
        with_twin.group_test(["x1", "dite"])


def test_the_whole_covariance_of_a_wide_fit_is_refused():
    result = arrays(p=2100).model().fit()
    with pytest.raises(ValueError, match=r"limit of 2,000.*column="):
        result.cov_params()
    assert result.cov_params(column="x9").iloc[0, 0] == pytest.approx(result.bse["x9"] ** 2)


def test_westfall_young_matches_draws_from_the_dense_covariance(wide, rng):
    names = wide.params.index.drop("const")
    draws = rng.multivariate_normal(np.zeros(120), wide.cov_params(column=names), 50_000)
    smallest = 2 * stats.norm.sf(np.abs(draws / wide.bse[names].to_numpy()).max(axis=1))
    pvalues = wide.pvalues[names].to_numpy()
    expected = np.minimum((smallest[:, None] <= pvalues).mean(axis=0), 120 * pvalues)
    adjusted = wide.adjust_pvalues("westfall-young", n_draws=50_000)
    assert_allclose(adjusted[names], expected, atol=4 * np.sqrt(0.5 / 50_000))
    assert adjusted["x1"] == pytest.approx(120 * wide.pvalues["x1"], rel=1e-9, abs=0)
    assert (adjusted[names] >= pvalues).all()


@pytest.mark.parametrize("method", ["fdr_tsbh", "fdr_tsbky"])
@pytest.mark.parametrize("alpha", [0.001, 0.2])
def test_two_stage_fdr_is_computed_at_the_given_level(frame, method, alpha):
    result = hdmixedlm("y ~ .", frame, groups="g").fit()
    expected = multipletests(result.pvalues.iloc[1:], alpha, method)[1]
    assert_allclose(result.adjust_pvalues(method, alpha=alpha).iloc[1:], expected)


def test_a_very_long_number_is_refused_in_a_short_message(result):
    with pytest.raises(ValueError, match="not a column") as caught:
        result.t_test("x1 = " + "1" * 200_000 + "z")
    assert len(str(caught.value)) < 300
