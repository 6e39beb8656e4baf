"""The variances as a vector of unconstrained numbers, free of units."""

import numpy as np

from ..linalg import Floats, Mask
from ..random_effects import RandomDesign, Variances
from ..random_effects.errors import Values
from ..random_effects.variances import square_root

# With kinship the noise can vanish. Its share of the variance approaches this, and stays positive.
_LEAST_NOISE = 1e-6
# θ is clipped to this size, so that no trial step overflows.
_LARGEST = 25.0


class Parameters:
    """Each Ψ/σ² is LLᵀ, and θ holds asinh of L's free entries, then the errors' parameters.

    Any background comes last. L refers to columns of Z with a mean square of 1. A variance of zero
    is an ordinary point in θ, so no optimiser needs bounds.
    """

    def __init__(self, random: RandomDesign, errors: Values = ()) -> None:
        """Rough values of the ``errors`` tell which rows are on a larger scale than others."""
        self._random = random
        mean_squares = random.mean_squares
        if errors:
            mean_squares = random.mean_squares_under(1 / random.errors.diagonal(errors))
        self.mean_squares = mean_squares = np.where(mean_squares > 0, mean_squares, 1)
        # A floor of σ² gives the background half or more of the variance that it shares with noise.
        # A working response's σ² is known, so there a floor would add to V instead.
        self._floor = 0.0 if random.is_working or not random.background else random.background.floor
        #: For each term, the root mean square of each kind's column.
        self._units: list[Floats] = []
        #: For each term, the entries of L that are free. An isotropic Ψ has its first.
        self.patterns: list[Mask] = []
        squared: list[bool] = []
        for term, kinds in zip(random.terms, random.kinds, strict=True):
            units = np.sqrt(mean_squares[list(kinds)])
            pattern = np.eye(term.q, dtype=bool)
            if term.structure == "isotropic" and term.q:
                units[:] = np.sqrt(np.mean(units**2))
                pattern[1:] = False
            elif term.structure in ("unstructured", "any origin"):
                pattern = np.tri(term.q, dtype=bool)
            self._units.append(units)
            self.patterns.append(pattern)
            squared.extend(np.eye(term.q, dtype=bool)[pattern])
        squared.extend([False] * random.errors.n_parameters)
        if random.background is not None:
            squared.append(True)
        #: The entries of θ that are roots of a variance, or of the background above its floor.
        self.squared = np.array(squared, dtype=bool)

    def variances(self, theta: Floats, sigma: float = 1.0) -> Variances:
        """Return the variances, with the noise at ``sigma`` for the average weight."""
        random = self._random
        theta = theta.clip(-_LARGEST, _LARGEST)
        covariances: list[Floats] = []
        for t, term in enumerate(random.terms):
            pattern = self.patterns[t]
            units = self._units[t]
            n_free = np.count_nonzero(pattern)
            lower = np.zeros(pattern.shape)
            lower[pattern] = np.sinh(theta[:n_free])
            theta = theta[n_free:]
            if term.structure == "isotropic" and term.q:
                lower = lower[0, 0] * np.eye(term.q)
            if t == 0 and random.kinship is not None:
                lower /= np.sqrt(1 + _LEAST_NOISE * lower**2)
            covariances.append(lower @ lower.T / (units[:, None] * units))
        errors = random.errors.from_theta(theta[: random.errors.n_parameters])
        background = self._floor + float(np.sinh(theta[-1])) ** 2 if random.background else 0.0
        return Variances(random.mean_weight, covariances, errors, background).times(sigma**2)

    def roots(self, theta: Floats) -> list[Floats]:
        """Return each term's (B, q, q) roots of Ψ/σ², for (B, d) values of θ without a kinship."""
        found = []
        for term, pattern, units in zip(
            self._random.terms, self.patterns, self._units, strict=True
        ):
            own, theta = np.hsplit(theta, [np.count_nonzero(pattern)])
            lower = np.zeros((len(theta), *pattern.shape))
            lower[:, pattern] = np.sinh(own)
            if term.structure == "isotropic" and term.q:
                lower = lower[:, :1, :1] * np.eye(term.q)
            found.append(lower / units[:, None])
        return found

    def of(self, variances: Variances, least: float = 0.0) -> Floats:
        """Return θ. ``least`` keeps it off zero, where the likelihood is flat."""
        random = self._random
        parts: list[Floats] = []
        relative = variances.times(random.mean_weight / variances.scale)
        for t, psi in enumerate(relative.covariances):
            units = self._units[t]
            # Unlike Cholesky's method, the QR of a root also factors a singular Ψ.
            root = square_root(psi * np.outer(units, units))
            lower = np.linalg.qr(root.T)[1].T if len(root) else root
            lower = lower * np.where(np.diag(lower) < 0, -1, 1)
            np.fill_diagonal(lower, np.maximum(np.diag(lower), least))
            if t == 0 and random.kinship is not None:
                lower /= np.sqrt(np.maximum(1 - _LEAST_NOISE * lower**2, 1e-12))
            parts.append(np.arcsinh(lower[self.patterns[t]]))
        parts.append(random.errors.to_theta(variances.errors))
        if random.background is not None:
            excess = max(relative.background - self._floor, 0)
            parts.append(np.maximum(np.arcsinh([np.sqrt(excess)]), least))
        return np.concatenate(parts)

    def with_noise(self, variances: Variances) -> Floats:
        """Return θ followed by log σ."""
        return np.append(self.of(variances), np.log(variances.scale / self._random.mean_weight) / 2)

    def from_noise(self, point: Floats) -> Variances:
        """Invert ``with_noise``."""
        return self.variances(point[:-1], float(np.exp(point[-1])))

    def derivatives(self, variances: Variances, x: Floats) -> list[Floats]:
        """Return (∂V/∂θ_k)·x for each entry of ``with_noise``, by central differences."""
        point = self.with_noise(variances)
        step = 1e-4
        multiply = self._random.multiply
        found = [
            (multiply(self.from_noise(point + h), x) - multiply(self.from_noise(point - h), x))
            / (2 * step)
            for h in step * np.eye(len(point))[:-1]
        ]
        return [*found, 2 * multiply(variances, x)]  # V is proportional to σ².
