"""Columns as real files deliver them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm.exceptions import InputWarning, MissingDataWarning

from ...studies import assert_same_model


def dot(data, **options):
    return hdmixedlm("y ~ .", data, **{"groups": "g", **options})


@pytest.mark.parametrize("dtype", [object, "string"])
def test_numbers_stored_as_text_are_converted(frame, dtype):
    data = frame.assign(**{n: frame[n].map(" {!r}".format).astype(dtype) for n in ("x1", "y", "t")})
    with pytest.warns(InputWarning, match="converted in 'y', 'x1', 't'"):
        assert_same_model(dot(data), dot(frame))
    with pytest.warns(InputWarning, match="converted in 'x1'"):
        assert_allclose(HDMixedLM(frame.y, data[["x1", "x2"]]).exog, frame[["x1", "x2"]])


def test_spelt_out_missing_values_among_numbers_are_missing(frame):
    data = frame.assign(x1=["NA", "", "n/a", *frame.x1[3:].map(repr)])
    with pytest.warns(InputWarning), pytest.warns(MissingDataWarning, match=r"'x1' \(3\)"):
        assert_same_model(dot(data), dot(frame[3:]))


def test_text_digits_stay_labels_where_labels_are_meant(frame):
    data = frame.assign(site=np.tile(["01", "1", "02"], 40))
    assert hdmixedlm("y ~ C(site)", data).exog_names[1:] == ["C(site)[T.02]", "C(site)[T.1]"]
    assert hdmixedlm("y ~ I(site == '1')", data).exog[:, 1].sum() == 40


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{v},5" for v in range(120)], "'extra' holds numbers such as '0,5'.*decimal=','"),
        (["<0.1", *map(str, range(119))], "'extra' mixes numbers with text: '<0.1'"),
        ([f"S{v}" for v in range(120)], "'extra' looks like an identifier"),
        (pd.Categorical([f"S{v}" for v in range(120)]), "'extra' looks like an identifier"),
        (pd.date_range("2020-01-01", periods=120), "'extra' holds dates"),
        (pd.date_range("2020-01-01", periods=120).date, "'extra' holds dates"),
        (["2020-01-05", "2020-02-05"] * 60, "'extra' holds dates"),
        (["5/1/2020", "5/2/2020"] * 60, "'extra' holds dates"),
        ([np.inf, *range(119)], "infinite values in 'extra'"),
        (np.arange(120) * 1j, "'extra' holds complex"),
    ],
)
@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.InputWarning")
def test_a_column_that_cannot_be_a_covariate_is_refused_by_name(frame, values, message):
    data = frame.assign(extra=values)
    with pytest.raises(ValueError, match=message):
        dot(data)
    assert_same_model(hdmixedlm("y ~ . - extra", data, groups="g"), dot(frame))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Unnamed: 0", np.arange(120)),
        ("obs", np.arange(120) + 1001),
        ("sample_id", np.arange(120) * 37 % 120),
        ("patient", [f"P{row // 6}" for row in range(120)]),
    ],
)
def test_an_identifier_caught_by_the_dot_is_reported(frame, name, values):
    data = frame.assign(**{name: values})
    with pytest.warns(InputWarning, match=f"'{name}'.*identifiers"):
        dot(data)
    assert hdmixedlm(f"y ~ . + `{name}`", data, groups="g").nobs == 120


@pytest.mark.parametrize("name", ["g", "diet"])
@pytest.mark.parametrize(
    "respell", [str.upper, " {} ".format, "{}.".format, lambda s: s[:-1] + "e\u0301"]
)
def test_labels_that_differ_in_case_spaces_or_encoding_are_reported(frame, name, respell):
    frame[name] += "é"
    frame.loc[0, name] = respell(frame.loc[0, name])
    with pytest.warns(InputWarning, match=f"Labels in '{name}' differ only in case"):
        dot(frame)


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_are_indicators(frame, dtype):
    data = frame.assign(flag=(frame.x3 > 0).astype(dtype))
    model = dot(data)
    assert_allclose(model.exog[:, model.exog_names.index("flag[T.True]")], frame.x3 > 0)
    assert_allclose(HDMixedLM(data.y, data[["x1", "flag"]]).exog[:, 1], frame.x3 > 0)


def test_narrow_types_are_widened_before_any_arithmetic(frame):
    data = frame.assign(x1=frame.x1.astype("f4"), n=(frame.t * 20).astype("i1"))
    model = hdmixedlm("y ~ x1 + I(n**2)", data)
    assert model.exog.dtype == np.float64
    assert_allclose(model.exog[:, 1:].T, [data.x1, (frame.t * 20) ** 2])


def test_unused_categories_make_no_columns(frame):
    levels = ["vegan", "fat", "lean", "mixed"]
    assert_same_model(dot(frame.assign(diet=pd.Categorical(frame.diet, levels))), dot(frame))


def test_polars_frames_and_sparse_matrices_are_accepted(frame):
    polars = pl.DataFrame(frame.to_dict("list")).with_columns(pl.col("diet").cast(pl.Categorical))
    assert_same_model(dot(polars, subset=polars["t"] > 0), dot(frame[frame.t > 0]))
    assert_allclose(dot(polars).fit().predict(polars), dot(frame).fit().predict())
    expected = HDMixedLM(frame.y, frame[["x1", "t"]], frame.g)
    assert_same_model(HDMixedLM(polars["y"], polars.select("x1", "t"), polars["g"]), expected)
    for kind in (sparse.csc_matrix, sparse.coo_array):
        assert_same_model(HDMixedLM(frame.y, kind(expected.exog), frame.g), expected)


def test_numeric_column_labels_are_names_and_not_positions(frame):
    exog = frame[["x1", "x2", "x3"]].set_axis([2, 1, 5], axis=1)
    assert HDMixedLM(frame.y, exog, keep=[2]).fit(alpha_lasso=1e3).selected == ["2"]
    with pytest.raises(ValueError, match="keep names '0'"):
        HDMixedLM(frame.y, exog, keep=[0])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": 1.0}, {}, "response 'y' is constant"),
        ({"y": ["low", "high"] * 60}, {}, "'y' must be numeric"),
        ({"y": [np.inf, *range(119)]}, {}, "infinite values in 'y'"),
        ({"y": np.arange(120) * 1e200}, {}, "'y' are too large or too small"),
        ({"g": "all"}, {}, "only one group.*groups=None"),
        ({"g": range(120)}, {}, "single row.*groups=None"),
        ({}, {"groups": "G"}, "Did you mean 'g'"),
        ({}, {"groups": ["g", "diet"]}, "several grouping factors in a formula"),
        ({}, {"keep": ["deit"]}, "keep names 'deit'.*Did you mean 'diet'"),
        ({}, {"missing": "dorp"}, "Did you mean 'drop'"),
        ({}, {"groups": None, "re_formula": "t"}, "re_formula needs a grouping factor"),
        ({"t": 0.0}, {"re_formula": "t"}, "'t' is zero in every row"),
    ],
)
def test_bad_models_name_the_cause(frame, change, options, message):
    with pytest.raises(ValueError, match=message):
        dot(frame.assign(**change), **options)


def test_duplicate_column_names_are_an_error(frame):
    data = frame.rename(columns={"x2": "x1"})
    with pytest.raises(ValueError, match="duplicate column names: 'x1'"):
        dot(data)
    with pytest.raises(ValueError, match="duplicate column names: 'x1'"):
        HDMixedLM(data.y, data["x1"])


def test_fitting_leaves_the_callers_arrays_alone(frame):
    y, exog = frame.y.to_numpy().copy(), frame[["x1", "x2"]].assign(one=1.0).to_numpy().copy()
    y.flags.writeable = exog.flags.writeable = False
    assert HDMixedLM(y, exog, frame.g).fit().selected == ["x1", "x2"]


def test_a_factor_with_one_category_is_reported(frame):
    with pytest.warns(InputWarning, match="'diet' has only one category"):
        dot(frame, subset=frame.diet == "fat")


def test_tuples_can_label_groups(frame):
    assert hdmixedlm("y ~ . - g", frame, groups=frame.g.map(lambda g: (g, 1))).n_groups == 20


def test_text_with_thousands_points_is_refused():
    data = pd.DataFrame({"y": [1.0, 2, 4, 3], "reads": ["1.973", "950", "2.410", "12.001"]})
    with pytest.raises(ValueError, match="'1.973'.*thousands"):
        hdmixedlm("y ~ reads", data)
