"""Screening for a binary response: forward selection by the score statistic.

The lasso on a working response misses strong signals, since the weights are those of a model that
lacks them.
"""

from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from ..._utils.parallel import Runner
from ..design.standardise import Design
from ..families.laplace import PRIOR_SD, Logistic, Mode
from ..families.saddlepoint import Cumulants
from ..linalg import Floats, Indices
from ..random_effects import RandomDesign
from ..whitened import WhitenedDesign
from .budget import Budget
from .rules import Screening, add_pairs
from .stepwise import best_outside

#: Each column needs this many rows of the rarer outcome. With fewer, estimates are biased and
#: intervals fail (Vittinghoff and McCulloch, 2007).
EVENTS_PER_COLUMN = 5


def logistic_on(
    design: Design, y: Floats, support: Indices, random: RandomDesign, near: Mode | None = None
) -> Logistic:
    """Return the model of these columns, with a prior on all but the intercept."""
    x = design.submodel(support)
    prior = (np.arange(x.shape[1]) >= (design.intercept is not None)) / PRIOR_SD**2
    return Logistic(x, y, random, prior, None if near is None else near.eta)


def select_forward(
    design: Design, y: Floats, random: RandomDesign, max_steps: int, runner: Runner
) -> tuple[Screening, Mode]:
    """Add the best column while it gains 2 log p in z² and in deviance, and then any pairs."""
    found, mode = Screening(design.keep, random, by_moments=False), None
    n_screened, budget = design.x.shape[1] - len(design.keep), Budget(design, random, False)
    most = len(design.keep) + max(min(y.sum(), len(y) - y.sum()) // EVENTS_PER_COLUMN, 1)
    price = 2 * np.log(max(n_screened, 1))
    for _ in runner.track(count(), 0, "Screening"):
        start = None if mode is None else mode.covariance.variances
        mode = logistic_on(design, y, found.support, random, mode).restricted(start, max_steps)
        if len(found.support) == design.x.shape[1]:
            break
        model = WhitenedDesign(design, mode.working, found.support, mode.covariance)
        best = best_outside(model, price, partial(_root, mode))
        if best is not None:
            larger = budget.joined(found.support, np.array([best]))
        else:
            paired = add_pairs(model, found, budget, None)
            larger, found = paired.support, replace(found, stand_in_pairs=paired.stand_in_pairs)
            if len(larger) > len(found.support):
                # Near copies differ in few rows, where the score statistic can be far too large.
                trial = logistic_on(design, y, larger, random, mode).mode(mode.covariance.variances)
                if mode.deviance - trial.deviance < 2 * price:
                    break
        if len(larger) == len(found.support):
            break
        if len(larger) > most or not budget.affords(larger):
            return replace(found, capped=True), mode
        found = replace(found, support=larger)
    assert mode is not None
    return found, mode


def _root(mode: Mode, scores: Floats, z: Floats) -> Floats:
    return Cumulants(mode.eta, mode.covariance, scores).root(z)
