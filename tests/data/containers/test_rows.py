"""Alignment, subsets and missing values."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import VCSpec

from hdlmm import HDMixedLM, hdmixedglm, hdmixedlm
from hdlmm.exceptions import InputWarning, MissingDataWarning

from ...studies import assert_same_model, nested_frame

FORMULA = "y ~ x1 + x2 + diet"


def test_groups_can_be_a_name_a_list_of_one_or_values(frame):
    expected = hdmixedlm(FORMULA, frame, groups="g")
    shuffled = frame.g.sample(frac=1, random_state=0)
    for groups in (["g"], shuffled, frame[["g"]], frame.g.tolist(), frame.g.astype("category")):
        assert_same_model(hdmixedlm(FORMULA, frame, groups=groups), expected)


def test_arrays_with_an_index_are_aligned(frame):
    exog, re = frame[["x1", "x2"]], frame[["t"]]
    aligned = HDMixedLM(frame.y, exog[::-1], frame.g.sort_values(ascending=False), re[::-1])
    assert_same_model(
        hdmixedlm("y ~ x1", dict(frame[::-1]), groups=frame.g),
        hdmixedlm("y ~ x1", frame[::-1], groups="g"),
    )
    assert_same_model(aligned, HDMixedLM(frame.y, exog, frame.g, re))


def test_an_index_that_cannot_be_aligned_is_an_error(frame):
    with pytest.raises(ValueError, match="index of groups"):
        hdmixedlm(FORMULA, frame, groups=frame.g.set_axis(range(500, 620)))
    with pytest.raises(ValueError, match="index of groups"):
        hdmixedlm(FORMULA, frame.set_axis(np.arange(120) % 60), groups=frame.g)


def test_mismatched_lengths_are_an_error(frame):
    with pytest.raises(ValueError, match="exog has 119 rows and the data has 120"):
        HDMixedLM(frame.y, frame.x1.to_numpy()[1:])
    with pytest.raises(ValueError, match="groups has 3 rows"):
        hdmixedlm(FORMULA, frame, groups=[1, 2, 3])


def test_subset_takes_a_mask_or_labels(frame):
    mask = (frame.t > 0) & (frame.diet != "fat")
    expected = hdmixedlm(FORMULA, frame[mask], groups="g")
    for subset in (mask, mask[::-1], mask.to_numpy(), mask.tolist(), frame.index[mask]):
        model = hdmixedlm(FORMULA, frame, subset=subset, groups=frame.g.to_numpy())
        assert_same_model(model, expected)
    assert model.fit().resid.index.equals(frame.index[mask])


@pytest.mark.parametrize(
    ("subset", "message"),
    [([False] * 120, "no rows"), ([999], "not in the data's index"), ([0, 1] * 60, "repeats")],
)
def test_bad_subsets_are_explained(frame, subset, message):
    with pytest.raises(ValueError, match=message):
        hdmixedlm(FORMULA, frame, subset=subset)


def test_one_mask_covers_every_variable_and_the_report_names_them(frame):
    data = frame.rename(columns={"x2": "a b"}).convert_dtypes().set_axis([7] * 120)
    for row, name in enumerate(["y", "x1", "x1", "a b", "diet", "g", "t", "x8"]):
        data.iloc[row, data.columns.get_loc(name)] = pd.NA
    before = data.copy()
    with pytest.warns(MissingDataWarning, match=r"Dropped 7 of 120 rows.*'x1' \(2\)") as caught:
        model = hdmixedlm("y ~ x1 + Q('a b') + diet", data, "~ t", groups="g")
    assert caught[0].filename == __file__
    assert_same_model(model, hdmixedlm(FORMULA, frame[7:], "~ t", groups="g"))
    pd.testing.assert_frame_equal(data, before)


def test_arrays_raise_on_missing_values_unless_told_to_drop(frame):
    exog, groups = frame[["x1", "x2"]].to_numpy().copy(), frame.g.tolist()
    exog[0, 1] = groups[1] = np.nan
    with pytest.raises(ValueError, match=r"'x2' \(1\), 'groups' \(1\).*missing='drop'"):
        HDMixedLM(frame.y, exog, groups)
    with pytest.warns(MissingDataWarning):
        model = HDMixedLM(frame.y, exog, groups, missing="drop")
    assert_same_model(model, HDMixedLM(frame.y[2:], exog[2:], groups[2:]))


def test_scattered_gaps_that_remove_most_rows_are_an_error(frame):
    for j in range(8):
        frame.iloc[10 * j : 10 * j + 10, j] = np.nan
    with pytest.raises(ValueError, match="would remove 80 of 120 rows.*missing='impute'"):
        hdmixedlm("y ~ .", frame, groups="g")


def test_a_response_measured_on_few_rows_is_not_a_scattered_gap(frame):
    frame.loc[40:, "y"] = np.nan
    with pytest.warns(MissingDataWarning, match="80 of 120"):
        assert hdmixedlm("y ~ .", frame, groups="g").nobs == 40


def test_blank_rows_and_empty_columns_are_left_out(frame):
    data = frame.reindex(range(400)).assign(**{"Unnamed: 12": np.nan, "notes": " "})
    with pytest.warns(MissingDataWarning) as caught:
        model = hdmixedlm("y ~ .", data, groups="g")
    assert "'Unnamed: 12', 'notes'" in str(caught[0].message)
    assert "280 blank rows" in str(caught[1].message)
    assert_same_model(model, hdmixedlm("y ~ .", frame, groups="g"))


@pytest.mark.parametrize("vc_method", ["henderson", "reml"])
def test_exog_vc_equals_vc_formula_with_shuffled_and_dropped_rows(vc_method):
    data = nested_frame().sample(frac=1, random_state=0).assign(one=1.0)
    data.loc[5, "x1"] = np.nan
    dummies = {g: pd.get_dummies(rows["plot"], dtype=float) for g, rows in data.groupby("g")}
    spec = VCSpec(["plot"], [[list(d) for d in dummies.values()]], [list(dummies.values())])
    model = hdmixedlm("y ~ x1", data.dropna(), "1", {"plot": "0 + C(plot)"}, groups="g")
    expected = model.fit(vc_method=vc_method)
    for exog_vc in (spec, {"plot": dummies}):
        with pytest.warns(MissingDataWarning):
            model = HDMixedLM(
                data.y, data[["one", "x1"]], data.g, data.one, exog_vc, missing="drop"
            )
        result = model.fit(vc_method=vc_method)
        assert_allclose(result.vcomp, expected.vcomp, rtol=1e-6)
        assert_allclose(result.fittedvalues, expected.fittedvalues, atol=1e-6)
    with pytest.raises(ValueError, match="one matrix for each of the 20 groups"):
        HDMixedLM(data.y, data.x2, data.g, exog_vc={"plot": {"s00": dummies["s00"]}})


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("argument", ["groups", "weights", "ar1", "offset", "exposure"])
def test_a_longer_series_beside_renumbered_rows_is_questioned(argument, first, rng):
    numbers = np.arange(120)
    full = pd.DataFrame({"g": numbers // 4, "w": 1.0 + numbers % 4, "x": rng.normal(size=120)})
    full["y"] = rng.poisson(3, 120)
    full.index += first
    part = full[full.x > -0.5]
    create = (
        partial(hdmixedglm, family="poisson") if argument in ("offset", "exposure") else hdmixedlm
    )
    options = {"groups": full.g, argument: full.g if argument == "groups" else full.w}
    create("y ~ x", part, **options)  # The rows have kept their numbers.
    renumbered = part.set_axis(first + np.arange(len(part)))
    options["groups"] = full.g if argument == "groups" else (renumbered.index - first) // 4
    with pytest.warns(InputWarning, match=f"120 of {argument}.*reset_index"):
        create("y ~ x", renumbered, **options)
    if argument == "groups":
        with pytest.warns(InputWarning, match="reset_index"):
            create("y ~ x", renumbered.drop(7), **options)
