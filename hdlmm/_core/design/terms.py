"""Columns that belong together: a factor's levels, a spline's pieces, a product and its parts.

Such terms are recoded, so that the method sees the same columns whatever the origin of a variable
or the reference level of a factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices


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


def recode(x: Floats, terms: Sequence[Term]) -> sparse.csr_array:
    """Overwrite ``x`` with X·T and return T, so that coefficients of X are T times those of X·T.

    A term becomes an orthogonal basis of what its lower-order terms leave of it. The basis is the
    one that is also orthogonal under weights ‖row‖², and so depends on the term's span alone.
    """
    n_rows, n_columns = x.shape
    # Lower-order terms must still be as given when they are removed, so higher orders go first.
    terms = sorted(terms, key=lambda term: -len(term.lower_order))
    blocks = []
    for term in terms:
        basis, triangle = np.linalg.qr(x[:, term.lower_order + term.columns])
        own = slice(len(term.lower_order), None)
        x[:, term.columns] = basis[:, own] * np.sqrt(n_rows)
        blocks.append(np.linalg.inv(triangle)[:, own] * np.sqrt(n_rows))

    weights = np.einsum("ij,ij->i", x, x) if terms else np.empty(0)
    plain = np.ones(n_columns, dtype=bool)
    for term in terms:
        plain[term.columns] = False
    rows, columns, values = [np.flatnonzero(plain)], [np.flatnonzero(plain)], [np.ones(plain.sum())]
    for term, block in zip(terms, blocks, strict=True):
        if len(term.columns) > 1:
            rotation = np.linalg.eigh(x[:, term.columns].T * weights @ x[:, term.columns])[1]
            x[:, term.columns], block = x[:, term.columns] @ rotation, block @ rotation
        rows.append(np.repeat(term.lower_order + term.columns, len(term.columns)))
        columns.append(np.tile(term.columns, len(block)))
        values.append(block.ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=(n_columns, n_columns))
