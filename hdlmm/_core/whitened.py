"""The design as the lasso sees it."""

import numpy as np

from .covariance import Covariance
from .design import Design
from .linalg import RANK_TOLERANCE, Floats, Indices, column_blocks, project_out, squared_norms


class WhitenedDesign:
    """X̃: whitened columns, less their projection on the unpenalised ones, scaled to ‖x̃_j‖² = N.

    Screening needs few of its columns, so they are computed on request. The unpenalised columns
    themselves are zero. The intercept is always among them.
    """

    def __init__(self, design: Design, covariance: Covariance, unpenalised: Indices) -> None:
        self._x = design.x
        self.covariance = covariance
        self.basis = np.linalg.qr(covariance.whiten(design.submodel(unpenalised)))[0]

        n_rows = len(design.x)
        norms = covariance.whitened_norms(design.x)
        norms -= squared_norms(covariance.on_raw(self.basis).T @ design.x)
        norms[unpenalised] = np.inf
        cancelled = np.flatnonzero(norms < 1e-6 * n_rows)
        if len(cancelled):
            norms[cancelled] = squared_norms(self.transform(design.x[:, cancelled]))
        norms[norms <= n_rows * RANK_TOLERANCE**2] = np.inf
        #: ‖·‖² of each projected column, before it is rescaled.
        self.norms: Floats = np.where(np.isfinite(norms), norms, 0)
        #: What each projected column is multiplied by.
        self.rescaling: Floats = np.sqrt(n_rows / norms)

    def transform(self, y: Floats) -> Floats:
        """Whiten ``y`` and project out the unpenalised columns."""
        return project_out(self.basis, self.covariance.whiten(y))

    def columns(self, index: Indices | slice) -> Floats:
        """Return these columns of X̃."""
        return self.transform(self._x[:, index]) * self.rescaling[index]

    def dense(self) -> Floats:
        """Return all of X̃."""
        x = np.empty_like(self._x)
        for block in column_blocks(x):
            x[:, block] = self.columns(block)
        return x

    def correlate(self, residual: Floats) -> Floats:
        """Return X̃ᵀr / N, as it was before the projection if r is not orthogonal to ``basis``."""
        return self.covariance.on_raw(residual).T @ self._x * (self.rescaling / len(residual))
