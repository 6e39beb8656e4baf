"""Association, one column at a time, beside a null model whose V is held (as in EMMAX)."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtr

from ..linalg import RANK_TOLERANCE, Floats, Indices, column_blocks, squared_norms
from ..whitened import WhitenedDesign


def residual_columns(
    null: WhitenedDesign, exog: Floats, columns: Indices
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield blocks of columns, what the null model leaves of them once whitened, and its ‖·‖².

    That is NaN for a column that the model reproduces.
    """
    for block in column_blocks(np.broadcast_to(0.0, (len(exog), len(columns)))):
        x = exog[:, columns[block]]
        rounding = 1e-26 * squared_norms(x)
        if null.design.intercept is not None:
            x -= x.mean(axis=0)
        own = null.transform(x)
        norms = squared_norms(own)
        norms[norms <= RANK_TOLERANCE**2 * squared_norms(x) + rounding] = np.nan
        yield x, own, norms


def scan_linear(null: WhitenedDesign, exog: Floats, columns: Indices) -> Floats:
    """Return the coefficients, standard errors and p-values, as three rows.

    The ratios of the variances are held. Their scale is estimated anew, which gives a t test.
    """
    parts = [
        (null.residual @ own, norms) for _, own, norms in residual_columns(null, exog, columns)
    ]
    products, norms = np.hstack(parts)
    df = max(len(exog) - null.basis.shape[1] - 1, 1)
    squares = np.maximum(null.residual @ null.residual - products**2 / norms, np.finfo(float).tiny)
    coef, bse = products / norms, np.sqrt(squares / df) / np.sqrt(norms)
    return np.array([coef, bse, 2 * stdtr(df, -np.abs(coef / bse))])
