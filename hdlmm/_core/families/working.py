"""V = diag(1/w) + ZΨZᵀ, for one weight vector after another.

A fit factors it hundreds of times. With few effects, ``Covariance`` would spend longer on its
sparse bookkeeping than dense algebra takes.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

from ..linalg import Floats, squared_norms
from ..random_effects import Covariance, RandomDesign, Variances
from ..random_effects.variances import square_root

# Dense algebra is quicker while the rows times the squared number of effects are below this.
_MOST_DENSE_WORK = 1e7
# Beyond this ratio of the effects' variance to the noise, the dense Cholesky factor loses digits.
_LARGEST_RATIO = 1e5


class Factored(Protocol):
    """V at given weights."""

    #: log |diag(w)·V|, which is the determinant in Laplace's approximation.
    log_determinant: float

    def solve(self, x: Floats) -> Floats:
        """Return V⁻¹x, for an (N, k) x."""

    def leverages(self) -> Floats:
        """Return the (N,) share of each row's working response that its own effects take."""


class _General:
    def __init__(self, random: RandomDesign, variances: Variances, weights: Floats) -> None:
        self._weights = weights
        self._covariance = Covariance(random.reweighted(weights), variances)
        self.solve = self._covariance.solve
        relative = float(np.log(weights / weights.mean()).sum())
        self.log_determinant = self._covariance.log_determinant + relative

    def leverages(self) -> Floats:
        return 1 - self._covariance.precision_diagonal() / self._weights


class _Dense:
    """With ZΨZᵀ = AAᵀ and B = diag(√w)·A, all follows from the Cholesky factor of I + BᵀB."""

    def __init__(self, a: Floats, weights: Floats) -> None:
        self._roots = np.sqrt(weights)[:, None]
        self._b = a * self._roots
        gram = self._b.T @ self._b
        gram.flat[:: len(gram) + 1] += 1
        self._upper = dpotrf(gram, overwrite_a=True)[0]
        self.log_determinant = 2 * float(np.log(self._upper.diagonal()).sum())

    def solve(self, x: Floats) -> Floats:
        x = x * self._roots
        return (x - self._b @ dpotrs(self._upper, self._b.T @ x)[0]) * self._roots

    def leverages(self) -> Floats:
        return np.sum(dtrtrs(self._upper, self._b.T, trans=True)[0] ** 2, axis=0)


class WorkingCovariances:
    """Factors V for one design, in the way that suits its size."""

    def __init__(self, random: RandomDesign) -> None:
        self._random = random
        n_effects = sum(term.z.shape[1] for term in random.terms)
        is_small = len(random.groups) * n_effects**2 < _MOST_DENSE_WORK
        is_plain = random.kinship is None and random.background is None
        self._z = [term.z.toarray() for term in random.terms] if is_small and is_plain else None

    def at(self, variances: Variances) -> Callable[[Floats], Factored]:
        """Return what factors V at these variances, given the (N,) weights."""
        general = partial(_General, self._random, variances)
        if self._z is None:
            return general
        n_rows = len(self._random.groups)
        parts = [np.zeros((n_rows, 1))]  # LAPACK refuses an empty matrix.
        for z, psi in zip(self._z, variances.covariances, strict=True):
            if len(psi):
                parts.append((z.reshape(-1, len(psi)) @ square_root(psi)).reshape(z.shape))
        a = np.hstack(parts)
        sizes = squared_norms(a.T)
        return lambda w: _Dense(a, w) if (w * sizes).max() < _LARGEST_RATIO else general(w)
