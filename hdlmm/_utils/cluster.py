"""Tasks on a Dask cluster.

joblib's own Dask backend waits forever for a task that kills its worker or cannot be unpickled, and
falls back on the user's process when few workers are left. So only its client is used.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import methodcaller
from typing import Any

from ..exceptions import WorkerError

#: Seconds to wait for a cluster that has no workers.
_PATIENCE = 20


class LostWorkError(Exception):
    """A worker died with the only copy of the tasks' shared data."""


def on_cluster(
    client: Any, job: Callable[[Any], Any], tasks: Sequence[Any], options: Mapping[str, Any]
) -> Iterator[Any]:
    """Yield ``job(task)`` for each task as it finishes. Before an error, yield all that have."""
    from distributed import KilledWorker, as_completed

    wake_up = _require_workers(client)
    _require_package(client)
    shared = client.scatter(job, broadcast=True, hash=False)
    futures = [client.submit(methodcaller("__call__", t), shared, **options) for t in tasks]
    waiting = as_completed(futures, loop=client.loop)
    remaining = set(futures)
    try:
        while remaining:
            started = time.monotonic()
            while not waiting.has_ready():
                time.sleep(0.01)
                if time.monotonic() - started > 1:
                    _require_workers(client)
                    started = time.monotonic()
            batch = waiting.next_batch()
            failed = any(future.status != "finished" for future in batch)
            for future in list(remaining) if failed else batch:
                if future.status == "finished":
                    remaining.remove(future)
                    yield _fetch(future)
            # Results can also be lost while others are read, and are not announced twice.
            for future in filter(remaining.__contains__, batch):
                if future.status != "error":
                    raise LostWorkError
                future.result()
    except KilledWorker as error:
        raise WorkerError(
            "A task killed every Dask worker that it ran on, most often for lack of memory. Give "
            "each worker more memory or fewer threads, and read the workers' logs."
        ) from error
    finally:
        client.cancel([*remaining, shared, wake_up])


def _fetch(future: Any) -> Any:
    try:
        return future.result(timeout=10 * _PATIENCE)
    except BaseException as error:
        if future.status in ("cancelled", "lost"):  # Its worker died between finishing and now.
            raise LostWorkError from error
        raise


def _require_workers(client: Any) -> Any:
    """Wait for a worker. Return a future that keeps an adaptive cluster from retiring it."""
    deadline = time.monotonic() + _PATIENCE
    # An adaptive cluster starts workers only for a task, which Dask forgets unless it is held.
    wake_up = client.submit(int, priority=-1, pure=False)
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise WorkerError(
                f"The Dask cluster has had no worker for {_PATIENCE} seconds: none has started, "
                "or all have died. Read the workers' logs, and call client.wait_for_workers first."
            )
        time.sleep(0.1)
    return wake_up


def _require_package(client: Any) -> None:
    # A lambda travels by value, and so needs no hdlmm at the other end.
    replies = client.run(lambda: __import__("hdlmm").__version__, on_error="return")
    for worker, reply in replies.items():
        if isinstance(reply, ImportError):
            raise WorkerError(
                f"The Dask worker at {worker} cannot import hdlmm ({reply}). Install the same "
                "version of hdlmm on every worker."
            )
