"""Find standardised columns that cannot be told from others."""

from collections.abc import Sequence

import numpy as np

from ..linalg import (
    RANK_TOLERANCE,
    Floats,
    Indices,
    column_blocks,
    independent_columns,
    project_out,
    squared_norms,
)
from .terms import Term

#: Each column that is set aside, with the retained columns that reproduce it.
Aliases = dict[int, tuple[int, ...]]

# Root-mean-square difference; wide enough for a copy that passed through float32.
_TWIN_TOLERANCE = 1e-6
# A combination of fewer columns than this is too short for sparsity to tell its sides apart.
_DENSE = 4


def find_aliases(x: Floats, candidates: Indices, keep: Indices, max_rank: int) -> Aliases:
    """Choose which ``candidates`` to set aside: later columns yield to earlier and kept ones."""
    is_kept = np.isin(candidates, keep)
    order = np.concatenate([candidates[is_kept], candidates[~is_kept]])
    aliases = _twins(x, order) if len(order) else {}
    order = order[~np.isin(order, list(aliases))]

    # In wide data every column is a combination of the rest; only the kept ones can absorb it.
    leaders = order if len(order) <= max_rank else order[np.isin(order, keep)]
    if len(leaders) == 0:
        return aliases
    independent = independent_columns(x.take(leaders, axis=1))
    spanning, dependent = leaders[independent], leaders[~independent]
    if len(leaders) < len(order) and len(spanning) < max_rank:
        dependent = np.concatenate([dependent, _inside_span(x, spanning, order[len(leaders) :])])
    return aliases | combinations(x, spanning, dependent)


def collinear_columns(x: Floats, aliases: Aliases, keep: Indices) -> list[int]:
    """Pick the aliases that are combinations of many columns, and so stay in the model.

    Proportions are such, and so are group-level columns that outnumber the groups. That is the
    wide problem again, which sparsity resolves; setting one aside would hand its effect to all the
    others. A full set of indicators is instead a factor coded by hand, and loses its last.
    """
    kept = set(keep.tolist())
    mixed = {j: parts for j, parts in aliases.items() if len(parts) > 1 and not kept >= set(parts)}
    if not mixed:
        return []
    high, low = x == x.max(axis=0), x == x.min(axis=0)
    rarer = np.minimum(high.sum(axis=0), low.sum(axis=0))
    rarer[~(high | low).all(axis=0)] = len(x)

    def is_factor(columns: list[int]) -> bool:
        if rarer[columns].sum() > len(x):  # Levels do not overlap.
            return False
        levels = np.unique(high[:, columns], axis=0)
        return len(levels) == len(columns) and set(levels.sum(axis=0)) <= {1, len(levels) - 1}

    dense = {j for j, parts in mixed.items() if len(parts) >= _DENSE and not is_factor([j, *parts])}
    # Among such columns, only their order decides whether a combination comes out short.
    involved = kept.union(*(mixed[j] for j in dense))
    return [j for j, parts in mixed.items() if j in dense or involved >= set(parts)]


def aliases_within_terms(x: Floats, terms: Sequence[Term], known: Aliases) -> Aliases:
    """Find a term's columns that earlier and lower-order ones reproduce, as with empty cells."""
    found: Aliases = {}
    for term in sorted(terms, key=lambda term: len(term.lower_order)):
        columns = [j for j in term.lower_order + term.columns if j not in known and j not in found]
        order = np.array(columns, dtype=np.intp)
        independent = independent_columns(x[:, order])
        found |= combinations(x, order[independent], order[~independent])
    return found


def combinations(x: Floats, spanning: Indices, dependent: Indices) -> Aliases:
    """Name the ``spanning`` columns that each ``dependent`` one is made of."""
    if len(dependent) == 0:
        return {}
    weights = np.abs(np.linalg.lstsq(x[:, spanning], x[:, dependent], rcond=None)[0])
    return {
        j: tuple(spanning[weight > _TWIN_TOLERANCE * weight.max()].tolist())
        for j, weight in zip(dependent.tolist(), weights.T, strict=True)
    }


def _twins(x: Floats, order: Indices) -> Aliases:
    """Match columns up to sign by sorting random projections, which avoids comparing all pairs."""
    probes = np.random.default_rng(0).standard_normal((4, len(x)))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    classes = np.zeros(len(order), dtype=np.intp)
    for fingerprint in np.abs(probes @ x)[:, order]:
        ranked = np.lexsort((fingerprint, classes))
        apart = np.diff(fingerprint[ranked]) > 10 * _TWIN_TOLERANCE
        classes[ranked[1:]] = np.cumsum(apart | (np.diff(classes[ranked]) != 0))

    leaders = order[np.unique(classes, return_index=True)[1][classes]]
    twins: Aliases = {}
    repeats = leaders != order
    for j, leader in zip(order[repeats].tolist(), leaders[repeats].tolist(), strict=True):
        column, original = x[:, j], x[:, leader]
        difference = column - np.sign(column @ original) * original
        if difference @ difference <= len(x) * _TWIN_TOLERANCE**2:
            twins[j] = (leader,)
    return twins


def _inside_span(x: Floats, spanning: Indices, others: Indices) -> Indices:
    basis = np.linalg.qr(x[:, spanning])[0]
    left = np.concatenate([squared_norms(project_out(basis, x[:, b])) for b in column_blocks(x)])
    return others[left[others] <= len(x) * RANK_TOLERANCE**2]
