"""missing="impute"."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm.exceptions import MissingDataWarning

from ...studies import clustered_response, grouped_frame, neighbours


@pytest.fixture
def gappy():
    data = grouped_frame(p=150)
    for row, column in [(3, "x1"), (4, "x1"), (9, "x70"), (50, "x150")]:
        data.loc[row, column] = np.nan
    return data


def imputed(formula, data, **options):
    with pytest.warns(MissingDataWarning) as caught:
        model = hdmixedlm(formula, data, groups="g", missing="impute", **options)
    return model, " ".join(str(warning.message) for warning in caught)


def test_gaps_get_the_columns_mean_and_are_counted(gappy):
    model, message = imputed("y ~ .", gappy)
    assert "Filled 4 missing values in 3 columns" in message
    assert gappy.isna().sum().sum() == 4
    expected = hdmixedlm("y ~ .", gappy.fillna(gappy.mean(numeric_only=True)), groups="g").fit()
    pd.testing.assert_frame_equal(model.fit().summary_frame(), expected.summary_frame())
    assert "4 missing values filled" in str(model.fit().summary())


def test_arrays_are_filled_without_changing_the_callers(gappy):
    x = gappy.filter(like="x").assign(const=1.0).to_numpy()
    with pytest.warns(MissingDataWarning, match="Filled 4"):
        model = HDMixedLM(gappy.y, x, gappy.g, missing="impute")
    assert_allclose(model.exog, np.where(np.isnan(x), np.nanmean(x, axis=0), x))
    assert np.isnan(x).sum() == 4


@pytest.mark.parametrize(
    ("column", "formula", "options"),
    [
        ("y", "y ~ .", {}),
        ("g", "y ~ .", {}),
        ("diet", "y ~ .", {}),
        ("t", "y ~ . + t", {}),
        ("t", "y ~ .", {"keep": ["t"]}),
        ("t", "y ~ .", {"re_formula": "t"}),
    ],
)
def test_what_defines_the_study_is_never_filled(gappy, column, formula, options):
    gappy.loc[20, column] = np.nan
    model, message = imputed(formula, gappy, **options)
    assert model.nobs == 119
    assert f"Dropped 1 of 120 rows for missing values in {column!r}" in message


def test_nothing_is_filled_in_a_model_held_whole(gappy):
    assert imputed("y ~ x1 + x2", gappy)[0].nobs == 118


def test_predict_fills_with_the_fitted_means_even_after_saving(gappy):
    result = imputed("y ~ .", gappy)[0].fit()
    fitted = result.predict()[[3, 4]]
    result.remove_data()
    with pytest.warns(MissingDataWarning, match="Filled 2"):
        assert_allclose(pickle.loads(pickle.dumps(result)).predict(gappy.loc[[3, 4]]), fitted)


def test_the_message_about_dropped_rows_names_it(gappy):
    with pytest.warns(MissingDataWarning, match="missing='impute'"):
        hdmixedlm("y ~ .", gappy, groups="g")


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.slow
def test_a_signals_gaps_make_no_finding_of_its_neighbours(estimator, rng):
    false = found = 0
    for _ in range(10):
        x = neighbours(rng, 200, 300, 0.98)
        y = clustered_response(rng, 3 * (x[:, 5] + x[:, 55]))
        x = np.column_stack([np.where(rng.random(x.shape) < 0.04, np.nan, x), np.ones(200)])
        result = HDMixedLM(y, x, np.arange(200) // 4, missing="impute").fit(estimator=estimator)
        true = [bool({"x6", "x56"} & set(members)) for members in result.signal_sets().members]
        false += true.count(False) + len(set(result.discoveries().index) - {"x6", "x56"})
        found += true.count(True)
    assert false <= 1
    assert found >= 19


@pytest.mark.parametrize("response", ["y", "I(y - x1)"])
def test_a_missing_response_is_not_advised_to_be_left_out(frame, response):
    frame.loc[:4, "x1" if "x1" in response else "y"] = np.nan
    with pytest.warns(MissingDataWarning, match=r"without a response cannot be used\.$"):
        hdmixedlm(f"{response} ~ x2 + (1 | g)", frame)
    frame.loc[9, "x2"] = np.nan
    with pytest.warns(MissingDataWarning, match="To keep the others, impute"):
        hdmixedlm(f"{response} ~ x2 + (1 | g)", frame)
