"""Progress bars: tqdm's if it is installed, and a plain line otherwise."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

#: Wraps an iterable, given its length (0 if unknown) and a label, to show how far it has got.
Progress = Callable[[Iterable[Any], int, str], Iterable[Any]]

#: Seconds that a step may take before its bar appears unasked.
_PATIENCE = 1.0


def progress_display(progress: bool | None) -> Progress | None:
    """Choose a display. By default slow steps have one, where someone is watching."""
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return partial(_track, delay=_PATIENCE) if watched else None
    return partial(_track, delay=0.0) if progress else None


def _track(items: Iterable[Any], total: int, label: str, delay: float) -> Iterable[Any]:
    try:
        # tqdm's text bar works in notebooks too, and needs no widgets.
        from tqdm import tqdm
    except ImportError:
        return _plain(items, total, label, delay)
    return tqdm(items, desc=label, total=total or None, delay=delay, unit="block")


def _plain(items: Iterable[Any], total: int, label: str, delay: float) -> Iterator[Any]:
    start = time.monotonic()
    shown = ""
    try:
        for done, item in enumerate(items, 1):
            line = f"\r{label}: round {done}"
            if total:
                line = f"\r{label}: {done / total:4.0%} |{'#' * (30 * done // total):30}|"
            if line != shown and time.monotonic() - start >= delay:
                print(shown := line, end="", file=sys.stderr, flush=True)
            yield item
    finally:
        if shown:
            print(file=sys.stderr)
