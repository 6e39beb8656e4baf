"""Decide what is never screened. Screening is for a haystack, which a study's design is not in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..columns import Matrix
from ..linalg import Indices
from ..random_effects import RandomDesign
from ..settings import Settings
from ..variance_components.henderson import degrees_of_freedom
from .standardise import standardise
from .terms import Term, renumber, with_whole_terms

#: So many terms are kept unasked, at most. More are seldom written out one by one.
MAX_TERMS = 20

#: Beyond this many terms a model is plainly wide, and no one asks whether it could be held whole.
WIDE_TERMS = 100

#: Where a reason begins with "long", only ``MAX_TERMS`` stopped more columns from being kept. Under
#: "few df", a small model would have left some degrees of freedom, but not half.
Reason = Literal[
    "asked",
    "small",
    "written",
    "too many",
    "none",
    "few df",
    "long",
    "long beside dot",
    "long but written",
]


@dataclass(frozen=True)
class ColumnRoles:
    """What is known about the columns of the user's matrix, by position in it."""

    intercept: int | None
    terms: list[Term]  # those that are more than one plain column
    keep: Indices | None  # as the user gave it
    written: Indices  # the terms that a formula has beside "."
    covariates: list[int] = field(default_factory=list)  # beside features; never discoveries


def choose_kept(
    exog: Matrix, columns: ColumnRoles, random: RandomDesign, settings: Settings
) -> tuple[Indices, Reason]:
    """Return the user's choice, or else all of a small model, or else the written terms."""
    nothing = np.empty(0, dtype=np.intp)
    if columns.keep is not None:
        return with_whole_terms(columns.keep, columns.terms), "asked"
    if settings.screening is not None or settings.alpha_lasso is not None:
        return nothing, "none"
    is_long = _is_only_long(exog, np.arange(exog.shape[1]), columns, random)
    for reason, wanted in _short_lists(exog.shape[1], columns).items():
        kept = _affordable(exog, wanted, columns, random)
        if kept is not None:
            return kept, "long but written" if is_long else reason
    if len(columns.written) == 0:
        small = _short_lists(exog.shape[1], columns).get("small")
        if small is not None and _affordable(exog, small, columns, random, 1e-9) is not None:
            return nothing, "few df"
        return nothing, "long" if is_long else "none"
    written = with_whole_terms(columns.written, columns.terms)
    is_written_long = _is_only_long(exog, written, columns, random)
    return nothing, "long beside dot" if is_written_long else "too many"


def might_keep(n_columns: int, columns: ColumnRoles) -> Indices:
    """Return every column that some fit may keep."""
    if columns.keep is not None:
        return with_whole_terms(columns.keep, columns.terms)
    return next(iter(_short_lists(n_columns, columns).values()), columns.written[:0])


def _short_lists(n_columns: int, columns: ColumnRoles) -> dict[Reason, Indices]:
    options: dict[Reason, Indices] = {
        "small": np.arange(n_columns),
        "written": with_whole_terms(columns.written, columns.terms),
    }
    return {
        reason: wanted
        for reason, wanted in options.items()
        if len(wanted) and _count_terms(wanted, columns.intercept, columns.terms) <= MAX_TERMS
    }


def _is_only_long(
    exog: Matrix, wanted: Indices, columns: ColumnRoles, random: RandomDesign
) -> bool:
    """Tell whether these columns would all be kept, but for the limit on terms."""
    n_terms = _count_terms(wanted, columns.intercept, columns.terms)
    if not MAX_TERMS < n_terms <= WIDE_TERMS or 2 * n_terms > len(exog):
        return False
    kept = _affordable(exog, wanted, columns, random)
    return kept is not None and bool(np.isin(wanted, kept).all())


def _count_terms(wanted: Indices, intercept: int | None, terms: Sequence[Term]) -> int:
    further = [j for term in terms for j in term.columns[1:]]
    return int(np.sum(~np.isin(wanted, further) & (wanted != intercept)))


def _affordable(
    exog: Matrix, wanted: Indices, columns: ColumnRoles, random: RandomDesign, share: float = 0.5
) -> Indices | None:
    """Return the columns to keep, if they leave every variance this share of its df.

    Parts of a whole, such as proportions, are left to screening: only sparsity tells them apart.
    An empty cell or a redundant level is no such case, which its term reveals.
    """
    intercept = columns.intercept
    if intercept is not None:
        wanted = np.union1d(wanted, [intercept])
    place = None if intercept is None else int(np.searchsorted(wanted, intercept))
    terms = renumber(columns.terms, wanted)
    design = standardise(Matrix.of(exog[:, wanted]), place, wanted[:0], terms)
    parts = design.collinear
    if any(len(term.columns) > 1 and not set(term.columns).isdisjoint(parts) for term in terms):
        parts = []
    everything = np.arange(design.x.shape[1])
    before = degrees_of_freedom(design.submodel(everything[:0]), random)
    after = before - len(everything)  # A column costs each variance one at most.
    if np.any(after < share * before):
        after = degrees_of_freedom(design.submodel(everything), random)
    return np.delete(wanted, parts) if np.all(after >= share * before) else None
