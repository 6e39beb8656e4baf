"""Workers change no result, on this machine or on a two-worker Dask cluster on loopback."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
import uuid
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from dask import config
from distributed import Client, LocalCluster
from joblib import parallel_config
from threadpoolctl import threadpool_limits

from hdlmm import hdmixedglm, hdmixedlm
from hdlmm._core.columns import columns, matrix
from hdlmm._core.columns.bed import BedFile
from hdlmm._many import fitting
from hdlmm._utils import cluster
from hdlmm._utils.parallel import Runner
from hdlmm.exceptions import MissingDataWarning, WorkerError

from ..crossing import MODELS
from ..storages import stored
from ..studies import arrays


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        config.set({"distributed.deploy.lost-worker-timeout": "1h"}),  # Killed workers return.
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def dask(client):
    client.wait_for_workers(2, timeout=120)
    return partial(parallel_config, backend="dask", client=client)


def every_kind_of_work(n_jobs):
    study, rng = arrays(p=2200), np.random.default_rng(0)
    model, responses = study.model(), study.y[:, None] + rng.standard_normal((len(study.y), 4))
    return [
        model.fit(n_jobs=n_jobs).summary_frame(),
        model.fit(estimator="gls", n_jobs=n_jobs).summary_frame(),
        model.fit(estimator="lasso", targets=range(100), n_jobs=n_jobs).summary_frame(),
        model.fit_many(responses, targets=range(100), n_jobs=n_jobs),
    ]


@pytest.fixture(scope="module")
def serial():
    return every_kind_of_work(1)


def assert_equal_tables(tables, expected):
    for table, other in zip(tables, expected, strict=True):
        pd.testing.assert_frame_equal(table, other, rtol=1e-6)


def test_local_workers_give_the_serial_results(serial):
    assert_equal_tables(every_kind_of_work(2), serial)


@pytest.mark.parametrize("n_jobs", [None, 2, 5])
@pytest.mark.slow
def test_a_cluster_gives_the_serial_results(serial, dask, n_jobs):
    with dask():
        assert_equal_tables(every_kind_of_work(n_jobs), serial)


@pytest.fixture
def streamed(monkeypatch, tmp_path):
    """A model of a .bed, each of whose passes is cut into several tasks."""
    monkeypatch.setattr(matrix, "HELD_ENTRIES", 0)
    monkeypatch.setattr(matrix, "_TASK_ENTRIES", 8000)
    monkeypatch.setattr(columns, "_BLOCK_ENTRIES", 1)
    monkeypatch.setattr(columns, "_BLOCKS_PER_TASK", 3)
    with pytest.warns(MissingDataWarning):
        return MODELS["kinship"].build(stored("bed", tmp_path), missing="impute")


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.slow
def test_passes_over_a_file_run_on_several_threads_with_progress(
    estimator, streamed, monkeypatch, capsys
):
    expected = streamed.fit(estimator=estimator, n_jobs=1).summary_frame()
    readers, read = set(), BedFile._bytes

    def noted_read(*arguments):
        readers.add(threading.get_ident())
        return read(*arguments)

    monkeypatch.setattr(BedFile, "_bytes", noted_read)
    table = streamed.fit(estimator=estimator, n_jobs=2, progress=True).summary_frame()
    assert_equal_tables([table], [expected])
    assert len(readers - {threading.get_ident()}) >= 2
    shown = capsys.readouterr().err
    assert "Gram matrix: 100%" in shown
    assert "Reading columns: 100%" in shown


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.slow
def test_the_workers_of_a_cluster_read_their_own_blocks(streamed, dask, monkeypatch, capsys):
    with threadpool_limits(1):  # As on Dask's workers, so that float32 products round alike.
        expected = streamed.fit(estimator="gls", n_jobs=1).summary_frame()
        monkeypatch.setattr(BedFile, "products", None)  # The workers have their own class.
        with dask():
            table = streamed.fit(estimator="gls", progress=True).summary_frame()
    assert_equal_tables([table], [expected])
    assert "Gram matrix: 100%" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
def test_the_number_of_blas_threads_changes_only_the_rounding_of_float32(streamed):
    statistics = []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            statistics.append(streamed.fit(estimator="gls").tvalues)
    np.testing.assert_allclose(*statistics, rtol=0, atol=100 * np.finfo(np.float32).eps)


class Design:
    """Takes a new identity each time that it is unpickled."""

    def __init__(self):
        self.copy = uuid.uuid4()

    def __reduce__(self):
        return Design, ()


def whereabouts(design, _):
    time.sleep(0.2)
    return os.getpid(), design.copy


def test_binary_responses_on_a_cluster_equal_serial_ones(dask, frame):
    model, events = hdmixedglm("~ x1 + x2 + (1 | g)", frame), {"a": frame.y > 3, "b": frame.y > 4}
    with dask():
        table = model.fit_many(events, n_jobs=2)
    pd.testing.assert_frame_equal(table, model.fit_many(events, n_jobs=1))
    assert table.pvalue.notna().all()


@pytest.mark.slow
def test_each_worker_receives_the_design_once(dask):
    with dask():
        seen = {r for _, r in Runner().map(whereabouts, (Design(),), range(30), "", "threads")}
    assert len(seen) == len({pid for pid, _ in seen} - {os.getpid()}) == 2


def die_once(marker, item):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return item**2
    os._exit(1)


@pytest.mark.parametrize("backend", ["dask", "loky"])
@pytest.mark.slow
def test_work_survives_the_death_of_the_worker_that_holds_the_design(dask, backend, tmp_path):
    with dask() if backend == "dask" else parallel_config(backend):
        results = dict(Runner(2).map(die_once, (tmp_path / "died",), range(20), "", "processes"))
    assert (tmp_path / "died").exists()
    assert results == {item: item**2 for item in range(20)}


@pytest.mark.slow
def test_a_fit_survives_the_loss_of_a_worker_midway(client, dask, monkeypatch):
    model, killed = arrays(p=1500).model(), []
    expected = model.fit(estimator="lasso", n_jobs=1).summary_frame()
    victim = min(client.run(os.getpid).values())

    def kill_after_the_first(results, total, label):
        for result in results:
            if not killed and label == "Lasso regressions":
                killed.append(os.kill(victim, signal.SIGTERM))
            yield result

    monkeypatch.setattr(Runner, "from_options", lambda *_: Runner(None, kill_after_the_first))
    with dask():
        table = model.fit(estimator="lasso").summary_frame()
    assert killed
    assert_equal_tables([table], [expected])


@pytest.mark.slow
def test_results_that_are_lost_before_they_are_read_are_computed_again(client, dask):
    with dask():
        results = Runner().map(abs, (), range(-40, 0), "Work", "processes")
        found = [next(results)]
        time.sleep(1)  # The rest finish, and so arrive as one batch.
        found += [next(results) for _ in range(19)]
        for pid in client.run(os.getpid).values():
            os.kill(pid, signal.SIGTERM)
        time.sleep(1)
        found += results
    assert sorted(found) == [(item, -item) for item in range(-40, 0)]


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.slow
def test_ctrl_c_stops_a_long_fit(n_jobs):
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from hdlmm import HDMixedLM, datasets; s = datasets.simulate(p=30_000);"
        "model = HDMixedLM(s.endog, s.exog, s.groups);"
        f"model.fit(estimator='lasso', progress=True, n_jobs={n_jobs})"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        shown = b""
        while not re.search(rb"Lasso[^\r]*\| [1-9]\d*/", shown):  # until the bar has moved
            more = process.stderr.read1()
            assert more, shown
            shown += more
        process.send_signal(signal.SIGINT)
        shown += process.communicate(timeout=120)[1]
    assert b"KeyboardInterrupt" in shown
    assert b"regressions: 100%" not in shown


def test_the_multiprocessing_backend_gives_the_serial_results(serial):
    with parallel_config(backend="multiprocessing"):
        assert_equal_tables(every_kind_of_work(2), serial)


def fit_or_die(work, response):
    if response[0] == "fatal":
        time.sleep(3)
        os._exit(1)
    return fitting._fit_one(work, response)


@pytest.mark.parametrize("backend", ["dask", "loky"])
@pytest.mark.slow
def test_a_task_that_always_kills_its_worker_raises_and_loses_no_finished_response(
    dask, backend, monkeypatch
):
    study = arrays(p=30)
    model, responses = study.model(), {"a": study.y, "b": -study.y, "fatal": 2 * study.y}
    expected = model.fit_many({"a": study.y, "b": -study.y})
    monkeypatch.setattr(fitting, "_fit_one", fit_or_die)
    with (
        dask() if backend == "dask" else parallel_config(backend),
        pytest.raises(WorkerError, match="lack of memory") as caught,
    ):
        model.fit_many(responses, n_jobs=2)
    # False discovery rates need every response, so a partial table has none.
    assert_equal_tables([caught.value.finished], [expected.assign(pvalue_fdr=np.nan)])


def test_workers_without_the_package_are_named(client, dask):
    def hide(on):
        import sys

        if on:
            sys.modules["hidden"], sys.modules["hdlmm"] = sys.modules.get("hdlmm"), None
        else:
            sys.modules["hdlmm"] = sys.modules.pop("hidden")
            if sys.modules["hdlmm"] is None:
                del sys.modules["hdlmm"]

    study = arrays(p=30)
    client.run(hide, True)
    try:
        with dask(), pytest.raises(WorkerError, match="cannot import hdlmm"):
            study.model().fit_many({"a": study.y, "b": -study.y})
    finally:
        client.run(hide, False)


@pytest.mark.slow
def test_a_cluster_without_workers_raises(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
        Client(empty, set_as_default=False) as client,
        parallel_config(backend="dask", client=client),
        pytest.raises(WorkerError, match="no worker"),
    ):
        list(Runner().map(pow, (2,), range(3), "", "processes"))


def noise_responses(frame, number):
    values = np.random.default_rng(1).normal(size=(len(frame), number))
    return pd.DataFrame(values + frame[["y"]].to_numpy()).add_prefix("r")


@pytest.mark.slow
def test_threads_neither_change_the_warning_filters_nor_leak_warnings(frame):
    model, before = hdmixedlm("~ x1 + (1 | g)", frame), list(warnings.filters)
    for _ in range(3):
        with parallel_config(backend="threading", n_jobs=2):
            table = model.fit_many(noise_responses(frame, 12), reml=True, method="lbfgs")
        assert warnings.filters == before
        assert not table.error.any()


@pytest.mark.slow
def test_an_adaptive_cluster_starts_a_worker(frame):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "inproc", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as local:
        local.adapt(minimum=0, maximum=1)
        with distributed.Client(local), parallel_config(backend="dask"):
            table = hdmixedlm("~ x1 + (1 | g)", frame).fit_many(noise_responses(frame, 3))
    assert table["response"].nunique() == 3


def test_an_interruption_carries_the_finished_responses(frame, monkeypatch):
    fit_one = fitting._fit_one

    def interrupted(work, task):
        if task[0] == "r2":
            raise KeyboardInterrupt
        return fit_one(work, task)

    monkeypatch.setattr(fitting, "_fit_one", interrupted)
    monkeypatch.setattr(fitting, "why_no_batches", lambda *_: "this test")
    with pytest.raises(KeyboardInterrupt, match=r"Finished responses \(2\)") as caught:
        hdmixedlm("~ x1 + (1 | g)", frame).fit_many(noise_responses(frame, 4), use_t=True)
    assert set(caught.value.finished.response) == {"r0", "r1"}
