"""Put concerns into words, and warn of them."""

from collections.abc import Iterable

from .._core.fit import Fit
from .._data.study import Study
from .._utils.messages import warn
from .catalogue import CATALOGUE
from .concern import Case, Concern, Notice


def message_of(concerns: Iterable[Concern], study: Study, fit: Fit) -> str:
    """Return what was found and what to do about it, for each concern in turn."""
    texts = []
    for concern in concerns:
        entry = CATALOGUE[concern.code]
        for text in (entry.words, entry.remedy):
            texts.append(text if isinstance(text, str) else text(Case(concern, study, fit)))
    return " ".join(text.strip() for text in texts if text)


def notices_of(concerns: Iterable[Concern], study: Study, fit: Fit) -> list[Notice]:
    """Word those of the concerns that have a warning category."""
    return [
        Notice(concern.code, category, message_of([concern], study, fit))
        for concern in concerns
        if (category := CATALOGUE[concern.code].category)
    ]


def warn_of(concerns: Iterable[Concern], study: Study, fit: Fit) -> None:
    """Give one warning for each concern that has a category."""
    for notice in notices_of(concerns, study, fit):
        warn(notice.message, notice.category)
