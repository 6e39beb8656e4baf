"""Random effects that cut across the blocks, through one dense Cholesky factor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from ..linalg import Floats


def dense(matrix: Any) -> Floats:
    """Return an array, whether or not ``matrix`` is sparse."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


class Crossed:
    """Whitens I + BBᵀ, given BᵀB and products with B and Bᵀ.

    With LLᵀ = I + BᵀB, a square root is I + B(I + L)⁻¹Bᵀ, and its inverse is
    I − B(I + L)⁻ᵀL⁻¹Bᵀ.
    """

    def __init__(
        self, gram: Floats, times: Callable[[Floats], Floats], into: Callable[[Floats], Floats]
    ) -> None:
        identity = np.eye(len(gram))
        self._times, self._into = times, into
        self.lower = cholesky(identity + gram, lower=True, check_finite=False)
        self._shifted = self.lower + identity
        self.log_determinant = 2 * float(np.log(np.diag(self.lower)).sum())

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        if x.size == 0:
            return x.copy()
        if inverse:
            return x + self._times(solve(self._shifted, self._into(x), transpose))
        first, second = (self._shifted, self.lower) if transpose else (self.lower, self._shifted)
        return x - self._times(solve(second, solve(first, self._into(x)), transpose=True))


def solve(lower: Floats, x: Floats, transpose: bool = False) -> Floats:
    """Return L⁻¹x or L⁻ᵀx."""
    return solve_triangular(lower, x, lower=True, trans=int(transpose), check_finite=False)
