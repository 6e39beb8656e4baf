"""The singular value decomposition of a matrix of columns."""

from dataclasses import dataclass

import numpy as np

from ..linalg import GRAM_TOLERANCE, RANK_TOLERANCE, Floats, blocks, project_out
from .columns import Columns, Held
from .factor import Factor, mapped


@dataclass(frozen=True)
class ThinSVD:
    """X = Q · diag(values) · right, with only the r non-zero singular values.

    Q is ``left``, times ``mixing`` if there is one. A tall Q would cost N·p·r to form.
    """

    left: Floats  # (N, r), or (N, p) before its mixing
    values: Floats  # (r,)
    right: Factor  # (r, p)
    mixing: Floats | None = None  # (p, r)

    def coordinates(self, rows: Floats) -> Floats:
        """Return the products of (N,) or (k, N) ``rows`` with Q."""
        products = rows @ self.left
        return products if self.mixing is None else products @ self.mixing


def thin_svd(x: Columns, without: Floats, max_rank: int) -> ThinSVD:
    """Decompose what the orthonormal (N, k) columns ``without`` leave of X.

    Its rank is known to be at most ``max_rank``. The smaller Gram matrix is several times faster
    than X itself, and serves when X is well conditioned.
    """
    is_wide = x.shape[1] > len(x)
    if is_wide:
        gram = x.gram if x.precision == np.float64 else x.outer(precise=True)
        gram = project_out(without, project_out(without, gram).T) if without.size else gram
    else:
        x = Held(project_out(without, x.dense())) if without.size else x
        gram = x.gram
    rank = min(max_rank, *x.shape)
    eigenvalues, vectors = np.linalg.eigh(gram)
    if eigenvalues[-rank] > GRAM_TOLERANCE * eigenvalues[-1]:
        values = np.sqrt(eigenvalues[-rank:])
        vectors = vectors[:, -rank:]
        if is_wide:
            return ThinSVD(vectors, values, mapped((vectors / values).T, x))
        return ThinSVD(x.dense(), values, vectors.T, mixing=vectors / values)

    reduced = x.dense() if isinstance(x, Held) else _square_with_its_gram(x)
    left, values, right = np.linalg.svd(project_out(without, reduced), full_matrices=False)
    typical_norm = np.linalg.norm(values) / np.sqrt(x.shape[1])
    # Below the collinearity tolerance, so that a column accepted as independent keeps its place.
    rank = min(rank, int(np.sum(values > 1e-2 * RANK_TOLERANCE * typical_norm)))
    left = left[:, :rank]
    values = values[:rank]
    return ThinSVD(
        left, values, right[:rank] if isinstance(x, Held) else mapped((left / values).T, x)
    )


def _square_with_its_gram(x: Columns) -> Floats:
    """Return an (N, N) L with LLᵀ = XXᵀ, by QR of one block after another."""
    triangle: Floats = np.empty((0, len(x)))
    for block in blocks(x.shape[1], max(4 * len(x), 1024)):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, x[:, block].T]), mode="r"))
    return triangle.T
