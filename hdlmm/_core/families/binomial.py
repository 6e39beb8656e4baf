"""Events out of n trials, with the logit link.

With the dispersion α, each row's log odds vary by about α, and Var = nπ(1 − π)·(1 + a·π(1 − π))
with a = (n − 1)·α. The likelihood is then the quasi-likelihood of that variance (Williams, 1982),
which for rare events is the negative binomial's.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import betaln, expit, gammaln

from ..linalg import Floats
from .family import LAPLACE_FIXES, LAPLACE_REFUSES, Family
from .response import Discrete, Fault, count_faults

_AS_COUNTS = "Give the numbers of events and of other outcomes, as in cbind(events, n - events)."


class Binomial(Discrete):
    """y events out of ``trials``."""

    inverse_link = staticmethod(expit)

    def faults(self) -> list[Fault]:
        """Both outcomes must be counts."""
        others = self.trials - self.y
        return [
            (others < 0, "more events than trials", f"Correct those rows. {_AS_COUNTS}"),
            *count_faults(self.y, "Correct those rows.", _AS_COUNTS),
            *count_faults(others, "Correct those rows.", _AS_COUNTS),
        ]

    @property
    def sides(self) -> Floats:
        """A row without trials is on neither side."""
        return 1.0 * (self.y == self.trials) - (self.y == 0)

    @property
    def n_rarer(self) -> int:
        """Count both outcomes."""
        return round(min(self.y.sum(), self.trials.sum() - self.y.sum()))

    @property
    def most_events(self) -> Floats:
        """Every trial could have been an event."""
        return self.trials

    @property
    def latent_variance(self) -> float:
        """The logistic distribution's, with the dispersion."""
        return np.pi**2 / 3 + self.dispersion

    def log_chance_of_bound(self, eta: Floats, side: float) -> Floats:
        """Take it from the beta-binomial distribution with the same mean and variance."""
        eta = eta.clip(-30, 30)
        size = 1 / (self.dispersion * _spread(eta)).clip(1e-8, 1 - 1e-8) - 1
        these, others = size * expit(side * eta), size * expit(-side * eta)
        return betaln(these + self.trials, others) - betaln(these, others)

    def start(self) -> Floats:
        """Return the log odds of all the trials together."""
        events = self.y.sum()
        return np.full(len(self.y), np.log(events / (self.trials.sum() - events)))

    def deviance(self, eta: Floats) -> float:
        """Measure from the saturated model, so that many trials cost no digits."""
        return 2 * float((self._misfit(eta) - self._least_misfit).sum())

    def _misfit(self, eta: Floats) -> Floats:
        """Return −ℓ, up to a constant."""
        parts = (size * np.logaddexp(0, eta + shift) for size, shift in self._pieces)
        return sum(parts, -self.y * eta)

    @cached_property
    def _pieces(self) -> list[tuple[Floats, Floats]]:
        """The trials and the shifts of η, of the binomial likelihoods whose sum is this one.

        With a = b² / (1 + b), partial fractions split the score into two, shifted by ±log(1 + b).
        """
        if not self.dispersion:
            return [(self.trials, np.zeros(len(self.y)))]
        a = self.dispersion * np.maximum(self.trials - 1, 0)
        b = a / 2 + np.sqrt(a + a**2 / 4)
        first = (self.trials + b * self.y) / (2 + b)
        return [(first, np.log1p(b)), (self.trials - first, -np.log1p(b))]

    @cached_property
    def _least_misfit(self) -> Floats:
        is_inside = (self.y > 0) & (self.y < self.trials)
        odds = np.divide(self.y, self.trials - self.y, np.ones(len(self.y)), where=is_inside)
        return self._misfit(np.log(odds)) * is_inside

    def constant(self) -> float:
        """This is a likelihood's only without dispersion."""
        ways = gammaln(self.trials + 1) - gammaln(self.y + 1) - gammaln(self.trials - self.y + 1)
        return 2 * float(np.sum(self._least_misfit - ways))

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return (y − nπ) / (1 + a·π(1 − π)), and the pieces' curvature."""
        score = (self.y - self.trials * expit(eta)) / (1 + self.dispersion * self.excess(eta))
        curvatures = (size * _spread(eta + shift) for size, shift in self._pieces)
        return score, sum(curvatures, np.zeros(len(eta)))

    def curvature_slope(self, eta: Floats) -> Floats:
        """Each piece has its curvature times 1 − 2π."""
        parts = (
            n * _spread(eta + shift) * (1 - 2 * expit(eta + shift)) for n, shift in self._pieces
        )
        return sum(parts, np.zeros(len(eta)))

    def weights(self, eta: Floats) -> Floats:
        """Return nπ(1 − π) / (1 + a·π(1 − π))."""
        return self.trials * _spread(eta) / (1 + self.dispersion * self.excess(eta))

    def excess(self, eta: Floats) -> Floats:
        """Return (n − 1)·π(1 − π)."""
        return np.maximum(self.trials - 1, 0) * _spread(eta)

    def kurtosis(self, eta: Floats) -> Floats:
        """Return the binomial's."""
        return (1 / np.maximum(_spread(eta), 1e-300) - 6) / np.maximum(self.trials, 1)

    def cumulants(self, eta: Floats, moves: Floats) -> tuple[Floats, Floats, Floats]:
        """Tilt each piece's probability. A quasi-likelihood has only its remainders to offer."""
        value, slope, curvature = np.zeros((3, *moves.shape))
        for size, shift in self._pieces:
            n = size[:, None]
            at = (eta + shift)[:, None]
            tilted = expit(at + moves)
            value += n * (np.logaddexp(0, at + moves) - np.logaddexp(0, at) - moves * expit(at))
            slope += n * (tilted - expit(at))
            curvature += n * tilted * (1 - tilted)
        return value, slope, curvature


def _spread(eta: Floats) -> Floats:
    """Return π(1 − π)."""
    return expit(eta) * expit(-eta)


TRIALS = Family(
    "trials",
    Binomial,
    "two counts",
    title="Binomial",
    mean="probability",
    ratio="odds ratio",
    extreme_rows="without any event, or with nothing else,",
    dispersion="the variance of each row's own log odds",
    if_overdispersed="Give each row a random intercept: number the rows in a column, and add "
    "(1 | row) to the formula.",
    fixed_options=LAPLACE_FIXES,
    refused_options=LAPLACE_REFUSES,
)
#: One trial a row, which leaves no room for dispersion.
BINOMIAL = replace(
    TRIALS,
    name="binomial",
    form="two values",
    title="Logistic",
    extreme_rows=Family.extreme_rows,
    dispersion="",
    if_overdispersed="",
    of_two_columns=TRIALS,
    refused_options=LAPLACE_REFUSES
    | {
        "use_t": "a binary response has no residual variance, and its tests are normal, as in glmer"
    },
)
