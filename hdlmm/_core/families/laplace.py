"""Estimate the variances of a generalised mixed model, by Laplace's approximation."""

from dataclasses import dataclass

import numpy as np

from ..linalg import Floats
from ..random_effects import Variances
from ..variance_components.optimise import derivatives, newton, to_boundary
from ..variance_components.parameters import Parameters
from ..variance_components.uncertainty import inverse_root
from .dispersion import Coordinates, working_reml
from .mode import Conditional, Mode

_STEP = 1e-5
# The start of a search for the maximum may miss the least deviance by this much.
_ROUGH = 3.0


def estimate_variances(
    model: Conditional, near: Mode | None, with_dispersion: bool, max_steps: int, roughly: bool
) -> Mode:
    """Return the joint mode, at variances that suit it. ``near`` is that of a similar model.

    A single trial says so little that the working response would shrink them, so it gets Laplace's.
    """
    if model.response.is_binary:
        return _restricted(model, None if near is None else near.variances, max_steps)
    if roughly:
        return working_reml(model, near, with_dispersion, max_steps, _ROUGH)
    return working_reml(model, near, with_dispersion, max_steps)


def _restricted(model: Conditional, start: Variances | None, max_steps: int) -> Mode:
    """Choose the variances with β integrated out too, as REML does. β is at the joint mode."""
    parameters = Parameters(model.random)

    def mode(theta: Floats) -> Mode:
        return model.mode(parameters.variances(theta), precision=1e-7)

    def deviance(theta: Floats) -> float:
        found = mode(theta)
        return found.deviance + np.linalg.slogdet(found.information)[1]

    if start is None:
        nothing = Variances(1.0, [np.zeros((term.q, term.q)) for term in model.random.terms])
        theta = parameters.of(nothing, least=0.7)
    else:
        theta = parameters.of(start, least=0.2)
    theta, converged = newton(deviance, theta, 1e-2, max_steps)
    return mode(to_boundary(deviance, theta, 1e-3)).reporting(converged)


@dataclass(frozen=True)
class Maximum:
    """The maximum of Laplace's likelihood."""

    mode: Mode
    cov: Floats  # (k, k) of β̂, from the Hessian in all the parameters
    log_likelihood: float  # without the prior
    deviance: float  # −2 times that, with the prior
    n_parameters: int


class _Likelihood:
    """Laplace's deviance at a point that holds β, and then θ.

    β is measured from ``start`` in coordinates where the deviance is near a sum of squares,
    whatever the columns. θ is in ``Coordinates``.
    """

    def __init__(self, model: Conditional, start: Mode, coordinates: Coordinates) -> None:
        self._model = model
        self._start = start
        self._coordinates = coordinates
        self._size = len(start.coef)
        self._n_rows = len(start.eta)
        self.root = np.linalg.inv(np.linalg.cholesky(start.information)).T * np.sqrt(self._n_rows)
        self._last: dict[bytes, Mode] = {}
        self._last_derivatives: dict[bytes, tuple[Floats, Floats]] = {}

    def mode(self, point: Floats) -> Mode:
        """Return the mode of the random effects."""
        key = point.tobytes()
        if key not in self._last:
            variances, dispersion = self._coordinates.read(point[self._size :])
            coef = self._start.coef + self.root @ point[: self._size]
            self._last = {key: self._model.mode(variances, dispersion, coef)}
        return self._last[key]

    def deviance(self, point: Floats) -> float:
        """Return −2 log L."""
        mode = self.mode(point)
        return mode.deviance + mode.response.constant()

    def _slope(self, point: Floats) -> Floats:
        return self._model.gradient(self.mode(point)) @ self.root

    def rough_derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian, whose block for β is taken as 2·XᵀV⁻¹X.

        The cost then does not grow with β. Whatever involves θ comes from differences.
        """
        key = point.tobytes()
        if key not in self._last_derivatives:
            self._last_derivatives = {key: self._differentiate(point)}
        return self._last_derivatives[key]

    def _differentiate(self, point: Floats) -> tuple[Floats, Floats]:
        beta, theta = np.split(point, [self._size])
        slope = self._slope(point)
        x = self._model.x @ self.root
        of_beta = x.T @ self.mode(point).factored.solve(x)
        of_beta += self.root.T * self._model.prior @ self.root
        mixed = np.zeros((len(theta), self._size))

        def deviance(moved: Floats) -> float:
            """A step up or down in one parameter also gives half of its row in ``mixed``."""
            if len(changed := np.flatnonzero(moved != theta)) == 1:
                change = self._slope(np.append(beta, moved)) - slope
                mixed[changed] += change / (moved - theta)[changed] / 2
            return self.deviance(np.append(beta, moved))

        gradient, of_theta = derivatives(deviance, theta)
        return np.append(slope, gradient), np.block([[2 * of_beta, mixed.T], [mixed, of_theta]])

    def derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        """The same, with the block for β from differences of its exact gradient."""
        gradient, hessian = self.rough_derivatives(point)
        steps = _STEP * np.eye(len(point))[: self._size]
        changes = np.array([self._slope(point + h) - self._slope(point - h) for h in steps])
        hessian = hessian.copy()
        hessian[: self._size, : self._size] = (changes + changes.T) / (4 * _STEP)
        return gradient, hessian


def maximise(model: Conditional, start: Mode, with_dispersion: bool, max_steps: int) -> Maximum:
    """Maximise in β, the variances and perhaps the dispersion together, as glmer does."""
    size = len(start.coef)
    coordinates = Coordinates(start, model.response.dispersion, with_dispersion)
    likelihood = _Likelihood(model, start, coordinates)
    point = np.append(np.zeros(size), coordinates.of(start, least=0.2))
    point = newton(likelihood.deviance, point, 1e-9, max_steps, likelihood.rough_derivatives)[0]
    gradient, hessian = likelihood.derivatives(point)
    converged = True
    if np.sum((gradient @ inverse_root(hessian)) ** 2) > 1e-8 or not _is_minimum(hessian):
        point, converged = newton(
            likelihood.deviance, point, 1e-9, max_steps, likelihood.derivatives
        )
        hessian = likelihood.derivatives(point)[1]
    beta, theta = np.split(point, [size])
    point[size:] = to_boundary(lambda t: likelihood.deviance(np.append(beta, t)), theta, 1e-7)

    information = hessian[:size, :size] / 2
    shared = hessian[:size, size:] / 2 @ inverse_root(hessian[size:, size:] / 2)
    if np.all(np.linalg.eigvalsh(information - shared @ shared.T) > 0):
        information = information - shared @ shared.T
    else:
        converged = False
    mode = likelihood.mode(point)
    return Maximum(
        mode.reporting(converged),
        cov=likelihood.root @ np.linalg.inv(information) @ likelihood.root.T,
        log_likelihood=float(model.prior @ mode.coef**2 - likelihood.deviance(point)) / 2,
        deviance=likelihood.deviance(point),
        n_parameters=len(point),
    )


def _is_minimum(hessian: Floats) -> bool:
    """Differences leave a flat direction a curvature of either sign, below this size."""
    return bool(np.linalg.eigvalsh(hessian).min(initial=0) > -1e-2)
