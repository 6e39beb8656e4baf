"""How many columns screening may select."""

import numpy as np

from ..design.standardise import Design
from ..design.terms import with_whole_terms
from ..linalg import Floats, Indices
from ..random_effects import RandomDesign
from ..variance_components.henderson import degrees_of_freedom

#: Screening leaves each variance this share of the degrees of freedom that the kept columns do.
#: With less, columns fit the groups, their variance vanishes, and every such column looks real.
LEAST_SHARE = 1 / 3


class Budget:
    """Admits columns only while every variance can still be estimated.

    Henderson's method has only the rows within groups for the noise. A likelihood has them all.
    """

    def __init__(self, design: Design, random: RandomDesign, by_moments: bool) -> None:
        self._design = design
        self._random = random.with_absorbed_intercept()
        self._by_moments = by_moments
        self._available = self._left(design.keep)

    def spend(self, ranked: Indices) -> Indices:
        """Return Ŝ: the kept columns, and the terms of ``ranked`` in turn where they fit."""
        support = self.joined(self._design.keep, ranked)
        if self.affords(support):
            return support
        support = self._design.keep
        for column in ranked[:, None]:
            if self.affords(larger := self.joined(support, column)):
                support = larger
        return support

    def joined(self, support: Indices, columns: Indices) -> Indices:
        """Add the whole terms of ``columns``, except what earlier columns reproduce."""
        design = self._design
        order = np.concatenate([support, columns, with_whole_terms(columns, design.terms)])
        order = order[np.sort(np.unique(order, return_index=True)[1])]
        return np.sort(design.independent(order))

    def affords(self, support: Indices) -> bool:
        """Tell whether these columns leave enough."""
        least = np.ceil(LEAST_SHARE * self._available)
        # A column costs each variance one degree of freedom at most.
        if np.all(self._available - len(support) + len(self._design.keep) >= least):
            return True
        return bool(np.all(self._left(support) >= least))

    def _left(self, support: Indices) -> Floats:
        left = degrees_of_freedom(self._design.submodel(support), self._random)
        if not self._by_moments:
            left[0] = self._design.max_rank - len(support)
        return left
