"""Notice a model that needs an intercept, and has none."""

import numpy as np

from ..columns.matrix import Summary
from ..families import Response
from ..linalg import Floats, orthonormal_basis, project_out, squared_norms

# The response's mean is taken to differ from zero beyond this z.
_RESPONSE_Z = 2.0
# A column's mean must exceed by this much the largest z that centred columns reach by chance.
_BEYOND_CHANCE = 1.5


def lacks_intercept(columns: Summary, kept: Floats, response: Response) -> bool:
    """Tell whether some columns can take the credit for the response's mean.

    That happens if neither they nor the response have a mean of zero, and if the (N, k) ``kept``
    columns do not add up to a constant, as the levels of a factor can.
    """
    n_rows = len(response.y)
    residual = response.residual_at_zero()
    if residual.sum() ** 2 <= _RESPONSE_Z**2 * (residual @ residual):
        return False
    bound = np.sqrt(2 * np.log(len(columns.mean))) + _BEYOND_CHANCE
    if not np.any(n_rows * columns.mean**2 > bound**2 * columns.variance):
        return False
    norms = np.sqrt(squared_norms(kept))
    basis = orthonormal_basis(kept[:, norms > 0] / norms[norms > 0], 1.0)
    # Proportions that were rounded to a few decimals still add up to a constant.
    return bool(np.mean(project_out(basis, np.ones(n_rows)) ** 2) > 1e-6)
