"""What a check found, and what the user is told about it.

A check returns a ``Concern``, which has no words. ``catalogue.py`` has one entry for each code,
with its words, its remedy, its warning category and its row in ``diagnostics()``. A new check of a
fit is one function in ``checks.py`` and one such entry.
"""

from .catalogue import CATALOGUE, ROWS, WARNED_IN_MANY
from .concern import Concern, Notice
from .telling import message_of, notices_of, warn_of
from .unchecked import NOT_CHECKED

__all__ = [
    "CATALOGUE",
    "NOT_CHECKED",
    "ROWS",
    "WARNED_IN_MANY",
    "Concern",
    "Notice",
    "message_of",
    "notices_of",
    "warn_of",
]
