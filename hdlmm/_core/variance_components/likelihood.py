"""REML and ML for any V: Newton's method on the deviance, with β and σ² profiled out."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..linalg import Floats, Mask, orthonormal_basis, project_out
from ..random_effects import Covariance, RandomDesign, Variances
from .henderson import degrees_of_freedom, henderson
from .optimise import derivatives, newton, scoring, to_boundary
from .parameters import Parameters

_OFF_ZERO = 0.2
# A kinship matrix is centred if the constant has less than this share of its average eigenvalue.
_CENTRED = 0.05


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
        self._lost_eigenvalue = 0.0 if restricted else _lost_to_centring(x, random)

    def deviance(self, variances: Variances) -> float:
        """Return −2 log L, with β profiled out."""
        squares, determinants, sigma = self._parts(variances)
        return determinants + self._dof * np.log(sigma**2) + squares / sigma**2

    def profile(self, variances: Variances) -> tuple[float, Variances]:
        """Return the least deviance among multiples of V, and that multiple."""
        squares, determinants, sigma = self._parts(variances)
        best = 1 / self.random.mean_weight if self.random.is_working else squares / self._dof
        return determinants + self._dof * np.log(best) + squares / best, variances.times(
            best / sigma**2
        )

    def _parts(self, variances: Variances) -> tuple[float, float, float]:
        self._last: Covariance | Variances = variances
        sigma, compressed = (
            np.sqrt(variances.scale / self.random.mean_weight),
            self.random.compressed,
        )
        found = compressed and compressed.whiten(self._reduced, variances)
        if not found:
            self._last = covariance = Covariance(self.random, variances)
            found = np.diag(covariance.whitened_triangle(self._data)), covariance.log_determinant
        diagonal, determinants = np.abs(found[0]), found[1] + self._constant
        determinants += self.restricted * 2 * np.log(diagonal[:-1]).sum()
        if self._lost_eigenvalue:
            ratio = variances.covariances[0].item() / sigma**2
            determinants += np.log1p(ratio * self._lost_eigenvalue * diagonal[0] ** 2)
        return float(diagonal[-1] ** 2), float(determinants), float(sigma)

    @cached_property
    def _reduced(self) -> Floats:
        return self.random.compressed.reduce(self._data) if self.random.compressed else self._data

    def first_guess(self) -> Variances:
        """Return Henderson's estimates, which also refuses variances that are not identified."""
        x, y, random = self.x, self.y, self.random
        if len(y) > 2 * x.shape[1] and degrees_of_freedom(x, random)[0] <= 0:
            # The few repeated rows still tell of the noise, though not by a sum of squares.
            x, y = x[:, :0], self._data[:, -1]
        guess = henderson(x, y, random)
        if random.kinship is not None:
            guess.covariances[0][:] = guess.scale / random.mean_weight / random.mean_squares[0] / 2
        if random.times is not None:
            guess = replace(guess, phi=0.4 ** (1 / np.median(random.links.lags)))
        return guess

    def maximise(
        self,
        start: Variances | None = None,
        *,
        max_steps: int | None = None,
        held: Mask | None = None,
        adjust: Callable[[Variances], Variances] = lambda variances: variances,
    ) -> Variances:
        """Find the optimum.

        ``held`` marks entries of θ that keep their start, and ``adjust`` imposes a constraint.
        """
        start, parameters = start or self.first_guess(), self.parameters
        theta = parameters.of(start)
        free = np.ones(len(theta), dtype=bool) if held is None else ~held
        theta[free] = parameters.of(start, _OFF_ZERO)[free]

        def at(point: Floats) -> tuple[float, Variances]:
            theta[free] = point
            return self.profile(adjust(parameters.variances(theta)))

        point, converged = newton(lambda p: at(p)[0], theta[free], 1e-9, max_steps or 200)
        best = at(to_boundary(lambda p: at(p)[0], point, 1e-7))[1]
        return replace(best, converged=converged)

    def approach(self, start: Variances | None = None) -> Variances:
        """Come near the optimum, in a few steps by the average information."""
        parameters, found = self.parameters, {}

        def deviance(theta: Floats) -> float:
            value, found[theta.tobytes()] = self.profile(parameters.variances(theta))
            return value

        def curvature(theta: Floats) -> Floats:
            stretch = self.random.mean_weight / found[theta.tobytes()].scale
            last = self._last
            last = last if isinstance(last, Covariance) else Covariance(self.random, last)
            both = 2 * stretch * self.information_at(last)
            if self.random.is_working:
                return both[:-1, :-1]
            return both[:-1, :-1] - np.outer(both[-1, :-1], both[-1, :-1]) / both[-1, -1]

        theta = parameters.of(start or self.first_guess(), _OFF_ZERO)
        return found[scoring(deviance, curvature, theta, parameters.squared).tobytes()]

    def information(self, variances: Variances) -> Floats:
        """Return the observed information for ``Parameters.with_noise``."""
        parameters = self.parameters
        point = parameters.with_noise(variances)
        return derivatives(lambda p: self.deviance(parameters.from_noise(p)), point)[1] / 2

    def information_at(self, covariance: Covariance, exact_up_to: int = 0) -> Floats:
        """Return ½·tr(P·∂V·P·∂V) for ``Parameters.with_noise``, which is never negative.

        With the residual as a random probe of the trace, this is the average information. On the
        span of the terms with at most ``exact_up_to`` effects, it is the expected one instead.
        """
        data = covariance.whiten(self._data)
        basis = np.linalg.qr(data[:, :-1])[0]
        probes = project_out(basis, data[:, -1:]) / covariance.sigma
        if exact_up_to:
            few = [term.z.toarray() for term in self.random.terms if term.z.shape[1] <= exact_up_to]
            z = np.hstack([probes[:, :0], *few])
            z = covariance.whiten(z / np.maximum(np.linalg.norm(z, axis=0), np.finfo(float).tiny))
            exact = orthonormal_basis(project_out(basis, z), 1e-2)
            rest, n_left = project_out(exact, probes), len(z) - basis.shape[1] - exact.shape[1]
            probes = np.hstack([exact, rest * np.sqrt(n_left / (np.sum(rest**2) or 1))])
        solved = covariance.on_raw(probes) / covariance.sigma**2
        parts = self.parameters.derivatives(covariance.variances, solved)
        working = np.array([project_out(basis, covariance.whiten(d)).ravel() for d in parts])
        return working @ working.T / 2


def _lost_to_centring(x: Floats, random: RandomDesign) -> float:
    """Return the eigenvalue to give back to the constant, if K and the intercept both remove it.

    That direction would otherwise have only the variance σ² and no residual, and ML would rise
    without bound as σ² fell to zero. REML does not see it.
    """
    kinship, size = random.kinship, len(x)
    if kinship is None or random.n_groups < size or x.shape[1] == 0 or np.ptp(x[:, 0]):
        return 0.0
    average = float(np.trace(kinship.matrix)) / size
    return average if kinship.matrix.sum() / size < _CENTRED * average else 0.0
