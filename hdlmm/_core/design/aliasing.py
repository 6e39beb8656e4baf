"""Find standardised columns that cannot be told from others."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..columns import Columns
from ..linalg import (
    GRAM_TOLERANCE,
    RANK_TOLERANCE,
    Indices,
    Mask,
    column_blocks,
    independent_columns,
    project_out,
    squared_norms,
)
from .terms import Term

#: Each column that is set aside, with the retained columns that reproduce it.
Aliases = dict[int, tuple[int, ...]]

# Root-mean-square difference; wide enough for a copy that passed through float32.
_DUPLICATE_TOLERANCE = 1e-6
# A column that is a combination of at least so many others stays in the model. With fewer, an
# effect of the column is about as sparse as effects of its parts, so screening could not choose.
_DENSE = 4


def find_aliases(x: Columns, candidates: Indices, keep: Indices, max_rank: int) -> Aliases:
    """Choose which ``candidates`` to set aside: later columns yield to earlier and kept ones."""
    is_kept = np.isin(candidates, keep)
    order = np.concatenate([candidates[is_kept], candidates[~is_kept]])
    aliases = _duplicates(x, order) if len(order) else {}
    order = order[~np.isin(order, list(aliases))]

    # In wide data every column is a combination of the rest; only the kept ones can absorb it.
    leaders = order if len(order) <= max_rank else order[np.isin(order, keep)]
    if len(leaders) == 0:
        return aliases
    independent = _independent(x, leaders)
    spanning = leaders[independent]
    dependent = leaders[~independent]
    if len(leaders) < len(order) and len(spanning) < max_rank:
        dependent = np.concatenate([dependent, _inside_span(x, spanning, order[len(leaders) :])])
    return aliases | combinations(x, spanning, dependent)


def collinear_columns(x: Columns, aliases: Aliases, keep: Indices) -> list[int]:
    """Pick the aliases that are combinations of many columns, and so stay in the model.

    Proportions are such, and so are group-level columns that outnumber the groups. That is the
    wide problem again, which sparsity resolves; setting one aside would hand its effect to all the
    others. A full set of indicators is instead a factor coded by hand, and loses its last.
    """
    kept = set(keep.tolist())
    mixed = {j: parts for j, parts in aliases.items() if len(parts) > 1 and not kept >= set(parts)}
    if not mixed:
        return []
    used = np.array(sorted(set(mixed).union(*mixed.values())))
    values = x[:, used]
    high = values == values.max(axis=0)
    low = values == values.min(axis=0)
    rarer = np.minimum(high.sum(axis=0), low.sum(axis=0))
    rarer[~(high | low).all(axis=0)] = len(x)

    def is_factor(columns: list[int]) -> bool:
        places = np.searchsorted(used, columns)
        if rarer[places].sum() > len(x):  # Levels do not overlap.
            return False
        levels = np.unique(high[:, places], axis=0)
        return len(levels) == len(columns) and set(levels.sum(axis=0)) <= {1, len(levels) - 1}

    dense = {j for j, parts in mixed.items() if len(parts) >= _DENSE and not is_factor([j, *parts])}
    # Among such columns, only their order decides whether a combination comes out short.
    involved = kept.union(*(mixed[j] for j in dense))
    return [j for j, parts in mixed.items() if j in dense or involved >= set(parts)]


def aliases_within_terms(x: Columns, terms: Sequence[Term], known: Aliases) -> Aliases:
    """Find a term's columns that earlier and lower-order ones reproduce, as with empty cells."""
    found: Aliases = {}
    for term in sorted(terms, key=lambda term: len(term.lower_order)):
        columns = [j for j in term.lower_order + term.columns if j not in known and j not in found]
        order = np.array(columns, dtype=np.intp)
        independent = independent_columns(x[:, order])
        found |= combinations(x, order[independent], order[~independent])
    return found


def combinations(x: Columns, spanning: Indices, dependent: Indices) -> Aliases:
    """Name the ``spanning`` columns that each ``dependent`` one is made of."""
    if len(dependent) == 0:
        return {}
    weights = np.abs(np.linalg.lstsq(x[:, spanning], x[:, dependent], rcond=None)[0])
    return {
        j: tuple(spanning[weight > _DUPLICATE_TOLERANCE * weight.max()].tolist())
        for j, weight in zip(dependent.tolist(), weights.T, strict=True)
    }


def _duplicates(x: Columns, order: Indices) -> Aliases:
    """Match columns up to sign by sorting random projections, which avoids comparing all pairs."""
    probes = np.random.default_rng(0).standard_normal((4, len(x)))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    classes = np.zeros(len(order), dtype=np.intp)
    for of_all in np.abs(probes @ x):
        fingerprint = of_all[order]
        ranked = np.lexsort((fingerprint, classes))
        apart = np.diff(fingerprint[ranked]) > 10 * _DUPLICATE_TOLERANCE
        classes[ranked[1:]] = np.cumsum(apart | (np.diff(classes[ranked]) != 0))
        classes[ranked[:1]] = 0
        # A column that is alone in its class has no copy, and need not be sorted again.
        is_shared = np.bincount(classes)[classes] > 1
        order, classes = order[is_shared], classes[is_shared]

    _, first, places = np.unique(classes, return_index=True, return_inverse=True)
    leaders = order[first[places]]
    duplicates: Aliases = {}
    repeats = leaders != order
    copies = order[repeats]
    originals = leaders[repeats]
    for block in column_blocks(x, len(copies)):
        copy = x[:, copies[block]]
        original = x[:, originals[block]]
        differences = copy - np.sign(np.einsum("ij,ij->j", copy, original)) * original
        same = squared_norms(differences) <= len(x) * _DUPLICATE_TOLERANCE**2
        pairs = zip(copies[block][same].tolist(), originals[block][same].tolist(), strict=True)
        duplicates |= {j: (leader,) for j, leader in pairs}
    return duplicates


def _independent(x: Columns, order: Indices) -> Mask:
    """Mark the columns that earlier ones do not reproduce. In tall data XᵀX often tells at once."""
    if len(x) > x.shape[1] and 2 * len(order) > x.shape[1]:
        gram = x.gram[np.ix_(order, order)]
        with suppress(np.linalg.LinAlgError):
            if np.all(np.diag(np.linalg.cholesky(gram)) ** 2 > GRAM_TOLERANCE * np.diag(gram)):
                return np.ones(len(order), dtype=bool)
    return independent_columns(x[:, order])


def _inside_span(x: Columns, spanning: Indices, others: Indices) -> Indices:
    """A difference of norms finds the suspects, and their residuals decide."""
    basis = np.linalg.qr(x[:, spanning])[0]
    suspects = others[squared_norms(basis.T @ x)[others] > (1 - 1e-6) * len(x)]
    left = x.map(lambda block, _: squared_norms(project_out(basis, block)), "Aliases", suspects)
    return suspects[np.concatenate([np.empty(0), *left]) <= len(x) * RANK_TOLERANCE**2]
