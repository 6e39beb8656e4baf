"""Ridge de-biasing after whitening, so that the random effects stop counting as noise."""

from dataclasses import replace

import numpy as np

from ..covariance import BlockCovariance
from ..estimates import Estimates
from ..linalg import Floats, Indices, column_blocks
from ..maxima import largest_off_diagonal
from ..parallel import Runner
from ..whitened import WhitenedDesign
from .projection import WhitenedEstimator, estimates_from_scores, unique_directions

#: The scores' ridge penalty, for each column. Less gives less bias and wider intervals.
RIDGE_PER_COLUMN = 0.3


class WhitenedRidge(WhitenedEstimator):
    """z_j = (X̃X̃ᵀ + 0.3·p·I)⁻¹ x̃_j, and a_j = σ √(log p / N) · max_{k≠j} |z_jᵀx̃_k| / |z_jᵀx̃_j|."""

    def estimate(
        self, y: Floats, support: Indices, covariance: BlockCovariance, runner: Runner
    ) -> Estimates:
        """Project on the ridge scores, and bound what the unselected columns can leak."""
        design = self.design
        n_rows, n_columns = design.x.shape
        whitened = WhitenedDesign(design, covariance, design.keep)
        x = whitened.dense()
        scores = self._scores(x, whitened, covariance)
        estimates = estimates_from_scores(scores, self.targets, design, y, support, covariance)

        leakage = largest_off_diagonal(estimates.factor, x, estimates.columns, runner)
        # X̃ lacks a kept column's direction, which that column's own score does not.
        for j in np.flatnonzero(np.isin(estimates.columns, design.keep)):
            leakage[j] = n_rows * np.abs(whitened.correlate(estimates.factor[:, j])).max()
        bound = self.settings.bias_bound
        if bound is None:
            bound = covariance.sigma * np.sqrt(np.log(n_columns) / n_rows)
        return replace(estimates, allowance=bound * leakage / covariance.sigma)

    def _scores(self, x: Floats, whitened: WhitenedDesign, covariance: BlockCovariance) -> Floats:
        """Return, up to scale, each target's residual in a ridge regression on the other columns.

        For a kept column, u is its unit residual on the other kept ones and b holds the penalised
        columns' products with u. By Sherman–Morrison its score is u − (X̃X̃ᵀ + 0.3·p·I)⁻¹X̃b.
        """
        design, targets = self.design, self.targets
        kept = np.flatnonzero(np.isin(targets, design.keep))
        directions = unique_directions(design, covariance, design.keep, targets[kept])[1]

        scores = x.take(targets, axis=1)
        for j, u in zip(kept, directions.T, strict=True):
            scores[:, j] = -len(x) * (x @ whitened.correlate(u))
        _ridge_solve(x, RIDGE_PER_COLUMN * max(x.shape[1] - len(design.keep), 1), scores)
        scores[:, kept] += directions
        return scores


def _ridge_solve(x: Floats, penalty: float, vectors: Floats) -> None:
    """Overwrite ``vectors`` with (XXᵀ + penalty·I)⁻¹ · vectors, in the smaller of N and p."""
    wide = x.shape[1] > x.shape[0]
    gram = x @ x.T if wide else x.T @ x
    inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
    if wide:
        for block in column_blocks(vectors):
            vectors[:, block] = inverse @ vectors[:, block]
    else:
        vectors -= x @ (inverse @ (x.T @ vectors))
        vectors /= penalty
