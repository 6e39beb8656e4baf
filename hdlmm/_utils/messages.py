"""Building blocks of errors and warnings."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType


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
