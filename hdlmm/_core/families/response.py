"""A response, and its likelihood row by row.

η is the linear predictor with its offset, μ the mean of y, and ℓ the log-likelihood.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..linalg import Floats, Indices, Mask

Same = TypeVar("Same", bound="Response")
#: Rows that a family cannot take, what they hold, and the remedy.
Fault = tuple[Mask, str, str]


@dataclass(frozen=True)
class Response:
    """A measurement, with the identity link. Other families override it."""

    y: Floats  # (N,)
    offset: Floats  # (N,) the part of η that has no coefficient
    trials: Floats  # (N,) of which y are events; ones unless the response has them
    dispersion: float = 0.0  # the parameter of the variance beyond the family's own

    @staticmethod
    def inverse_link(eta: Floats) -> Floats:
        """Return the mean for one trial."""
        return eta

    def error_of_mean(self, eta: Floats, error: Floats) -> Floats:
        """Turn the standard error of η into that of the mean, by the delta method."""
        return error

    def faults(self) -> list[Fault]:
        """List the ways in which a row can be invalid, each with the rows that are."""
        return []

    @property
    def lacks_an_outcome(self) -> bool:
        """Whether there are no events, or nothing but events."""
        return False

    def is_separated_by(self, levels: Indices) -> bool:
        """Whether each level's rows are all at one end of the range, and some level has several."""
        return False

    def residual_at_zero(self) -> Floats:
        """Return y less its mean in a model whose coefficients are all zero."""
        return self.y - self.trials * self.inverse_link(self.offset)

    def take(self: Same, rows: Mask) -> Same:
        """Return some rows."""
        return replace(self, y=self.y[rows], offset=self.offset[rows], trials=self.trials[rows])

    def dispersed(self: Same, dispersion: float) -> Same:
        """Return the same rows at another dispersion."""
        return replace(self, dispersion=dispersion)


class Discrete(Response, ABC):
    """Events or counts, whose variance follows from their mean.

    The methods take an (N,) η and return one value for each row, unless they say otherwise.
    """

    @property
    @abstractmethod
    def sides(self) -> Floats:
        """−1 where y is as low as it can be, +1 where it is as high, and otherwise 0."""

    @property
    @abstractmethod
    def n_rarer(self) -> int:
        """The number of events, or of the other outcome if that has fewer."""

    @property
    @abstractmethod
    def most_events(self) -> Floats:
        """The largest y that each row could have had."""

    @abstractmethod
    def start(self) -> Floats:
        """Return an η from which to search."""

    @abstractmethod
    def deviance(self, eta: Floats) -> float:
        """Return −2ℓ of all rows, less ``constant``."""

    @abstractmethod
    def constant(self) -> float:
        """Return the part of −2ℓ that does not depend on η."""

    @abstractmethod
    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the score ∂ℓ/∂η and the observed curvature −∂²ℓ/∂η²."""

    @abstractmethod
    def curvature_slope(self, eta: Floats) -> Floats:
        """Return −∂³ℓ/∂η³."""

    @abstractmethod
    def weights(self, eta: Floats) -> Floats:
        """Return the expected curvature, which is the precision of the working response."""

    @abstractmethod
    def excess(self, eta: Floats) -> Floats:
        """Return e, where the variance of y is 1 + e·dispersion times that without any."""

    @abstractmethod
    def kurtosis(self, eta: Floats) -> Floats:
        """Return the excess kurtosis of y."""

    @property
    @abstractmethod
    def latent_variance(self) -> float:
        """The typical row's noise on the scale of η (Nakagawa, Johnson and Schielzeth, 2017)."""

    def quantile(self, chance: float, eta: Floats, spread: Floats) -> Floats | None:
        """Return a quantile of new rows whose η is normal with the standard deviation ``spread``.

        Return None if that would take more to know than η, such as the number of trials.
        """
        return None

    @abstractmethod
    def log_chance_of_bound(self, eta: Floats, side: float) -> Floats:
        """Return the logarithm of the chance that y is at its floor (−1) or its ceiling (1)."""

    @property
    def is_binary(self) -> bool:
        """Whether no row can have more than one event."""
        return bool(self.most_events.max() <= 1)

    @property
    def lacks_an_outcome(self) -> bool:
        """It does if the rarer outcome never occurs."""
        return self.n_rarer == 0

    def is_separated_by(self, levels: Indices) -> bool:
        """Rows without any trials do not count."""
        sizes = np.bincount(levels, self.most_events > 0)
        return bool(sizes.max() > 1 and np.all(np.abs(np.bincount(levels, self.sides)) == sizes))

    def error_of_mean(self, eta: Floats, error: Floats) -> Floats:
        """Multiply by the slope of the inverse link, which is found by a central difference."""
        return error * (self.inverse_link(eta + 1e-5) - self.inverse_link(eta - 1e-5)) / 2e-5

    def variance(self, eta: Floats) -> Floats:
        """Return the variance of y."""
        return self.dispersed(0.0).weights(eta) * (1 + self.dispersion * self.excess(eta))

    @abstractmethod
    def cumulants(self, eta: Floats, moves: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each score's cumulant function at the (N, k) ``moves``, and two derivatives."""

    def remainders(self, eta: Floats, moves: Floats) -> tuple[Floats, Floats, Floats]:
        """Return ℓ(η) + move·score − ℓ(η + move) for (N, k) ``moves``, and two derivatives.

        Under a canonical link that is the cumulant function.
        """
        return self.cumulants(eta, moves)


def count_faults(counts: Floats, if_negative: str, if_fractional: str) -> list[Fault]:
    """Mark the values that are no counts, with a remedy for each kind."""
    is_fractional = np.abs(counts - np.round(counts)) > 1e-8 + 1e-15 * np.abs(counts)
    return [
        (counts < 0, "negative counts", if_negative),
        (is_fractional, "fractional counts", if_fractional),
    ]
