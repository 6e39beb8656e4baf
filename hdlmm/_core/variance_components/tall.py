"""Orthonormal bases of a few long columns.

Through the Gram matrix they cost a tenth of what LAPACK's QR and SVD do. That squares the
condition number, so it serves only columns that are far from collinear.
"""

import numpy as np
from scipy import sparse

from ..linalg import RANK_TOLERANCE, Floats, orthonormal_basis

# With fewer rows there is no time to save.
_LEAST_ROWS = 1000
# The least eigenvalue of the columns' cosines. The basis is then orthonormal to about 1e-12.
_LEAST_EIGENVALUE = 1e-3


def thin_qr(x: Floats) -> tuple[Floats, Floats]:
    """Return the (N, k) Q and the (k, k) R of ``x`` = QR."""
    if len(x) >= _LEAST_ROWS:
        gram = x.T @ x
        if _is_well_conditioned(gram, least_norm=0.0):
            triangle = np.linalg.cholesky(gram).T.astype(float)
            return x @ np.linalg.inv(triangle), triangle
    return np.linalg.qr(x)


class ColumnSpace:
    """The span of the (N, k) ``x``, without the directions that ``orthonormal_basis`` ignores.

    ``norm`` is that of a typical column before anything was projected out of it.
    """

    def __init__(self, x: Floats, norm: float) -> None:
        weights = _orthonormalising_weights(x, RANK_TOLERANCE * norm)
        if weights is None:
            x = orthonormal_basis(x, norm)
            weights = np.eye(x.shape[1])
        # The orthonormal basis is their product, which is never formed.
        self._x = x
        self._weights = weights
        self.rank: int = weights.shape[1]

    def residual(self, y: Floats) -> Floats:
        """Project the span out of ``y``."""
        return y - self._x @ (self._weights @ (self._weights.T @ (self._x.T @ y)))

    def explained(self, z: sparse.csr_array) -> float:
        """Return the squared norm of the projection of ``z``."""
        return float(np.sum((z.T @ self._x @ self._weights) ** 2))


def _orthonormalising_weights(x: Floats, negligible: float) -> Floats | None:
    """Return the (k, r) T for which x·T is orthonormal, or None if the rank r is in doubt."""
    if len(x) < _LEAST_ROWS:
        return None
    gram = x.T @ x
    # A column that was projected out whole, such as the intercept, leaves only rounding error.
    present = np.flatnonzero(np.sqrt(gram.diagonal()) > 1e-3 * negligible)
    gram = gram[np.ix_(present, present)]
    if not _is_well_conditioned(gram, least_norm=1e3 * negligible):
        return None
    weights = np.zeros((x.shape[1], len(present)))
    weights[present] = np.linalg.inv(np.linalg.cholesky(gram)).T
    return weights


def _is_well_conditioned(gram: Floats, least_norm: float) -> bool:
    norms = np.sqrt(gram.diagonal())
    if not np.all(np.isfinite(norms) & (norms > least_norm)):
        return False
    return bool(np.all(np.linalg.eigvalsh(gram / np.outer(norms, norms)) > _LEAST_EIGENVALUE))
