"""Building blocks of errors and warnings."""

import difflib
import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any


def caller_frame() -> tuple[FrameType | None, int]:
    """Return the nearest frame outside this package, and how many calls above here it is."""
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "hdlmm":
        frame = frame.f_back
        depth = depth + 1
    return frame, depth


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line."""
    warnings.warn(message, category, stacklevel=caller_frame()[1])


class _Silence:
    """Takes the place of a warning filter's pattern, and matches whatever some threads say."""

    def __init__(self) -> None:
        self.threads: list[int] = []

    def match(self, _: str) -> bool:
        return threading.get_ident() in self.threads


_SILENCES: dict[type[Warning], _Silence] = {}
_SILENCE_LOCK = threading.Lock()


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings of a category.

    ``warnings.catch_warnings`` puts back the filters that it found. With two threads inside it,
    one puts back the other's, and warnings then stay off for the whole process. Here all threads
    share one filter, which does nothing once they have left, even in a copy of the filters.
    """
    filters: Any = warnings.filters
    with _SILENCE_LOCK:
        silence = _SILENCES.setdefault(category, _Silence())
        entry = ("ignore", silence, category, None, 0)
        if not silence.threads or entry not in filters:
            filters.insert(0, entry)
        silence.threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _SILENCE_LOCK:
            silence.threads.remove(threading.get_ident())
            filters = warnings.filters
            while not silence.threads and entry in filters:
                filters.remove(entry)


def count(number: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Sequence[str], most: int = 5) -> str:
    """Join the first few items, and count the rest."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def quoted(names: Iterable[object], most: int = 5) -> str:
    """List the first few names in quotes."""
    return listing([repr(str(name)) for name in names], most)


def untypeset(html: str) -> str:
    """Stop a notebook from typesetting whatever stands between two dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{html}\n</div>'


def suggestion(name: object, choices: Iterable[str]) -> str:
    """Return " Did you mean …?" for the nearest choice, or nothing if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
