import gc
import io
import json
import os
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib import load_pickle

from hdlmm import HDAveragedResults, HDMixedLMResults, hdmixedlm
from hdlmm._saving.schema import FORMAT_VERSION
from hdlmm._saving.state import from_state

from ..studies import arrays, grouped_frame, nested_frame

SAVED = Path(__file__).parent / "frozen"


def squash(x):
    return np.tanh(x)


@pytest.fixture
def data():
    return nested_frame().rename(columns={"x3": "a-b"}).set_axis([f"row {i}" for i in range(120)])


@pytest.fixture
def rich(data):
    knots = [2.5]  # noqa: F841 (the formula uses it)
    formula = "y ~ . + standardize(x1) + bs(t, knots=knots) + C(diet, Sum) * x2 + squash(x4)"
    keep = ["standardize(x1)", "bs(t, knots=knots)", "x2:C(diet, Sum)", "squash(x4)"]
    return hdmixedlm(formula, data, "1", {"plot": "0 + C(plot)"}, groups="g", keep=keep).fit()


def assert_same_answers(loaded, result, new):
    pd.testing.assert_frame_equal(loaded.summary_frame(), result.summary_frame())
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.group_test(["x5", "x6"]).pvalue == result.group_test(["x5", "x6"]).pvalue
    assert list(loaded.random_effects) == list(result.random_effects)
    assert_allclose(loaded.predict(new, True), result.predict(new, True), rtol=1e-12)


def test_every_way_of_saving_gives_the_same_result(rich, data, tmp_path):
    stream = io.BytesIO()
    rich.save(stream)
    rich.save(tmp_path / "fit.pickle")
    for loaded in (
        pickle.loads(pickle.dumps(rich)),
        HDMixedLMResults.load(io.BytesIO(stream.getvalue())),
        HDMixedLMResults.load(tmp_path / "fit.pickle"),
        load_pickle(tmp_path / "fit.pickle"),
        pickle.loads(pickle.dumps(rich.model)).fit(),
    ):
        assert_same_answers(loaded, rich, data[::7])
        pd.testing.assert_series_equal(loaded.resid, rich.resid)


@pytest.mark.slow
def test_a_result_without_data_predicts_and_tests_in_a_new_process(rich, data, tmp_path):
    rich.save(tmp_path / "fit.pickle", remove_data=True)
    data[::7].to_csv(tmp_path / "new.csv")
    script = (
        f"import pickle, sys, pandas as pd; sys.path[:0] = {sys.path!r};"
        "r = pickle.load(open('fit.pickle', 'rb'));"
        "print([r.f_test('x5, x6').pvalue, *r.predict(pd.read_csv('new.csv'), True).tolist()])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert_allclose(json.loads(printed), [rich.f_test("x5, x6").pvalue, *rich.fittedvalues[::7]])


def test_remove_data_frees_the_rows_and_spares_the_model(data):
    model = hdmixedlm("y ~ . + center(x1)", data, groups="g")
    result, exog = model.fit(), weakref.ref(model.exog)
    result.remove_data()
    assert_same_answers(result, model.fit(), data)
    del model
    gc.collect()
    assert exog() is None
    assert result.model.exog is result.fittedvalues is result.resid is None
    assert not any(v.tobytes() in pickle.dumps(result) for v in data[["y", "x1", "x2"]].values[0])
    with pytest.raises(ValueError, match="remove_data"):
        result.predict()


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=20),
        pd.date_range("2020", periods=20, freq="20D", tz="Europe/Zurich"),
        pd.period_range("2020", periods=20, freq="M"),
        pd.timedelta_range("1D", periods=20),
        pd.interval_range(0, 20),
        pd.Index([(m, "a") for m in range(20)], tupleize_cols=False),
    ],
)
def test_the_state_is_plain_data_whatever_the_labels(frame, labels):
    class OnlyThePublicClass(pickle.Unpickler):
        def find_class(self, module, name):
            assert (module, name) == ("hdlmm", "HDMixedLMResults")
            return HDMixedLMResults

    data = frame.assign(g=labels.repeat(6), band=pd.cut(frame.x3, 3)).set_index(
        ["g", "t"], drop=False
    )
    result = hdmixedlm("y ~ . + np.exp(x4) + center(x1)", data, groups="g").fit()
    loaded = OnlyThePublicClass(io.BytesIO(pickle.dumps(result))).load()
    assert_same_answers(loaded, result, data)
    assert loaded.resid.index.tolist() == data.index.tolist()


def test_a_local_function_is_not_saved_but_can_be_supplied_again(frame):
    def fit():
        def cube(x):
            return x**3

        return hdmixedlm("y ~ cube(x1)", frame, groups="g").fit()

    def predict(result, cube):
        return result.predict(frame)

    loaded = pickle.loads(pickle.dumps(fit()))
    with pytest.raises(ValueError, match="cube.*define it again"):
        loaded.predict(frame)
    assert_allclose(predict(loaded, lambda x: x**3), loaded.predict())


def test_an_array_model_survives_too():
    result = arrays(q=2).model().fit(reml=True)
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.cov_re.equals(result.cov_re)
    assert loaded.predict(result.model.exog).equals(result.predict())


def test_a_failed_save_leaves_the_old_file_whole(result, tmp_path, monkeypatch):
    path = tmp_path / "fit.pickle"
    path.write_bytes(b"old")

    def fill_the_disk(value, stream, protocol):
        stream.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(pickle, "dump", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(path, remove_data=True)
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]
    assert result.resid is not None


def test_other_files_are_explained(result):
    whole = pickle.dumps(result)
    for content in (b"", b"y,x\n1,2\n", whole[: len(whole) // 2]):
        with pytest.raises(ValueError, match="not a whole saved result"):
            HDMixedLMResults.load(io.BytesIO(content))
    with pytest.raises(TypeError, match="holds a list"):
        HDMixedLMResults.load(io.BytesIO(pickle.dumps([])))
    with pytest.raises(ValueError, match="Upgrade hdlmm"):
        result.__setstate__(result.__getstate__() | {"format_version": 99})


@pytest.mark.filterwarnings("ignore:Beside the interaction")
@pytest.mark.parametrize("version", [*range(1, FORMAT_VERSION + 1), "3_logistic"])
def test_a_frozen_file_of_each_version_opens_whole(version):
    """Each JSON file holds what its result answered before it was saved. Never regenerate them."""
    loaded = HDMixedLMResults.load(SAVED / f"version{version}.pickle")
    expected = json.loads((SAVED / f"version{version}.json").read_text())
    assert loaded.pvalues.to_dict() == pytest.approx(expected["pvalues"], rel=1e-9, abs=0)
    assert_allclose(loaded.predict(expected["new"], True), expected["predicted"])
    assert_allclose(loaded.resid, expected["resid"])
    assert_allclose(loaded.vcomp, expected["vcomp"])
    assert loaded.group_test("diet").pvalue == pytest.approx(expected["diet"], rel=1e-9, abs=0)
    assert "No. Groups:" in str(loaded.summary())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("A-DEC", "Y"),
        ("A-JUN", "Y-JUN"),
        ("2H", "2h"),
        ("T", "min"),
        ("L", "ms"),
        ("W-SAT", "W-SAT"),
    ],
)
def test_periods_open_under_the_names_that_pandas_2_1_gave_them(old, new):
    state = {"format_version": FORMAT_VERSION, "label": ("period", 30, old)}
    assert from_state(state)["label"] == pd.Period(ordinal=30, freq=new)


def test_a_scipy_ufunc_is_saved_by_name(frame):
    def save():
        from scipy.special import expit  # noqa: F401 (the formula uses it)

        return pickle.dumps(hdmixedlm("y ~ expit(x1)", frame, groups="g").fit())

    loaded = pickle.loads(save())
    assert_allclose(loaded.predict(frame), loaded.predict())


@pytest.mark.skipif(sys.platform == "win32", reason="makes a named pipe")
def test_a_pipe_is_written_to_and_not_replaced(result, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_bytes)
        result.save(pipe)
    assert pipe.is_fifo()
    assert pickle.loads(received.result()).params.equals(result.params)


def test_a_model_saved_by_version_1_refits_as_a_fresh_one_does():
    """The file holds the model below, as version 0.1 built and pickled it."""
    fresh = hdmixedlm("y ~ . + diet * t + log(x2**2)", grouped_frame(p=30), groups="g").fit()
    refitted = load_pickle(SAVED / "version1_model.pickle").fit()
    pd.testing.assert_frame_equal(refitted.summary_frame(), fresh.summary_frame())
    assert refitted.selected == fresh.selected


def test_a_frozen_average_opens_whole():
    """The JSON file holds what the result answered before it was saved. Never regenerate them."""
    loaded = HDAveragedResults.load(SAVED / "version5_averaged.pickle")
    expected = json.loads((SAVED / "version5_averaged.json").read_text())
    assert_allclose(loaded.probabilities[1:], expected["probabilities"])
    assert_allclose(loaded.conf_int(), expected["limits"], rtol=1e-6)
    assert_allclose(loaded.get_prediction().se_mean, expected["se_mean"], rtol=1e-6)
    assert list(loaded.signal_sets().members) == expected["members"]
