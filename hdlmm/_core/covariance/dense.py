"""A V without structure to exploit, through its own Cholesky factor."""

import numpy as np
from scipy.linalg import cholesky

from ..linalg import Floats
from .crossed import solve


class Dense:
    """Whitens LLᵀ by L⁻¹. It overwrites the symmetric matrix that it is given."""

    def __init__(self, matrix: Floats) -> None:
        self.lower = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(np.diag(self.lower)).sum())

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        if inverse or x.size == 0:
            return (self.lower.T if transpose else self.lower) @ x
        return solve(self.lower, x, transpose)
