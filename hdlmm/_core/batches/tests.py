"""Wald's tests of a batch of responses, with Satterthwaite's degrees of freedom."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..inference.estimates import Coefficients
from ..inference.satterthwaite import MOST_DF
from ..linalg import Floats
from .variances import Fitted

#: Each column of a table, for B responses: (B, r) for r contrasts, or (B,) for a joint test.
Numbers = dict[str, Floats]


@dataclass(frozen=True)
class Contrasts:
    """Linear combinations of the coefficients, each with an origin of its own for each response."""

    matrix: Floats  # (r, k)
    shifts: Floats  # (B, r) added to the combinations to give the estimates
    null: Floats  # (r,)
    any_coding: bool = False  # whether a joint test may depend on the span of the rows alone


class WaldTests:
    """The tests of a single fit, for every response."""

    def __init__(self, fitted: Fitted, use_t: bool) -> None:
        self._fitted = fitted
        self._use_t = use_t

    def df(self, matrix: Floats) -> Floats:
        """Return the (B, r) degrees of freedom of each row, whether or not the tests use them."""
        variances = np.sum(matrix @ self._fitted.covariance * matrix, axis=-1)
        changes = np.sum(matrix @ self._fitted.changes * matrix, axis=-1)
        return _df(changes / variances[:, None])

    def each(self, rows: Contrasts, alpha: float) -> Numbers:
        """Estimate and test each row."""
        coef = self._fitted.coef @ rows.matrix.T + rows.shifts
        bse = np.sqrt(np.sum(rows.matrix @ self._fitted.covariance * rows.matrix, axis=-1))
        df = self.df(rows.matrix) if self._use_t else None
        tested = Coefficients(coef - rows.null, bse, np.zeros(coef.shape), df)
        half = tested.half_widths(alpha)
        found = {"coef": coef, "std_err": bse, "z": tested.z, "pvalue": tested.pvalues}
        found |= {"ci_lower": coef - half, "ci_upper": coef + half}
        return found if df is None else found | {"df": df}

    def joint(self, rows: Contrasts) -> Numbers:
        """Test independent rows together, as ``Satterthwaite.joint`` does for one response."""
        fitted, size = self._fitted, len(rows.matrix)
        gaps = fitted.coef @ rows.matrix.T + rows.shifts - rows.null
        # The singular vectors of a factor keep the digits that unequal units cost the covariance.
        factor = rows.matrix @ np.linalg.cholesky(fitted.covariance)
        axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
        whitener = (axes / lengths[:, None, :]).transpose(0, 2, 1)
        f = np.sum((whitener @ gaps[:, :, None]) ** 2, axis=(1, 2)) / size
        if not self._use_t:
            return {"statistic": f, "pvalue": chdtrc(size, size * f), "df": np.full(len(f), np.inf)}
        units = (whitener @ rows.matrix)[:, None]
        changes = units @ fitted.changes @ units.transpose(0, 1, 3, 2)
        if rows.any_coding:
            turn = np.linalg.eigh(np.sum(changes @ changes, axis=1))[1][:, None]
            changes = turn.transpose(0, 1, 3, 2) @ changes @ turn
        each = _df(np.einsum("bkii->bki", changes))
        mean = np.sum(each / (each - 2), axis=1)
        df = np.where((each <= 2).any(axis=1), 2.0, 2 * mean / (mean - size))
        df = each[:, 0] if size == 1 else df
        return {"statistic": f, "pvalue": fdtrc(size, df, f), "df": df}


def _df(changes: Floats) -> Floats:
    """Return 2 over the sum, along the second axis, of the squared relative changes."""
    return 2 / np.maximum(np.sum(changes**2, axis=1), 2 / MOST_DF)
