"""Find rows, and whole levels of a factor, that have no events where the model expects many.

They lie far out in a tail that the family does not have, so a rare column that meets one gets a
p-value that is far too small. With trials, the same holds where every trial is an event.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, ndtr, pdtrc

from ..linalg import Floats, Indices
from .mode import Conditional, Mode

# Zeros are counted where each has less than this chance, and their number is tested at this level.
_UNLIKELY = 0.02
_LEVEL = 1e-3
# A level's standardised effect is integrated over these cells, each at its middle.
_EDGES = np.linspace(-8, 8, 65)
# Many levels without events inflate the variance until they look likely. So many other levels can
# tell the spread by themselves, once it is widened for the tail that they lack.
_ENOUGH_LEVELS = 10
_WIDENING = 1.5


@dataclass(frozen=True)
class StrayZeros:
    """More of them than chance explains, or none."""

    n_rows: int = 0
    log_ways: float = 0.0  # in which as many rows or levels could have been chosen


def stray_zeros(model: Conditional, mode: Mode) -> StrayZeros:
    """Try the rows at their own predictors, and then each factor's levels at the fixed part."""
    response, random = mode.response, mode.random
    if response.is_binary:
        return StrayZeros()
    fixed = model.x @ mode.coef + response.offset
    for side in np.unique(response.sides[response.sides != 0]):
        is_at_bound = (response.sides == side) | (response.most_events == 0)
        chances = np.exp(response.log_chance_of_bound(mode.eta, side))
        found = _excess(np.arange(len(fixed)), is_at_bound, chances)
        for levels in random.factors.values():
            is_inside = np.bincount(levels, ~is_at_bound) > 0
            if found.n_rows or is_inside.all():
                continue
            given_effect = [
                np.bincount(levels, response.log_chance_of_bound(fixed + effect, side))
                for effect in _effects(mode, fixed, levels, is_inside)
            ]
            found = _excess(levels, is_at_bound, np.diff(ndtr(_EDGES)) @ np.exp(given_effect))
        if found.n_rows:
            return found
    return StrayZeros()


def _effects(mode: Mode, fixed: Floats, levels: Indices, is_inside: NDArray[np.bool_]) -> Floats:
    """Return a level's effect in each cell. All of the random terms count towards it."""
    middles = (_EDGES[1:] + _EDGES[:-1]) / 2
    spread = np.sqrt(mode.random.by_term(mode.variances).sum())
    deviations = mode.weights * (mode.eta + mode.residual - fixed)
    own = np.bincount(levels, deviations)[is_inside] / np.bincount(levels, mode.weights)[is_inside]
    if len(own) >= _ENOUGH_LEVELS and _WIDENING * own.std() < spread:
        return own.mean() + _WIDENING * own.std() * middles
    return spread * middles


def _excess(units: Indices, is_at_bound: NDArray[np.bool_], chances: Floats) -> StrayZeros:
    """Compare the number of unlikely units that lie wholly at the bound with its mean."""
    is_unlikely = chances < _UNLIKELY
    is_stray = is_unlikely & (np.bincount(units, ~is_at_bound) == 0)
    found, n_units = int(is_stray.sum()), len(chances)
    if not found or pdtrc(found - 1, chances[is_unlikely].sum()) >= _LEVEL:
        return StrayZeros()
    log_ways = gammaln(n_units + 1) - gammaln(found + 1) - gammaln(n_units - found + 1)
    return StrayZeros(int(is_stray[units].sum()), float(log_ways))


def unexplained(steps: Sequence[StrayZeros], n_columns: int) -> int:
    """Return the most rows that were stray at any step of a search among so many columns.

    Rare columns can take the credit for a few zeros each, so the last model cannot test them.
    They are an effect only if one step explains them all, which no column would do by chance.
    """
    by_chance = np.log(max(n_columns, 1) / _LEVEL)
    for before, after in pairwise(steps):
        if before.log_ways > by_chance and not after.n_rows:
            return steps[-1].n_rows
    return max(step.n_rows for step in steps)
