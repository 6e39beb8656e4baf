"""REML and ML for any V: Newton's method on the deviance, with β and σ² profiled out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg import Floats, Mask, orthonormal_basis, project_out
from ..random_effects import Covariance, RandomDesign, Variances
from ..random_effects.errors import Values
from ..random_effects.first_stage import RecentStages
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
        self.parameters = Parameters(random)
        # An orthonormal X and a residual y give the same likelihood, but for a constant.
        basis, triangle = thin_qr(x)
        self._data = np.column_stack([basis, project_out(basis, y)])
        self._dof = len(y) - x.shape[1] if restricted else len(y)
        self._constant = self._dof * np.log(2 * np.pi)
        if restricted:
            self._constant += 2 * np.log(np.abs(np.diag(triangle))).sum()
        self._lost_eigenvalue = 0.0 if restricted else _lost_to_centring(x, random)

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
        if random.kinship is not None:  # It starts at half of the noise.
            variance = guess.scale / random.mean_weight / random.mean_squares[0] / 2
            guess = replace(guess, covariances=[np.array([[variance]]), *guess.covariances[1:]])
        return replace(guess, errors=self.error_starts[0])

    @cached_property
    def error_starts(self) -> list[Values]:
        """Where the search for the errors' parameters starts. The best guess is first."""
        return self.random.errors.starts(self._data[:, -1])

    def maximise(
        self,
        start: Variances | None = None,
        *,
        max_steps: int | None = None,
        held: Mask | None = None,
        adjust: Callable[[Variances], Variances] = lambda variances: variances,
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
        recent = RecentStages(self.random)
        theta = parameters.of(start)
        free = np.ones(len(theta), dtype=bool) if held is None else ~held
        has_many_rows = len(self.y) >= _MANY_ROWS
        off_zero = _OFF_ZERO_WITH_MANY if has_many_rows else _OFF_ZERO
        theta[free] = parameters.of(start, off_zero)[free]
        known: dict[bytes, tuple[float, Variances]] = {}

        def profile(point: Floats) -> tuple[float, Variances]:
            theta[free] = point
            if (key := theta.tobytes()) not in known:
                known[key] = self.profile(adjust(parameters.variances(theta)), recent)
            return known[key]

        def deviance(point: Floats) -> float:
            return profile(point)[0]

        if has_many_rows:
            point, converged = sparing_newton(deviance, theta[free], max_steps or 200)
        else:
            point, converged = newton(deviance, theta[free], 1e-9, max_steps or 200)
        _, best = profile(to_boundary(deviance, point, 1e-7))
        return replace(best, converged=converged)

    def approach(self, start: Variances | None = None) -> Variances:
        """Come near the optimum, in a few steps by the average information."""
        parameters = self.parameters
        recent = RecentStages(self.random)
        profiled: dict[bytes, Variances] = {}
        latest: Covariance | None = None

        def deviance(theta: Floats) -> float:
            nonlocal latest
            variances = parameters.variances(theta)
            at = self._evaluate(variances, recent)
            latest = at.covariance
            value, profiled[theta.tobytes()] = self._best_multiple(at, variances)
            return value

        def curvature(theta: Floats) -> Floats:
            covariance = latest or Covariance(self.random, parameters.variances(theta))
            # That covariance has σ = 1, so the residual is rescaled to the profiled σ.
            stretch = self.random.mean_weight / profiled[theta.tobytes()].scale
            hessian = 2 * stretch * self.information_at(covariance)
            if self.random.is_working:
                return hessian[:-1, :-1]
            # Profiling log σ out leaves the Schur complement.
            return (
                hessian[:-1, :-1] - np.outer(hessian[-1, :-1], hessian[-1, :-1]) / hessian[-1, -1]
            )

        theta = parameters.of(start or self.first_guess(), _OFF_ZERO)
        return profiled[scoring(deviance, curvature, theta, parameters.squared).tobytes()]

    def information(self, variances: Variances) -> Floats:
        """Return the observed information for ``Parameters.with_noise``."""
        parameters = self.parameters
        point = parameters.with_noise(variances)
        recent = RecentStages(self.random)
        _, hessian = derivatives(lambda p: self.deviance(parameters.from_noise(p), recent), point)
        return hessian / 2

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


def _lost_to_centring(x: Floats, random: RandomDesign) -> float:
    """Return the eigenvalue to give back to the constant, if K and the intercept both remove it.

    That direction would otherwise have only the variance σ² and no residual, and ML would rise
    without bound as σ² fell to zero. REML does not see it.
    """
    kinship = random.kinship
    size = len(x)
    if kinship is None or random.n_groups < size or x.shape[1] == 0 or np.ptp(x[:, 0]):
        return 0.0
    average = float(np.trace(kinship.matrix)) / size
    return average if kinship.matrix.sum() / size < _CENTRED * average else 0.0
