"""A V without structure to exploit, through its own Cholesky factor."""

import numpy as np
from scipy.linalg.lapack import dpotri

from ..linalg import Floats, solve_lower


class Dense:
    """Whitens LLᵀ by L⁻¹."""

    def __init__(self, matrix: Floats) -> None:
        self.lower = np.asarray(np.linalg.cholesky(matrix.T), dtype=float)
        self.log_determinant = 2 * float(np.log(np.diag(self.lower)).sum())

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        if inverse:
            return (self.lower.T if transpose else self.lower) @ x
        return solve_lower(self.lower, x, transpose)

    def inverse(self) -> Floats:
        """Return (LLᵀ)⁻¹."""
        half: Floats = dpotri(self.lower.T)[0]  # LAPACK fills one triangle, and leaves the zeros.
        whole = half + half.T
        whole[np.diag_indices_from(whole)] /= 2
        return whole
