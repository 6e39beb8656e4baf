"""The whitened columns W·X, for one covariance V."""

from functools import cached_property

import numpy as np

from .columns import Columns, Held
from .columns.columns import LIGHT_ENTRIES
from .columns.streamed import Streamed
from .linalg import (
    RANK_TOLERANCE,
    Floats,
    Indices,
    column_blocks,
    project_out,
    squared_norms,
)
from .random_effects import Covariance
from .random_effects.kinship import KinshipNorms

# A column is whitened by itself if the support leaves less than one part in so many of its ‖·‖².
CANCELLING = 100


class Whitening:
    """W·X for one V, which models on different supports share."""

    def __init__(self, x: Columns, covariance: Covariance) -> None:
        self._x = x
        self._covariance = covariance

    @cached_property
    def _rotated(self) -> Floats | None:
        rotation = self._covariance.rotation
        return self._x.rotated(rotation) if rotation and isinstance(self._x, Held) else None

    def columns(self, index: Indices | slice) -> Floats:
        """Return these columns of W·X."""
        if self._rotated is None:
            return self._covariance.whiten(self._x[:, index])
        return self._covariance.whiten_rotated(self._x[:, index], self._rotated[:, index])

    @cached_property
    def norms(self) -> Floats:
        """‖W·x_j‖² for every column."""
        x, covariance = self._x, self._covariance
        if isinstance(x, Held) and (self._rotated is not None or not x.shape[1] > len(x)):
            return covariance.whitened_norms(x.dense(), self._rotated)
        if isinstance(x, Streamed) and covariance.is_costly:
            norms = _norms_under_kinship(x, covariance)
            if norms is not None:
                return norms
            whitener = covariance.whiten(np.eye(len(x)))
            return x.quadratic_forms([whitener.T @ whitener])[0]
        parts = x.map(
            lambda block, _: covariance.whitened_norms(block), "Whitening", entries=LIGHT_ENTRIES
        )
        return np.concatenate([np.empty(0), *parts])

    def norms_beside(
        self, basis: Floats, inside: Indices, products: Floats | None = None
    ) -> Floats:
        """Return ‖·‖² of what an orthonormal (N, s) basis leaves of each column of W·X.

        That is 0 for a column that it reproduces, as it does those ``inside``. The norms are a
        difference, so those in which many digits cancel are computed again from the column.
        The (s, p) ``products`` of the basis with W·X save a pass, if the caller has them.
        """
        x = self._x
        if products is None:
            products = self._covariance.on_raw(basis).T @ x
        norms = self.norms - squared_norms(products)
        norms[inside] = np.inf
        least = 1e-6 * len(x) if x.precision == np.float64 else self.norms / CANCELLING
        cancelled = np.flatnonzero(norms < np.maximum(least, 1e-6 * len(x)))
        for block in column_blocks(x, len(cancelled)):
            index = cancelled[block]
            norms[index] = squared_norms(project_out(basis, self.columns(index)))
        return np.where((norms > len(x) * RANK_TOLERANCE**2) & (norms < np.inf), norms, 0)


def _norms_under_kinship(x: Streamed, covariance: Covariance) -> Floats | None:
    """Return ‖W·x_j‖² from ``KinshipNorms``, or None if those do not apply.

    They apply to centred columns if V = τ²K + σ²I, with one row for each subject.
    """
    basis, matrix = covariance.rotation, x.matrix
    if basis is None or not basis.is_square or len(covariance.random.terms) > 1:
        return None
    if not np.array_equal(x.mean, matrix.summary.mean[x.columns]):
        return None

    def measure() -> KinshipNorms | None:
        spread = np.where(matrix.summary.is_constant, 1, np.sqrt(matrix.summary.variance))
        return KinshipNorms.of(Streamed.of(matrix, matrix.summary.mean, spread, x.runner), basis)

    measured = matrix.cached("kinship norms", basis.key, measure)
    ratio = covariance.variances.covariances[0].item() / covariance.sigma**2
    norms = None if measured is None else measured.at(ratio)
    if norms is not None:
        norms = norms[x.columns]
        norms[x.held_at] = squared_norms(covariance.whiten(x.held))
    return norms
