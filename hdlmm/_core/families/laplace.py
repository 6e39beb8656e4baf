"""The logistic mixed model, by Laplace's approximation.

At its mode it is a linear model. With η = Xβ + Zu and w = μ(1 − μ), the working response
η + (y − μ)/w has V = diag(1/w) + ZΨZᵀ.
"""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy.special import expit

from ..linalg import Floats
from ..random_effects import Covariance, RandomDesign, Variances
from ..variance_components.optimise import derivatives, newton, to_boundary
from ..variance_components.parameters import Parameters
from ..variance_components.uncertainty import inverse_root

#: The prior standard deviation of a standardised coefficient. It keeps separated data finite, and
#: allows odds ratios up to a hundred or so for each standard deviation (Gelman et al., 2008).
PRIOR_SD = 2.5
# A probability is never nearer to 0 or 1 than this in the weights, which would otherwise vanish.
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True)
class Mode:
    """The most probable random effects, and the linear model there."""

    coef: Floats
    eta: Floats
    working: Floats  # the working response
    covariance: Covariance
    penalised: float  # the deviance, with the penalties of the random effects and the prior
    deviance: float  # Laplace's: that, and the log-determinant
    information: Floats  # XᵀV⁻¹X and the prior's precision, for the coefficients that were free


class Logistic:
    """The likelihood of 0/1 responses y on the columns x. Each mode starts from the last."""

    def __init__(
        self, x: Floats, y: Floats, random: RandomDesign, prior: Floats, eta: Floats | None = None
    ) -> None:
        self.x, self.y, self.random, self.prior = x, y, random, prior
        self.parameters = Parameters(random)
        self._eta = np.full(len(y), np.log(y.mean() / (1 - y.mean()))) if eta is None else eta

    def mode(
        self, variances: Variances, coef: Floats | None = None, precision: float = 1e-9
    ) -> Mode:
        """Find the mode of u, and of β unless it is given, by reweighted least squares."""
        x, y, eta = self.x, self.y, self._eta
        free, prior = (x, self.prior) if coef is None else (x[:, :0], self.prior[:0])
        beta: Floats = np.zeros(x.shape[1])
        solved: Floats = np.zeros(len(y))
        best = np.inf

        def penalised(eta: Floats, beta: Floats, solved: Floats) -> float:
            misfit = 2 * np.sum(np.logaddexp(0, eta) - y * eta)
            return float(misfit + solved @ (eta - x @ beta) + self.prior @ beta**2)

        for step in count():
            weights = np.maximum(expit(eta) * expit(-eta), _LEAST_WEIGHT)
            working = eta + (y - expit(eta)) / weights
            covariance = Covariance(self.random.reweighted(weights), variances)
            target = working if coef is None else working - x @ coef
            both = covariance.solve(np.column_stack([free, target]))
            information = free.T @ both[:, :-1] + np.diag(prior)
            fitted = np.linalg.solve(information, free.T @ both[:, -1]).astype(np.float64)
            new_solved = both[:, -1] - both[:, :-1] @ fitted  # V⁻¹r, so that Zu = r − V⁻¹r / w
            new = working - new_solved / weights, fitted if coef is None else coef, new_solved
            moved = np.sqrt(weights @ (new[0] - eta) ** 2 / len(y))
            if step and moved < precision:
                break
            while (value := penalised(*new)) > best + 1e-9 * abs(best) and moved > precision:
                new, moved = (
                    ((new[0] + eta) / 2, (new[1] + beta) / 2, (new[2] + solved) / 2),
                    moved / 2,
                )
            (eta, beta, solved), best = new, value
            if step and moved <= precision:
                break
        self._eta = new[0]
        spread = covariance.log_determinant + np.log(weights / weights.mean()).sum()
        value = penalised(*new)
        return Mode(new[1], new[0], working, covariance, value, value + spread, information)

    def restricted(self, start: Variances | None, max_steps: int = 200) -> Mode:
        """Choose the variances with β integrated out too, as REML does. β is at the joint mode."""

        def mode(theta: Floats) -> Mode:
            return self.mode(self.parameters.variances(theta), precision=1e-7)

        def deviance(theta: Floats) -> float:
            found = mode(theta)
            return found.deviance + np.linalg.slogdet(found.information)[1]

        theta, converged = newton(deviance, self._start(start), 1e-2, max_steps)
        return _reported(mode(to_boundary(deviance, theta, 1e-3)), converged)

    def maximise(self, start: Mode, max_steps: int) -> tuple[Mode, Floats]:
        """Maximise in β and the variances together, as glmer does. Also return Cov(β̂)."""
        size = len(start.coef)
        # In these coordinates the deviance is near a sum of squares, whatever the columns.
        root = np.linalg.inv(np.linalg.cholesky(start.information)).T * np.sqrt(len(self.y))

        def mode(point: Floats) -> Mode:
            return self.mode(
                self.parameters.variances(point[size:]), start.coef + root @ point[:size]
            )

        def slope(point: Floats) -> Floats:
            return self._gradient(mode(point)) @ root

        def differentiate(point: Floats) -> tuple[Floats, Floats]:
            of_theta = derivatives(
                lambda t: mode(np.append(point[:size], t)).deviance, point[size:]
            )
            gradient, hessian = slope(point), np.zeros((len(point), len(point)))
            for k, step in enumerate(1e-5 * np.eye(len(point))):
                hessian[k, :size] = (slope(point + step) - slope(point - step)) / 2e-5
            hessian[size:, size:], hessian[:size, size:] = of_theta[1], hessian[size:, :size].T
            return np.append(gradient, of_theta[0]), (hessian + hessian.T) / 2

        def deviance(point: Floats) -> float:
            return mode(point).deviance

        point = np.append(np.zeros(size), self._start(start.covariance.variances))
        point, converged = newton(deviance, point, 1e-9, max_steps, differentiate)
        beta, theta = np.split(point, [size])
        point[size:] = to_boundary(lambda t: deviance(np.append(beta, t)), theta, 1e-7)
        hessian = differentiate(point)[1] / 2
        of_beta, mixed, of_theta = (
            hessian[:size, :size],
            hessian[:size, size:],
            hessian[size:, size:],
        )
        shared = mixed @ inverse_root(of_theta)
        if np.all(np.linalg.eigvalsh(of_beta - shared @ shared.T) > 0):
            of_beta = of_beta - shared @ shared.T
        else:
            converged = False
        return _reported(mode(point), converged), root @ np.linalg.inv(of_beta) @ root.T

    def _gradient(self, mode: Mode) -> Floats:
        """Return the deviance's derivative in β. The log-determinant moves with the weights."""
        mu, covariance = expit(mode.eta), mode.covariance
        weights = covariance.random.relative_weights * covariance.random.mean_weight
        leverage = 1 - covariance.precision_diagonal() / weights
        pull = covariance.solve(leverage * (1 - 2 * mu) / weights) - 2 * (self.y - mu)
        return pull @ self.x + 2 * self.prior * mode.coef

    def _start(self, variances: Variances | None) -> Floats:
        if variances is None:
            variances = Variances(1.0, [np.zeros((t.q, t.q)) for t in self.random.terms])
            return self.parameters.of(variances, least=0.7)
        return self.parameters.of(variances, least=0.2)


def _reported(mode: Mode, converged: bool) -> Mode:
    variances = replace(mode.covariance.variances, converged=converged)
    return replace(mode, covariance=Covariance(mode.covariance.random, variances))
