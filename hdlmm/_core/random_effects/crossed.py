"""Random effects that cut across the blocks, through one Cholesky factor."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import splu

from ..linalg import Floats, Indices, solve_lower

#: Returns L⁻¹x, or L⁻ᵀx if its second argument is true.
Solver = Callable[[Floats, bool], Floats]

# Up to this many columns are solved one at a time.
_FEW_COLUMNS = 8


def as_array(matrix: Any) -> Floats:
    """Return an array, whether or not ``matrix`` is sparse."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


class Crossed:
    """Whitens I + BBᵀ, for an (N, n) B that is known only through products.

    With LLᵀ = I + BᵀB, a square root is I + B(I + L)⁻¹Bᵀ, and its inverse is
    I − B(I + L)⁻ᵀL⁻¹Bᵀ.

    Parameters
    ----------
    gram : (n, n) array or sparse matrix
        BᵀB. An array is overwritten.
    to_rows, to_effects : callable
        Multiply by B and by Bᵀ, and return a new array.
    """

    def __init__(
        self, gram: Any, to_rows: Callable[[Floats], Floats], to_effects: Callable[[Floats], Floats]
    ) -> None:
        self._to_rows = to_rows
        self._to_effects = to_effects
        self._order: Indices | None = None
        if sparse.issparse(gram):
            self._lower, self._order = _sparse_cholesky(sparse.identity(gram.shape[0]) + gram)
        else:
            gram[np.diag_indices_from(gram)] += 1
            # The matrix is symmetric, and LAPACK reads it faster by columns.
            self._lower = np.linalg.cholesky(gram.T if gram.flags.c_contiguous else gram)
        #: Solves with L.
        self.solve = self._solver(self._lower)
        self.log_determinant = 2 * float(np.log(self._lower.diagonal()).sum())

    def _solver(self, lower: Any) -> Solver:
        if self._order is None:
            return partial(_solve_dense, lower)
        return sparse_solver(lower, self._order)

    @cached_property
    def _solve_shifted(self) -> Solver:
        """Solves with I + L."""
        if self._order is not None:
            return self._solver(self._lower + sparse.identity(len(self._order)))
        shifted = self._lower.copy()
        shifted[np.diag_indices_from(shifted)] += 1
        return self._solver(shifted)

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        if x.size == 0:
            return x.copy()
        effects = self._to_effects(x)
        if inverse:
            effects = self._solve_shifted(effects, transpose)
        elif transpose:
            effects = -self.solve(self._solve_shifted(effects, False), True)
        else:
            effects = -self._solve_shifted(self.solve(effects, False), True)
        result = self._to_rows(effects)
        result += x
        return result


def _solve_dense(lower: Floats, x: Floats, transpose: bool) -> Floats:
    """Return L⁻¹x or L⁻ᵀx.

    ``solve_lower`` inverts blocks of L, which pays only for many columns. Substitution in one
    column starts no threads, so SciPy's BLAS does not contend with NumPy's.
    """
    columns = x.reshape(len(x), -1).T
    if not 0 < len(columns) <= _FEW_COLUMNS:
        return solve_lower(lower, x, transpose)
    # BLAS reads by columns, so it is given the upper triangle Lᵀ without a copy.
    solved = [dtrsv(lower.T, column, trans=int(not transpose)) for column in columns]
    return np.column_stack(solved).reshape(x.shape)


def sparse_solver(lower: Any, order: Indices) -> Solver:
    """Solve with the matrix that is ``lower`` once its rows and columns are put in ``order``."""
    factors = _factorise(lower, "NATURAL")
    back = np.argsort(order)
    return lambda x, transpose: factors.solve(x[order], "T" if transpose else "N")[back]


def _sparse_cholesky(matrix: Any) -> tuple[Any, Indices]:
    """Factor the matrix in an order that keeps the factor sparse. SciPy offers only LU."""
    factors = _factorise(matrix, "MMD_AT_PLUS_A")
    return factors.L @ sparse.diags(np.sqrt(factors.U.diagonal())), np.argsort(factors.perm_c)


def _factorise(matrix: Any, ordering: str) -> Any:
    """Return SuperLU's factors without row pivoting. It takes only 32-bit indices."""
    matrix = sparse.csc_matrix(matrix, copy=True)
    matrix.indices = matrix.indices.astype("i")
    matrix.indptr = matrix.indptr.astype("i")
    return splu(matrix, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
