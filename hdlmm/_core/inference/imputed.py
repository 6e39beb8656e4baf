"""Keep imputed values from making a false finding.

If a column with an effect has a gap that was filled with its mean, that row keeps an effect which
the column cannot fit. A similar column without the gap fits it, and so gains false evidence.
"""

import numpy as np

from ..design.standardise import Design
from ..linalg import Floats, Indices
from ..submodel import Submodel


def suspect_rows(design: Design, support: Indices, column: int) -> Indices:
    """Return the gaps of a column and of those in Ŝ that resemble it, if there are such.

    They resemble it if r² times the number of their gaps exceeds one: a strong signal can then
    move the other's z by more than one.
    """
    others = support[support != column]
    counts = np.diff(design.gaps.indptr)
    r = design.x[:, column] @ design.x[:, others] / len(design.x)
    related = others[r**2 * (counts[others] + counts[column]) > 1]
    return (
        np.unique(design.gaps[np.append(related, column)].indices) if len(related) else others[:0]
    )


def without_gaps(selected: Submodel, column: int) -> tuple[Floats, Floats] | None:
    """Return a column's estimate and standard error beside Ŝ, without the suspect rows."""
    rows = suspect_rows(selected.design, selected.support, column)
    if len(rows) == 0:
        return None
    rest = selected.drop([column]).without_rows(rows)
    coef, bse = rest.estimate_if_added(selected.design.x[:, np.array([column])])
    # If only the gaps told it from the others, it gets the error of an unrelated column.
    return coef, np.where(np.isinf(bse), rest.covariance.sigma / np.sqrt(len(rest.y)), bse)
