"""Events out of n trials, with the logit link.

With the dispersion ρ, the trials of a row are correlated, and Var = nπ(1 − π)·(1 + (n − 1)ρ), as in
the beta-binomial. A row's log-likelihood is then divided by that factor (Williams, 1982).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import expit, gammaln

from ..linalg import Floats
from .family import LAPLACE_FIXES, LAPLACE_REFUSES, Family
from .response import Discrete, Fault, count_faults

_AS_COUNTS = "Give the numbers of events and of other outcomes, as in cbind(events, n - events)."


class Binomial(Discrete):
    """y events out of ``trials``."""

    most_dispersion = 1.0
    inverse_link = staticmethod(expit)

    def faults(self) -> list[Fault]:
        """Both outcomes must be counts."""
        others = self.trials - self.y
        return [
            (others < 0, "more events than trials", f"Correct those rows. {_AS_COUNTS}"),
            *count_faults(self.y, "Correct those rows.", _AS_COUNTS),
            *count_faults(others, "Correct those rows.", _AS_COUNTS),
        ]

    @cached_property
    def _shares(self) -> Floats:
        """What each row's log-likelihood is multiplied by."""
        return 1 / (1 + self.excess(self.y) * self.dispersion)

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

    def start(self) -> Floats:
        """Return the log odds of all the trials together."""
        events = self.y.sum()
        return np.full(len(self.y), np.log(events / (self.trials.sum() - events)))

    def deviance(self, eta: Floats) -> float:
        """Measure from the saturated model, so that many trials cost no digits."""
        return 2 * float(self._shares @ (self._misfit(eta) - self._least_misfit))

    def _misfit(self, eta: Floats) -> Floats:
        return self.trials * np.logaddexp(0, eta) - self.y * eta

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
        """The link is canonical, so the observed curvature is the expected one."""
        return self._shares * (self.y - self.trials * expit(eta)), self.weights(eta)

    def curvature_slope(self, eta: Floats) -> Floats:
        """Return w·(1 − 2π)."""
        return self.weights(eta) * (1 - 2 * expit(eta))

    def weights(self, eta: Floats) -> Floats:
        """Return nπ(1 − π) over the variance's factor."""
        return self._shares * self.trials * expit(eta) * expit(-eta)

    def excess(self, eta: Floats) -> Floats:
        """Return n − 1."""
        return np.maximum(self.trials - 1, 0)

    def kurtosis(self, eta: Floats) -> Floats:
        """Return the binomial's."""
        return (1 / np.maximum(expit(eta) * expit(-eta), 1e-300) - 6) / np.maximum(self.trials, 1)

    def cumulants(self, eta: Floats, moves: Floats) -> tuple[Floats, Floats, Floats]:
        """Tilt each row's probability."""
        size = (self._shares * self.trials)[:, None]
        eta = eta[:, None]
        tilted = expit(eta + moves)
        value = np.logaddexp(0, eta + moves) - np.logaddexp(0, eta) - moves * expit(eta)
        return size * value, size * (tilted - expit(eta)), size * tilted * (1 - tilted)


TRIALS = Family(
    "trials",
    Binomial,
    "two counts",
    title="Binomial",
    mean="probability",
    ratio="odds ratio",
    dispersion="the correlation between the trials of one row",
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
    dispersion="",
    if_overdispersed="",
    of_two_columns=TRIALS,
    refused_options=LAPLACE_REFUSES
    | {
        "use_t": "a binary response has no residual variance, and its tests are normal, as in glmer"
    },
)
