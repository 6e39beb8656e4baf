"""Exact answers about the most significant estimates, from as few allowances as will do."""

from collections.abc import Callable

import numpy as np

from ..linalg import Floats, Indices
from .allowances import tighten
from .estimates import Estimates
from .joint_tests import holm


def leading(estimates: Estimates, among: Indices, number: int) -> Indices:
    """Return the ``number`` with most evidence, in order. Ties keep the order of ``among``."""
    number, bar = min(number, len(among)), -np.inf
    while number:
        best = among[np.argpartition(-estimates.at_best().evidence[among], number - 1)[:number]]
        estimates.allowance[best]  # Reading them makes them exact.
        known = estimates.at_best()
        evidence = known.evidence
        bar = max(bar, evidence[best].min())
        among = among[~(evidence[among] < bar)]
        if not tighten(estimates.allowance, among, known.allowance):
            return among[np.argsort(-evidence[among], kind="stable")][:number]
    return among[:0]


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
