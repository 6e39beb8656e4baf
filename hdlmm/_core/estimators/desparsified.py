"""The de-sparsified lasso on whitened data: one lasso for each target, and no allowance."""

from dataclasses import dataclass

import numpy as np

from ..covariance import BlockCovariance
from ..estimates import Estimates
from ..lasso import lasso
from ..linalg import Floats, Indices, blocks, triangular_factor
from ..parallel import Runner
from ..whitened import WhitenedDesign
from .projection import WhitenedEstimator, estimates_from_scores

#: The scores' penalty, as a multiple of √(log p / N).
PENALTY_FACTOR = 1.0
_COLUMNS_PER_TASK = 32


class DesparsifiedLasso(WhitenedEstimator):
    """z_j is the residual of a lasso of x̃_j on the other columns."""

    def estimate(
        self, y: Floats, support: Indices, covariance: BlockCovariance, runner: Runner
    ) -> Estimates:
        """Project on the lasso scores."""
        design, targets = self.design, self.targets
        n_rows, n_columns = design.x.shape
        penalty = PENALTY_FACTOR * float(np.sqrt(np.log(max(n_columns, 2)) / n_rows))
        scores = np.empty((n_rows, len(targets)))
        is_kept = np.isin(targets, design.keep)
        for place in np.flatnonzero(is_kept):
            j = targets[place]
            view = WhitenedDesign(design, covariance, design.keep[design.keep != j])
            column = view.columns(np.array([j]))[:, 0]
            scores[:, place] = lasso(view, column, penalty, exclude=j).residual

        x = WhitenedDesign(design, covariance, design.keep).dense()
        # The lasso sees only inner products, which p rows can carry.
        rows = triangular_factor(x) * np.sqrt(n_columns / n_rows) if n_rows > n_columns else x
        places = np.flatnonzero(~is_kept)
        tasks = [targets[places[block]] for block in blocks(len(places), _COLUMNS_PER_TASK)]
        shared = (np.ascontiguousarray(rows.T), penalty)
        for task, fits in runner.map(_regress, shared, tasks, "Lasso regressions", "processes"):
            for j, (neighbours, coef) in zip(task, fits, strict=True):
                scores[:, np.searchsorted(targets, j)] = x[:, j] - x[:, neighbours] @ coef
        return estimates_from_scores(scores, targets, design, y, support, covariance)


@dataclass(frozen=True)
class _Transposed:
    """A matrix stored column by column, as the lasso reads it."""

    xt: Floats

    def columns(self, index: Indices) -> Floats:
        return self.xt[index].T

    def correlate(self, residual: Floats) -> Floats:
        return self.xt @ (residual / len(residual))


def _regress(xt: Floats, penalty: float, columns: Indices) -> list[tuple[Indices, Floats]]:
    xt = np.asarray(xt)  # joblib may pass a memory map, which is slower to index.
    fits = (lasso(_Transposed(xt), xt[j].copy(), penalty, exclude=j) for j in columns)
    return [(fit.support, fit.coef) for fit in fits]
