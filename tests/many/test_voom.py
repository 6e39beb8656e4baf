"""voom against edgeR and limma, and on the tables that users bring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from hdlmm import Features, hdmixedglm, hdmixedlm, plots, voom
from hdlmm.exceptions import FailedResponseWarning, InputWarning, MissingDataWarning

from ..studies import read_shared

FORMULA = "~ time + age + (1 | subject)"
LABELS = pd.Index([f"s{i}" for i in range(12)])
SHUFFLED = np.random.default_rng(0).permutation(12)


def reference(name):
    return read_shared(f"reference/voom/{name}.csv.gz").set_axis(LABELS)


@pytest.fixture
def samples():
    return reference("samples")


@pytest.fixture
def counts():
    return reference("counts")


@pytest.fixture
def model(samples):
    return hdmixedlm(FORMULA, samples)


def test_factors_logs_and_weights_are_those_of_edger_and_limma(counts, samples, model):
    logged, weights = voom(counts, model)
    sizes = (counts.g1 + 0.5) * 1e6 / 2**logged.g1 - 1
    assert_allclose(sizes / counts.sum(axis=1), samples.factor, rtol=1e-6)
    assert_allclose(logged.iloc[:, :-1], reference("logged").iloc[:, :-1], atol=1e-5)
    assert_allclose(weights, reference("weights"), rtol=0.01)


def test_the_models_weights_shape_the_trend_and_are_not_counted_twice(counts, samples):
    weights = voom(counts, hdmixedlm(FORMULA, samples, weights=samples.quality))[1]
    assert_allclose(weights, reference("weighted"), rtol=0.01)


def test_the_shock_study_gives_limmas_pvalues():
    data = read_shared("data/shock.csv.xz").set_index("sample")
    expected = read_shared("reference/shock_limma.csv.xz")["plain"]
    logged = voom(data.iloc[:, 2:], hdmixedlm("~ time + (1 | patient)", data.iloc[:, :2]))[0]
    # This is the moderated t test of the third time against the first, under limma's own prior.
    by_time = logged.groupby(data.time)
    means, sizes = by_time.mean(), by_time.size()
    df = len(data) - 3 + 3.160587
    squares = ((logged - by_time.transform("mean")) ** 2).sum() + 3.160587 * 0.1963175
    t = (means.iloc[2] - means.iloc[0]) / np.sqrt(squares / df * (1 / sizes.iloc[[0, 2]]).sum())
    assert_allclose(2 * stats.t.sf(np.abs(t), df), expected, rtol=0.01)


@pytest.mark.parametrize("kind", ["shuffled", "array", "sparse", "features", "anndata"])
def test_every_container_gives_the_same(kind, counts, model):
    mixed = counts.iloc[SHUFFLED]
    if kind == "anndata":
        given = pytest.importorskip("anndata").AnnData(mixed.astype("float32"))
        given.X = sparse.csr_matrix(given.X)
    else:
        given = {
            "shuffled": mixed,
            "array": counts.to_numpy(),
            "sparse": sparse.csr_array(counts.to_numpy()),
            "features": Features(sparse.csc_array(mixed.to_numpy()), index=mixed.index),
        }[kind]
    weights = voom(given, model)[1]
    assert weights.index.equals(LABELS)
    assert_allclose(weights, reference("weights"), rtol=0.01)


@pytest.mark.parametrize("index", [LABELS, pd.RangeIndex(12), pd.Index(list("aabbccddeeff")), None])
def test_rows_that_the_model_dropped_take_no_part(index, counts, samples):
    short = hdmixedlm("~ time + age", samples.iloc[1:-1])
    logged, weights = voom(counts.iloc[1:-1], short)
    expected = short.fit_many(logged.iloc[:, :3], weights=weights, use_t=True)

    samples.loc[["s0", "s11"], "age"] = np.nan
    counts.loc["s11"] = 0
    if index is None:
        samples = {name: column.to_numpy() for name, column in samples.items()}
    else:
        samples, counts = samples.set_axis(index), counts.set_axis(index)
    with pytest.warns(MissingDataWarning):
        model = hdmixedlm("~ time + age", samples, missing="drop")
    logged, weights = voom(counts, model)
    assert logged.iloc[[0, -1]].isna().all(axis=None)
    table = model.fit_many(logged.iloc[:, :3], weights=weights, use_t=True)
    assert_allclose(table[["coef", "std_err"]], expected[["coef", "std_err"]])


def test_the_order_of_the_tables_changes_no_fit(counts, model):
    logged, weights = voom(counts, model)
    expected = model.fit_many(logged.iloc[:, :-1], weights=weights, moderate=True)
    logged, weights = voom(counts.iloc[SHUFFLED], model)
    table = model.fit_many(
        logged.iloc[SHUFFLED, :-1], weights=weights.iloc[::-1, ::-1], moderate=True
    )
    assert_allclose(table.pvalue, expected.pvalue, rtol=1e-10)


def test_a_sample_that_the_counts_lack_is_left_out(counts, samples):
    with pytest.warns(MissingDataWarning, match="s4"):
        weights = voom(counts.drop("s4"), hdmixedlm(FORMULA, samples, missing="drop"))[1]
    expected = voom(counts.drop("s4"), hdmixedlm(FORMULA, samples.drop("s4")))[1]
    assert_allclose(weights.drop("s4"), expected)
    assert weights.loc["s4"].isna().all()


def test_a_gene_without_reads_is_reported_and_not_tested(counts, samples):
    model = hdmixedlm("~ time", samples)
    logged, weights = voom(counts, model)
    with pytest.warns(FailedResponseWarning):
        table = model.fit_many(logged, weights=weights, moderate=True)
    assert table[table.error.fillna("") != ""].response.tolist() == ["g300"]
    assert table[table.response == "g300"].pvalue.isna().all()


def test_estimated_counts_pass(counts, model):
    shares = np.random.default_rng(1).uniform(0.97, 1.03, counts.shape)
    for estimated in (counts * shares, (counts * shares).round(2), counts - 0.5 * (counts % 2)):
        assert np.isfinite(voom(estimated, model)[1]).all(axis=None)


def per_million(counts):
    return counts.div(counts.sum(axis=1), axis=0) * 1e6


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.assign(g7=-1), "negative values in 'g7'"),
        (lambda c: np.log2(c + 1), "logged"),
        (per_million, "normalised already, as CPM"),
        (lambda c: per_million(c).iloc[:, :-5], "normalised already"),
        (lambda c: c.div(np.linspace(0.6, 1.7, 12), axis=0), "size factors"),
        (lambda c: c.assign(g7=c.g7.where(c.index != "s2")), "missing or infinite values in 'g7'"),
        (lambda c: c.mul(c.index != "s3", axis=0), "no reads in 1 sample: 's3'"),
        (lambda c: c.T, "Transpose"),
        (lambda c: c.to_numpy().T, "Transpose"),
        (lambda c: Features(c.T), "Transpose"),
        (lambda c: c.iloc[:, :49], "49 genes"),
        (lambda c: c.reset_index().set_axis(c.index), "set_index"),
        (lambda c: c * 0 + c.iloc[0], "no residual variance"),
    ],
)
def test_what_is_not_a_table_of_counts_is_refused(spoil, message, counts, model):
    with pytest.raises(ValueError, match=message):
        voom(spoil(counts), model)


def test_row_numbers_do_not_hide_a_transposed_table(counts, samples):
    model = hdmixedlm(FORMULA, samples.reset_index(drop=True))
    with pytest.raises(ValueError, match="Transpose"):
        voom(pd.DataFrame(counts.to_numpy().T), model)


def test_values_for_each_kilobase_and_rare_genes_are_warned_of(counts, model):
    lengths = np.random.default_rng(2).uniform(20, 60, 300)
    fpkm = per_million(counts).iloc[:, 60:] / lengths[60:] / 4
    with pytest.warns(InputWarning) as caught:
        voom(fpkm, model)
    assert any("FPKM" in str(warning.message) for warning in caught)
    with pytest.warns(InputWarning, match="1 gene with less than one read a sample: 'g7'"):
        voom(counts.assign(g7=[1] + [0] * 11), model)


def test_models_that_cannot_give_a_trend_are_refused(counts, samples):
    with pytest.raises(TypeError, match="must be an HDMixedLM"):
        voom(counts, samples)
    with pytest.raises(ValueError, match="hdmixedlm"):
        voom(counts, hdmixedglm(FORMULA, samples, family="poisson"))
    with pytest.raises(ValueError, match="exactly"):
        voom(counts, hdmixedlm("~ time * C(subject)", samples))


def test_the_plot_shows_each_genes_deviation_and_the_trend(counts, samples, model):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    points, trend = plots.mean_variance(voom(counts, model)[1], ax=ax).lines
    logged = reference("logged").iloc[:, :-1]
    exog = np.column_stack([pd.get_dummies(samples.time), samples.age]).astype(float)
    variances = np.linalg.lstsq(exog, logged, rcond=None)[1] / (12 - 4)
    assert_allclose(points.get_ydata(), variances[np.argsort(logged.mean())] ** 0.25, atol=1e-4)
    assert_allclose(trend.get_ydata()[0] ** -4, reference("weights").min(axis=None), rtol=0.01)
    with pytest.raises(TypeError, match="voom"):
        plots.mean_variance(counts)
