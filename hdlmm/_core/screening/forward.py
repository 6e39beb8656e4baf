"""Screening for events and counts: forward selection by the score statistic.

The lasso on a working response misses strong signals, since the weights are those of a model that
lacks them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from ..._utils.parallel import Runner
from ..design.standardise import Design
from ..families import Discrete
from ..families.mode import PRIOR_SD, Conditional, Mode
from ..families.saddlepoint import Cumulants
from ..linalg import Floats, Indices
from ..random_effects import RandomDesign
from ..whitened import WhitenedDesign
from .budget import Budget
from .rules import Screening, add_pairs
from .stepwise import best_outside

#: Each column needs this many of the rarer outcome. With fewer, estimates are biased and intervals
#: fail (Vittinghoff and McCulloch, 2007).
EVENTS_PER_COLUMN = 5


def conditional_on(
    design: Design,
    response: Discrete,
    support: Indices,
    random: RandomDesign,
    near: Mode | None = None,
) -> Conditional:
    """Return the model of these columns, with a prior on all but the intercept."""
    x = design.submodel(support)
    prior = (np.arange(x.shape[1]) >= (design.intercept is not None)) / PRIOR_SD**2
    return Conditional(x, response, random, prior, None if near is None else near.eta)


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
    found = Screening(design.keep, random, by_moments=False)
    mode = estimate(conditional_on(design, response, found.support, random), None)
    n_screened = design.x.shape[1] - len(design.keep)
    if n_screened == 0:
        return found, mode
    budget = Budget(design, random, by_moments=False)
    most = len(design.keep) + max(response.n_rarer // EVENTS_PER_COLUMN, 1)
    price = 2 * np.log(n_screened)
    for _ in runner.track(count(), 0, "Screening"):
        model = WhitenedDesign(design, mode.working, found.support, mode.covariance)
        best = best_outside(model, price, partial(_root, mode))
        if best is not None:
            larger = budget.joined(found.support, np.array([best]))
        else:
            paired = add_pairs(model, found, budget, None)
            larger = paired.support
            found = replace(found, stand_in_pairs=paired.stand_in_pairs)
            if len(larger) > len(found.support):
                # Near copies differ in few rows, where the score statistic can be far too large.
                trial = conditional_on(design, mode.response, larger, random, mode)
                if mode.deviance - trial.mode(mode.variances).deviance < 2 * price:
                    break
        if len(larger) == len(found.support):
            break
        if len(larger) > most or not budget.affords(larger):
            return replace(found, capped=True), mode
        found = replace(found, support=larger)
        mode = estimate(conditional_on(design, response, larger, random, mode), mode)
        if len(larger) == design.x.shape[1]:
            break
    return found, mode


def _root(mode: Mode, scores: Floats, z: Floats) -> Floats:
    return Cumulants(mode, mode.covariance, scores).root(z)
