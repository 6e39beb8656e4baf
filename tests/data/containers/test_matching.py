"""Which row is which sample, at every place where two tables meet."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from hdlmm import Features, HDMixedLM, genetics, hdmixedlm
from hdlmm.exceptions import InputWarning, MissingDataWarning

N = 60
_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.binomial(2, 0.4, (N, 3)).astype(float), columns=["x1", "x2", "x3"])
DATA = pd.DataFrame({"id": np.arange(1, N + 1), "age": _rng.normal(size=N)})
DATA["y"] = X.x1 + DATA.age + _rng.normal(size=N // 3).repeat(3) + 0.5 * _rng.normal(size=N)
K = np.kron(np.eye(N // 3), np.ones((3, 3))) + 0.05 * np.eye(N)

CUTS = {
    "whole": lambda frame: frame,
    "sorted": lambda frame: frame.sort_values("age"),
    "filtered": lambda frame: frame[frame.age > -0.5],
    "without its first row": lambda frame: frame.iloc[1:],
}
IDENTIFIERS = {
    "text": pd.Index(DATA.id.astype(str).tolist()),
    "named text": pd.Index(DATA.id.astype(str), name="IID"),
    "named integers": pd.Index(DATA.id),
}
cuts = pytest.mark.parametrize("cut", CUTS.values(), ids=CUTS)
identifiers = pytest.mark.parametrize("ids", IDENTIFIERS.values(), ids=IDENTIFIERS)
some_left_out = pytest.mark.filterwarnings("ignore:Left out")


def paired_features(data, features):
    model = hdmixedlm("y ~ . + age", data, features=features)
    return model.exog[:, [model.exog_names.index(name) for name in X]]


def slopes(data, responses):
    table = hdmixedlm("~ age", data).fit_many(responses)
    return table.coef[table.term == "age"]


def least_squares(data):
    return np.polyfit(data.age, X.loc[data.id - 1], 1)[0]


def kinship_fit(data, kinship):
    return hdmixedlm("y ~ age", data, kinship=kinship).fit().bse


def kinship_by_group(data):
    return (
        hdmixedlm("y ~ age + (1 | id)", data, kinship=pd.DataFrame(K, DATA.id, DATA.id)).fit().bse
    )


@pytest.fixture(scope="module")
def fitted():
    return hdmixedlm("y ~ . + age", DATA, features=X).fit()


@some_left_out
@cuts
def test_tables_cut_from_one_frame_are_matched_by_row_number(cut, fitted):
    data = cut(DATA)
    assert_allclose(paired_features(data, X[::-1]), X.loc[data.index])
    assert_allclose(slopes(data, X[::-1]), least_squares(data))
    assert_allclose(fitted.predict(data, features=X), fitted.predict()[data.index])
    assert_allclose(kinship_fit(data, pd.DataFrame(K)), kinship_by_group(data), rtol=1e-4)


@some_left_out
@cuts
@identifiers
def test_labels_match_labels_of_any_type(cut, ids):
    data = cut(DATA)
    labelled, features = data.set_index("id"), X.set_axis(ids)[::-1]
    assert_allclose(paired_features(labelled, features), X.loc[data.index])
    assert_allclose(slopes(labelled, features), least_squares(data))
    found = kinship_fit(labelled, pd.DataFrame(K, ids, ids))
    assert_allclose(found, kinship_by_group(data), rtol=1e-4)


@cuts
@identifiers
def test_row_numbers_are_refused_beside_labels_with_the_column_to_index_by(cut, ids, fitted):
    data, features = cut(DATA), X.set_axis(ids)
    for call in (
        lambda: paired_features(data, features),
        lambda: slopes(data, features),
        lambda: slopes(data, {"x1": features.x1}),
        lambda: fitted.predict(data, features=features),
        lambda: kinship_fit(data, pd.DataFrame(K, ids, ids)),
    ):
        with pytest.raises(ValueError, match=r"set_index\('id'\)"):
            call()


@identifiers
def test_row_numbers_are_refused_on_the_other_side_too(ids):
    data = DATA.set_axis(ids)
    for call in (
        lambda: paired_features(data, X),
        lambda: slopes(data, X),
        lambda: kinship_fit(data, pd.DataFrame(K)),
        lambda: HDMixedLM(data.y, data.age, kinship=pd.DataFrame(K)),
    ):
        with pytest.raises(ValueError, match="row numbers"):
            call()


@cuts
def test_an_unnamed_count_from_one_is_not_matched_to_row_numbers(cut):
    for call in (paired_features, slopes):
        with pytest.raises(ValueError, match=r"set_index\('id'\)"):
            call(cut(DATA), X.set_axis(range(1, N + 1)))


def test_a_table_that_was_numbered_afresh_is_refused():
    data = CUTS["filtered"](DATA)
    renumbered = X.loc[data.index].reset_index(drop=True)
    for call in (paired_features, slopes):
        with pytest.raises(ValueError, match=r"numbered afresh.*reset_index\(drop=True\) on both"):
            call(data, renumbered)
    assert_allclose(paired_features(data.reset_index(drop=True), renumbered), renumbered)
    with pytest.raises(ValueError, match="numbered afresh"):
        paired_features(data.reset_index(drop=True), X)
    with pytest.warns(InputWarning, match="numbered afresh"):
        slopes(data.reset_index(drop=True), X)


@some_left_out
def test_the_advice_for_the_first_rows_of_the_features_works():
    with pytest.raises(ValueError, match="name both indexes with rename_axis"):
        paired_features(DATA[:45], X)
    found = paired_features(DATA[:45].rename_axis("sample"), X.rename_axis("sample"))
    assert_allclose(found, X[:45])


def test_the_first_rows_may_be_fitted_beside_all_responses_and_relatives():
    data = DATA[:45]
    with pytest.warns(InputWarning, match="same row numbers"):
        assert_allclose(slopes(data, X), least_squares(data))
    with pytest.warns(InputWarning, match="same row numbers"):
        assert_allclose(kinship_fit(data, pd.DataFrame(K)), kinship_by_group(data), rtol=1e-4)
    assert_allclose(
        slopes(data.rename_axis("sample"), X.rename_axis("sample")), least_squares(data)
    )


def test_a_training_set_finds_its_rows_in_the_kinship_of_an_array():
    markers = np.random.default_rng(0).binomial(2, 0.4, (N // 3, 50)).repeat(3, axis=0)
    train = DATA[DATA.index % 3 > 0][::-1]
    test = DATA.drop(train.index)
    with pytest.warns(InputWarning, match="same row numbers"):
        model = hdmixedlm("y ~ age", train, kinship=genetics.marker_kinship(markers))
    labelled = genetics.marker_kinship(pd.DataFrame(markers, DATA.id))
    expected = hdmixedlm("y ~ age", train.set_index("id"), kinship=labelled).fit()
    assert_allclose(
        model.fit().predict(test, True), expected.predict(test.set_index("id"), True), rtol=1e-4
    )


@some_left_out
def test_tables_that_both_count_their_rows_from_one_are_matched_in_a_subset():
    data = CUTS["filtered"](DATA)
    from_r = data.assign(id="s" + data.id.astype(str)).set_axis(data.index + 1)
    features = X.set_axis(X.index + 1)
    assert_allclose(paired_features(from_r, features), X.loc[data.index])
    assert_allclose(slopes(from_r, features), least_squares(data))


@identifiers
@pytest.mark.parametrize("genotyped", [slice(N - 1), slice(10, 50)])
def test_a_column_of_labels_exposes_row_numbers_that_cover_the_labels(ids, genotyped, fitted):
    data = DATA[1:]
    features = X.set_axis(ids)[genotyped]
    for call in (
        lambda: paired_features(data, features),
        lambda: slopes(data, features),
        lambda: fitted.predict(data, features=features),
    ):
        with pytest.raises(ValueError, match=r"set_index\('id'\)"):
            call()


def test_the_levels_of_an_index_are_matched_by_name():
    plots = pd.MultiIndex.from_product([range(7), range(7)], names=["row", "column"])
    features = X[:49].set_axis(plots).swaplevel()
    assert_allclose(paired_features(DATA[:49].set_axis(plots), features), X[:49])


@pytest.mark.parametrize("first", [1, 1001])
def test_unnamed_integers_that_are_the_other_tables_labels_match_them(first):
    ids = first + np.arange(N)
    data = DATA.assign(id=ids).set_index("id").sort_values("age")
    assert_allclose(paired_features(data, X.set_axis(ids)), X.loc[data.index - first])


def polars(frame):
    return pytest.importorskip("polars").DataFrame({n: c.to_numpy() for n, c in frame.items()})


@cuts
@pytest.mark.parametrize(
    "container", [np.asarray, sparse.csr_array, polars, lambda x: Features(x.to_numpy())]
)
@pytest.mark.parametrize("is_labelled", [False, True])
def test_a_table_without_an_index_goes_by_position(cut, container, is_labelled, fitted):
    plain = cut(DATA)
    data = plain.set_index("id") if is_labelled else plain
    values = X.loc[plain.index]
    assert_allclose(paired_features(data, container(values)), values)
    assert_allclose(slopes(data, container(values)), least_squares(plain))
    assert_allclose(fitted.predict(data, features=container(values)), fitted.predict()[plain.index])


@pytest.mark.parametrize("container", [polars, lambda frame: frame.to_dict("list")])
def test_data_without_an_index_goes_by_position_unless_a_column_says_otherwise(container):
    data = CUTS["sorted"](DATA)
    features = X.set_axis(IDENTIFIERS["text"])
    in_order = features.iloc[data.index]
    assert_allclose(paired_features(container(data), in_order), in_order)
    assert_allclose(slopes(container(data), in_order), least_squares(data))
    for call in (paired_features, slopes):
        with pytest.raises(ValueError, match="'id' contradicts"):
            call(container(data), features)


def test_kinship_from_an_array_of_markers_goes_by_position():
    data = CUTS["sorted"](DATA)
    markers = np.random.default_rng(0).binomial(2, 0.4, (N // 3, 50)).repeat(3, axis=0)[data.index]
    kinship = genetics.marker_kinship(markers)
    labelled = pd.DataFrame(kinship.to_numpy(), data.id, data.id)
    assert_allclose(kinship_fit(data, kinship), kinship_fit(data.set_index("id"), labelled), 1e-4)


def test_a_matrix_with_row_numbers_is_questioned_beside_groups_that_count_from_one():
    data, kinship = DATA[:-1], pd.DataFrame(K)
    with pytest.warns(InputWarning, match="no group is 0"):
        hdmixedlm("y ~ age + (1 | id)", data, kinship=kinship)
    with pytest.warns(InputWarning, match="no group is 0"):
        HDMixedLM(data.y, data.age, data.id, kinship=kinship)
    confirmed = hdmixedlm(
        "y ~ age + (1 | id)", DATA[1:].eval("id = id - 1"), kinship=kinship.rename_axis("group")
    )
    assert_allclose(confirmed.fit().bse, kinship_by_group(DATA[1:]), rtol=1e-4)


def test_new_rows_need_their_labels_to_use_the_kinship():
    ids = IDENTIFIERS["text"]
    result = hdmixedlm("y ~ age", DATA.set_index("id"), kinship=pd.DataFrame(K, ids, ids)).fit()
    with pytest.raises(ValueError, match=r"set_index\('id'\)"):
        result.predict(DATA, True)
    assert_allclose(result.predict(DATA.set_index("id"), True), result.fittedvalues)


def test_responses_are_matched_by_family_also_in_a_loaded_model(tmp_path):
    lines = [f"f{i // 3} {i % 3} {DATA.age[i]} {DATA.y[i]}" for i in range(N)]
    rows = [i for i in range(N) if i % 3 < 2 or i == 2]  # One sample is left with the IID 2.
    (tmp_path / "all").write_text("\n".join(["FID IID age y", *lines]))
    (tmp_path / "some").write_text("\n".join(["FID IID age y", *(lines[i] for i in rows)]))
    responses = genetics.read_phenotypes(tmp_path / "all")[["y"]]
    model = hdmixedlm("~ age", genetics.read_phenotypes(tmp_path / "some"))
    expected = np.polyfit(DATA.age[rows], DATA.y[rows], 1)[::-1]
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(each.fit_many(responses).coef, expected)
        assert_allclose(each.fit_many({"y": responses.y}).coef, expected)


def test_a_response_of_another_family_is_not_used(tmp_path):
    text = "\n".join(["FID IID age y", *(f"f s{i} {DATA.age[i]} {DATA.y[i]}" for i in range(N))])
    (tmp_path / "a").write_text(text)
    (tmp_path / "b").write_text(text.replace("f s0 ", "g s0 "))
    data, responses = (genetics.read_phenotypes(tmp_path / name) for name in "ab")
    with pytest.warns(MissingDataWarning):
        found = slopes(data, responses[["y"]])
    assert_allclose(found, np.polyfit(DATA.age[1:], DATA.y[1:], 1)[0])


def test_a_column_of_labels_that_contradicts_numbers_from_one_is_pointed_out(frame):
    frame = frame.set_axis(range(1, 121))
    data = frame[["y", "g"]].assign(id=np.roll(frame.index, 1))
    with pytest.warns(UserWarning, match="set_index.'id'."):
        hdmixedlm("y ~ . + (1 | g)", data, features=frame[["x1", "x2"]])
