"""Notice when a test of a lower-order term holds at only one value of another variable."""

import re
from collections.abc import Mapping, Sequence

from .._core.design.terms import Term
from .._core.linalg import Indices
from .._data.labels import Labels
from .._utils.messages import quoted

# patsy's names for columns that average zero over a factor's levels, or over the rows.
_CENTRED = re.compile(
    r"\[[SHD]\..*\]$|\)(\.Linear|\.Quadratic|\.Cubic|\^\d+)$|^(center|standardize|scale)\("
)


def interaction_caveat(name: str, columns: Indices, terms: Sequence[Term], labels: Labels) -> str:
    """Say where the test of ``columns`` holds, or nothing if no interaction confines it."""
    if not (above := _confining(columns, terms, labels)):
        return ""
    return (
        f"{_where(name, above)} To average over factors, use anova(), marginal_contrasts() or "
        "fit_many(anova=True), and centre the numbers."
    )


def group_caveat(groups: Mapping[str, Indices], terms: Sequence[Term], labels: Labels) -> str:
    """Say the same of the first such group, and count the others."""
    found = {name: _confining(columns, terms, labels) for name, columns in groups.items()}
    if not (confined := [name for name in groups if found[name]]):
        return ""
    others = f" The same goes for {quoted(confined[1:])}." * (len(confined) > 1)
    return (
        f"{_where(confined[0], found[confined[0]])} To test whether its variables matter anywhere, "
        f"add those terms to the group.{others}"
    )


def _where(name: str, above: list[str]) -> str:
    return (
        f"Beside the interaction or power {quoted(above, 3)}, the test of {name!r} holds only "
        "where the other variables of that term are at their reference level or at zero. It is no "
        "average over them."
    )


def _confining(columns: Indices, terms: Sequence[Term], labels: Labels) -> list[str]:
    """Name the terms above ``columns``. A test that has some of their columns chose its place."""
    tested = set(columns.tolist())
    return [
        _name(term, labels)
        for term in terms
        if tested.isdisjoint(term.columns)
        and any(not _is_averaged(j, term, labels) for j in tested.intersection(term.lower_order))
    ]


def _is_averaged(column: int, term: Term, labels: Labels) -> bool:
    """Tell whether all that ``term`` multiplies the column by is centred."""
    own = {_variable(part) for part in labels.columns[column].split(":")}
    parts = labels.columns[term.columns[0]].split(":")
    others = [part for part in parts if _variable(part) not in own]
    return bool(others) and all(_CENTRED.search(part) for part in others)


def _variable(part: str) -> str:
    return re.sub(r"\[.*\]$|(?<=\))(\.\w+|\^\d+)$", "", part)


def _name(term: Term, labels: Labels) -> str:
    names = (name for name, columns in labels.terms.items() if columns == term.columns)
    return next(names, labels.columns[term.columns[0]])
