"""Logistic findings where Wald's z fails: rare columns, and columns that separate the outcomes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from hdlmm import hdmixedglm

from ..studies import warnings_of

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")


def biomarkers(rng, shifts, p=300):
    """120 rows, of which every other is a case. The first columns are higher in cases."""
    data = pd.DataFrame({"y": np.arange(120) % 2, "g": np.arange(120) // 6})
    x = pd.DataFrame(rng.normal(size=(120, p))).add_prefix("x")
    x.iloc[:, : len(shifts)] += np.outer(data.y, shifts)
    return data, x


@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
@pytest.mark.parametrize("shift", [3, 5, -8, 40])
def test_a_biomarker_is_found_however_well_it_separates(shift, random, rng):
    data, x = biomarkers(rng, [shift])
    result = hdmixedglm(f"y ~ . {random}", data, features=x).fit()
    assert list(result.discoveries().index) == ["x0"]
    assert result.signal_sets().members.tolist() == [["x0"]]
    assert result.group_test(["x0", "x1"]).pvalue < 1e-10
    assert result.hierarchical_test().clusters == [["x0"]]
    assert not result._fit.checks.fragile
    assert result.t_test("x0").pvalue == pytest.approx(result.pvalues.x0, rel=1e-9, abs=0)
    at_the_pvalue = result.conf_int(result.pvalues.x0, ["x0"]).abs().min(axis=None)
    assert at_the_pvalue == pytest.approx(0, abs=1e-6)


def test_under_separation_a_small_models_z_is_the_root_of_the_penalised_deviance(rng):
    data, x = biomarkers(rng, [9], p=1)
    scaled, y = stats.zscore(x.x0), data.y

    def deviance(beta):
        eta = beta[0] + beta[1] * scaled
        return 2 * np.sum(np.logaddexp(0, eta) - y * eta) + (beta[1] / 2.5) ** 2

    gained = deviance([0, 0]) - optimize.minimize(deviance, [0, 1]).fun
    result = hdmixedglm("y ~ x0", data.join(x)).fit()
    assert result.tvalues.x0 == pytest.approx(np.sqrt(gained), rel=1e-3)


@pytest.mark.parametrize("number", [2, 6])
def test_columns_that_each_separate_the_outcomes_form_one_set_and_no_discovery(number, rng):
    data, x = biomarkers(rng, [9] * number)
    result = hdmixedglm("y ~ . + (1 | g)", data, features=x).fit()
    assert result.discoveries().empty
    assert list(map(sorted, result.signal_sets().members)) == [list(x.columns[:number])]
    assert result.group_test(list(x.columns[:number])).pvalue < 1e-6


@pytest.mark.parametrize(("carriers", "affected"), [(3, 1), (2, 1), (8, 2), (10, 6)])
def test_a_rare_allele_has_about_its_exact_pvalue(carriers, affected, rng):
    """The score statistic would give 1e-4 and less."""
    data = pd.DataFrame({"y": np.arange(1000) < 20})
    x = pd.DataFrame(rng.binomial(2, 0.3, (1000, 50))).add_prefix("m")
    x["rare"] = np.isin(np.arange(1000), 20 - affected + np.arange(carriers)) * 1
    result = hdmixedglm("y ~ .", data, features=x).fit()
    exact = stats.hypergeom(1000, 20, carriers).sf(affected - 1)
    assert result.pvalues.rare > exact / 3
    assert result.group_test(["rare", "m0"]).pvalue > exact / 3
    is_found = exact < 0.05 / 51
    assert ("rare" in result.discoveries().index) == is_found
    assert ("rare" in result.signal_sets().lead.tolist()) == is_found


@pytest.mark.parametrize(("base", "size"), [(-4.1, 3), (-3.5, 2), (-4.5, 6)])
def test_the_scan_of_a_rare_outcome_holds_its_level(base, size, rng):
    data = pd.DataFrame({"age": rng.normal(size=900), "g": np.arange(900) // size})
    data["y"] = rng.random(900) < expit(base + 0.6 * data.age + rng.normal(size=900)[data.g])
    x = pd.DataFrame(rng.binomial(2, rng.uniform(0.01, 0.4, 2000), (900, 2000))).add_prefix("m")
    pvalues = hdmixedglm("y ~ . + age + (1 | g)", data, features=x).scan().pvalue
    assert 0.02 < np.mean(pvalues < 0.05) < 0.065


def test_a_small_model_says_when_its_variance_has_run_away(rng):
    data = pd.DataFrame({"age": rng.normal(size=600), "g": np.arange(600) // 2})
    data["y"] = rng.random(600) < expit(-3 + 0.6 * data.age + rng.normal(0, 2, 300)[data.g])
    result, messages = warnings_of(hdmixedglm("y ~ age + (1 | g)", data).fit)
    assert result.cov_re.iloc[0, 0] > 20
    assert any("'g' has run away" in message for message in messages)
    assert hdmixedglm("y ~ age + (1 | g)", data, keep=[]).fit().cov_re.iloc[0, 0] < 9


def test_a_logistic_scan_tests_an_interaction_beside_a_strong_main_effect(rng):
    data = pd.DataFrame({"age": rng.normal(50, 10, 1500)})
    x = pd.DataFrame(rng.binomial(2, 0.3, (1500, 3))).add_prefix("m")
    data["y"] = rng.binomial(1, expit(-7 + 2 * x.m0 + 0.1 * data.age))
    scan = hdmixedglm("y ~ . * age", data, features=x).scan()
    reduced = sm.GLM.from_formula("y ~ m0 + age", data.join(x), family=sm.families.Binomial()).fit()
    expected = reduced.score_test(exog_extra=(x.m0 * data.age).to_numpy()[:, None])[0]
    assert_allclose(abs(scan.z["m0:age"]), np.sqrt(expected), atol=0.02)
