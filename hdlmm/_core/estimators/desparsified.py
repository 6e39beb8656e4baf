"""The de-sparsified lasso on whitened data: one lasso for each target."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.memory import require_memory
from ..._utils.parallel import Runner
from ..inference.estimates import Estimates
from ..linalg import Floats, Indices, blocks, triangular_factor
from ..screening.lasso import lasso
from ..settings import Settings
from ..submodel import Submodel
from .projection import estimates_from_scores, leakage

#: The bias bound, as a multiple of σ √(log p / N): the lasso's error is about twice its penalty.
BOUND_FACTOR = 2.0
_COLUMNS_PER_TASK = 32


def desparsified_lasso(
    selected: Submodel, targets: Indices, settings: Settings, runner: Runner
) -> Estimates:
    """z_j is the residual of a lasso of x̃_j on the other columns."""
    design, covariance = selected.design, selected.covariance
    n_rows, n_columns = design.x.shape
    penalty = float(np.sqrt(np.log(max(n_columns, 2)) / n_rows))
    require_memory(
        8.0 * n_rows * (2 * n_columns + 2 * len(targets)),
        f"estimator='lasso', which holds all {n_columns:,} columns densely,",
        "Use estimator='gls'.",
    )
    scores = np.empty((n_rows, len(targets)))
    is_kept = np.isin(targets, design.keep)
    whitened = selected.on(design.keep)
    rescaling = whitened.rescaling.copy()
    for place in np.flatnonzero(is_kept):
        j = targets[place]
        view = selected.on(design.keep[design.keep != j])
        column = view.columns(np.array([j]))[:, 0]
        rescaling[j] = view.rescaling[j]
        scores[:, place] = lasso(view, column, penalty, exclude=j).residual

    x = whitened.dense()
    # The lasso depends only on XᵀX, so a tall X is replaced by its triangular factor.
    rows = triangular_factor(x) * np.sqrt(n_columns / n_rows) if n_rows > n_columns else x
    places = np.flatnonzero(~is_kept)
    tasks = [targets[places[block]] for block in blocks(len(places), _COLUMNS_PER_TASK)]
    shared = (np.ascontiguousarray(rows.T), penalty)
    for task, fits in runner.map(_regress, shared, tasks, "Lasso regressions", "processes"):
        for j, (neighbours, coef) in zip(task, fits, strict=True):
            scores[:, np.searchsorted(targets, j)] = x[:, j] - x[:, neighbours] @ coef
    own = scores[:, np.isin(targets, selected.support)]
    of_targets = x[:, targets] * np.sqrt(whitened.norms[targets] / n_rows)
    estimates = estimates_from_scores(scores, own, of_targets, targets, selected)
    # The lasso lets a score's product with another column reach λ. The theory shows that so much
    # bias is negligible under sparsity, so the allowance covers only the excess over it.
    usual = penalty * rescaling[estimates.columns]
    # The excess is a small difference of large numbers, so the maxima need float64.
    maxima = leakage(estimates, whitened, x, runner, precise=True)
    excess = (maxima.least / covariance.sigma - usual).clip(min=0)
    bound = settings.bias_bound
    if bound is None:
        bound = BOUND_FACTOR * covariance.sigma * np.sqrt(np.log(n_columns) / n_rows)
    return replace(estimates, allowance=bound * excess)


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
