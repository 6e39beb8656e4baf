"""Exact answers about the most significant estimates, from as few allowances as will do."""

from collections.abc import Callable

import numpy as np

from ..linalg import Floats, Indices
from ..screening.lasso import largest
from .allowances import tighten
from .estimates import Estimates
from .joint_tests import holm

# So many of the best bounds are tightened at first, and this many times more in each round.
_FIRST_ROUND = 2048
_GROWTH = 3


def leading(estimates: Estimates, among: Indices, number: int) -> Indices:
    """Return the ``number`` with most evidence, in order. Ties keep the order of ``among``.

    What is known of an allowance bounds the evidence from above. Each round tightens the best
    bounds and makes the very best exact. Those set a bar, and whatever is bounded below it is out.
    """
    number = min(number, len(among))
    if number == 0:
        return among[:0]
    exact = among[:0]
    n_tightened = max(_FIRST_ROUND, number)
    while True:
        known = estimates.at_best()
        evidence = known.evidence
        if len(exact):
            bar = evidence[_best(evidence, exact, number)].min()
            among = among[~(evidence[among] < bar)]
        tightened = _best(evidence, among, n_tightened)
        if not tighten(estimates.allowance, tightened, known.allowance):
            return tightened[:number]
        best = _best(estimates.at_best().evidence, among, number)
        estimates.allowance[best]  # Reading them makes them exact.
        exact = np.union1d(exact, best)
        n_tightened = min(_GROWTH * n_tightened, len(among))


def _best(evidence: Floats, among: Indices, number: int) -> Indices:
    """Return the ``number`` with most evidence, or all if they are fewer. Ties go to the first."""
    return among[largest(evidence[among], number)]


def pvalues_up_to(
    estimates: Estimates, family: Indices, cutoff: Callable[[Floats], float]
) -> Floats:
    """Return p-values that are exact up to their own ``cutoff``, and lower bounds beyond it.

    The cutoff must not rise when a p-value does.
    """
    while True:
        known = estimates.at_best()
        pvalues = known.pvalues[family]
        if not tighten(estimates.allowance, family[pvalues <= cutoff(pvalues)], known.allowance):
            return pvalues


def holm_adjusted(estimates: Estimates, family: Indices) -> Floats:
    """Return Holm's exact adjustment of all m p-values.

    If at most half lie below 2/m, every other one is adjusted to 1, whatever its value.
    """
    small = 2 / max(len(family), 1)

    def cutoff(pvalues: Floats) -> float:
        return small if 2 * np.sum(pvalues <= small) <= len(pvalues) else 1.0

    return holm(pvalues_up_to(estimates, family, cutoff))
