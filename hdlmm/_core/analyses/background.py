"""The background: small effects of all columns, which the search for signal sets allows for.

Screening misses signals that are too weak to select. A null column that resembles their sum would
pass for a signal. So every column gets a small random effect, which adds h·XXᵀ/p to V. The
likelihood estimates h, and keeps it at least as large as σ².
"""

import numpy as np
from scipy.special import stdtr

from ..design.standardise import Design
from ..linalg import Floats, Indices, blocks
from ..random_effects import Background, Covariance
from ..submodel import Submodel

#: Columns with this r² are near copies here. At 0.64, false sets became commoner among genes.
ALIKE = 0.75
# A selected column that is in no set is reported if its p-value without the background is so small.
_OVERWHELMING = 1e-12


class WeightedBackground:
    """The background, in which the near copies of a ``selected`` column share a limited weight.

    At full weight, the small effects of many copies would add up to a large one, and explain away
    any signal among them. Their limit is the number of copies whose background, at h = σ², adds as
    much variance to a coefficient as the noise does.
    """

    def __init__(self, design: Design, selected: Indices) -> None:
        self._design = design
        n_rows, n_columns = design.x.shape
        self._limit = max(n_columns / n_rows, n_rows / n_columns)
        self._weights = np.ones(n_columns)
        for block in blocks(len(selected), 16):
            for r in design.x[:, selected[block]].T @ design.x / n_rows:
                alike = r**2 > ALIKE
                each = self._limit / np.sum(r[alike] ** 2)
                self._weights[alike] = np.minimum(self._weights[alike], each)

    def term(self) -> Background:
        """Return its part of V.

        With fewer columns than rows, screening misses less, and the floor on h would hide clear
        signals. So the background is then lowered by (p/N)².
        """
        x, weights = self._design.x, self._weights
        n_rows, n_columns = x.shape
        if self._design.is_wide:
            return Background((x.gram - x.outer(np.sqrt(1 - weights))) / n_columns, is_gram=True)
        return Background(x.dense() * (np.sqrt(weights * n_columns) / n_rows), is_gram=False)

    def rivals(self, model: Submodel, lead: int, score: Floats, z: float, limit: float) -> Indices:
        """Return a lead's near copies, if their small effects together could take its place.

        They could if, with their full weight, the z² of its unit ``score`` fell below ``limit``.
        """
        x, covariance = model.design.x, model.covariance
        if self._weights.min() == 1:
            return model.support[:0]
        r, on_score = np.array([x[:, lead] / len(x), covariance.on_raw(score)]) @ x
        alike = np.setdiff1d(np.flatnonzero(r**2 > ALIKE), model.support)
        each = covariance.variances.background / (len(x) * self._limit) / covariance.sigma**2
        added = each * (1 - self._weights[alike]) @ on_score[alike] ** 2
        return alike if z**2 / (1 + added) < limit else alike[:0]


def explained_away(model: Submodel, columns: Indices) -> Indices:
    """Return those columns whose evidence beside the model is overwhelming without a background."""
    design, random = model.design, model.covariance.random
    others = np.setdiff1d(columns, model.support)
    if random.background is None or len(others) == 0:
        return others[:0]
    plain = Covariance(random.with_background(None), model.covariance.variances)
    model = Submodel(design, model.y, model.support, plain)
    coef, bse = model.estimate_if_added(design.x[:, others])
    explained = (plain.sigma * coef / bse) ** 2
    df = design.max_rank - len(model.support) - 1
    t = np.sqrt(df * explained / (model.residual @ model.residual - explained).clip(min=1e-300))
    return others[2 * stdtr(df, -t) < _OVERWHELMING]
