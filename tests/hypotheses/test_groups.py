"""Group tests by scores."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

from hdlmm import Features, hdmixedglm, hdmixedlm
from hdlmm._core.inference.group_scores import Scorer, leakages
from hdlmm._core.inference.quadratic_forms import weighted_chi2_tail
from hdlmm._core.random_effects import Covariance
from hdlmm._core.submodel import Submodel
from hdlmm._hypotheses.refitting import Refitting
from hdlmm._utils.parallel import Runner
from hdlmm.exceptions import EstimatorWarning, FragileDiscoveryWarning

from ..studies import clustered_response, neighbours, read_shared, warnings_of


def regions(seed=0, n=200, p=300, effect=0.15):
    """Runs of ten linked columns. Every member of the fourth run has a small effect."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(neighbours(rng, n, p, 0.97)).add_prefix("x")
    y = clustered_response(rng, effect * x.iloc[:, 30:40].sum(axis=1).to_numpy())
    info = pd.DataFrame({"run": np.arange(p) // 10, "arm": np.arange(p) // 100})
    return pd.DataFrame({"y": y, "g": np.arange(n) // 4}), Features(x, info)


@pytest.fixture(scope="module")
def result():
    data, features = regions()
    return hdmixedlm("y ~ . + (1 | g)", data, features=features).fit(estimator="gls")


RUN = [f"x{j}" for j in range(30, 40)]


def test_a_region_is_found_and_the_others_are_not(result):
    table = result.group_test(by="run", method="score")
    assert table.index[table.pvalue_holm < 0.05].tolist() == [3]
    assert table.lead[3] in RUN
    assert_allclose(table.pvalue_holm, multipletests(table.pvalue, method="holm")[1])
    assert_allclose(table.pvalue_fdr, multipletests(table.pvalue, method="fdr_bh")[1])
    assert result.group_test(method="score").pvalue < 1e-6


def test_every_way_of_naming_a_group_gives_the_same_pvalue(result):
    expected = result.group_test(RUN, method="score").pvalue
    by = result.model._study.info.run
    found = [
        result.group_test({"a": RUN[::-1], "b": [*RUN, "x0"]}, method="score").pvalue["a"],
        result.group_test(by=by.iloc[::-1], method="score").pvalue[3],
        result.group_test(by=by.to_dict(), method="score").pvalue[3],
        pickle.loads(pickle.dumps(result)).group_test(RUN, method="score").pvalue,
    ]
    assert_allclose(found, expected, rtol=1e-6)


def test_the_hierarchy_narrows_to_the_region(result):
    (cluster,) = result.hierarchical_test(by="arm", method="score").clusters
    assert set(cluster) & set(RUN)
    assert len(cluster) <= 25


@pytest.mark.parametrize(("n", "p", "size"), [(60, 150, 12), (60, 300, 200), (200, 40, 12)])
def test_the_scores_and_their_leakage_are_those_of_the_dense_equations(n, p, size):
    data, features = regions(n=n, p=p)
    fitted = warnings_of(hdmixedlm("y ~ . + (1 | g)", data, features=features).fit)[0]
    again = Refitting.of(fitted.model._study, fitted._fit, np.empty(0, dtype=np.intp), Runner())
    covariance = Covariance(again.random, again.model.covariance.variances)
    base = Submodel(again.design, again.model.y, again.design.keep, covariance)
    null, members = base.on(np.array([p - 1])), np.arange(size)
    (scores,) = Scorer(base).scores([members], null, lambda _, z: np.ones(len(z)))
    (leakage,) = leakages(base, [members], [scores])

    inside, outside = np.hsplit(base.columns(slice(None)), [size])
    z = np.linalg.solve(outside @ outside.T / (p - size) + np.eye(n), inside)
    z -= null.basis @ (null.basis.T @ z)
    assert_allclose(scores.root @ scores.root.T, z @ z.T, atol=1e-7)
    units = (z / np.linalg.norm(z, axis=0))[:, scores.candidates]
    assert_allclose(scores.units, units, atol=1e-8)
    assert_allclose(leakage.into_units, np.abs(units.T @ outside).max(axis=1))
    most = np.linalg.norm(z.T @ outside, axis=0).max()
    assert np.linalg.norm(z.T @ leakage.worst) == pytest.approx(
        most, rel=0.05 * (size > 128) + 1e-9
    )


@pytest.mark.parametrize("statistic", [2, 9, 40, 300, 1500])
def test_the_tail_of_a_sum_agrees_with_exact_integration(statistic):
    """3·χ²₂ + χ²₃, where the first has an exponential tail."""

    def integrand(x):
        return stats.chi2.pdf(x, 3) * np.exp(x / 6)

    exact = stats.chi2.sf(statistic, 3)
    exact += np.exp(-statistic / 6) * integrate.quad(integrand, 0, min(statistic, 300))[0]
    found = weighted_chi2_tail(statistic, np.array([3.0, 3, 1, 1, 1]), np.zeros(5))
    assert found == pytest.approx(exact, rel=0.09, abs=0)


@pytest.mark.parametrize("statistic", [3, 8, 30, 200])
def test_equal_weights_give_the_noncentral_f_distribution(statistic):
    found = weighted_chi2_tail(statistic, np.ones(6), np.full(6, 1 / 3), df=25)
    assert found == pytest.approx(stats.ncf.sf(statistic / 6, 6, 25, 2), rel=0.05, abs=0)


def test_an_exact_copy_counts_as_its_original():
    data, features = regions(effect=0)
    x = features.values.assign(a=np.cos(np.arange(200)), b=-np.cos(np.arange(200)))
    model = hdmixedlm("y ~ . + (1 | g)", data.assign(y=data.y + x.a), features=x)
    fitted = warnings_of(model.fit)[0]
    table = fitted.group_test({"a": ["a"], "b": ["b"], "both": ["a", "b"]}, method="score")
    assert_allclose(table.pvalue, table.pvalue["a"])
    assert table.pvalue["a"] < 1e-6
    assert table.lead.tolist() == ["a", "b", "a"]


def test_a_kept_term_is_tested_whatever_its_reference_level(rng):
    data, features = regions()
    data["diet"] = rng.choice(list("abc"), 200)
    data["y"] += 1.5 * (data.diet == "c")
    pvalues = [
        hdmixedlm(f"y ~ . + {term} + (1 | g)", data, features=features)
        .fit(estimator="gls")
        .group_test(term, method="score")
        .pvalue
        for term in ("diet", "C(diet, Treatment('c'))")
    ]
    assert max(pvalues) < 1e-8


def test_a_logistic_model_finds_a_region(rng):
    data, features = regions(n=400, effect=0.2)
    model = hdmixedglm("I(y > 0) ~ . + (1 | g)", data, features=features)
    table = warnings_of(model.fit)[0].group_test(by="run", method="score")
    assert table.index[table.pvalue_holm < 0.05].tolist() == [3]


def test_a_group_that_rests_on_one_row_is_fragile_and_robust_errors_drop_it():
    data, features = regions(effect=0)
    features.values.iloc[7, 30:40] += 25
    data.loc[7, "y"] += 12
    model = hdmixedlm("y ~ . + (1 | g)", data, features=features)
    plain = warnings_of(lambda: model.fit(estimator="gls"))[0]
    with pytest.warns(FragileDiscoveryWarning, match="cov_type='cluster'"):
        assert plain.group_test(RUN, method="score").fragile
    robust = warnings_of(lambda: model.fit(estimator="gls", cov_type="cluster"))[0]
    assert robust.group_test(RUN, method="score").pvalue > 0.01


def test_the_default_names_the_score_test_only_for_members_that_mask_each_other(result):
    with pytest.warns(EstimatorWarning, match="method='score' has the power"):
        masked = result.group_test(["x50", "x51"])
    assert masked.pvalue == result.group_test(["x50", "x51"], method="max").pvalue
    assert result.group_test(["x50", "x60"]).pvalue > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "runs"}, "not a column of the features' description.*Did you mean 'run'"),
        ({"by": {"x0": "a"}}, "no group for 299 columns: 'x1'"),
        ({"by": "run", "columns": ["x0"]}, "Pass only one"),
        ({"columns": []}, "empty"),
        ({"method": "skat"}, "Choose from 'max', 'score'"),
    ],
)
def test_a_bad_request_is_explained(result, options, message):
    with pytest.raises(ValueError, match=message):
        result.group_test(**{"method": "score"} | options)


def test_a_result_without_its_data_says_so(result):
    bare = pickle.loads(pickle.dumps(result))
    bare.remove_data()
    with pytest.raises(ValueError, match="remove_data.*method='max'"):
        bare.group_test(RUN, method="score")


def test_some_riboflavin_gene_matters():
    data = read_shared("data/riboflavin71.csv.xz")
    model = hdmixedlm("q_RIBFLV ~ . - sample - time + (1 | group)", data)
    assert model.fit(estimator="gls").group_test(method="score").pvalue < 1e-3


def test_a_copy_of_a_kept_column_does_not_lend_its_effect_to_a_group():
    data, features = regions(effect=0)
    data = data.assign(age=features.values.x5, y=data.y + features.values.x5)
    result = warnings_of(hdmixedlm("y ~ . + age + (1 | g)", data, features=features).fit)[0]
    table = result.group_test(by="run", method="score")
    assert table.pvalue[0] > 0.05
    assert table.untested[0] == ["x5"]


def test_by_names_the_kept_features_that_it_leaves_out():
    data, features = regions()
    result = hdmixedlm("y ~ . + (1 | g)", data, features=features, keep=["x33"]).fit()
    said = warnings_of(lambda: result.group_test(by="run", method="score"))[1]
    assert any("'x33' are kept" in message for message in said)


def test_the_hierarchy_of_scores_does_not_depend_on_the_targets(result):
    narrow = result.model.fit(estimator="gls", targets=["x31", "x200"])
    found = narrow.hierarchical_test(by="run", method="score").clusters
    assert found
    assert set().union(*found) <= set(RUN)


def test_the_bias_bound_reaches_the_scores(result):
    pvalues = [
        result.model.fit(estimator="gls", bias_bound=bound).group_test(RUN, method="score").pvalue
        for bound in (0, 1, 100)
    ]
    assert pvalues[0] < pvalues[1] < pvalues[2]
    assert pvalues[2] > 0.5


def test_groups_that_are_passed_in_the_wrong_place_are_refused(result):
    with pytest.raises(ValueError, match="Pass it as by="):
        result.group_test(result.model._study.info.run, method="score")
    with pytest.raises(TypeError, match="first argument"):
        result.group_test(by={"a": RUN, "b": ["x1"]}, method="score")
    with pytest.raises(ValueError, match="Use t_test"):
        result.group_test("Intercept", method="score")
