"""Columns that belong together: a factor's levels, a spline's pieces, a product and its parts.

Such terms are recoded, so that the method sees the same columns whatever the origin of a variable
or the reference level of a factor.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..columns import Columns, Held
from ..columns.streamed import Streamed
from ..linalg import Indices, squared_norms

# Fewer products with one variable than this are no class of their own.
_SMALLEST_CLASS = 5


@dataclass(frozen=True)
class Term:
    """Columns that enter a model together, and only with their lower-order terms."""

    columns: list[int]
    lower_order: list[int]  # the columns of every lower-order term that it contains


def with_whole_terms(columns: Indices, terms: Sequence[Term]) -> Indices:
    """Return ``columns`` with the rest of their terms and their lower-order terms, sorted."""
    chosen = set(columns.tolist())
    more = [
        j for t in terms if not chosen.isdisjoint(t.columns) for j in (*t.columns, *t.lower_order)
    ]
    return np.array(sorted(chosen.union(more)), dtype=np.intp)


def higher_order(columns: Iterable[int], terms: Sequence[Term]) -> Indices:
    """Return the columns of the interactions and powers that contain any of ``columns``."""
    chosen = set(columns)
    above = [j for t in terms if not chosen.isdisjoint(t.lower_order) for j in t.columns]
    return np.array(above, dtype=np.intp)


def column_classes(columns: Indices, terms: Sequence[Term]) -> dict[tuple[int, ...], Indices]:
    """Sort columns by their *modifiers*: the columns that they and many others are products with.

    In ``. * time``, the products form one class, whose modifier is time. All columns that share no
    modifier form the plain class, which comes first and has an empty key.
    """
    among = set(columns.tolist()) if terms else set()
    products = [t for t in terms if t.lower_order and t.columns[0] in among]
    uses = Counter(j for term in products for j in term.lower_order)
    by_modifiers: dict[tuple[int, ...], list[Term]] = {}
    for term in products:
        # In `. * (a + b + ...)` each feature is in several products too, but in far fewer than a.
        least = max(_SMALLEST_CLASS, max(uses[j] for j in term.lower_order) / 4)
        modifiers = tuple(j for j in term.lower_order if uses[j] >= least)
        by_modifiers.setdefault(modifiers, []).append(term)
    classes = {
        modifiers: np.intersect1d([j for term in own for j in term.columns], columns)
        for modifiers, own in by_modifiers.items()
        if modifiers and len(own) >= _SMALLEST_CLASS
    }
    plain = columns[~np.isin(columns, np.concatenate([columns[:0], *classes.values()]))]
    return ({(): plain} if len(plain) else {}) | classes


def renumber(terms: Sequence[Term], columns: Indices) -> list[Term]:
    """Refer to positions in ``columns``, and leave out whatever is not among them."""
    if not terms:
        return []
    place = {j: i for i, j in enumerate(columns.tolist())}
    moved = (
        Term(*([place[j] for j in part if j in place] for part in (t.columns, t.lower_order)))
        for t in terms
    )
    return [t for t in moved if t.columns and len(t.columns) + len(t.lower_order) > 1]


def recode(x: Held | Streamed, terms: Sequence[Term]) -> tuple[Columns, sparse.csr_array]:
    """Return X·T and T, so that coefficients of X are T times those of X·T. ``x`` is used up.

    A term becomes an orthogonal basis of what its lower-order terms leave of it. The basis is the
    one that is also orthogonal under weights ‖row‖², and so depends on the term's span alone.
    """
    n_rows, n_columns = x.shape
    recoded = np.array(sorted({j for term in terms for j in term.columns}), dtype=np.intp)
    place = {j: k for k, j in enumerate(recoded.tolist())}
    values = np.empty((n_rows, len(recoded)), order="F")
    blocks = []
    for term in terms:
        basis, triangle = np.linalg.qr(x[:, term.lower_order + term.columns])
        own = slice(len(term.lower_order), None)
        values[:, [place[j] for j in term.columns]] = basis[:, own] * np.sqrt(n_rows)
        blocks.append(np.linalg.inv(triangle)[:, own] * np.sqrt(n_rows))

    plain = np.delete(np.arange(n_columns), recoded)
    if any(len(term.columns) > 1 for term in terms):
        weights = squared_norms(values.T) + x.sum(lambda b, _: squared_norms(b.T), "Terms", plain)
    rows = [plain]
    columns = [plain]
    entries = [np.ones(len(plain))]
    for term, block in zip(terms, blocks, strict=True):
        if len(term.columns) > 1:
            at = [place[j] for j in term.columns]
            rotation = np.linalg.eigh(values[:, at].T * weights @ values[:, at])[1]
            values[:, at] = values[:, at] @ rotation
            block = block @ rotation
        rows.append(np.repeat(term.lower_order + term.columns, len(term.columns)))
        columns.append(np.tile(term.columns, len(block)))
        entries.append(block.ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    recoding = sparse.csr_array((np.concatenate(entries), places), shape=(n_columns, n_columns))
    return x.replaced(recoded, values), recoding
