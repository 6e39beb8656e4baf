"""What each other column k does to the evidence for a column j, if k is added to the model.

Throughout, z_j is the z statistic of j in the model, and z_{j|k} is that once k is in it too. If
z_{j|k} is small, then k is a *stand-in* for j: the data cannot say which of them has the effect.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg import Floats

#: Beyond this |z_{j|k}| a column is no stand-in: it could raise a p-value only to 2e-6.
LISTED = 5.0


@dataclass(frozen=True)
class Swaps:
    """The statistics of one column j beside each column k, and of each k in the place of j."""

    column: int
    z: float  # z_j
    given: Floats  # (p,) |z_{j|k}|; infinite for the columns already in the model
    coef: Floats  # (p,) k's coefficient when it takes j's place
    bse: Floats  # (p,) and its standard error


def z_given(z: float, shared: Floats, own: Floats, own_response: Floats) -> Floats:
    """Return |z_{j|k}| for several columns k.

    Each whitened k splits into its product with j's unit score, ``shared``, and a part that the
    model lacks. That part has the squared norm ``own``, and the product ``own_response`` with the
    residual in units of σ.
    """
    total = own + shared**2
    # A copy of j leaves nothing of its own but rounding error, and stands in exactly.
    scale = np.sqrt(np.where(own <= 1e-10 * total, np.inf, own * total))
    return np.abs(z * own - shared * own_response) / scale
