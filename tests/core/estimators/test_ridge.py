import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hdlmm import HDMixedLM
from hdlmm._core.columns import Held
from hdlmm._core.columns.svd import thin_svd
from hdlmm._core.inference import maxima
from hdlmm._core.inference.maxima import Maxima
from hdlmm._utils.parallel import Runner

from ... import dense
from ...studies import arrays


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("p", "q", "penalty"), [(150, 1, 0.01), (150, 2, None), (12, 2, None)])
@pytest.mark.filterwarnings("ignore:The model has no intercept")
def test_ridge_matches_the_dense_equations(p, q, penalty, intercept):
    study = arrays(p=p, q=q)
    result = study.model(intercept, keep=["x9"]).fit(alpha_ridge=penalty)
    x, spread = dense.standardise(study.x, intercept)
    n = len(x)
    eigenvalues = np.linalg.eigvalsh(x.T @ x / n)
    penalty = penalty or eigenvalues[eigenvalues > 1e-9].min() / 1e6
    v = dense.covariance(study.groups, study.z, result.scale, result.cov_re.to_numpy())
    support = result.params.index.get_indexer(result.selected)
    bound = np.sqrt(np.linalg.eigvalsh(v)[-1] * np.log(p) / n) * (20 / (q * np.log(p))) ** 0.005
    estimate, cov, allowance, exact_se = dense.ridge(
        x, study.y - intercept * study.y.mean(), v, support, penalty, bound
    )

    table = result.summary_frame().iloc[:p]
    assert_allclose(table.coef * spread, estimate, atol=1e-6)
    assert_allclose(result.cov_params().iloc[:p, :p] * np.outer(spread, spread), cov, atol=1e-7)
    assert_allclose(result._fit.estimates.allowance[:p] * spread, allowance, atol=1e-10)
    for alpha in (0.5, 0.05, 1e-8):
        half_width = result.conf_int(alpha).diff(axis=1)[1].iloc[:p] * spread / 2
        assert (half_width >= stats.norm.isf(alpha / 2) * exact_se * (1 - 1e-6)).all()
    expected = dense.pvalues(estimate, np.sqrt(np.diag(cov)), table.bias_allowance * spread)
    assert_allclose(table.pvalue, expected, rtol=1e-4)


@pytest.mark.parametrize(("n_rows", "rtol"), [(5, 1e-12), (60, 1e-5)], ids=["float64", "float32"])
def test_tiled_maxima_match_the_whole_product(n_rows, rtol, rng, monkeypatch):
    monkeypatch.setattr(maxima, "_TILES_PER_TASK", 2)
    right = rng.standard_normal((n_rows, 2500))
    for own in (np.arange(2500), np.sort(rng.choice(2500, 1500, replace=False))):
        left = (
            right if len(own) == 2500 else 1e-60 * (right[:, own] + rng.normal(size=(n_rows, 1500)))
        )
        product = np.abs(left.T @ right)
        product[np.arange(len(own)), own] = 0
        assert_allclose(Maxima(left, right, own, Runner()).least, product.max(axis=1), rtol=rtol)


@pytest.mark.parametrize("shape", [(30, 80), (80, 30)])
def test_the_svd_finds_the_true_rank_of_an_ill_conditioned_matrix(shape, rng):
    left, right = (np.linalg.qr(rng.standard_normal((size, 20)))[0] for size in shape)
    values = np.logspace(0, -6, 20)
    x = Held(left * values @ right.T)
    assert_allclose(thin_svd(x, left[:, :0], shape[0]).values, values, rtol=1e-8)


@pytest.mark.parametrize(("n_groups", "p"), [(20, 12_000), (4_000, 20)], ids=["wide", "tall"])
def test_no_square_matrix_larger_than_the_data_is_formed(n_groups, p):
    model = arrays(p=p, n_groups=n_groups).model()
    tracemalloc.start()
    model.fit().summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * model.exog.nbytes < max(model.exog.shape) ** 2 * 8 / 5


@pytest.mark.parametrize("product", ["interaction", "square"])
def test_nearly_collinear_kept_columns_get_the_variance_of_the_initial_fit(product, rng):
    groups, year = np.repeat(np.arange(30), 5), np.tile(np.arange(2015.0, 2020), 30)
    arm = groups % 2
    kept = np.column_stack([np.ones(150), arm, year, year * (year if product == "square" else arm)])
    y = rng.normal(size=30)[groups] + rng.normal(size=150)
    exog = np.column_stack([kept, rng.normal(size=(150, 200))])
    result = HDMixedLM(y, exog, groups, keep=range(4)).fit()
    alone = HDMixedLM(y, kept, groups).fit()
    assert result.bse.iloc[3] == pytest.approx(alone.bse.iloc[3], rel=0.15)
    assert result.pvalues.iloc[3] > 0.05
