"""Features with one row for each subject give the answers of the table expanded by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hdlmm import Features, HDMixedLMResults, hdmixedglm, hdmixedlm
from hdlmm._core.columns import matrix
from hdlmm.exceptions import MissingDataWarning

from ... import storages
from ...storages import NAMES, STORAGES

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")

RNG = np.random.default_rng(0)
LINES = [f"L{m}" for m in range(40)]
CALLS = pd.DataFrame(RNG.binomial(2, 0.4, (40, len(NAMES))).astype(float), LINES, NAMES)
GAPPY = CALLS.mask((RNG.random(CALLS.shape) < 0.01) & (np.arange(len(NAMES)) > 3))
CODES = RNG.permutation(np.r_[np.repeat(np.arange(40), 2), RNG.integers(0, 40, 30)])
DATA = pd.DataFrame({"line": np.array(LINES)[CODES], "env": RNG.integers(1, 4, len(CODES))})
DATA["y"] = 2 * CALLS.m0.to_numpy()[CODES] + RNG.normal(size=40)[CODES] / 2 + RNG.normal(size=110)
FEW = CALLS.iloc[:, :3]
EXPECTED = FEW.to_numpy()[CODES]
FORMULA = "y ~ . + (1 | line)"


def labelled(values):
    return Features(values, pd.DataFrame(index=NAMES), index=LINES)


def expanded(values, data=DATA):
    return values.loc[data.line].set_axis(data.index)


def paired(data, features, formula=FORMULA, **options):
    return np.asarray(hdmixedlm(formula, data, features=features, **options).exog)[:, 1:]


def numbered(start):
    return DATA.assign(line=CODES + start), FEW.set_axis(np.arange(40) + start)


@pytest.mark.parametrize("storage", STORAGES)
def test_each_storage_gives_the_fit_of_the_expanded_table(storage, tmp_path, monkeypatch):
    formula = "y ~ . + m1 * env + (1 | line)"
    options = {"missing": "impute", "subset": DATA.line != "L7"}
    expected = hdmixedlm(formula, DATA, features=expanded(GAPPY), **options).fit()
    monkeypatch.setattr(matrix, "HELD_ENTRIES", 40 * len(NAMES))
    monkeypatch.setattr(storages, "named", labelled)
    features = STORAGES[storage](GAPPY, tmp_path)
    result = hdmixedlm(formula, DATA, features=features, **options).fit()
    assert result.model._study.data.exog.parts[1].storage.distinct.shape[0] == 39
    assert_allclose(result.tvalues, expected.tvalues, rtol=0, atol=1e-3)

    file = io.BytesIO()
    result.save(file)
    file.seek(0)
    new = DATA[DATA.line.isin(["L7", "L3"])]
    wanted = expected.predict(new, features=expanded(GAPPY, new))
    for fitted in (result, HDMixedLMResults.load(file)):
        assert_allclose(fitted.predict(new, features=features), wanted, rtol=0, atol=1e-3)


def test_every_analysis_agrees_with_the_expanded_table():
    values = CALLS.iloc[:, :8]
    kinship = pd.DataFrame(np.corrcoef(CALLS), LINES, LINES)
    data = DATA[DATA.line != "L7"]
    new = DATA[DATA.line == "L7"]

    def answers(features, new_features):
        model = hdmixedlm("y ~ . * env + (1 | line)", data, features=features, kinship=kinship)
        result = model.fit()
        binary = hdmixedglm("I(y > 1.5) ~ . + (1 | line)", data, features=features)
        return [
            result.pvalues,
            model.scan().select_dtypes("number"),
            result.signal_sets().pvalue,
            model.fit_many(data[["y"]]).select_dtypes("number"),
            result.get_prediction(new, features=new_features).summary_frame(),
            binary.fit().params,
        ]

    by_hand = answers(expanded(values, data), expanded(values, new))
    for found, expected in zip(answers(values, values), by_hand, strict=True):
        assert_allclose(np.asarray(found, float), np.asarray(expected, float))


@pytest.mark.parametrize("groups", ["line", ["line"], DATA.line, DATA.line.to_numpy()])
def test_groups_may_be_a_name_or_values(groups):
    assert_array_equal(paired(DATA, FEW[::-1], "y ~ .", groups=groups), EXPECTED)


def test_groups_that_are_no_column_are_needed_again_to_predict():
    result = hdmixedlm("y ~ .", DATA[["y"]], groups=DATA.line, features=FEW).fit()
    found = result.predict(DATA[["y"]], groups=DATA.line, features=FEW)
    assert_allclose(found, result.params.iloc[0] + EXPECTED @ result.params.iloc[1:])
    with pytest.raises(ValueError, match="Pass groups"):
        result.predict(DATA[["y"]], features=FEW)


@pytest.mark.parametrize("start", [0, 1, 30])
@pytest.mark.parametrize("first_row", [0, 1])
def test_small_numbers_are_refused_until_they_are_named(start, first_row):
    data, values = numbered(start)
    data.index += first_row
    with pytest.raises(ValueError, match=r"rename_axis\('line'\)"):
        paired(data, values)
    values = values.rename_axis("line")
    assert_array_equal(paired(data.set_index("line", drop=False), values), EXPECTED)
    if first_row == 0:
        assert_array_equal(paired(data, values), EXPECTED)


def test_an_index_for_features_must_fit_a_table_that_has_none():
    assert_array_equal(paired(DATA, Features(FEW.to_numpy()[::-1], index=LINES[::-1])), EXPECTED)
    with pytest.raises(ValueError, match="already has an index"):
        Features(FEW, index=LINES)
    with pytest.raises(ValueError, match="39 labels, for 40 rows"):
        Features(FEW.to_numpy(), index=LINES[1:])


def test_a_scan_of_a_file_adds_up_the_rows_of_each_subject(tmp_path, monkeypatch):
    expected = hdmixedlm(FORMULA, DATA, features=expanded(GAPPY), missing="impute").scan()
    monkeypatch.setattr(matrix, "HELD_ENTRIES", 0)
    features = STORAGES["bed"](GAPPY, tmp_path)
    found = hdmixedlm(FORMULA, DATA, features=features, missing="impute").scan()
    assert_allclose(found.z, expected.z, rtol=0, atol=1e-3)


def test_labels_are_compared_as_text():
    data, values = numbered(1000)
    assert_array_equal(paired(data, values), EXPECTED)
    assert_array_equal(paired(data.astype({"line": float}), values.rename(index=str)), EXPECTED)
    with pytest.raises(ValueError, match="No level of 'line'"):
        paired(data, values.rename(index="0{}".format).rename_axis("line"))


def test_numbers_of_samples_or_subjects_never_pass_for_those_of_a_coarser_factor():
    data, values = numbered(1)
    values = values.rename_axis("IID")
    assert_array_equal(paired(data, values, FORMULA + " + (1 | env)"), EXPECTED)
    for formula in ("y ~ . + (1 | env)", FORMULA + " + (1 | env)"):
        with pytest.raises(ValueError, match="one row for each level"):
            paired(data, values[:-1], formula)
    with pytest.raises(ValueError, match="row numbers"):
        paired(data, expanded(FEW).set_axis(pd.RangeIndex(1, 111, name="sample")))


def test_samples_that_share_their_labels_with_groups_are_not_taken_for_them():
    by_sample = expanded(FEW).rename(index="L{}".format)
    with pytest.raises(ValueError, match="row numbers"):
        paired(DATA, by_sample)
    with pytest.raises(ValueError, match="data has repeated samples"):
        paired(DATA.rename(index="L{}".format).iloc[[0, *range(110)]], by_sample)


def test_data_without_an_index_goes_by_position_only_if_no_factor_has_the_labels():
    columns = {name: column.to_numpy() for name, column in DATA.items()}
    assert_array_equal(paired(columns, FEW), EXPECTED)
    with pytest.raises(ValueError, match="pair the tables differently"):
        paired(columns, expanded(FEW).rename(index="L{}".format))


def test_two_factors_with_the_same_labels_need_a_name():
    data = DATA.assign(partner=DATA.line.to_numpy()[::-1])
    formula = FORMULA + " + (1 | partner)"
    with pytest.raises(ValueError, match="'line' or 'partner'"):
        paired(data, FEW, formula)
    assert_array_equal(paired(data, FEW.rename_axis("partner"), formula), EXPECTED[::-1])
    assert_array_equal(paired(data.set_index("line", drop=False), FEW, formula), EXPECTED)


def test_an_index_that_pairs_the_tables_comes_first():
    data, _ = numbered(0)
    values = pd.DataFrame(RNG.normal(size=(110, 2)), columns=["a", "b"])
    assert_array_equal(paired(data, values), values)
    assert_array_equal(paired(data, values[3:]), values[3:])
    with pytest.raises(ValueError, match="pair the tables differently"):
        paired(data, values.rename_axis("line"))


def test_an_interaction_of_factors_is_labelled_by_both():
    data = DATA.assign(a=CODES // 8, b=CODES % 8)
    values = FEW.set_axis(pd.MultiIndex.from_product([range(5), range(8)], names=["a", "b"]))
    assert_array_equal(paired(data, values, "y ~ . + (1 | a/b)"), EXPECTED)


def test_unmatched_subjects_are_reported_and_repeated_ones_refused():
    data = DATA.assign(line=DATA.line.mask(CODES == 5))
    message = r"1 level of 'line' only in data \('L0'\).*only in features \('L5'\).*rows without"
    with pytest.warns(MissingDataWarning, match=message):
        assert_array_equal(paired(data, FEW[1:]), EXPECTED[(CODES != 0) & (CODES != 5)])
    with pytest.raises(ValueError, match="repeats levels of 'line': 'L0'"):
        paired(DATA, FEW.iloc[[0, *range(40)]])


def test_new_rows_are_never_paired_by_numbers_that_may_be_subjects():
    data, values = numbered(0)
    result = hdmixedlm(FORMULA, data, features=values.rename_axis("line")).fit()
    new = pd.DataFrame({"line": [2, 0, 1]})
    with pytest.raises(ValueError, match="pair the tables differently"):
        result.predict(new, features=values[:3])
    found = result.predict(new.set_index("line", drop=False), features=values.rename_axis("line"))
    assert_allclose(found, result.params.iloc[0] + values.loc[new.line] @ result.params.iloc[1:])
