"""No answer depends on how the markers are stored, or on whether they are ever held whole."""

import io
import os
import pickle
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from hdlmm import HDMixedLMResults, hdmixedlm
from hdlmm._core.columns import matrix
from hdlmm._core.columns.streamed import Streamed

from . import crossing
from .storages import FILES, STORAGES, stored, wide_study
from .test_crossing import ENTRY_POINTS, answers

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")

# A column in an interaction is never imputed, and m1 has no gaps.
MODELS = crossing.MODELS | {"interactions": crossing.Model(". + m1 * sex + age + (1 | g)")}
# The method tells storages apart only by their precision. So every model meets one of each, and
# every storage meets both estimators that stream.
CROSSED = [
    (model, storage)
    for model in MODELS
    for storage in STORAGES
    if model in ("ridge", "kinship") or storage in ("sparse", "bed")
]


def build(model, inputs):
    return MODELS[model].build(inputs, missing="impute")


def fit(model, inputs):
    return build(model, inputs).fit(**MODELS[model].fitting)


@cache
def held(model):
    """Return the fit of the markers as one float64 array, and its answers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrix, "HELD_ENTRIES", np.inf)
        result = fit(model, wide_study())
        return result, answers(result, wide_study())


@pytest.fixture
def streaming(monkeypatch):
    monkeypatch.setattr(matrix, "HELD_ENTRIES", 0)


def assert_same_findings(result, inputs, model):
    """Compare p-values as z statistics, and predictions as they are."""
    reference, expected = held(model)
    found = answers(result, inputs)
    assert list(result.selected) == list(reference.selected)
    assert_allclose(result.tvalues, reference.tvalues, rtol=0, atol=1e-3)
    assert_allclose(found["predict"], expected["predict"], rtol=0, atol=1e-3)
    for name in ENTRY_POINTS.keys() - {"predict"}:
        assert_array_equal(found[name] < 0.05, expected[name] < 0.05, err_msg=name)
        z, expected_z = ndtri(found[name] / 2), ndtri(expected[name] / 2)
        assert_allclose(z, expected_z, rtol=0, atol=1e-3, err_msg=name)


@pytest.mark.parametrize(("model", "storage"), CROSSED)
@pytest.mark.slow
def test_streamed_markers_give_the_findings_of_held_ones(model, storage, streaming, tmp_path):
    inputs = stored(storage, tmp_path)
    with mock.patch.object(Streamed, "of", wraps=Streamed.of) as stream:
        result = fit(model, inputs)
    stream.assert_called_once()
    assert_same_findings(result, inputs, model)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_small_table_in_any_storage_gives_the_numbers_of_float64(storage, tmp_path):
    result = fit("gls", stored(storage, tmp_path))
    assert_allclose(result.tvalues, held("gls")[0].tvalues, rtol=0, atol=1e-9)


@pytest.mark.parametrize("storage", ["sparse", "bed"])
@pytest.mark.parametrize("model", ["ridge", "kinship"])
def test_fit_many_on_streamed_markers_equals_the_held_fit(model, storage, streaming, tmp_path):
    inputs = stored(storage, tmp_path)
    table = build(model, inputs).fit_many(inputs.data[["y2", "y"]], **MODELS[model].fitting)
    rows, reference = table[table.response == "y"], held(model)[0]
    assert_allclose(rows.coef / rows.std_err, reference.tvalues, rtol=0, atol=1e-3)
    assert_array_equal(rows.pvalue_holm < 0.05, reference.summary_frame().pvalue_holm < 0.05)


def touch(path):
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 10**9))


@pytest.mark.skipif(os.name == "nt", reason="Windows locks a file that is open")
@pytest.mark.parametrize("storage", FILES)
@pytest.mark.parametrize(
    ("accident", "message"), [(touch, "has changed since"), (os.remove, "no longer exists")]
)
def test_a_file_that_changes_or_vanishes_under_a_model_is_named(
    storage, accident, message, streaming, tmp_path
):
    result = fit("gls", stored(storage, tmp_path))
    accident(tmp_path / FILES[storage])
    model = result.model
    uses = model.fit, model.scan, result.signal_sets, lambda: result.save(io.BytesIO())
    for use in uses:
        with pytest.raises(OSError, match=f"{FILES[storage]} {message}"):
            use()


@pytest.mark.parametrize(
    ("model", "storage"), [("kinship", "bed"), *(("ridge", s) for s in ["int8", "sparse", *FILES])]
)
@pytest.mark.slow
def test_a_loaded_streamed_fit_gives_the_same_findings_without_its_file(
    model, storage, streaming, tmp_path
):
    saved = pickle.dumps(fit(model, stored(storage, tmp_path)))
    if storage in FILES:
        touch(tmp_path / FILES[storage])  # Reading it would now be refused.
    assert_same_findings(pickle.loads(saved), wide_study(), model)


@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.slow
def test_saving_a_streamed_fit_needs_neither_its_allowances_nor_its_columns_as_floats(
    estimator, remove_data, streaming
):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (300, 6000)).astype(np.int8)
    y = calls[:, 0] + rng.standard_normal(60).repeat(5) + rng.standard_normal(300)
    data = pd.DataFrame({"y": y, "g": np.arange(300) // 5})
    result = hdmixedlm("y ~ . + (1 | g)", data, features=calls).fit(estimator=estimator)
    file = io.BytesIO()
    result.save(file, remove_data=remove_data)
    assert file.tell() < 4 * calls.size  # What the calls alone would take as float32.
    assert np.mean(result._fit.estimates.allowance.maxima.stages_left > 0) > 0.9

    loaded = HDMixedLMResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(ndtri(loaded.pvalues / 2), ndtri(result.pvalues / 2), rtol=0, atol=1e-3)
    assert_allclose(loaded.t_test("x1 - x2").sd, result.t_test("x1 - x2").sd)
