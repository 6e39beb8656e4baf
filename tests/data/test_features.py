import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse

from hdlmm import Features, HDMixedLM, hdmixedlm, plots
from hdlmm.exceptions import InputWarning, MissingDataWarning

from ..studies import grouped_frame, relatives

WHOLE = grouped_frame(p=150).rename(index="s{}".format)
VALUES, DATA = WHOLE.filter(like="x"), WHOLE[["y", "t", "diet", "g"]]
INFO = pd.DataFrame(
    {
        "chromosome": pd.Categorical(np.repeat(["1", "X"], 75)),
        "position": 10**8 + np.arange(150),
        "z": [f"gene ${j}" for j in range(150)],
    },
    VALUES.columns,
)
FORMULA = "y ~ . + t + (1 | g)"


@pytest.fixture(scope="module")
def fitted():
    return hdmixedlm(FORMULA, DATA, features=Features(VALUES[::-1], INFO[::-1])).fit(
        estimator="gls"
    )


def test_the_dot_is_the_features_and_only_they_are_adjusted(fitted):
    expected = hdmixedlm(FORMULA, WHOLE.drop(columns="diet")).fit(estimator="gls")
    assert_allclose(fitted.pvalues[expected.pvalues.index], expected.pvalues)
    assert "t" in expected.discoveries().index
    for method in ("holm", "fdr_bh", "westfall-young"):
        assert set(fitted.discoveries(method).index) == {"x1", "x2"}
        assert np.isnan(fitted.adjust_pvalues(method).t)
    assert fitted.adjust_pvalues("bonferroni").x2 == pytest.approx(
        150 * fitted.pvalues.x2, abs=0, rel=1e-6
    )


def test_a_few_features_are_held_whole_and_their_covariates_are_never_findings():
    model = hdmixedlm(FORMULA, DATA, features=VALUES.iloc[:, :4])
    result = model.fit()
    assert set(result.discoveries().index) == set(result.signal_sets().lead) == {"x1", "x2"}
    assert list(model.scan().index) == ["x1", "x2", "x3", "x4"]


def test_the_description_follows_each_feature(fitted):
    loaded = pickle.loads(pickle.dumps(fitted))
    expected = INFO.rename(columns={"z": "z_info"})
    for result in (fitted, loaded):
        sets = result.signal_sets()
        for table in (
            result.discoveries(),
            result.model.scan(),
            sets.set_index("lead").rename_axis(None),
        ):
            pd.testing.assert_frame_equal(
                table[expected.columns], expected.loc[table.index], check_index_type=False
            )
        assert all("100000001" in str(text) for text in (result.summary(), sets))
    assert "gene $1" in loaded.summary().as_html()


def test_the_plots_place_features_by_their_description_and_mark_sets(fitted):
    scan, sets = fitted.model.scan(), fitted.signal_sets()
    for source in (scan, fitted):
        ax = plots.manhattan(source, sets=sets, ax=Figure().subplots())
        assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "X"]
        assert {text.get_text() for text in ax.texts} == {"x1", "x2"}
    assert_allclose(
        plots.pvalue_qq(scan, ax=Figure().subplots()).lines[0].get_ydata(),
        -np.log10(np.sort(scan.pvalue)),
    )
    labels = plots.forest(fitted, ax=Figure().subplots()).get_yticklabels()
    assert [label.get_text() for label in labels[:2]] == ["t", "x1 (1, 100000000)"]


def test_predict_takes_new_features_by_index(fitted):
    new = DATA.iloc[:9]
    assert_allclose(fitted.predict(new, True, features=VALUES[::-1]), fitted.fittedvalues[:9])
    with pytest.warns(MissingDataWarning, match="NaN in 1 row"):
        assert fitted.predict(new, features=VALUES[1:]).isna().tolist() == [True] + [False] * 8
    with pytest.raises(ValueError, match="features="):
        fitted.predict(new)


def test_samples_in_one_table_only_are_counted_and_arrays_keep_the_datas_rows():
    weights = np.linspace(1, 2, 117)
    with pytest.warns(
        MissingDataWarning, match="2 samples only in data.*3 samples only in features"
    ):
        model = hdmixedlm(FORMULA, DATA[3:], features=VALUES[:-2], weights=weights)
    expected = hdmixedlm(FORMULA, WHOLE[3:-2].drop(columns="diet"), weights=weights[:-2])
    assert_allclose(model.fit().scale, expected.fit().scale)


@pytest.mark.parametrize(
    ("data", "features", "message"),
    [
        (DATA, VALUES.reset_index(drop=True), "set_index"),
        (DATA.reset_index(drop=True), VALUES.to_numpy()[1:], "do not match"),
        (DATA, VALUES.T, "features in rows.*.T"),
        (DATA, VALUES.iloc[[0, *range(120)]], "features has repeated samples: 's0'"),
        (DATA.iloc[[0, *range(120)]], VALUES, "data has repeated samples"),
        (WHOLE, VALUES, "Both data and features have"),
    ],
)
def test_tables_that_do_not_fit_get_a_remedy(data, features, message):
    with pytest.raises(ValueError, match=message):
        hdmixedlm(FORMULA, data, features=features)


def test_repeated_names_are_numbered_and_a_description_must_fit():
    with pytest.warns(InputWarning, match="'a' repeat a name"):
        features = Features(pd.DataFrame(np.eye(4), columns=["a", "a-1", "a", "a"]))
    assert list(features.values) == list(features.info.index) == ["a", "a-1", "a-2", "a-3"]
    with pytest.raises(ValueError, match="lacks 'x1'"):
        Features(VALUES, INFO[1:])


@pytest.mark.parametrize("backed", [None, "r"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_an_anndata_may_be_sparse_or_backed(container, backed, tmp_path):
    anndata = pytest.importorskip("anndata")
    anndata.AnnData(container(VALUES.to_numpy()), DATA[[]], INFO).write_h5ad(tmp_path / "a.h5ad")
    scan = hdmixedlm(FORMULA, DATA, features=anndata.read_h5ad(tmp_path / "a.h5ad", backed)).scan()
    assert_allclose(scan.pvalue, hdmixedlm(FORMULA, DATA, features=VALUES).scan().pvalue)
    assert list(scan.position) == list(INFO.position)
    with pytest.raises(ValueError, match="no X"):
        hdmixedlm(FORMULA, DATA, features=anndata.AnnData(obs=DATA[[]], var=INFO))


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 120)])
def test_the_index_labels_kinship_and_relatives_get_the_effect_that_it_implies(weights, rng):
    k = pd.DataFrame(relatives(120, rng), DATA.index, DATA.index)
    data = DATA.assign(y=DATA.y + 2 * rng.multivariate_normal(np.zeros(120), k))
    known = np.arange(120) % 4 > 0
    result = hdmixedlm(
        FORMULA, data, subset=known, features=VALUES, kinship=k[::-1], weights=weights
    ).fit()
    inherited, group, noise = result.variances.estimate
    g, fixed = data.g.to_numpy(), result.predict(data, False, features=VALUES)
    shared = inherited * k.to_numpy() + group * (g[:, None] == g)
    v = shared + np.diag(noise / (np.ones(120) if weights is None else weights))
    expected = shared[:, known] @ np.linalg.solve(v[known][:, known], (data.y - fixed)[known])
    loaded = pickle.loads(pickle.dumps(result))
    loaded.remove_data()
    assert_allclose(loaded.predict(data, True, features=VALUES) - fixed, expected)


def test_arrays_with_an_index_need_no_groups_beside_kinship(rng):
    k = pd.DataFrame(relatives(120, rng), DATA.index, DATA.index)
    y = DATA.y + 2 * rng.multivariate_normal(np.zeros(120), k)
    by_index, by_groups = (
        HDMixedLM(y, VALUES.x1, groups, kinship=k).fit() for groups in (None, DATA.index)
    )
    assert_allclose(by_index.bse, by_groups.bse)


def test_products_of_the_features_without_their_main_effects_are_reported(rng):
    data = pd.DataFrame({"y": rng.normal(size=40), "age": rng.normal(50, 5, 40)})
    data["sex"] = np.tile(["F", "M"], 20)
    features = pd.DataFrame(rng.normal(size=(40, 3)), columns=["a", "b", "c"])
    with pytest.warns(InputWarning, match="'a', 'b', 'c' enter only through products"):
        hdmixedlm("y ~ age + .:age", data, features=features)
    for terms in (". * age", "sex + .:sex"):
        hdmixedlm(f"y ~ {terms}", data, features=features)


def test_gaps_that_impute_cannot_fill_are_explained(rng):
    data = pd.DataFrame({"y": rng.normal(size=40), "age": rng.normal(size=40)})
    features = pd.DataFrame(rng.normal(size=(40, 3)), columns=["a", "b", "c"])
    features.iloc[0, 0] = np.nan
    with pytest.warns(MissingDataWarning, match="in no other term"):
        hdmixedlm("y ~ . * age", data, features=features, missing="impute")
