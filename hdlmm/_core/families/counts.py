"""Counts, with the log link and Var = μ + αμ²: the negative binomial, or at α = 0 the Poisson."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import betainc, gammaln, ndtri

from ..linalg import Floats
from .family import LAPLACE_FIXES, LAPLACE_REFUSES, Family
from .response import Discrete, Fault, count_faults

# η is cut off here, where the square of μ is still finite. No count is near it.
_LARGEST_ETA = 300.0
# A new row's η is averaged over so many quantiles, which resolves tails of a few in a thousand.
_N_NODES = 400
_LOG_TWO_PI = float(np.log(2 * np.pi))


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, _LARGEST_ETA))


class Counts(Discrete):
    """y counts, where α is the ``dispersion``."""

    inverse_link = staticmethod(_exp)

    def faults(self) -> list[Fault]:
        """Every value must be a count."""
        return count_faults(
            self.y,
            "Set codes for missing values to NaN, or fit a measurement with HDMixedLM.",
            "Pass the raw counts, with what they were divided by as exposure. Round counts that "
            "were estimated, or fit a measurement with HDMixedLM.",
        )

    @property
    def sides(self) -> Floats:
        """A count has a floor and no ceiling."""
        return -1.0 * (self.y == 0)

    @property
    def n_rarer(self) -> int:
        """Return the total count."""
        return round(self.y.sum())

    @property
    def most_events(self) -> Floats:
        """There is no limit."""
        return np.full(len(self.y), np.inf)

    @property
    def latent_variance(self) -> float:
        """That of the log-normal distribution with the same mean and variance."""
        return float(np.log1p(1 / self.y.mean() + self.dispersion))

    def quantile(self, chance: float, eta: Floats, spread: Floats) -> Floats:
        """Bisect the distribution function, averaged over the quantiles of η."""
        normals = ndtri((np.arange(_N_NODES) + 0.5) / _N_NODES)
        means = _exp(eta[:, None] + spread[:, None] * normals)
        size = 1 / max(self.dispersion, 1e-12)
        shares = means / (size + means)
        low = np.full(len(eta), -1.0)
        high = np.ceil((2 * means[:, -1] + 1) / (1 - chance)).clip(
            max=2.0**52
        )  # By Markov's bound.
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            is_enough = betainc(middle[:, None] + 1, size, shares).mean(axis=1) <= 1 - chance
            low = np.where(is_enough, low, middle)
            high = np.where(is_enough, middle, high)
        return np.abs(high)  # Rounding up from below leaves −0.

    def log_chance_of_bound(self, eta: Floats, side: float) -> Floats:
        """A zero has the chance (1 + αμ)^(−1/α)."""
        return -self._log_growth(_exp(eta)) if side < 0 else np.full(len(eta), -np.inf)

    def start(self) -> Floats:
        """Return the logarithm of each count, moved off zero."""
        return np.log(self.y + min(self.y.mean(), 1) / 2)

    def _log_growth(self, x: Floats) -> Floats:
        """Return log(1 + αx) / α, whose limit at α = 0 is x."""
        return np.log1p(self.dispersion * x) / self.dispersion if self.dispersion else x

    @cached_property
    def _log_y(self) -> Floats:
        return np.log(np.maximum(self.y, 1))

    def deviance(self, eta: Floats) -> float:
        """Return 2·Σ [(y + 1/α)·log((1 + αμ) / (1 + αy)) − y·log(μ / y)]."""
        spread = 1 + self.dispersion * self.y
        growth = self._log_growth((_exp(eta) - self.y) / spread)
        return 2 * float((spread * growth - self.y * (eta - self._log_y)).sum())

    def constant(self) -> float:
        """Return −2ℓ at μ = y. Stirling's formula cancels the large terms of its log Γ."""
        y = self.y[self.y > 0]
        size = 1 / self.dispersion if self.dispersion else np.inf
        errors = _stirling_error(np.stack([y, np.full(len(y), size), y + size]))
        spread = np.log(y + self.dispersion * y**2)
        return float(np.sum(_LOG_TWO_PI + spread + 2 * (errors[0] + errors[1] - errors[2])))

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return (y − μ) / (1 + αμ) and μ·(1 + αy) / (1 + αμ)²."""
        mean = _exp(eta)
        spread = 1 + self.dispersion * mean
        return (self.y - mean) / spread, mean * (1 + self.dispersion * self.y) / spread**2

    def curvature_slope(self, eta: Floats) -> Floats:
        """Return the curvature times (1 − αμ) / (1 + αμ)."""
        extra = self.dispersion * _exp(eta)
        return self.derivatives(eta)[1] * (1 - extra) / (1 + extra)

    def weights(self, eta: Floats) -> Floats:
        """Return 1 / (1/μ + α)."""
        mean = _exp(eta)
        return mean / (1 + self.dispersion * mean)

    def excess(self, eta: Floats) -> Floats:
        """Return μ."""
        return _exp(eta)

    def kurtosis(self, eta: Floats) -> Floats:
        """Return 6α + 1 / Var."""
        mean = np.maximum(_exp(eta), 1e-300)
        return 6 * self.dispersion + 1 / (mean + self.dispersion * mean**2)

    def cumulants(self, eta: Floats, moves: Floats) -> tuple[Floats, Floats, Floats]:
        """Tilt each row's mean. With dispersion, all three are infinite beyond a finite move."""
        mean = _exp(eta)[:, None]
        spread = 1 + self.dispersion * mean
        tilt = np.minimum(moves / spread, _LARGEST_ETA / 3)
        growth = mean * np.expm1(tilt)
        is_finite = self.dispersion * growth < 1
        growth[~is_finite] = 0
        tilted = (mean + growth) / (1 - self.dispersion * growth)
        value = -self._log_growth(-growth) - tilt * mean
        slope = (tilted - mean) / spread
        curvature = tilted * (1 + self.dispersion * tilted) / spread**2
        for part in (value, slope, curvature):
            part[~is_finite] = np.inf
        return value, slope, curvature

    def remainders(self, eta: Floats, moves: Floats) -> tuple[Floats, Floats, Floats]:
        """The link is not canonical if there is dispersion, so they depend on y."""
        weights = self.weights(eta)[:, None]
        spread = 1 + self.dispersion * self.y[:, None]
        growth = weights * np.expm1(np.minimum(moves, _LARGEST_ETA / 3))
        shrinkage = 1 / (1 + self.dispersion * growth)
        moved = (weights + growth) * shrinkage  # The weight at η + move.
        value = spread * (self._log_growth(growth) - moves * weights)
        curvature = spread * moved * shrinkage / (1 + self.dispersion * _exp(eta))[:, None]
        return value, spread * (moved - weights), curvature


def _stirling_error(x: Floats) -> Floats:
    """Return log Γ(x) less (x − ½)·log x − x + ½·log 2π, by its series where x is large."""
    small = np.minimum(x, 15)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - _LOG_TWO_PI / 2
    s = np.maximum(x, 15) ** -2.0
    series = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / x
    return np.where(x < 15, direct, series)


POISSON = Family(
    "poisson",
    Counts,
    "numbers",
    title="Poisson",
    mean="rate",
    ratio="rate ratio",
    dispersion="alpha in Var = mu + alpha * mu^2",
    if_overdispersed="Use family='negative_binomial', which estimates the dispersion.",
    prefers_t=True,
    fixed_options=LAPLACE_FIXES,
    refused_options=LAPLACE_REFUSES,
)
NEGATIVE_BINOMIAL = replace(
    POISSON, name="negative_binomial", title="Negative Binomial", estimates_dispersion=True
)
