"""The distribution of a z statistic of a working model, where the normal one fails.

A unit score f gives z = aᵀy*, with a = Wᵀf/σ and the working response y*. That is dᵀs, with d = a/w
and the rows' scores s, plus a normal part from the random effects. Its cumulant function is

    K(t) = Σ_i K_i(t·d_i) + (1 − Σ_i w_i·d_i²)·t²/2,

where K_i is that of s_i. To fit the score's coefficient t is to move η by t·d, which lowers the
penalised deviance by 2·(t·z − K(t)), with the likelihood's remainders in the place of the K_i. So
solving K′(t) = z gives the deviance, and likewise the saddlepoint approximation to the tail.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr

from ..linalg import Floats
from ..random_effects import Covariance
from .mode import Mode

#: ``Discrete.cumulants`` or ``Discrete.remainders``.
_ByRow = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]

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
    mode : Mode
    covariance : Covariance
        V of the working model there.
    scores : (N, k)
        Unit vectors, on whitened data.
    """

    def __init__(self, mode: Mode, covariance: Covariance, scores: Floats) -> None:
        weights = covariance.random.relative_weights * covariance.random.mean_weight
        self._eta = mode.eta
        self._response = mode.response
        #: (N, k) d, by which a unit of each coefficient moves η.
        self.directions = covariance.on_raw(scores) / (covariance.sigma * weights[:, None])
        self._normal_part = (1 - weights @ self.directions**2).clip(min=0)

    def solve(self, z: Floats, shrinkage: Floats | float = 0.0) -> Floats:
        """Return each score's coefficient, under a normal prior of the precision ``shrinkage``."""
        return self._solve(self._response.remainders, z, self._normal_part + shrinkage)

    def root(self, z: Floats) -> Floats:
        """Return the root of the deviance that each score's coefficient removes."""
        return self._root_and_wald(self._response.remainders, z)[0]

    def log_pvalue(self, z: Floats) -> Floats:
        """Return the logarithm of the chance of a larger |z|.

        A dispersion gives only the variance of the rows, and their tails may be heavier than the
        family's. So the deviance must then agree, in which an outlier weighs little.
        """
        found = np.logaddexp(self._log_tail(z), self._log_tail(-z))
        if self._response.dispersion:
            found = np.maximum(found, np.log(2) + log_ndtr(-self.root(z)))
        return found.clip(max=-1e-3)

    def _log_tail(self, z: Floats) -> Floats:
        """Apply Barndorff-Nielsen's formula, capped by Chernoff's bound."""
        root, wald = self._root_and_wald(self._response.cumulants, z)
        return np.minimum(log_ndtr(-root - np.log(wald / root) / root), -(root**2) / 2)

    def _root_and_wald(self, by_row: _ByRow, z: Floats) -> tuple[Floats, Floats]:
        """Return √(2·(t·z − K)) and |t|·√K″, at the saddlepoint t."""
        t = self._solve(by_row, z, self._normal_part)
        values, _, curvatures = by_row(self._eta, self.directions * t)
        cumulant = values.sum(axis=0) + self._normal_part * t**2 / 2
        curvature = np.sum(self.directions**2 * curvatures, axis=0) + self._normal_part
        root = np.sqrt(np.maximum(2 * (t * z - cumulant), 1e-12))
        return root, np.abs(t) * np.sqrt(curvature + 1e-300)

    def _solve(self, by_row: _ByRow, z: Floats, quadratic: Floats) -> Floats:
        """Return the t with K′(t) = z, by Newton's method within a bracket that narrows.

        K is the sum of ``by_row``, plus quadratic·t²/2.
        """
        signs = np.where(z < 0, -1.0, 1.0)
        z = np.abs(z)
        t = z.copy()
        low = np.zeros(len(z))
        high = np.full(len(z), _FARTHEST)
        unsolved = np.arange(len(z))
        for _ in range(_STEPS):
            at = t[unsolved]
            d = self.directions[:, unsolved] * signs[unsolved]
            _, slopes, curvatures = by_row(self._eta, d * at)
            with np.errstate(invalid="ignore"):  # Where K is infinite, the bracket is halved.
                excess = np.einsum("ij,ij->j", d, slopes) + quadratic[unsolved] * at - z[unsolved]
                excess[~np.isfinite(excess)] = np.inf
                slope = np.einsum("ij,ij->j", d**2, curvatures) + quadratic[unsolved]
                newton = at - excess / (slope + 1e-12)
            low[unsolved] = np.where(excess < 0, at, low[unsolved])
            high[unsolved] = np.where(excess < 0, high[unsolved], at)
            reach = np.minimum(high[unsolved], 4 * at)
            # Far above the solution of an exponential, Newton's steps are short and many.
            inside = (newton >= low[unsolved]) & (newton <= reach) & (excess < 10 * z[unsolved] + 1)
            t[unsolved] = np.where(inside, newton, (low[unsolved] + reach) / 2)
            unsolved = unsolved[(np.abs(excess) > 1e-7) | ~inside]
            if len(unsolved) == 0:
                break
        t[unsolved] = low[unsolved]  # K is finite there.
        return signs * t
