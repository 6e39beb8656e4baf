"""Screening for events and counts: forward selection by the score statistic.

The lasso on a working response misses strong signals, since the weights are those of a model that
lacks them.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from ..._utils.parallel import Runner
from ..design.standardise import Design
from ..families import Discrete
from ..families.mode import Conditional, Mode
from ..linalg import Indices
from ..random_effects import RandomDesign
from ..submodel import Submodel
from ..submodel.stepwise import best_outside, stepwise
from ..submodel.working import Modes, conditional_on
from .budget import Budget
from .rules import Screening, add_pairs

#: Each column needs this many of the rarer outcome. With fewer, estimates are biased and intervals
#: fail (Vittinghoff and McCulloch, 2007).
EVENTS_PER_COLUMN = 5


def select_forward(
    design: Design,
    response: Discrete,
    random: RandomDesign,
    estimate: Callable[[Conditional, Mode | None], Mode],
    runner: Runner,
) -> tuple[Screening, Mode]:
    """Add the best column while it gains 2 log p in z² and in deviance, and then any pairs.

    ``estimate`` gives a model's mode at its own variances, from the mode of the model before.
    """
    start = Screening(design.keep, random, by_moments=False)
    mode = estimate(conditional_on(design, response, design.keep, random), None)
    if design.x.shape[1] == len(design.keep):
        return start, mode
    search = _Forward(design, response, start, mode, estimate)
    rounds = runner.track(count(), 0, "Screening")

    def refit(_: Submodel, support: Indices) -> Submodel:
        next(rounds)
        return search.refit(support)

    stepwise(search.submodel(), [search.enlarged], refit)
    return search.found, search.mode


class _Forward:
    """The move of forward selection, and the mode that it has reached."""

    def __init__(
        self,
        design: Design,
        response: Discrete,
        found: Screening,
        mode: Mode,
        estimate: Callable[[Conditional, Mode | None], Mode],
    ) -> None:
        self.found = found
        self.mode = mode
        self._design = design
        self._response = response
        self._estimate = estimate
        self._budget = Budget(design, found.random, by_moments=False)
        self._most = len(design.keep) + max(response.n_rarer // EVENTS_PER_COLUMN, 1)
        self._price = 2 * np.log(design.x.shape[1] - len(design.keep))

    def submodel(self) -> Submodel:
        """Return the working model at the latest mode."""
        modes = Modes(self.mode.response, self.found.random, self.mode.variances)
        modes.remember(self._design, self.found.support, self.mode)
        return modes.submodel(self._design, self.found.support)

    def refit(self, support: Indices) -> Submodel:
        """Find the mode of these columns, with variances of its own."""
        self.found = replace(self.found, support=support)
        model = conditional_on(self._design, self._response, support, self.found.random, self.mode)
        self.mode = self._estimate(model, self.mode)
        return self.submodel()

    def enlarged(self, model: Submodel) -> Indices | None:
        """Propose the best column with the rest of its term, or else any masked pairs."""
        if len(model.support) == self._design.x.shape[1]:
            return None
        best = best_outside(model, self._price)
        if best is None:
            larger = self._with_pairs(model)
        else:
            larger = self._budget.joined(model.support, np.array([best]))
        if len(larger) == len(model.support):
            return None
        if len(larger) > self._most or not self._budget.affords(larger):
            self.found = replace(self.found, capped=True)
            return None
        return larger

    def _with_pairs(self, model: Submodel) -> Indices:
        """Near copies differ in few rows, where z can be far too large. So the deviance decides."""
        mode = self.mode
        paired = add_pairs(model, self.found, self._budget, None)
        self.found = replace(self.found, stand_in_pairs=paired.stand_in_pairs)
        if len(paired.support) == len(model.support):
            return model.support
        trial = conditional_on(self._design, mode.response, paired.support, paired.random, mode)
        gain = mode.deviance - trial.mode(mode.variances).deviance
        return paired.support if gain >= 2 * self._price else model.support
