"""REML and ML for any V: Newton's method on the deviance, with β and σ² profiled out."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from ..covariance import Covariance, RandomDesign, Variances
from ..linalg import Floats, Mask, project_out
from .henderson import henderson
from .parameters import Parameters

_STEP = 1e-3
_OFF_ZERO = 0.2


class Likelihood:
    """The likelihood of y given the columns x, or if ``restricted`` that of the residuals."""

    def __init__(self, x: Floats, y: Floats, random: RandomDesign, restricted: bool) -> None:
        self.x, self.y, self.random, self.restricted = x, y, random, restricted
        self.parameters = Parameters(random)
        # An orthonormal X and a residual y give the same likelihood, but for a constant.
        basis, triangle = np.linalg.qr(x)
        self._data = np.column_stack([basis, project_out(basis, y)])
        self._dof = len(y) - restricted * x.shape[1]
        self._constant = self._dof * np.log(2 * np.pi)
        self._constant += restricted * 2 * np.log(np.abs(np.diag(triangle))).sum()

    def deviance(self, variances: Variances) -> float:
        """Return −2 log L, with β profiled out."""
        squares, determinants, sigma = self._parts(variances)
        return determinants + self._dof * np.log(sigma**2) + squares / sigma**2

    def profile(self, variances: Variances) -> tuple[float, Variances]:
        """Return the least deviance among multiples of V, and that multiple."""
        squares, determinants, sigma = self._parts(variances)
        best = squares / self._dof
        return determinants + self._dof * (np.log(best) + 1), variances.times(best / sigma**2)

    def _parts(self, variances: Variances) -> tuple[float, float, float]:
        covariance = Covariance(self.random, variances)
        diagonal = np.abs(np.diag(covariance.whitened_triangle(self._data)))
        determinants = covariance.log_determinant + self._constant
        determinants += self.restricted * 2 * np.log(diagonal[:-1]).sum()
        return float(diagonal[-1] ** 2), float(determinants), covariance.sigma

    def first_guess(self) -> Variances:
        """Return Henderson's estimates, which also refuses variances that are not identified."""
        random = self.random
        guess = henderson(self.x, self.y, random)
        if random.kinship is not None:
            guess.covariances[0][:] = guess.scale / random.mean_weight / random.mean_squares[0] / 2
        if random.times is not None:
            guess = replace(guess, phi=0.4 ** (1 / np.median(random.links[2])))
        return guess

    def maximise(
        self,
        start: Variances | None = None,
        *,
        precision: float = 1e-9,
        max_steps: int | None = None,
        held: Mask | None = None,
        adjust: Callable[[Variances], Variances] = lambda variances: variances,
    ) -> Variances:
        """Climb until the deviance is within ``precision`` of its least.

        ``held`` marks entries of θ that keep their start, and ``adjust`` imposes a constraint.
        """
        start, parameters = start or self.first_guess(), self.parameters
        theta = parameters.of(start)
        free = np.ones(len(theta), dtype=bool) if held is None else ~held
        theta[free] = parameters.of(start, _OFF_ZERO)[free]

        def at(point: Floats) -> tuple[float, Variances]:
            theta[free] = point
            return self.profile(adjust(parameters.variances(theta)))

        point, converged = newton(lambda p: at(p)[0], theta[free], precision, max_steps or 200)
        # An optimiser approaches a variance of zero but never reaches it.
        best = at(point)
        for small in np.flatnonzero(np.abs(point) < 0.1):
            trial = np.where(np.arange(len(point)) == small, 0, point)
            if (boundary := at(trial))[0] <= best[0] + 1e-7:
                point, best = trial, boundary
        return replace(best[1], converged=converged)

    def information(self, variances: Variances) -> Floats:
        """Return the observed information for ``Parameters.with_noise``."""
        parameters = self.parameters
        point = parameters.with_noise(variances)
        return slopes(lambda p: self.deviance(parameters.from_noise(p)), point)[1] / 2

    def average_information(self, covariance: Covariance) -> Floats:
        """Return the mean of the observed and the expected information, which is never negative."""
        data = covariance.whiten(self._data)
        basis = np.linalg.qr(data[:, :-1])[0]
        solved = covariance.on_raw(project_out(basis, data[:, -1])) / covariance.sigma**2
        working = np.column_stack(self.parameters.derivatives(covariance.variances, solved))
        working = project_out(basis, covariance.whiten(working)) / covariance.sigma
        return working.T @ working / 2


def slopes(function: Callable[[Floats], float], point: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the Hessian, by central differences."""
    steps, centre = _STEP * np.eye(len(point)), function(point)
    up, down = (np.array([function(point + h) for h in sign * steps]) for sign in (1, -1))
    bends = up + down - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        both = steps[i] + steps[j]
        bend = function(point + both) + function(point - both) - 2 * centre
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return (up - down) / (2 * _STEP), hessian / _STEP**2


def newton(
    function: Callable[[Floats], float], start: Floats, precision: float, max_steps: int
) -> tuple[Floats, bool]:
    """Minimise in a trust region. Also tell whether a further step would gain little."""
    if len(start) == 0:
        return start, True

    @lru_cache(2)
    def local(point: bytes) -> tuple[Floats, Floats]:
        return slopes(function, np.frombuffer(point))

    def gain(point: Floats) -> float:
        gradient, hessian = local(point.tobytes())
        curvatures, directions = np.linalg.eigh(hessian)
        return float(np.sum((gradient @ directions) ** 2 / np.maximum(curvatures, 1e-2)) / 2)

    def stop_when_flat(intermediate_result: dict[str, Floats]) -> None:
        if gain(intermediate_result["x"]) < precision:
            raise StopIteration

    point = minimize(
        function,
        start,
        method="trust-exact",
        jac=lambda p: local(p.tobytes())[0],
        hess=lambda p: local(p.tobytes())[1],
        callback=stop_when_flat,
        options={"gtol": 1e-9, "maxiter": max_steps, "max_trust_radius": 4.0},
    ).x
    return point, gain(point) < max(precision, 1e-4)
