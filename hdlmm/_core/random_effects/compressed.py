"""V in the span of a few random effects, where its cost no longer depends on the rows."""

from collections.abc import Sequence

import numpy as np

from ..linalg import Floats, project_out, triangular_factor
from .effects import Effects
from .variances import Variances

# Beyond this ratio of variances, rounding in V would spoil the deviance's second derivatives.
_LARGEST_RATIO = 1e5


class Compressed:
    """With Z = QR, V is σ²I + R(I ⊗ Ψ)Rᵀ in the coordinates Q, and σ²I outside them."""

    def __init__(self, terms: Sequence[Effects]) -> None:
        self._basis, triangle = np.linalg.qr(np.hstack([term.z.toarray() for term in terms]))
        parts = np.hsplit(triangle, np.cumsum([term.z.shape[1] for term in terms])[:-1])
        products = [
            (part[:, i :: term.q] @ part[:, j :: term.q].T).ravel()
            for term, part in zip(terms, parts, strict=True)
            for i, j in np.ndindex(term.q, term.q)
        ]
        self._products = np.array(products)  # One row for each entry of each Ψ.

    def reduce(self, x: Floats) -> Floats:
        """Return the inner products of the (N, k) x in fewer rows.

        The first rows are Qᵀx. Below them is the triangular factor of what Q leaves of x.
        """
        return np.vstack([self._basis.T @ x, triangular_factor(project_out(self._basis, x))])

    def whiten(self, reduced: Floats, variances: Variances) -> tuple[Floats, float] | None:
        """Return the (k,) diagonal of the triangular factor of W·x, and log |V/σ²|.

        ``reduced`` is x after ``reduce``. Return None if the variances are too far apart.
        """
        size = self._basis.shape[1]
        v = np.concatenate([psi.ravel() for psi in variances.covariances]) @ self._products
        v /= variances.scale
        v[:: size + 1] += 1
        if not v[:: size + 1].max() < _LARGEST_RATIO:
            return None
        # The Cholesky factor of [[V, x], [xᵀ, cI]] has (L⁻¹x)ᵀ below L, which saves a solve.
        # c is any number large enough to keep that matrix positive definite.
        bordered = np.zeros([size + reduced.shape[1]] * 2)
        bordered[:size, :size] = v.reshape(size, size)
        bordered[size:, :size] = reduced[:size].T
        np.fill_diagonal(bordered[size:, size:], 2 * np.sum(reduced**2) + 1)
        lower = np.linalg.cholesky(bordered)
        whitened = np.vstack([lower[size:, :size].T, reduced[size:]])
        triangle = np.linalg.qr(whitened, mode="raw")[0]
        return triangle.diagonal(), 2 * float(np.log(lower.diagonal()[:size]).sum())
