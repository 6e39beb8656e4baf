"""Give the estimates of events and counts the p-values of their likelihood ratios.

In a linear model z² is the deviance that a column removes. In a working model it only approximates
that. A column's *root* is the square root of the true change in penalised deviance.
"""

from dataclasses import replace

import numpy as np

from ..columns.factor import rescaled
from ..families.saddlepoint import NEAR_NORMAL
from ..linalg import column_blocks
from ..submodel import Submodel
from .allowances import combined, diagonal
from .estimates import Estimates


def calibrated(model: Submodel, estimates: Estimates) -> Estimates:
    """Make each estimate's p-value that of its root. The factor is overwritten.

    Where the root is below z, the standard error and the allowance grow by their ratio. Where a
    selected column's root is above z, that ratio is its ``root_ratio``.
    """
    if not model.needs_roots:
        return estimates
    design = model.design
    tested = estimates.columns[: len(estimates.columns) - (design.intercept is not None)]
    places = np.searchsorted(design.columns, tested)
    z = np.abs(estimates.values / estimates.bse)
    ratios = np.ones(len(z))

    inside = np.flatnonzero(np.isin(places, model.support))
    ratios[inside] = model.root_ratios(places[inside])
    # De-biasing adds noise to z, which a large ratio must not turn into more than the root.
    for i, test in zip(inside, model.z_tests(places[inside]).values(), strict=True):
        if test is not None and ratios[i] > 1 and z[i] > abs(test.z):
            ratios[i] = max(ratios[i] * abs(test.z) / z[i], 1)

    outside = np.setdiff1d(np.flatnonzero(z[: len(places)] > NEAR_NORMAL), inside)
    for block in column_blocks(design.x, len(outside)):
        part = outside[block]
        scores = estimates.factor[:, part] / estimates.bse[part]
        roots = model.roots_of_scores(scores, estimates.values[part] / estimates.bse[part])
        ratios[part] = np.minimum(roots / z[part], 1)

    widening = 1 / ratios.clip(1e-3, 1)
    return replace(
        estimates,
        factor=rescaled(estimates.factor, widening),
        bse=estimates.bse * widening,
        allowance=combined(diagonal(widening), estimates.allowance),
        root_ratio=ratios.clip(min=1),
    )
