"""Find standardised columns that cannot be told from others."""

import numpy as np

from .linalg import (
    RANK_TOLERANCE,
    Floats,
    Indices,
    column_blocks,
    independent_columns,
    project_out,
    squared_norms,
)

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
    aliases = _twins(x, order)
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


def crowded_columns(x: Floats, aliases: Aliases, keep: Indices, centred: bool) -> list[int]:
    """Pick the aliases that are combinations only because columns outnumber distinct rows.

    Columns that are constant within groups do so once there are more of them than groups. That is
    the wide problem again, which sparsity resolves; setting some aside would hand their effects to
    all the others. A lone dependency, such as a full set of indicators, is not of this kind.
    """
    kept = set(keep.tolist())
    dense = {j: by for j, by in aliases.items() if len(by) >= _DENSE and not kept.issuperset(by)}
    saturated: set[int] = set()
    for others in set(dense.values()):
        if not saturated.issuperset(others):
            distinct_rows = len(np.unique(x[:, others], axis=0))
            saturated.update(others if len(others) + centred >= distinct_rows else ())
    crowded = [j for j, others in dense.items() if saturated.issuperset(others)]
    return crowded if len(crowded) > 1 else []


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
