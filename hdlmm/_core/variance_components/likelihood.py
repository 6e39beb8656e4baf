"""REML and ML for any V: Newton's method on the deviance, with β and σ² profiled out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg import Floats, Mask, orthonormal_basis, project_out
from ..random_effects import Covariance, RandomDesign, Variances
from ..random_effects.first_stage import RecentStages
from . import gradient
from .henderson import henderson, residual_dof
from .optimise import derivatives, newton, scoring, sparing_newton, to_boundary
from .parameters import Parameters
from .tall import thin_qr

# A search starts each root of a variance at least this far from zero, where the slope vanishes.
_OFF_ZERO = 0.2
# With this many rows an evaluation is costly, and the first guess is good enough to start nearer.
_MANY_ROWS = 20_000
_OFF_ZERO_WITH_MANY = 0.05
# A kinship matrix is centred if the constant has less than this share of its average eigenvalue.
_CENTRED = 0.05
# The step in θ for differences of the exact gradient.
_SHORT = 1e-6


@dataclass(frozen=True)
class _Evaluation:
    """The deviance at V is log_determinants + dof·log σ² + sum_of_squares/σ²."""

    sum_of_squares: float  # of the whitened residual
    log_determinants: float  # log |V/σ²|, REML's log |σ²·XᵀV⁻¹X|, and the constant
    sigma: float
    covariance: Covariance | None  # None if the compressed form of V served


class Likelihood:
    """The Gaussian likelihood as a function of the variances.

    Parameters
    ----------
    x : (N, k) array
        Independent columns, with the intercept first if there is one.
    y : (N,) array
    random : RandomDesign
    restricted : bool
        Whether it is the likelihood of the residuals (REML), and not that of y.
    """

    def __init__(self, x: Floats, y: Floats, random: RandomDesign, restricted: bool) -> None:
        self.x = x
        self.y = y
        self.random = random
        self.restricted = restricted
        # An orthonormal X and a residual y give the same likelihood, but for a constant.
        basis, triangle = thin_qr(x)
        self._data = np.column_stack([basis, project_out(basis, y)])
        #: Where the search for the errors' parameters starts. The best guess is first.
        self.error_starts = random.errors.starts(self._data[:, -1])
        self.parameters = Parameters(random, self.error_starts[0])
        self._dof = len(y) - x.shape[1] if restricted else len(y)
        self._constant = self._dof * np.log(2 * np.pi)
        if restricted:
            self._constant += 2 * np.log(np.abs(np.diag(triangle))).sum()
        self._lost_eigenvalue = 0.0 if restricted else _lost_to_centring(x, random)
        self._has_gradient = not self._lost_eigenvalue and gradient.pays(random)

    def deviance(self, variances: Variances, recent: RecentStages | None = None) -> float:
        """Return −2 log L, with β profiled out."""
        at = self._evaluate(variances, recent)
        return self._deviance_at(at, at.sigma**2)

    def profile(
        self, variances: Variances, recent: RecentStages | None = None
    ) -> tuple[float, Variances]:
        """Return the least deviance among multiples of V, and that multiple."""
        return self._best_multiple(self._evaluate(variances, recent), variances)

    def _best_multiple(self, at: _Evaluation, variances: Variances) -> tuple[float, Variances]:
        if self.random.is_working:  # Its noise is known.
            noise = 1 / self.random.mean_weight
        else:
            noise = at.sum_of_squares / self._dof
        return self._deviance_at(at, noise), variances.times(noise / at.sigma**2)

    def _deviance_at(self, at: _Evaluation, noise: float) -> float:
        return at.log_determinants + self._dof * np.log(noise) + at.sum_of_squares / noise

    def _evaluate(self, variances: Variances, recent: RecentStages | None) -> _Evaluation:
        """Read the deviance's parts off the diagonal of R, where W·[X y] = QR."""
        sigma = float(np.sqrt(variances.scale / self.random.mean_weight))
        compressed = self.random.compressed
        found = None if compressed is None else compressed.whiten(self._reduced, variances)
        covariance = None
        if found is None:
            covariance = Covariance(self.random, variances, recent)
            rotated = None if covariance.rotation is None else self._rotated
            triangle = covariance.whitened_triangle(self._data, rotated)
            found = np.diag(triangle), covariance.log_determinant
        diagonal = np.abs(found[0])
        log_determinants = found[1] + self._constant
        if self.restricted:
            log_determinants += 2 * np.log(diagonal[:-1]).sum()
        if self._lost_eigenvalue:
            ratio = variances.covariances[0].item() / sigma**2
            log_determinants += np.log1p(ratio * self._lost_eigenvalue * diagonal[0] ** 2)
        return _Evaluation(float(diagonal[-1] ** 2), float(log_determinants), sigma, covariance)

    @cached_property
    def _rotated(self) -> Floats:
        """[X y] in the kinship's eigenvectors, which serve at any variances."""
        assert self.random.kinship is not None
        return self.random.kinship.basis.coordinates(self._data)

    @cached_property
    def _reduced(self) -> Floats:
        return self.random.compressed.reduce(self._data) if self.random.compressed else self._data

    def first_guess(self) -> Variances:
        """Return Henderson's estimates, which also refuses variances that are not identified."""
        random = self.random
        if len(self.y) > 2 * self.x.shape[1] and residual_dof(self.x, random) <= 0:
            # X and Z fit every row, which leaves Henderson no σ². The likelihood can still tell
            # it, so start from the least-squares residual, with no degrees of freedom for X.
            guess = henderson(self.x[:, :0], self._data[:, -1], random)
        else:
            guess = henderson(self.x, self.y, random)
        if errors := self.error_starts[0]:  # Henderson's σ² is that of the average row.
            average = np.mean(random.errors.diagonal(errors) * random.relative_weights)
            guess = replace(guess, scale=guess.scale / average, errors=errors)
        if random.kinship is not None:  # It starts at half of the noise.
            mean_squares = self.parameters.mean_squares[: random.terms[0].q]
            psi = np.diag(guess.scale / random.mean_weight / mean_squares / 2 / len(mean_squares))
            guess = replace(guess, covariances=[psi, *guess.covariances[1:]])
        return guess

    def maximise(
        self,
        start: Variances | None = None,
        *,
        max_steps: int | None = None,
        held: Mask | None = None,
        adjust: Callable[[Variances], Variances] | None = None,
    ) -> Variances:
        """Find the optimum by Newton's method in θ, and then try each small entry at zero.

        Parameters
        ----------
        start : Variances, optional
            By default, ``first_guess``.
        max_steps : int, optional
        held : boolean array, optional
            The entries of θ that keep their start.
        adjust : callable, optional
            Imposes a constraint on the variances before each evaluation.
        """
        start = start or self.first_guess()
        parameters = self.parameters
        profile = _Profile(self, adjust)
        theta = parameters.of(start)
        free = np.ones(len(theta), dtype=bool) if held is None else ~held
        has_many_rows = len(self.y) >= _MANY_ROWS
        off_zero = _OFF_ZERO_WITH_MANY if has_many_rows else _OFF_ZERO
        theta[free] = parameters.of(start, off_zero)[free]

        def whole(point: Floats) -> Floats:
            theta[free] = point
            return theta

        def deviance(point: Floats) -> float:
            return profile.deviance(whole(point))

        def differentiate(point: Floats) -> tuple[Floats, Floats]:
            hessian = profile.curvature(whole(point)) + profile.bending(theta)
            return profile.gradient(theta)[free], hessian[np.ix_(free, free)]

        if self._has_gradient and adjust is None:
            point, converged = newton(deviance, theta[free], 1e-9, max_steps or 200, differentiate)
        elif has_many_rows:
            point, converged = sparing_newton(deviance, theta[free], max_steps or 200)
        else:
            point, converged = newton(deviance, theta[free], 1e-9, max_steps or 200)
        best = profile.variances(whole(to_boundary(deviance, point, 1e-7)))
        return replace(best, converged=converged)

    def approach(self, start: Variances | None = None) -> Variances:
        """Come near the optimum, in a few steps by the average information."""
        profile = _Profile(self)
        theta = self.parameters.of(start or self.first_guess(), _OFF_ZERO)
        exact = profile.gradient if self._has_gradient else None
        squared = self.parameters.squared
        return profile.variances(
            scoring(profile.deviance, profile.curvature, theta, squared, exact)
        )

    def information(self, variances: Variances) -> Floats:
        """Return the observed information for ``Parameters.with_noise``."""
        parameters = self.parameters
        point = parameters.with_noise(variances)
        if not self._has_gradient:
            recent = RecentStages(self.random)
            return (
                derivatives(lambda p: self.deviance(parameters.from_noise(p), recent), point)[1] / 2
            )

        def entries(point: Floats) -> Floats:
            return gradient.entries(self.random, parameters.from_noise(point))

        def slopes(point: Floats) -> Floats:
            covariance = Covariance(self.random, parameters.from_noise(point))
            return gradient.slopes(covariance, self._data, self.restricted)

        # The gradient is the entries' derivatives times the slopes, and both move with θ.
        here = slopes(point)
        moved = np.array([slopes(point + h) - here for h in _SHORT * np.eye(len(point))]) / _SHORT
        hessian = gradient.jacobian(entries, point) @ moved.T
        bending = derivatives(lambda p: float(here @ entries(p)), point)[1]
        return ((hessian + hessian.T) / 2 + bending) / 2

    def information_at(self, covariance: Covariance, exact_up_to: int = 0) -> Floats:
        """Return ½·tr(P·∂V·P·∂V) for ``Parameters.with_noise``, which is never negative.

        With the residual as a random probe of the trace, this is the average information. On the
        span of the terms with at most ``exact_up_to`` effects, it is the expected one instead.
        """
        if covariance.rotation is None:
            data = covariance.whiten(self._data)
        else:
            data = covariance.whiten_rotated(self._data, self._rotated)
        basis, _ = thin_qr(data[:, :-1])
        probes = project_out(basis, data[:, -1:]) / covariance.sigma
        if exact_up_to:
            few = [term.z.toarray() for term in self.random.terms if term.z.shape[1] <= exact_up_to]
            z = np.hstack([probes[:, :0], *few])
            z = covariance.whiten(z / np.maximum(np.linalg.norm(z, axis=0), np.finfo(float).tiny))
            exact = orthonormal_basis(project_out(basis, z), 1e-2)
            rest = project_out(exact, probes)
            n_left = len(z) - basis.shape[1] - exact.shape[1]
            probes = np.hstack([exact, rest * np.sqrt(n_left / (np.sum(rest**2) or 1))])
        solved = covariance.on_raw(probes) / covariance.sigma**2
        parts = self.parameters.derivatives(covariance.variances, solved)
        moved = np.array([project_out(basis, covariance.whiten(d)).ravel() for d in parts])
        return moved @ moved.T / 2


class _Profile:
    """The deviance as a function of θ, with σ² at its best. It remembers what it has evaluated."""

    def __init__(
        self, likelihood: Likelihood, adjust: Callable[[Variances], Variances] | None = None
    ) -> None:
        self._likelihood = likelihood
        self._random = likelihood.random
        self._adjust = adjust or (lambda variances: variances)
        self._recent = RecentStages(self._random)
        self._known: dict[bytes, tuple[float, Variances]] = {}
        self._latest: dict[bytes, Covariance | None] = {}
        self._slopes: dict[bytes, Floats] = {}

    def _at(self, theta: Floats) -> tuple[float, Variances]:
        if (key := theta.tobytes()) not in self._known:
            variances = self._adjust(self._likelihood.parameters.variances(theta))
            at = self._likelihood._evaluate(variances, self._recent)
            self._known[key] = self._likelihood._best_multiple(at, variances)
            self._latest = {key: at.covariance}
        return self._known[key]

    def deviance(self, theta: Floats) -> float:
        return self._at(theta)[0]

    def variances(self, theta: Floats) -> Variances:
        return self._at(theta)[1]

    def _covariance(self, theta: Floats) -> tuple[Covariance, float]:
        """Return V at σ = 1, and 1 / σ² at the best σ, which rescales the residual."""
        stretch = self._random.mean_weight / self.variances(theta).scale
        found = self._latest.get(theta.tobytes())
        found = found or Covariance(self._random, self._likelihood.parameters.variances(theta))
        self._latest = {theta.tobytes(): found}
        return found, stretch

    def curvature(self, theta: Floats) -> Floats:
        """Approximate the Hessian by the average information."""
        covariance, stretch = self._covariance(theta)
        hessian = 2 * stretch * self._likelihood.information_at(covariance)
        if self._random.is_working:
            return hessian[:-1, :-1]
        # Profiling log σ out leaves the Schur complement.
        return hessian[:-1, :-1] - np.outer(hessian[-1, :-1], hessian[-1, :-1]) / hessian[-1, -1]

    def _slopes_at(self, theta: Floats) -> Floats:
        if (key := theta.tobytes()) not in self._slopes:
            covariance, stretch = self._covariance(theta)
            data, restricted = self._likelihood._data, self._likelihood.restricted
            self._slopes = {key: gradient.slopes(covariance, data, restricted, stretch)}
        return self._slopes[key]

    def gradient(self, theta: Floats) -> Floats:
        """Return the exact gradient."""
        slopes, variances = self._slopes_at(theta), self._likelihood.parameters.variances
        return gradient.jacobian(
            lambda point: slopes @ gradient.entries(self._random, variances(point)), theta
        )

    def bending(self, theta: Floats) -> Floats:
        """Return what the Hessian gains because Ψ is not linear in θ, which matters near zero."""
        slopes, parameters = self._slopes_at(theta), self._likelihood.parameters
        size = sum(map(np.count_nonzero, parameters.patterns))

        def linear(first: Floats) -> float:
            covariances = parameters.variances(np.append(first, theta[size:])).covariances
            entries = np.concatenate([psi.ravel() for psi in covariances])
            return float(slopes[: len(entries)] @ entries)

        hessian = np.zeros((len(theta), len(theta)))
        hessian[:size, :size] = derivatives(linear, theta[:size])[1]
        return hessian


def _lost_to_centring(x: Floats, random: RandomDesign) -> float:
    """Return the eigenvalue to give back to the constant, if K and the intercept both remove it.

    That direction would otherwise have only the variance σ² and no residual, and ML would rise
    without bound as σ² fell to zero. REML does not see it.
    """
    kinship = random.kinship
    size = len(x)
    if kinship is None or random.n_groups < size or x.shape[1] == 0 or np.ptp(x[:, 0]):
        return 0.0
    if random.terms[0].q > 1 or np.ptp(random.terms[0].values):
        return 0.0
    average = float(np.trace(kinship.matrix)) / size
    return average if kinship.matrix.sum() / size < _CENTRED * average else 0.0
