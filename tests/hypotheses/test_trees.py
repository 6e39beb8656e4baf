import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from hdlmm import hdmixedlm, plots
from hdlmm._hypotheses import trees
from hdlmm.exceptions import UntestedColumnsWarning

from ..studies import arrays, read_shared


@pytest.fixture(scope="module")
def result():
    return arrays(p=300).model().fit(estimator="gls")


def test_the_signals_are_found_as_the_smallest_clusters(result):
    test = result.hierarchical_test()
    assert sorted(test.clusters) == [["x1"], ["x2"], ["x3"]]
    assert str(test).startswith("3 significant clusters")


def test_pvalues_are_group_tests_scaled_by_size_and_raised_to_the_parents(result):
    table = result.hierarchical_test(n_draws=500).table
    for row in table.itertuples():
        scaled = result.group_test(row.columns, n_draws=500).pvalue * 300 / len(row.columns)
        floor = table.pvalue[row.parent] if row.parent >= 0 else 0
        if scaled <= 0.05 and len(row.columns) < 300:
            members = result.params.index.get_indexer(row.columns)
            lead = members[result.pvalues.iloc[members].argmin()]
            floor = max(floor, result._fit.checks.stand_ins.least_pvalue(lead, members))
        assert row.pvalue == pytest.approx(min(max(scaled, floor), 1), rel=1e-9, abs=0)
    assert table.significant[table.parent[1:]].all()
    sizes = table[1:].groupby("parent")["size"].sum()
    assert_allclose(sizes, table["size"][sizes.index])


def test_the_default_tree_is_average_linkage_on_absolute_correlation(result):
    distances = 1 - np.abs(np.corrcoef(result.model.exog[:, :-1].T))
    tree = linkage(squareform(distances, checks=False), "average")
    given, default = (result.hierarchical_test(tree=t, n_draws=99).table for t in (tree, None))
    assert given["columns"].tolist() == default["columns"].tolist()
    assert_allclose(given.height, default.height)


@pytest.mark.parametrize("estimator", ["ridge", "gls"])
def test_near_copies_are_found_together_and_never_alone(estimator, rng):
    study = arrays(p=400, n_groups=30)
    study.x[:, 50] = study.x[:, 0] / study.x[:, 0].std() + rng.normal(0, 0.01, len(study.y))
    clusters = study.model().fit(estimator=estimator).hierarchical_test().clusters
    assert all(("x1" in cluster) == ("x51" in cluster) for cluster in clusters)
    assert ["x2"] in clusters


def test_a_named_tree_works_without_the_data():
    result = arrays().model().fit()
    result.remove_data()
    tree = {
        "left": {"a": "x1", "b": ["x50", "x51"]},
        "right": [["x60"], {"x61", "x62"}],
        "none": [],
    }
    table = result.hierarchical_test(tree=tree).table.set_index("name")
    assert table.significant[["left", "a", "b", "right"]].tolist() == [True, True, False, False]
    assert table.pvalue["a"] == pytest.approx(
        max(6 * result.pvalues["x1"], table.pvalue["left"]), rel=1e-9, abs=0
    )
    with pytest.raises(ValueError, match="remove_data"):
        result.hierarchical_test()


def test_only_the_targets_are_clustered():
    result = arrays().model().fit(targets=["x1"])
    assert result.hierarchical_test().clusters == [["x1"]]
    with pytest.warns(UntestedColumnsWarning, match="'x9'"):
        assert result.hierarchical_test(tree=["x9", "x1"]).clusters == [["x1"]]


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ([["x1", "x2"], ["x2"]], "'x2' more than once"),
        (["x1", "z2"], "tree names 'z2'"),
        ([], "no column"),
        (np.zeros((5, 4)), "not a linkage matrix"),
    ],
)
def test_bad_trees_are_explained(result, tree, message):
    with pytest.raises(ValueError, match=message):
        result.hierarchical_test(tree=tree)


def test_too_many_columns_to_cluster_are_refused(result, monkeypatch):
    monkeypatch.setattr(trees, "MAX_CLUSTERED_COLUMNS", 100)
    with pytest.raises(ValueError, match="Pass your own tree"):
        result.hierarchical_test()


@pytest.mark.parametrize(
    ("tree", "labels"),
    [
        ({"hit": ["x1", "x9"], r"$\nope{$": ["x7"]}, ["x1", "x9", r"\$\nope{\$"]),
        (["x7", "x8", "x9"], ["3 columns"]),
    ],
)
def test_the_dendrogram_labels_the_tips_of_the_tested_tree(result, tree, labels):
    ax = plots.dendrogram(result.hierarchical_test(tree=tree), ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == labels
    ax.figure.savefig(io.BytesIO())


def test_all_riboflavin_genes_can_be_clustered():
    data = read_shared("data/riboflavin71.csv.xz")
    data["q_RIBFLV"] += 5 * data["AADK_at"]
    result = hdmixedlm("q_RIBFLV ~ . - sample - time", data, groups="group").fit(estimator="gls")
    test = result.hierarchical_test()
    assert test.table["size"][0] == 4088
    assert ["AADK_at"] in test.clusters
