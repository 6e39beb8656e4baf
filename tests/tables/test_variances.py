"""Shares of variance, likelihood ratios, and the random part of a table."""

import maketables
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from hdlmm import genetics, hdmixedglm, hdmixedlm, random_part
from hdlmm.exceptions import BoundaryWarning

from ..studies import read_shared, relatives, warnings_of


@pytest.fixture(scope="module")
def data():
    return read_shared("reference/means/slopes.csv.gz")


def fit(formula, data, building=None, **options):
    return warnings_of(lambda: hdmixedlm(formula, data, **building or {}).fit(**options))[0]


@pytest.mark.parametrize("name", ["trial", "slopes"])
def test_the_shares_and_the_likelihood_ratio_are_rs(name):
    data, expected = (read_shared(f"reference/means/{name}.{kind}") for kind in ("csv.gz", "json"))
    result = fit(expected["formula"], data, reml=True)
    shares = result.variance_explained()
    assert shares.index.tolist() == ["fixed", "id", "residual"]
    assert_allclose(shares, list(expected["shares"].values()), 1e-3)
    for smaller in (fit(expected["lr"]["smaller"], rows) for rows in (data, data.iloc[::-1])):
        statistic, pvalue, df = result.compare_lr_test(smaller)
        assert_allclose([statistic, df, pvalue], list(expected["lr"].values())[1:], 1e-3)


def test_a_constant_added_to_the_kinship_changes_no_share(rng):
    k = pd.DataFrame(relatives(120, rng))
    data = pd.DataFrame(
        {"g": range(120), "y": rng.multivariate_normal(np.zeros(120), k + np.eye(120))}
    )
    centring = np.eye(120) - 1 / 120
    results = [fit("y ~ 1", data, {"groups": "g", "kinship": m}) for m in (k, k + 3)]
    inherited = results[0].cov_re.iloc[0, 0] * np.trace(centring @ k.to_numpy() @ centring) / 120
    for result in results:
        share = inherited / (inherited + results[0].scale)
        assert_allclose(result.variance_explained(), [0, share, 1 - share], 1e-3, 1e-12)


def test_the_shares_of_events_and_counts_are_on_the_latent_scale():
    data = read_shared("reference/counts/nbinom_crossed.csv.gz")
    events = hdmixedglm("I(y > 5) ~ x1 + (1 | g)", data).fit()
    counts = hdmixedglm(
        "y ~ x1 + (1 | g)", data, family="negative_binomial", exposure="depth"
    ).fit()
    noises = np.pi**2 / 3, np.log(1 + 1 / data.y.mean() + counts.dispersion)
    for result, noise in zip((events, counts), noises, strict=True):
        parts = np.array([result.params.x1**2 * data.x1.var(), result.cov_re.iloc[0, 0], noise])
        assert_allclose(result.variance_explained(), parts / parts.sum())


def test_one_variance_at_zero_is_corrected_and_several_are_called_conservative(data):
    slope, intercept, none = (
        fit(f"y ~ t {part}", data, reml=True) for part in ("+ (t | id)", "+ (1 | id)", "")
    )
    test = slope.compare_lr_test(fit("y ~ t + (1 | id)", data))
    assert test.statistic == pytest.approx(2 * (slope.llf - intercept.llf))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    assert "by REML" in repr(test)
    test = intercept.compare_lr_test(none)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    with pytest.warns(BoundaryWarning, match="conservative"):
        assert slope.compare_lr_test(none).df == 3
    for larger, smaller in (
        (slope, fit("y ~ t + (t || id)", data)),
        (fit("y ~ t + (1 | id)", data, {"ar1": "t"}), intercept),
    ):
        test = larger.compare_lr_test(smaller)
        assert (test.df, test.pvalue) == (1, pytest.approx(stats.chi2.sf(test.statistic, 1)))


def test_poisson_is_the_negative_binomial_at_its_boundary():
    data = read_shared("reference/counts/poisson_offset.csv.gz")
    larger, smaller = (
        warnings_of(hdmixedglm("y ~ x1 + (1 | g)", data, family=family, exposure="depth").fit)[0]
        for family in ("negative_binomial", "poisson")
    )
    statistic = 2 * (larger.llf - smaller.llf)
    assert_allclose(
        larger.compare_lr_test(smaller), [statistic, stats.chi2.sf(statistic, 1) / 2, 1]
    )
    with pytest.raises(ValueError, match="dispersion.*on the larger model"):
        smaller.compare_lr_test(larger)


@pytest.mark.parametrize(
    ("formula", "building", "message"),
    [
        ("y ~ sex + (1 | id)", {}, "not nested.*fixed effects.*aic"),
        ("y ~ I(age + 1e10) + (1 | id)", {}, "not nested.*fixed effects"),
        ("y ~ t + (1 | visit)", {}, "not nested.*random effects"),
        ("y ~ t + (1 | id)", {"weights": "age"}, "not nested.*weights"),
        ("y ~ t + (1 | id)", {"ar1": "t"}, "not nested"),
        ("y ~ t + offset(age) + (1 | id)", {}, "not nested.*offset"),
        ("y ~ t * arm + (1 | id)", {}, "on the larger model"),
        ("y ~ arm + t + (1 | id)", {}, "the same"),
        ("I(2 * y) ~ t + (1 | id)", {}, "different responses"),
        ("y ~ t + (1 | id)", {"subset": range(5, 70)}, "different rows"),
        ("y ~ t + age + (1 | id)", {"keep": []}, r"after screening.*anova\(\)"),
    ],
)
def test_models_that_cannot_be_compared_are_refused(formula, building, message, data):
    with pytest.raises(ValueError, match=message):
        fit("y ~ t + arm + (1 | id)", data).compare_lr_test(fit(formula, data, building))


def test_each_table_package_shows_the_random_part(data):
    results = [fit("y ~ t + (1 | id)", data), fit("y ~ t + (t | id)", data).excerpt(["t"])]
    rows = random_part(results, digits=2)
    assert rows["t Var"][0] == ""
    assert rows["Residual Var"][0] == f"{results[0].scale:.2f}"
    assert rows["No. groups: id"] == [str(data.id.nunique())] * 2
    table = summary_col(results, info_dict=rows.info_dict).tables[0]
    assert {label: table.loc[label].tolist() for label in rows} == rows
    stargazer = Stargazer(results)
    for label, cells in rows.items():
        stargazer.add_line(label, cells)
    for latex in (
        stargazer.render_latex(),
        maketables.ETable(results, custom_model_stats=rows).make(type="tex"),
    ):
        assert " & ".join(["id Var", *rows["id Var"]]) in " ".join(latex.split())
    assert "id Var" not in str(summary_col(results))


@pytest.mark.slow
def test_the_heritability_of_the_mice_is_gemmas():
    """GEMMA 0.98.5 gives this pve for -lmm 1, with the -gk 1 kinship of all the mice."""
    mice = read_shared("data/mice.csv.xz")
    kinship = genetics.marker_kinship(mice.iloc[:, 38:], standardise=False)
    shares = fit(
        "Biochem.HDL ~ GENDER", mice.iloc[:, :38], {"kinship": kinship}
    ).variance_explained()
    assert shares.iloc[1] / (1 - shares["fixed"]) == pytest.approx(0.482418, abs=5e-4)


def test_compound_symmetry_lies_inside_an_unstructured_covariance(rng):
    data = pd.DataFrame({"g": np.arange(216) // 6, "v": np.arange(216) % 3})
    data["y"] = (
        rng.normal(size=36)[data.g]
        + rng.normal(size=(36, 3))[data.g, data.v]
        + rng.normal(size=216)
    )
    test = fit("y ~ 1 + (0 + C(v) | g)", data).compare_lr_test(fit("y ~ 1 + (1 | g/v)", data))
    assert (test.df, test.pvalue) == (4, pytest.approx(stats.chi2.sf(test.statistic, 4)))
