"""Run independent pieces of work through joblib."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from joblib import Parallel, delayed

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Wraps an iterable, given its length and a label, to show how far it has got.
Progress = Callable[[Iterable[Any], int, str], Iterable[Any]]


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
        prefer: Literal["threads", "processes"],
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with ``function(*shared, item)``, in order."""
        parallel = Parallel(self.n_jobs, prefer=prefer, return_as="generator")
        results = parallel(delayed(function)(*shared, item) for item in items)
        if self.progress is not None:
            results = self.progress(results, len(items), label)
        return zip(items, results, strict=True)
