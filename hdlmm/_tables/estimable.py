"""Find the combinations of coefficients that the data cannot estimate, as with an empty cell."""

import numpy as np
from scipy import sparse

from .._core.design.aliasing import Aliases
from .._core.linalg import Floats, Indices
from .._data.study import Study

# Rounding leaves less than this share of a row's size in a direction that it does not need.
_NEGLIGIBLE = 1e-7


def unseen_parts(study: Study, aliases: Aliases, columns: Indices, rows: Floats) -> Floats:
    """Return how each of the (k, m) ``rows`` on these columns moves with each unseen direction.

    An aliased column, less the combination of others that equals it, is a change of coefficients
    that moves no fitted value. A row is estimable if none of those moves it either.
    """
    place = {j: k for k, j in enumerate(columns.tolist())}
    used = set(columns[np.any(rows != 0, axis=0)].tolist())
    constant = [] if study.intercept is None else [study.intercept]
    found = [np.empty((len(rows), 0))]
    for j, parts in aliases.items():
        involved = list(dict.fromkeys([j, *parts, *constant]))
        if used.isdisjoint(involved):
            continue
        if set(parts) <= set(constant):
            means = study.column_means[involved]
            weights = means[:1] / means[1:]
        else:
            x = study.data.exog[:, involved]
            sizes = np.linalg.norm(x, axis=0)
            weights = np.linalg.lstsq(x[:, 1:] / sizes[1:], x[:, 0], rcond=None)[0]
            weights[np.abs(weights) < _NEGLIGIBLE**1.5 * sizes[0]] = 0
            weights /= sizes[1:]
        entries = [rows[:, place[k]] if k in place else np.zeros(len(rows)) for k in involved]
        terms = np.column_stack(entries) * np.append(1, -weights)
        moved = terms.sum(axis=1, keepdims=True)
        sizes = np.maximum(np.abs(terms).sum(axis=1, keepdims=True), _NEGLIGIBLE)
        found.append(np.where(np.abs(moved) > _NEGLIGIBLE * sizes, moved, 0))
    return np.hstack(found)


def that_matter(study: Study, aliases: Aliases, is_whole: bool) -> Aliases:
    """Leave out a screened model's plain columns. A kept copy takes their effect as its own."""
    if is_whole:
        return aliases
    coded = set() if study.encoder is None else set(study.encoder.fixed_positions.tolist())
    return {j: parts for j, parts in aliases.items() if j in coded}


def on_estimated(
    study: Study, aliases: Aliases, columns: Indices, rows: Floats
) -> sparse.csr_array:
    """Write estimable rows on these columns over all the columns, without the aliased ones."""
    row, place = np.nonzero(rows)
    shape = len(rows), len(study.labels.columns)
    return without_aliases(
        sparse.csr_array((rows[row, place], (row, columns[place])), shape=shape), aliases
    )


def without_aliases(rows: sparse.csr_array, aliases: Aliases) -> sparse.csr_array:
    """Drop the aliased columns from estimable rows, since their estimates are zero."""
    rows = rows.copy()
    rows.data[np.isin(rows.indices, list(aliases))] = 0
    rows.eliminate_zeros()
    return rows
