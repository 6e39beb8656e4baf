"""Random effects that cut across the blocks, through one Cholesky factor."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..linalg import Floats, Indices, solve_lower

#: Returns L⁻¹x, or L⁻ᵀx if its second argument is true.
Solver = Callable[[Floats, bool], Floats]


def dense(matrix: Any) -> Floats:
    """Return an array, whether or not ``matrix`` is sparse."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


class Crossed:
    """Whitens I + BBᵀ, given BᵀB, dense or sparse, and products with B and Bᵀ.

    With LLᵀ = I + BᵀB, a square root is I + B(I + L)⁻¹Bᵀ, and its inverse is
    I − B(I + L)⁻ᵀL⁻¹Bᵀ.
    """

    def __init__(
        self, gram: Any, times: Callable[[Floats], Floats], into: Callable[[Floats], Floats]
    ) -> None:
        self._times, self._into = times, into
        self.solve: Solver
        self._solve_shifted: Solver
        if sparse.issparse(gram):
            identity = sparse.identity(gram.shape[0])
            lower, order = _sparse_cholesky(identity + gram)
            self.solve, self._solve_shifted = (
                sparse_solver(matrix, order) for matrix in (lower, lower + identity)
            )
        else:
            identity = np.eye(len(gram))
            lower = np.linalg.cholesky(identity + gram)
            self.solve, self._solve_shifted = (
                partial(solve_lower, m) for m in (lower, lower + identity)
            )
        self.log_determinant = 2 * float(np.log(lower.diagonal()).sum())

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        if x.size == 0:
            return x.copy()
        first, second = self.solve, self._solve_shifted
        if inverse:
            return x + self._times(second(self._into(x), transpose))
        if transpose:
            first, second = second, first
        return x - self._times(second(first(self._into(x), False), True))


def sparse_solver(lower: Any, order: Indices) -> Solver:
    """Solve with the matrix that is ``lower`` once its rows and columns are put in ``order``."""
    factors, back = _factorise(lower, "NATURAL"), np.argsort(order)
    return lambda x, transpose: factors.solve(x[order], "T" if transpose else "N")[back]


def _sparse_cholesky(matrix: Any) -> tuple[Any, Indices]:
    """Factor the matrix in an order that keeps the factor sparse. SciPy offers only LU."""
    factors = _factorise(matrix, "MMD_AT_PLUS_A")
    return factors.L @ sparse.diags(np.sqrt(factors.U.diagonal())), np.argsort(factors.perm_c)


def _factorise(matrix: Any, ordering: str) -> Any:
    matrix = sparse.csc_matrix(matrix, copy=True)
    matrix.indices, matrix.indptr = matrix.indices.astype("i"), matrix.indptr.astype("i")
    return splu(matrix, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
