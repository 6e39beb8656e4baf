"""The search for the leads of signal sets: a small model in which every column is needed.

Let c be the square of the z that is significant after Bonferroni's correction. Starting from Ŝ, the
search makes the first of these moves that it can:

1. Drop the weakest column, if its z² is below 0.8·c.
2. Replace two near copies by one column that fits nearly as well.
3. Swap a column for one that fits better in its place.
4. Add the best column, if its z² exceeds c.

It then estimates the variances again, and goes on until no move is left.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ..._utils.parallel import Runner
from ..design.standardise import Design
from ..inference.imputed import suspect_rows
from ..linalg import Indices
from ..random_effects import Background, Covariance
from ..submodel import Submodel
from ..submodel.gaussian import row_indicators
from ..submodel.stepwise import best_outside, stepwise, without_weakest
from ..submodel.swaps import Swaps
from ..variance_components.likelihood import Likelihood
from .background import ALIKE

#: A column stays in the model down to this share of c, so that a borderline signal is not left out
#: to bias its neighbours.
STAYS = 0.8
# The search deletes rows with imputed values only while so many degrees of freedom remain.
_LEAST_DF = 20


class LeadSearch:
    """Finds the leads at the ``threshold`` c. Swaps and additions never revisit a model."""

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        #: Whether too few rows remained to add a column, or to delete rows with imputed values.
        self.capped = False
        #: For each lead of the last model, what every other column does to its evidence.
        self.swaps: list[Swaps] = []
        self._seen: set[bytes] = set()

    def run(
        self, model: Submodel, design: Design, background: Background | None, runner: Runner
    ) -> Submodel:
        """Return the model of the leads in this ``design``, with the ``background`` in its V."""
        support = model.support
        deleted = support[:0]
        for _ in runner.track(count(), 0, "Signal sets"):
            start = _with_own_variances(model, design, support, background)
            model = self._at_fixed_variances(start)
            support = model.support
            if model is not start:
                continue
            # An imputed value can give a similar column false evidence, so such rows are deleted.
            suspects = [suspect_rows(design, support, swaps.column) for swaps in self.swaps]
            rows = np.setdiff1d(np.concatenate([deleted, *suspects]), deleted)
            if len(rows) == 0 or len(rows) + len(support) > design.max_rank - _LEAST_DF:
                self.capped |= len(rows) > 0
                break
            design = design.adjusted_for(row_indicators(len(model.y), rows))
            deleted = np.append(deleted, rows)
            support = np.sort(design.independent(np.append(design.keep, model.screened)))
        return model

    def _at_fixed_variances(self, start: Submodel) -> Submodel:
        """Drop the weak columns or, if there are none, make every kind of move."""
        moves = [self._drop] if self._drop(start) is not None else [self._drop, self._improve]
        return stepwise(start, moves, Submodel.on, start.most_moves)

    def _drop(self, model: Submodel) -> Indices | None:
        self._seen.add(model.support.tobytes())
        return without_weakest(model, STAYS * self.threshold)

    def _improve(self, model: Submodel) -> Indices | None:
        self.swaps = list(model.z_beside_each(model.screened))
        proposals = [*self._merges(model), *self._better_swaps(model)]
        best = self._best_addition(model)
        self.capped = best is not None and len(model.support) >= model.design.max_rank / 2
        if best is not None and not self.capped:
            proposals.append(np.append(model.support, best))
        unseen = (new for new in map(np.sort, proposals) if new.tobytes() not in self._seen)
        return next(filter(model.fits_about_as_well, unseen), None)

    def _merges(self, model: Submodel) -> Iterator[Indices]:
        """Propose merging two noisy copies of a signal, which no drop or swap would do."""
        leads = model.screened
        x = model.design.x[:, leads]
        for pair in np.argwhere(np.triu((x.T @ x / len(x)) ** 2 > ALIKE, 1)):
            rest = model.drop(leads[pair])
            gains = rest.z_if_added() ** 2
            if model.gain_over(rest) - gains.max() < self._price_of_copy(model, leads[pair[0]]):
                yield np.append(rest.support, gains.argmax())

    def _better_swaps(self, model: Submodel) -> list[Indices]:
        """Return the supports with one lead swapped for a better column, the best first."""
        found = []
        for swaps in self.swaps:
            in_its_place = (swaps.coef / swaps.bse) ** 2
            gains = np.where(np.isfinite(swaps.given), in_its_place - swaps.z**2, 0)
            if gains.max() > 1e-6:
                others = model.support[model.support != swaps.column]
                found.append((gains.max(), np.append(others, gains.argmax())))
        return [support for _, support in sorted(found, key=lambda pair: -pair[0])]

    def _best_addition(self, model: Submodel) -> int | None:
        """Return the column to add. A near copy of a lead must gain more than a merge may lose."""
        x = model.design.x
        leads = x[:, model.screened].T / len(x)
        best = best_outside(model, self.threshold)
        if best is None or not np.any((leads @ x[:, best]) ** 2 > ALIKE):
            return best
        if (best := best_outside(model, self._price_of_copy(model, best))) is not None:
            return best
        copies = np.flatnonzero(np.any((leads @ x) ** 2 > ALIKE, axis=0))
        return best_outside(model, self.threshold, barred=copies)

    def _price_of_copy(self, model: Submodel, column: int) -> float:
        """Return the χ² that a second near copy must add, which grows with the number of copies.

        Two leads must each be worth c. Among n copies there are about (n/2)² pairs, and the largest
        of m null χ² values is near 2·log m. So the best pair gains 4·log(n/2) more by chance.
        """
        x = model.design.x
        n_copies = np.count_nonzero((x[:, column] @ x / len(x)) ** 2 > ALIKE)
        return 2 * self.threshold + 4 * float(np.log(max(n_copies / 2, 1)))


def _with_own_variances(
    last: Submodel, design: Design, support: Indices, background: Background | None
) -> Submodel:
    """Fit these columns, and estimate the variances by REML, starting from the ``last`` model's."""
    y, random = last.linearised(design, support)
    random = random.with_background(background)
    likelihood = Likelihood(design.submodel(support), y, random, restricted=True)
    variances = likelihood.approach(last.covariance.variances)
    return last.like(design, y, support, Covariance(random, variances))
