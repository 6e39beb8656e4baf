"""Run independent pieces of work through joblib, on this machine or on a cluster."""

import asyncio
import concurrent.futures
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from joblib import Parallel, delayed

Item = TypeVar("Item")
Result = TypeVar("Result")
Workers = Literal["threads", "processes"]

#: Wraps an iterable, given its length and a label, to show how far it has got.
Progress = Callable[[Iterable[Any], int, str], Iterable[Any]]

_LOST_WORKER = (
    asyncio.CancelledError,
    concurrent.futures.CancelledError,
    concurrent.futures.BrokenExecutor,
)
_RETRIES = 2


@dataclass(frozen=True)
class Runner:
    """Where work runs, and who watches it. Results do not depend on either."""

    n_jobs: int | None = None
    progress: Progress | None = None

    def map(
        self,
        function: Callable[..., Result],
        shared: tuple[Any, ...],
        items: Sequence[Item],
        label: str,
        prefer: Workers,
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with ``function(*shared, item)``, in order."""
        results = self._results(_Job(function, shared), items, prefer)
        return zip(items, self.track(results, len(items), label), strict=True)

    def track(self, items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
        """Show progress through work that runs here."""
        return iter(items if self.progress is None else self.progress(items, total, label))

    def _results(self, job: "_Job", items: Sequence[Any], prefer: Workers) -> Iterator[Any]:
        """Resume from the first unfinished item if a worker is lost, and the job with it."""
        if len(items) <= 1:
            yield from map(job, items)
            return
        done = 0
        for retries in reversed(range(_RETRIES + 1)):
            parallel = Parallel(self.n_jobs, prefer=prefer, return_as="generator")
            try:
                for result in parallel(delayed(_run)(job, item) for item in items[done:]):
                    done += 1
                    yield result
                return
            except _LOST_WORKER:
                if not retries:
                    raise


@dataclass(frozen=True, eq=False)
class _Job:
    """A function with the arguments that all its tasks share."""

    function: Callable[..., Any]
    shared: tuple[Any, ...]

    def __call__(self, item: Any) -> Any:
        return self.function(*self.shared, item)

    def __sizeof__(self) -> int:
        """Exceed 1 kB, above which Dask's backend sends an argument once instead of with each task.

        The true size would make Dask keep every task on the first worker that has it.
        """
        return 2000


def _run(job: _Job, item: Any) -> Any:
    return job(item)
