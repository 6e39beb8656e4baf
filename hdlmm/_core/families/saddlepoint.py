"""The distribution of a z statistic of a working model, where the normal one fails.

A unit score f gives z = aᵀy*, with a = Wᵀf/σ and the working response y*. That is dᵀ(y − μ), with
d = a/w, plus a normal part from the random effects. Its cumulant function is

    K(t) = Σ_i [b(η_i + t·d_i) − b(η_i) − t·d_i·μ_i] + (1 − Σ_i w_i·d_i²)·t²/2,

where b is the family's. To fit the score's coefficient t is to move η by t·d, which lowers the
penalised deviance by 2·(t·z − K(t)). So one solution of K′(t) = z gives both the deviance and the
saddlepoint approximation to the tail.
"""

import numpy as np
from scipy.special import expit, log_ndtr

from ..linalg import Floats
from ..random_effects import Covariance

#: Below this |z| the normal distribution serves, as in SAIGE.
NEAR_NORMAL = 2.0
# A saddlepoint this far out means that the score cannot reach z at all.
_FARTHEST = 1e3
# Bisection alone would narrow the range to 1e-15 in so many steps.
_STEPS = 60


class Cumulants:
    """K for each of k unit scores.

    Parameters
    ----------
    eta : (N,)
        The linear predictor at the mode.
    covariance : Covariance
        V of the working model there.
    scores : (N, k)
        Unit vectors, on whitened data.
    """

    def __init__(self, eta: Floats, covariance: Covariance, scores: Floats) -> None:
        weights = covariance.random.relative_weights * covariance.random.mean_weight
        self._eta = eta[:, None]
        self._mean = expit(self._eta)
        #: (N, k) d, by which a unit of each coefficient moves η.
        self.directions = covariance.on_raw(scores) / (covariance.sigma * weights[:, None])
        self._normal_part = (1 - weights @ self.directions**2).clip(min=0)

    def solve(self, z: Floats, shrinkage: Floats | float = 0.0) -> Floats:
        """Return the t with K′(t) + shrinkage·t = z: the coefficient, under such a prior."""
        signs = np.where(z < 0, -1.0, 1.0)
        z = np.abs(z)
        quadratic = self._normal_part + shrinkage
        t = z.copy()
        low, high = np.zeros(len(z)), np.full(len(z), _FARTHEST)
        unsolved = np.arange(len(z))
        for _ in range(_STEPS):
            at, d = t[unsolved], self.directions[:, unsolved] * signs[unsolved]
            tilted = expit(self._eta + d * at)
            excess = np.einsum("ij,ij->j", d, tilted - self._mean)
            excess += quadratic[unsolved] * at - z[unsolved]
            slope = np.einsum("ij,ij->j", d**2, tilted * (1 - tilted)) + quadratic[unsolved]
            low[unsolved] = np.where(excess < 0, at, low[unsolved])
            high[unsolved] = np.where(excess < 0, high[unsolved], at)
            newton = at - excess / (slope + 1e-12)
            inside = (newton >= low[unsolved]) & (newton <= np.minimum(high[unsolved], 4 * at))
            halved = (low[unsolved] + np.minimum(high[unsolved], 4 * at)) / 2
            t[unsolved] = np.where(inside, newton, halved)
            unsolved = unsolved[(np.abs(excess) > 1e-7) | ~inside]
            if len(unsolved) == 0:
                break
        return signs * t

    def root(self, z: Floats) -> Floats:
        """Return the root of the deviance that each score's coefficient removes."""
        return self._root_at(self.solve(z), z)

    def log_pvalue(self, z: Floats) -> Floats:
        """Return the logarithm of the chance of a larger |z|."""
        return np.logaddexp(self._log_tail(z), self._log_tail(-z)).clip(max=-1e-3)

    def _root_at(self, t: Floats, z: Floats) -> Floats:
        moved = self.directions * t
        change = np.logaddexp(0, self._eta + moved) - np.logaddexp(0, self._eta)
        cumulant = np.sum(change - moved * self._mean, axis=0) + self._normal_part * t**2 / 2
        return np.sqrt(np.maximum(2 * (t * z - cumulant), 1e-12))

    def _log_tail(self, z: Floats) -> Floats:
        """Apply Barndorff-Nielsen's formula, capped by Chernoff's bound."""
        t = self.solve(z)
        root = self._root_at(t, z)
        tilted = expit(self._eta + self.directions * t)
        curvature = np.sum(self.directions**2 * tilted * (1 - tilted), axis=0) + self._normal_part
        wald = np.abs(t) * np.sqrt(curvature + 1e-300)
        return np.minimum(log_ndtr(-root - np.log(wald / root) / root), -(root**2) / 2)
