"""The most probable coefficients and random effects of a generalised mixed model.

At its mode it is a linear model. With the score s and the weights w, the working response
η − offset + s/w has V = diag(1/w) + ZΨZᵀ.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg import Floats
from ..random_effects import Covariance, RandomDesign, Variances
from .response import Discrete
from .working import Factored, WorkingCovariances

#: The prior standard deviation of a standardised coefficient. It keeps separated data finite, and
#: allows ratios up to a hundred or so for each standard deviation (Gelman et al., 2008).
PRIOR_SD = 2.5
#: No weight is below this. That of an outcome which is all but certain would vanish.
LEAST_WEIGHT = 1e-9
# Newton's method needs a few steps, or one for each unit by which η starts too high.
_MOST_STEPS = 400


@dataclass(frozen=True)
class Mode:
    """The most probable random effects, and the linear model there."""

    response: Discrete  # with its dispersion
    random: RandomDesign  # without weights
    variances: Variances
    coef: Floats
    eta: Floats
    penalised: float  # the deviance, with the penalties of the random effects and the prior
    factored: Factored  # V, with the observed curvature as its weights
    information: Floats  # XᵀV⁻¹X and the prior's precision, for the coefficients that were free

    @property
    def deviance(self) -> float:
        """Laplace's deviance, without the response's constant."""
        return self.penalised + self.factored.log_determinant

    @cached_property
    def weights(self) -> Floats:
        """The expected curvature."""
        return np.maximum(self.response.weights(self.eta), LEAST_WEIGHT)

    @cached_property
    def residual(self) -> Floats:
        """The working response less the linear predictor."""
        return self.response.derivatives(self.eta)[0] / self.weights

    @cached_property
    def working(self) -> Floats:
        """The working response."""
        return self.eta - self.response.offset + self.residual

    @cached_property
    def covariance(self) -> Covariance:
        """Its V."""
        return Covariance(self.random.reweighted(self.weights), self.variances)

    def reporting(self, converged: bool) -> "Mode":
        """Record whether the search for these variances converged."""
        converged = converged and self.variances.converged
        return replace(self, variances=replace(self.variances, converged=converged))


class _Point(NamedTuple):
    """Values of β and u. Both enter each part linearly, so points can be averaged."""

    eta: Floats
    coef: Floats
    solved: Floats  # a, where Zu = ZΨZᵀa

    def halfway_to(self, other: "_Point") -> "_Point":
        return _Point(*((mine + theirs) / 2 for mine, theirs in zip(self, other, strict=True)))


class Conditional:
    """A response given the columns x and the random effects. Each mode starts from the last.

    Parameters
    ----------
    x : (N, k) array
    response : Discrete
    random : RandomDesign
    prior : (k,) array
        The precision of a normal prior on each coefficient.
    eta : (N,) array, optional
        Where the first search starts.
    """

    def __init__(
        self,
        x: Floats,
        response: Discrete,
        random: RandomDesign,
        prior: Floats,
        eta: Floats | None = None,
    ) -> None:
        self.x = x
        self.response = response
        self.random = random
        self.prior = prior
        self.covariances = WorkingCovariances(random)
        self._eta = response.start() if eta is None else eta

    def mode(
        self,
        variances: Variances,
        dispersion: float | None = None,
        coef: Floats | None = None,
        precision: float = 1e-9,
    ) -> Mode:
        """Find the mode of u, and of β unless it is given, by Newton's method with halving.

        The search ends when a step moves the rows by less than ``precision`` standard deviations.
        """
        response = self.response if dispersion is None else self.response.dispersed(dispersion)
        factor = self.covariances.at(variances)
        known = np.zeros(self.x.shape[1]) if coef is None else coef
        n_free = len(known) if coef is None else 0
        free = self.x[:, :n_free]
        information = prior = np.diag(self.prior[:n_free])
        base = response.offset + self.x @ known
        data = np.column_stack([free, base])

        def penalised(point: _Point) -> float:
            effects = point.eta - response.offset - self.x @ point.coef
            penalty = point.solved @ effects + self.prior @ point.coef**2
            return response.deviance(point.eta) + float(penalty)

        # The start is only an η. A first step from it that goes wrong falls back on u = 0.
        point = _Point(base, known, np.zeros(len(base)))
        best = penalised(point)
        eta = self._eta
        for step in range(_MOST_STEPS):
            score, curvature = response.derivatives(eta)
            weights = np.maximum(curvature, LEAST_WEIGHT)
            working = eta + score / weights
            factored = factor(weights)
            data[:, -1] = working - base
            both = factored.solve(data)
            fitted = known
            solved = both[:, -1]
            if n_free:
                information = free.T @ both[:, :-1] + prior
                fitted = np.linalg.solve(information, free.T @ solved).astype(np.float64)
                solved = solved - both[:, :-1] @ fitted
            new = _Point(working - solved / weights, fitted, solved)
            moved = math.sqrt(weights @ (new.eta - eta) ** 2 / len(eta))
            value = penalised(new)
            allowed = best + 1e-9 * (abs(best) + 1)
            if step == 0 and not value <= allowed:
                new = point
                value = best
            while not value <= allowed and moved > precision:
                new = new.halfway_to(point)
                value = penalised(new)
                moved /= 2
            point = new
            best = value
            eta = new.eta
            # Rounding in η moves a row with a huge weight by more than any fixed precision.
            if step and moved <= precision + 1e-14 * math.sqrt(weights @ eta**2 / len(eta)):
                break
        else:
            variances = replace(variances, converged=False)
        self._eta = eta
        return Mode(response, self.random, variances, point.coef, eta, best, factored, information)

    def gradient(self, mode: Mode) -> Floats:
        """Return the derivative of Laplace's deviance in β. The determinant moves with η."""
        score, curvature = mode.response.derivatives(mode.eta)
        weights = np.maximum(curvature, LEAST_WEIGHT)
        through_eta = mode.factored.leverages() * mode.response.curvature_slope(mode.eta)
        pull = mode.factored.solve((through_eta / weights**2)[:, None])[:, 0] - 2 * score
        return pull @ self.x + 2 * self.prior * mode.coef
