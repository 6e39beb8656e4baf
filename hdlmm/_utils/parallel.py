"""Run independent pieces of work through joblib, on this machine or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from ..exceptions import WorkerError
from .cluster import LostWorkError, on_cluster
from .progress import Progress, progress_display

Item = TypeVar("Item")
Result = TypeVar("Result")
Workers = Literal["threads", "processes"]

_RETRIES = 2


@dataclass(frozen=True)
class Runner:
    """Where work runs, and who watches it. Neither changes a result, beyond rounding."""

    n_jobs: int | None = None
    progress: Progress | None = None
    defers: bool = False  # whether large work may wait until its answer is read

    @classmethod
    def from_options(cls, n_jobs: int | None, progress: bool | None) -> "Runner":
        """Check the options that decide how a fit runs, and not what it finds."""
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
        if progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, not {progress!r}.")
        return cls(n_jobs, progress_display(progress))

    def map(
        self,
        function: Callable[..., Result],
        shared: tuple[Any, ...],
        items: Sequence[Item],
        label: str,
        prefer: Workers,
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with ``function(*shared, item)``, as soon as it is finished."""
        results = self._results(_Job(function, shared), dict(enumerate(items)), prefer)
        return ((items[i], result) for i, result in self.track(results, len(items), label))

    def track(self, items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
        """Show progress through work that runs here."""
        return iter(items if self.progress is None else self.progress(items, total, label))

    def _results(self, job: "_Job", pending: dict[int, Any], prefer: Workers) -> Iterator[Any]:
        """Give unfinished items to the workers again if one is lost. They never come back here."""
        backend = get_active_backend(prefer=prefer)[0]
        client = getattr(backend, "client", None) if self.n_jobs != 1 else None
        if len(pending) <= (client is None or prefer == "threads"):
            yield from map(job, pending.items())
            return
        for retries in reversed(range(_RETRIES + 1)):
            tasks = list(pending.items())
            try:
                if client is None:
                    results = self._locally(job, tasks, prefer, backend.supports_return_generator)
                else:
                    results = on_cluster(client, job, tasks, backend.submit_kwargs)
                for number, result in results:
                    del pending[number]
                    yield number, result
                return
            except (BrokenExecutor, LostWorkError) as error:
                if not retries:
                    raise WorkerError(
                        f"Workers died in each of {_RETRIES + 1} attempts at this work, most often "
                        "for lack of memory. Give each worker more, or use fewer at once."
                    ) from error

    def _locally(self, job: "_Job", tasks: list[Any], prefer: Workers, streams: bool) -> Any:
        # The multiprocessing backend returns nothing until the end, and hangs if a worker dies.
        parallel = Parallel(
            self.n_jobs or get_active_backend(prefer=prefer)[1],
            backend=None if streams else "loky",
            prefer=prefer,
            return_as="generator_unordered",
        )
        return parallel(delayed(job.__call__)(task) for task in tasks)


@dataclass(frozen=True, eq=False)
class _Job:
    """A function with the arguments that all its tasks share."""

    function: Callable[..., Any]
    shared: tuple[Any, ...]

    def __call__(self, task: tuple[int, Any]) -> tuple[int, Any]:
        return task[0], self.function(*self.shared, task[1])
