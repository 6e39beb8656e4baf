from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm.exceptions import AliasWarning, EstimatorWarning

from ... import dense
from ...studies import arrays, nested_frame

ESTIMATORS = ["ridge", "gls", "lasso"]


@pytest.mark.parametrize("estimator", ["gls", "lasso"])
@pytest.mark.parametrize(("p", "keep"), [(130, []), (130, [1, 7]), (15, [7])])
def test_estimates_match_their_dense_definition(estimator, p, keep):
    study = arrays(p=p, q=2)
    study.x[:, 7:11] += study.x[:, [0]] / study.x[:, 0].std() * study.x[:, 7:11].std(axis=0)
    result = study.model(keep=keep).fit(estimator=estimator)
    n, sigma = len(study.y), np.sqrt(result.scale)

    def ridge_score(column, others, sizes):
        others = others / sizes
        return np.linalg.solve(others @ others.T + 0.3 * (p - len(keep)) * np.eye(n), column)

    def lasso_score(column, others, _):
        column, others = column / np.sqrt(np.mean(column**2)), dense.standardise(others, False)[0]
        return column - others @ dense.lasso(others, column, np.sqrt(np.log(p) / n))

    v = dense.covariance(study.groups, study.z, result.scale, result.cov_re.to_numpy())
    support = result.params.index.get_indexer(result.selected)
    score = ridge_score if estimator == "gls" else lasso_score
    estimate, cov, leakage = dense.whitened_estimator(
        result.model.exog, study.y, v, sigma, keep, support, score
    )
    assert_allclose(result.params.iloc[:p], estimate, atol=1e-8)
    assert_allclose(result.cov_params().iloc[:p, :p], cov, atol=1e-9)
    level = np.sqrt(np.log(p) / n)
    if estimator == "lasso":
        x = dense.matrix_power(v / sigma**2, -0.5) @ result.model.exog
        sizes = [
            np.sqrt(np.mean((x[:, j] - dense.projector(x[:, [*{*keep, p} - {j}]]) @ x[:, j]) ** 2))
            for j in range(p)
        ]
        leakage = 2 * (leakage - level / np.array(sizes)).clip(min=0)
    assert_allclose(result.bias_allowance.iloc[:p], sigma * level * leakage, atol=1e-9)


@pytest.mark.parametrize("estimator", ["gls", "lasso"])
@pytest.mark.parametrize("re_cov", ["isotropic", "diagonal", "unstructured"])
def test_with_every_column_kept_it_is_generalised_least_squares(estimator, re_cov):
    study = arrays(p=6, q=2)
    model = study.model(keep=range(6))
    result = model.fit(estimator=estimator, re_cov=re_cov, reml=re_cov == "unstructured" or None)
    v = dense.covariance(study.groups, study.z, result.scale, result.cov_re.to_numpy())
    beta, cov = dense.gls(model.exog, study.y, v)
    assert_allclose(result.params, beta)
    assert_allclose(result.cov_params(), cov, atol=1e-12)
    assert (result.bias_allowance == 0).all()


@pytest.mark.parametrize("estimator", ["gls", "lasso"])
@pytest.mark.parametrize(
    ("formula", "random"),
    [
        ("y ~ 0 + x1", {}),
        ("y ~ x8 + x7", {}),
        ("y ~ .", {"groups": "g", "re_formula": "t", "vc_formula": {"plot": "0 + C(plot)"}}),
    ],
)
def test_every_kind_of_model_has_finite_results_and_reports(estimator, formula, random):
    result = hdmixedlm(formula, nested_frame(), **random, keep=[]).fit(estimator=estimator)
    assert np.isfinite(result.wald_test_terms().table).all(axis=None)
    assert f"de-biased {estimator}" in str(result.summary())
    assert result.diagnostics().table.value.drop("covariance").notna().all()


@pytest.mark.parametrize("estimator", ["gls", "lasso"])
def test_a_column_that_the_selected_ones_reproduce_is_named(estimator):
    study = arrays()
    x = (study.x - study.x.mean(axis=0)) / study.x.std(axis=0)
    study = replace(study, x=np.column_stack([x, x[:, 0] + x[:, 1]]))
    with pytest.warns(AliasWarning, match="'x121' .collinear with 'x1', 'x2'"):
        result = study.model().fit(estimator=estimator)
    assert result.params.index[result.params.isna()].tolist() == ["x121"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_targets_get_the_full_fits_answers_and_a_smaller_family(estimator):
    model, targets = arrays().model(keep=["x5", "x6"]), ["x90", "x1", "x6"]
    result, full = model.fit(estimator=estimator, targets=targets), model.fit(estimator=estimator)
    table, rows = result.summary_frame().drop(columns="pvalue_holm"), [*targets, "const"]
    pd.testing.assert_frame_equal(table.loc[rows], full.summary_frame().loc[rows, table.columns])
    assert result.pvalues.drop(rows).isna().all()
    assert result.adjust_pvalues("bonferroni")["x1"] == pytest.approx(
        max(3 * full.pvalues["x1"], full._fit.checks.stand_ins.least_pvalue(0)), rel=1e-9, abs=0
    )
    assert "117 columns outside the targets" in " ".join(result.summary().extra_txt)


def test_whitening_narrows_the_intervals():
    widths = [
        arrays().model().fit(estimator=e).conf_int().diff(axis=1)[1].median() for e in ESTIMATORS
    ]
    assert widths == sorted(widths, reverse=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": []}, "targets names no column"),
        ({"targets": ["x11"]}, "Did you mean 'x1'"),
        ({"estimator": "gls", "alpha_ridge": 0.1}, "no effect"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_options_that_cannot_apply_are_refused(frame, options, message):
    with pytest.raises(ValueError, match=message):
        HDMixedLM(frame.y, frame[["x1", "x2"]]).fit(**options)


def test_the_lasso_warns_on_strongly_correlated_columns_and_names_gls(rng):
    study = arrays()
    x = rng.normal(size=(len(study.y), 12)).repeat(10, axis=1) + 0.3 * study.x / study.x.std(axis=0)
    with pytest.warns(EstimatorWarning, match="estimator='gls'"):
        replace(study, x=x).model().fit(estimator="lasso")
