import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import GLS, OLS
from statsmodels.stats.multitest import multipletests

from hdlmm import HDMixedLM, genetics, hdmixedglm, hdmixedlm
from hdlmm.exceptions import EstimatorWarning, FragileDiscoveryWarning, HDLMMWarning

from ..studies import DESIGNS, arrays, designed_frame, fitted_v, read_shared


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_each_row_is_gls_under_the_null_models_covariance(design):
    (data, kinship), (random, options) = designed_frame(p=30), DESIGNS[design]
    options = options | ({"kinship": kinship} if "kinship" in options else {})
    data["x9"], data["x10"], data["x11"] = -data.x1, 3.0, 2 * data.t + 1
    scan = hdmixedlm(
        f"y ~ . + t {random}", data.filter(regex="^[^x]"), features=data.filter(like="x"), **options
    ).scan()
    null = hdmixedlm(f"y ~ t {random}", data, **options).fit(reml=True)
    v = fitted_v(null)
    for name in ("x1", "x5", "x9"):
        expected = GLS(data.y, data[[name, "t"]].assign(const=1), v).fit()
        numbers = [expected.params[name], expected.bse[name], expected.pvalues[name]]
        assert_allclose(
            scan.loc[name, ["coef", "std_err", "pvalue"]].astype(float), numbers, rtol=1e-4
        )
    assert list(scan.index[scan.pvalue.isna()]) == ["x10", "x11"]
    for column, method in {"pvalue_holm": "holm", "pvalue_fdr": "fdr_bh"}.items():
        assert_allclose(
            scan[column].dropna(), multipletests(scan.pvalue.dropna(), method=method)[1]
        )


@pytest.mark.filterwarnings("ignore:The model has no intercept")
def test_without_groups_it_is_simple_regression_and_needs_a_column():
    study = arrays(p=5)
    scan = HDMixedLM(study.y, np.column_stack([study.x, np.ones(len(study.y))])).scan()
    assert_allclose(scan.pvalue, [stats.linregress(x, study.y).pvalue for x in study.x.T])
    assert study.model(intercept=False).scan().pvalue.notna().all()
    with pytest.raises(ValueError, match="none is left to scan"):
        study.model(keep="all").scan()


def test_hidden_factors_remove_the_association_that_they_cause(rng):
    factor = rng.normal(size=200)
    data = pd.DataFrame(
        rng.normal(size=(200, 300)) + np.outer(factor, rng.normal(size=300))
    ).add_prefix("x")
    model = hdmixedlm("y ~ .", data.assign(y=factor + rng.normal(size=200)))
    assert np.mean(model.scan().pvalue < 0.05) > 0.5
    assert np.mean(model.scan(hidden_factors="auto").pvalue < 0.05) < 0.1


@pytest.mark.slow
def test_the_mice_agree_with_gemma():
    mice, gemma = (
        read_shared("data/mice.csv.xz"),
        read_shared("reference/gemma_hdl.csv.xz").set_index("rs"),
    )
    snps, traits = mice.iloc[:, 38:], mice.iloc[:, :38].dropna(subset="Biochem.HDL")
    kinship = genetics.marker_kinship(snps, standardise=False)
    scan = (
        hdmixedlm(
            "Biochem.HDL ~ . + GENDER", traits, features=snps.loc[traits.index], kinship=kinship
        )
        .scan()
        .loc[gemma.index]
    )
    assert np.max(np.abs(scan.coef - gemma.beta) / gemma.se) <= 0.21
    assert (
        np.max(np.abs(np.log10(scan.pvalue / gemma.p_wald)) / (1 - np.log10(gemma.p_wald))) <= 0.11
    )


@pytest.mark.parametrize(
    ("right", "alone"),
    [
        (". * age", "m0 * age"),
        (". * site", "m0 * site"),
        (". * age * site", "m0 * age * site"),
        ("age + C(m0) + C(m1)", "age + C(m0)"),
        ("age + m0 + I(m0**2) + m1", None),
    ],
)
def test_a_column_is_tested_beside_the_rest_of_its_term_and_its_margins(right, alone, rng):
    x = pd.DataFrame(rng.binomial(2, 0.4, (300, 3))).add_prefix("m")
    data = pd.DataFrame({"age": rng.normal(50, 10, 300), "site": rng.choice(list("abc"), 300)})
    data["y"] = 2 * x.m0 + rng.normal(size=300)
    scan = hdmixedlm(f"y ~ {right}", data, features=x).scan()
    expected = OLS.from_formula(f"y ~ {alone or 'age + m0 + I(m0**2)'}", data.join(x)).fit().pvalues
    highest = expected.index[expected.index.str.contains("m0")][-1]
    assert scan.pvalue[highest] == pytest.approx(expected[highest], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("create", "words"), [(hdmixedlm, "only two values"), (hdmixedglm, "few events")]
)
def test_the_scan_warns_of_the_response_as_fit_does(create, words, rng):
    x = pd.DataFrame(rng.binomial(2, 0.01, (400, 30))).add_prefix("m")
    model = create("y ~ .", pd.DataFrame({"y": (np.arange(400) < 9) * 1}), features=x)
    with pytest.warns(HDLMMWarning, match=words):
        model.scan()


def test_a_transformed_marker_that_is_only_in_a_product_is_reported(rng):
    x = pd.DataFrame(rng.binomial(2, 0.4, (100, 30))).add_prefix("m")
    data = pd.DataFrame({"age": rng.normal(50, 8, 100), "y": rng.normal(size=100)})
    with pytest.warns(HDLMMWarning, match=r"log1p\(m0\)' enter only through products"):
        hdmixedlm("y ~ . + m0 + np.log1p(m0):age + age", data, features=x)


def rare_alleles(rng):
    """Subject s7 alone carries ``rare``, and row 22 alone has ``once``. ``common`` matters."""
    subjects = np.repeat(np.arange(120), 3)
    data = pd.DataFrame({"g": [f"s{k}" for k in subjects], "t": rng.standard_normal(360)})
    markers = pd.DataFrame(rng.binomial(2, 0.3, (120, 50))[subjects]).add_prefix("m")
    markers["common"] = rng.binomial(2, 0.4, 120)[subjects]
    markers["rare"] = 1e-6 * (subjects == 7)
    markers["twin"] = markers.rare
    markers["once"] = 1.0 * (np.arange(360) == 22)
    data["y"] = 1.5 * markers.common + rng.standard_normal(120)[subjects] + rng.standard_normal(360)
    return data, markers


@pytest.mark.parametrize(
    ("rows", "named"),
    [([22], ["'once' without row 22"]), ([21, 22, 23], ["'rare' without group s7", "'twin'"])],
)
def test_an_outlier_that_meets_a_rare_allele_is_named(rows, named, rng):
    data, markers = rare_alleles(rng)
    data.loc[rows, "y"] += 12
    with pytest.warns(FragileDiscoveryWarning) as caught:
        scan = hdmixedlm("y ~ . + (1 | g)", data, features=markers).scan()
    assert all(words in str(caught[0].message) for words in named)
    assert scan.pvalue_holm["common"] < 0.05
    assert "common" not in str(caught[0].message)


def test_an_outlying_count_is_named_too(rng):
    data, markers = rare_alleles(rng)
    data["y"] = rng.poisson(np.exp(2 + data.y / 4))
    data.loc[22, "y"] = 5000
    model = hdmixedglm("y ~ . + (1 | g)", data, features=markers, family="negative_binomial")
    with pytest.warns(FragileDiscoveryWarning, match="'once' without row 22"):
        model.scan()


def test_an_interaction_that_rests_on_one_row_is_named(rng):
    data, markers = rare_alleles(rng)
    data.loc[22, ["t", "y"]] = 15, 30
    markers.loc[22, "m0"] = 2
    # That row dominates every product with t, so all their variances are too small.
    with (
        pytest.warns(EstimatorWarning, match="products with t"),
        pytest.warns(FragileDiscoveryWarning, match="'m0:t' without row 22"),
    ):
        hdmixedlm("y ~ . * t + (1 | g)", data, features=markers.iloc[:, :5]).scan()


@pytest.mark.filterwarnings("error")
def test_a_scan_of_sound_data_names_nothing_as_fragile(rng):
    data, markers = rare_alleles(rng)
    assert hdmixedlm("y ~ . + (1 | g)", data, features=markers).scan().pvalue_holm["common"] < 0.05
