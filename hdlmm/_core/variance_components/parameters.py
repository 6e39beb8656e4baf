"""The variances as a vector of unconstrained numbers, free of units."""

import numpy as np
from scipy.special import expit, logit

from ..linalg import Floats, Mask
from ..random_effects import RandomDesign, Variances
from ..random_effects.variances import square_root

# With kinship the noise can vanish. Its share of the variance approaches this, and stays positive.
_LEAST_NOISE = 1e-6
_LARGEST = 25.0


class Parameters:
    """Each Ψ/σ² is LLᵀ, and θ holds asinh of L's free entries, then φ and the background.

    A variance of zero is an ordinary point in θ, so no optimiser needs bounds.
    """

    def __init__(self, random: RandomDesign) -> None:
        self._random = random
        squares = np.where(random.mean_squares > 0, random.mean_squares, 1)
        # The background takes at least half of the noise. That of a working response is known, so
        # there a floor would add to it instead.
        self._floor = float(not random.is_working)
        self._sizes: list[Floats] = []
        #: For each term, the entries of L that are free. An isotropic Ψ has its first.
        self.patterns: list[Mask] = []
        for term, kinds in zip(random.terms, random.kinds, strict=True):
            sizes, pattern = np.sqrt(squares[list(kinds)]), np.eye(term.q, dtype=bool)
            if term.structure == "isotropic" and term.q:
                sizes[:], pattern[1:] = np.sqrt(np.mean(sizes**2)), False
            elif term.structure in ("unstructured", "any origin"):
                pattern = np.tri(term.q, dtype=bool)
            self._sizes.append(sizes)
            self.patterns.append(pattern)
        squared = [np.eye(len(pattern), dtype=bool)[pattern] for pattern in self.patterns]
        squared += [np.array([False])] * (random.times is not None)
        #: The entries of θ that are roots of a variance, or of the background above its floor.
        self.squared = np.concatenate(squared + [np.array([True])] * bool(random.background))

    def variances(self, theta: Floats, sigma: float = 1.0) -> Variances:
        """Return the variances, with the noise at ``sigma`` for the average weight."""
        random, theta = self._random, theta.clip(-_LARGEST, _LARGEST)
        covariances: list[Floats] = []
        for term, pattern, sizes in zip(random.terms, self.patterns, self._sizes, strict=True):
            lower, size = np.zeros(pattern.shape), np.count_nonzero(pattern)
            lower[pattern], theta = np.sinh(theta[:size]), theta[size:]
            if term.structure == "isotropic" and term.q:
                lower = lower[0, 0] * np.eye(term.q)
            if random.kinship is not None and not covariances:
                lower /= np.sqrt(1 + _LEAST_NOISE * lower**2)
            covariances.append(lower @ lower.T / (sizes[:, None] * sizes))
        phi = 0.0
        if random.times is not None:
            phi = (1 - 1e-9) * float((np.tanh if random.links.on_grid else expit)(theta[0]))
        background = self._floor + float(np.sinh(theta[-1])) ** 2 if random.background else 0.0
        return Variances(random.mean_weight, covariances, phi, background).times(sigma**2)

    def of(self, variances: Variances, least: float = 0.0) -> Floats:
        """Return θ. ``least`` keeps it off zero, where the likelihood is flat."""
        random = self._random
        parts: list[Floats] = []
        relative = variances.times(random.mean_weight / variances.scale)
        for psi, pattern, sizes in zip(
            relative.covariances, self.patterns, self._sizes, strict=True
        ):
            root = square_root(psi * np.outer(sizes, sizes))
            lower = np.linalg.qr(root.T)[1].T if len(root) else root
            lower = lower * np.where(np.diag(lower) < 0, -1, 1)
            np.fill_diagonal(lower, np.maximum(np.diag(lower), least))
            if random.kinship is not None and not parts:
                lower /= np.sqrt(np.maximum(1 - _LEAST_NOISE * lower**2, 1e-12))
            parts.append(np.arcsinh(lower[pattern]))
        if random.times is not None:
            parts.append((np.arctanh if random.links.on_grid else logit)([variances.phi]))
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
        """Return (∂V/∂θ_k)·x for each entry of ``with_noise``."""
        point, step, multiply = self.with_noise(variances), 1e-4, self._random.multiply
        found = [
            (multiply(self.from_noise(point + h), x) - multiply(self.from_noise(point - h), x))
            / (2 * step)
            for h in step * np.eye(len(point))[:-1]
        ]
        return [*found, 2 * multiply(variances, x)]  # V is proportional to σ².
