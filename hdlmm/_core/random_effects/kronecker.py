"""A kinship whose subjects all have the same rows, so that V = K ⊗ ZΨZᵀ + I ⊗ R.

With K = U·diag(λ)·Uᵀ, mixing the subjects by Uᵀ leaves independent subjects. The i-th has the same
errors as before, and random effects that are √λ_i times as large. GEMMA's multivariate model rests
on the same rotation.
"""

import numpy as np

from ..linalg import Floats, Indices
from .effects import Effects
from .errors import Errors
from .kinship import Kinship
from .unstructured import Unstructured


class SubjectRotation:
    """The stage that applies Uᵀ across subjects. ``rows`` is (M, T): each subject's, in order."""

    log_determinant = 0.0

    def __init__(self, kinship: Kinship, rows: Indices) -> None:
        self.eigenvalues, self._vectors = kinship.eigen
        self._rows = rows

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""
        rotation = self._vectors.T if transpose == inverse else self._vectors
        table = x[self._rows]
        result = np.empty(x.shape)
        result[self._rows] = (rotation @ table.reshape(len(table), -1)).reshape(table.shape)
        return result


def matching_rows(groups: Indices, term: Effects, errors: Errors) -> Indices | None:
    """Return the (M, T) rows of each subject, if subjects are alike in their effects and errors."""
    sizes = np.bincount(groups)
    parts = [term.values, errors.relative_weights, errors.covariates]
    if correlation := errors.correlation:
        if not isinstance(correlation, Unstructured) or np.any(correlation.series != groups):
            return None
        parts.append(correlation.visits.astype(float))
    if np.ptp(sizes):
        return None
    features = np.column_stack([part for part in parts if part is not None])
    rows = np.lexsort((*features.T, groups)).reshape(len(sizes), -1)
    return rows if np.all(features[rows] == features[rows[0]]) else None
