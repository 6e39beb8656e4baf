"""Dense linear algebra in which the rank matters."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

#: A column is collinear with others if they leave less than this share of its norm, as in R's lm.
RANK_TOLERANCE = 1e-7

#: A Gram matrix squares the condition number, so its small eigenvalues are trusted only this far.
GRAM_TOLERANCE = 1e-8


def blocks(stop: int, size: int, start: int = 0) -> Iterator[slice]:
    """Cut ``range(start, stop)`` into consecutive slices of at most ``size``."""
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def column_blocks(x: Any, n_columns: int | None = None) -> Iterator[slice]:
    """Cut the columns of ``x``, or so many of its height, into slices whose copies stay small."""
    n_columns = x.shape[1] if n_columns is None else n_columns
    return blocks(n_columns, max(2**20 // max(len(x), 1), 32))


def squared_norms(x: Floats) -> Floats:
    """Return ‖x_j‖² for each column, without a temporary of the size of ``x``."""
    return np.einsum("ij,ij->j", x, x)


def orthonormal_basis(x: Floats, norm: float) -> Floats:
    """Span ``x``, ignoring directions that are negligible for columns of norm ``norm``."""
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    return left[:, values > RANK_TOLERANCE * norm]


def project_out(basis: Floats, x: Floats) -> Floats:
    """Return the residual of ``x`` on an orthonormal ``basis``."""
    return x - basis @ (basis.T @ x)


def solve_lower(lower: Floats, x: Floats, transpose: bool = False) -> Floats:
    """Return L⁻¹x or L⁻ᵀx, block by block.

    SciPy's solver runs on another copy of BLAS, whose threads and NumPy's wait for each other.
    """
    matrix = lower.T if transpose else lower
    solved = np.empty(x.shape)
    for block in list(blocks(len(lower), 128))[:: -1 if transpose else 1]:
        done = slice(block.stop, None) if transpose else slice(block.start)
        solved[block] = np.linalg.inv(matrix[block, block]) @ (
            x[block] - matrix[block, done] @ solved[done]
        )
    return solved


def triangular_factor(x: Floats) -> Floats:
    """Return the R of X = QR: the same inner products in no more rows than columns.

    Cholesky is several times faster than QR, and serves when ``x`` is well conditioned.
    """
    if x.shape[0] >= x.shape[1]:
        gram = x.T @ x
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(gram)
            if np.all(np.diag(lower) ** 2 > GRAM_TOLERANCE * np.diag(gram)):
                return np.asarray(lower.T, dtype=float)
    return np.asarray(np.linalg.qr(x, mode="r"))


def independent_columns(x: Floats) -> Mask:
    """Mark the columns that are not linear combinations of earlier ones."""
    n_rows, n_columns = x.shape
    if n_columns <= n_rows:
        x = triangular_factor(x)
        if np.all(np.diag(x) ** 2 > GRAM_TOLERANCE * squared_norms(x)):
            return np.ones(n_columns, dtype=bool)

    independent = np.zeros(n_columns, dtype=bool)
    basis = np.empty((len(x), len(x)), order="F")
    rank = 0
    for j, column in enumerate(x.T):
        # The second projection removes the rounding error of the first.
        residual = project_out(basis[:, :rank], project_out(basis[:, :rank], column))
        norm = np.linalg.norm(residual)
        if norm > RANK_TOLERANCE * np.linalg.norm(column):
            basis[:, rank] = residual / norm
            independent[j] = True
            rank += 1
    return independent


def smaller_gram(x: Floats) -> Floats:
    """Return XXᵀ if there are more columns than rows, and otherwise XᵀX."""
    return x @ x.T if x.shape[1] > len(x) else x.T @ x


def least_squares_weights(x: Floats) -> Floats:
    """Return X(XᵀX)⁻¹, whose columns give the coefficients of independent columns from y."""
    basis, triangle = np.linalg.qr(x)
    return np.asarray(basis @ np.linalg.inv(triangle).T, dtype=float)


def constant_columns(x: Floats) -> Mask:
    """Mark the columns that vary by no more than rounding error."""
    high = x.max(axis=0)
    low = x.min(axis=0)
    return high - low <= 1e-13 * np.abs(high)


def find_intercept(exog: Floats) -> int | None:
    """Return the first column of ones, or else the first constant column that is not zero."""
    constant = np.flatnonzero(constant_columns(exog) & (exog[0] != 0))
    ones = constant[exog[0, constant] == 1]
    return int(np.concatenate([ones, constant])[0]) if len(constant) else None


def product_blocks(n_vectors: int, n_columns: int) -> Iterator[slice]:
    """Cut vectors into blocks, each of which is multiplied with every column in one pass.

    Reading the columns costs more than a few products, so a block has room for at least 16.
    """
    return blocks(n_vectors, max(2**23 // n_columns, 16))
