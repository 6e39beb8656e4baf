"""The prior of the background h, of the signals' size s, and of the number of full slots."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from ..linalg import Floats

#: The variance of an outlier, over that of the row's usual error.
OUTLIER_VARIANCE = 25.0
#: The range of h.
LEAST_BACKGROUND, MOST_BACKGROUND = 1e-3, 100.0
# s is log-uniform up to this. Beyond it the density falls, so that data with little noise can
# still have signals as large as it needs.
_LARGE_SIGNAL = 100.0
_LARGEST_SIGNAL = 1e10


def least_size(n_rows: int) -> float:
    """Return the least s. A smaller signal could not be told from the background."""
    return min(20 / n_rows, 1.0)


def log_prior(background: float, size: float, n_rows: int) -> float:
    """Return the log density of log h and log s. The factor (1 + h)⁻² favours noise over h."""
    if not LEAST_BACKGROUND <= background <= MOST_BACKGROUND:
        return -np.inf
    if not least_size(n_rows) <= size <= _LARGEST_SIGNAL:
        return -np.inf
    return float(-2 * np.log1p(background) - np.log(max(size / _LARGE_SIGNAL, 1)) / 2)


@dataclass(frozen=True)
class Slots:
    """Slots that are each full with one chance, which is log-uniform. No two hold the same unit."""

    number: int
    n_choices: int  # of what a slot may hold, all equally likely
    fewest: float  # the expected number of full slots, at the least chance

    @classmethod
    def for_signals(cls, n_rows: int, n_units: int) -> "Slots":
        """Return the slots that hold columns or terms."""
        return cls(max(n_rows // 3, 1), n_units, 0.5)

    @classmethod
    def for_outliers(cls, n_rows: int) -> "Slots":
        """Return the slots that hold rows."""
        return cls(n_rows // 20, n_rows, 0.1)

    @cached_property
    def _log_patterns(self) -> Floats:
        """For each number of full slots, the log prior of one way to fill particular slots."""
        chances = np.geomspace(self.fewest / max(self.number, 1), 0.9, 100)[:, None]
        full = np.arange(self.number + 1)
        logs = full * np.log(chances / self.n_choices) + (self.number - full) * np.log1p(-chances)
        return np.asarray(logsumexp(logs, axis=0))

    @cached_property
    def log_odds(self) -> list[float]:
        """For each number of full slots, the log odds of one content of another, against none."""
        return [*np.diff(self._log_patterns).tolist(), -700.0]

    def log_odds_of_joining(self, n_full: int) -> float:
        """Return the log odds that one particular unit is in any of the other slots."""
        return self.log_odds[n_full] + math.log(max(self.number - n_full, 1))

    def log_prior(self, n_full: int) -> float:
        """Return the log prior of one set of this size, which may lie in any of the slots."""
        if n_full > self.number:
            return -np.inf
        return float(self._log_patterns[n_full]) - math.lgamma(self.number - n_full + 1)
