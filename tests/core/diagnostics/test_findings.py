"""Stand-ins, and discoveries that rest on one row or one group."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm.exceptions import FragileDiscoveryWarning

from ... import dense
from ...studies import arrays

ESTIMATORS = ["ridge", "gls", "lasso"]


def with_twin(rng, noise):
    study = arrays(p=400, n_groups=30)
    study.x[:, 0] /= study.x[:, 0].std()
    study.x[:, 50] = study.x[:, 0] + rng.normal(0, noise, len(study.y))
    return study


def test_the_floor_is_three_times_the_worst_pvalue_once_another_column_joins(rng):
    study = with_twin(rng, 0.15)
    result = study.model().fit(estimator="gls")
    v = dense.covariance(study.groups, study.z, result.scale, result.cov_re.to_numpy())
    support = result.params.index.get_indexer([*result.selected, "const"]).tolist()
    for j in result._fit.checks.stand_ins.by_column:
        rest, zs = [k for k in support if k != j], []
        for k in set(range(400)) - {j, *rest}:
            beta, cov = dense.gls(result.model.exog[:, [j, k, *rest]], study.y, v)
            zs.append(abs(beta[0]) / np.sqrt(cov[0, 0]))
        expected = min(6 * stats.norm.sf(min(zs)), 1)
        assert result._fit.checks.stand_ins.least_pvalue(j) == pytest.approx(
            expected, rel=1e-5, abs=0
        )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_neither_of_two_near_copies_is_a_discovery_and_both_may_hold_the_effect(estimator, rng):
    result = with_twin(rng, 0.01).model().fit(estimator=estimator)
    for method in ("holm", "bonferroni", "fdr_bh", "fdr_tsbky", "westfall-young"):
        adjusted = result.adjust_pvalues(method, n_draws=500)
        assert (adjusted[["x1", "x51"]] > 0.05).all()
        assert adjusted["x2"] < 0.05
    limits = result.conf_int().loc[["x1", "x51"]]
    assert (limits[0] < 0).all()
    assert (limits[1] > 1.4).all()
    assert result.group_test(["x2", "x1"]).pvalue < 0.001
    assert result.group_test("x51").pvalue == pytest.approx(result.pvalues["x51"])


def test_a_column_whose_copies_share_its_effect_keeps_the_interval_it_has_without_them(rng):
    study, shared = arrays(p=400, n_groups=30), 0
    for _ in range(12):
        study.x[:, 50:62] = study.x[:, [0]] + rng.normal(0, 0.04, (len(study.y), 12))
        result = study.model().fit()
        support = result.params.index.get_indexer([*result.selected, "const"]).tolist()
        rest = [j for j in support if not 50 <= j < 62]
        if 0 in support or len(support) - len(rest) < 2:
            continue
        shared += 1
        v = dense.covariance(study.groups, study.z, result.scale, result.cov_re.to_numpy())
        beta, cov = dense.gls(result.model.exog[:, [0, *rest]], study.y, v)
        lower, upper = result.conf_int().loc["x1"]
        assert lower < beta[0] - 1.959 * np.sqrt(cov[0, 0])
        assert upper > beta[0] + 1.959 * np.sqrt(cov[0, 0])
    assert shared >= 3


@pytest.mark.parametrize("method", ["fdr_bh", "fdr_tsbky"])
def test_without_stand_ins_a_false_discovery_rate_is_that_of_statsmodels(method, rng):
    x, groups = rng.normal(size=(300, 40)), np.arange(300) % 20
    y = 0.25 * x[:, :25].sum(axis=1) + rng.normal(size=20)[groups] + rng.normal(size=300)
    result = HDMixedLM(y, x, groups).fit(estimator="gls")
    rejected, expected = multipletests(result.pvalues, 0.05, method)[:2]
    assert rejected.sum() > 40 / 3  # So the last is multiplied by less than the floor's 3.
    np.testing.assert_allclose(result.adjust_pvalues(method)[rejected], expected[rejected])
    assert set(result.discoveries(method).index) == set(result.params.index[rejected])


def noise_frame(rng):
    g = np.repeat(np.arange(30), 4)
    data = pd.DataFrame(rng.binomial(2, 0.3, (120, 60))).add_prefix("x")
    return data.assign(g=g + 100, y=rng.normal(size=30)[g] + rng.normal(size=120) + 2 * data.x0)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("rows", "culprit"), [([9], "row 9"), ([8, 9, 10, 11], "group 102")])
def test_a_discovery_that_rests_on_one_row_or_group_is_named(rows, culprit, estimator, rng):
    data = noise_frame(rng)
    data["rare"] = data.index.isin(rows).astype(float)
    model = hdmixedlm("y ~ . + (1 | g)", data.assign(y=data.y + 16 * data.rare))
    with pytest.warns(FragileDiscoveryWarning, match=f"'rare' without {culprit}") as caught:
        result = model.fit(estimator=estimator)
    assert "'x0'" not in str(caught[0].message)
    result.remove_data()
    assert "'rare' without one" in " ".join(result.summary().extra_txt)
    with pytest.warns(FragileDiscoveryWarning, match="For 'again'.*'rare'"):
        model.fit_many({"again": model.endog}, estimator=estimator)


def test_an_outlier_with_leverage_in_a_small_model_is_named(rng):
    x, y = rng.normal(size=(2, 60))
    x[7], y[7] = 15, 15
    with pytest.warns(FragileDiscoveryWarning, match="'x1' without row 7"):
        HDMixedLM(y, np.column_stack([x, np.ones(60)])).fit()
