"""How much evidence a z statistic stands for.

In a linear model z² is the deviance that a column removes. In a working model it only approximates
that, and fails at both ends: it is far too large for a rare column, and far too small for one that
separates the outcomes. The *root* is the square root of the true change in penalised deviance.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..columns.factor import rescaled
from ..design.standardise import Design
from ..families import Response
from ..families.mode import Mode
from ..families.saddlepoint import NEAR_NORMAL
from ..linalg import Floats, Indices, column_blocks
from ..random_effects import RandomDesign, Variances
from ..variance_components.likelihood import Likelihood
from ..whitened import WhitenedDesign
from .allowances import combined, diagonal
from .estimates import Estimates
from .satterthwaite import Sensitivity
from .stand_ins import Swaps


@dataclass(frozen=True)
class Judge:
    """The judge of a linear model, who takes every z as it is. Other families override it."""

    response: Response
    random: RandomDesign

    #: Whether z is its own root, so that one response serves for any columns.
    is_exact = True

    def working(self, design: Design, support: Indices) -> tuple[Floats, RandomDesign]:
        """Return the response and the random design of the linear model at these columns."""
        return self.response.y - self.response.offset, self.random

    def mode(self, model: WhitenedDesign) -> Mode:
        """Return the mode of the model's columns. Only a working model has one."""
        raise NotImplementedError

    def reestimated(
        self, design: Design, support: Indices, variances: Variances, maxiter: int | None
    ) -> tuple["Judge", Variances]:
        """Return the judge and REML's variances beside these columns, starting from the given.

        A linear model needs a few steps of scoring, to which ``maxiter`` does not apply.
        """
        y, random = self.working(design, support)
        return self, Likelihood(design.submodel(support), y, random, True).approach(variances)

    def sensitivity(self, model: WhitenedDesign) -> Sensitivity | None:
        """Return what gives the model's scores degrees of freedom, or None if they are normal."""
        return Sensitivity(model, at_optimum=False)

    def of_scores(self, model: WhitenedDesign, scores: Floats, z: Floats) -> Floats:
        """Return the root of each of the (N, k) unit ``scores``, which the model lacks."""
        return np.abs(z)

    def of_selected(self, model: WhitenedDesign, columns: Indices) -> Floats:
        """Return the root over |z|, for each of these coefficients of the model."""
        return np.ones(len(columns))

    def of_swaps(self, model: WhitenedDesign, swaps: Swaps) -> Swaps:
        """Put roots in the place of a column's z statistics."""
        return swaps

    def beside(self, model: WhitenedDesign, column: int, added: Indices, z: float) -> float:
        """Return a column's root once these others join the model, given its |z| there."""
        return z

    def separating(self, model: WhitenedDesign) -> Indices:
        """Return the model's columns whose coefficients the likelihood does not bound."""
        return model.support[:0]

    def allows(self, model: WhitenedDesign, support: Indices) -> bool:
        """Tell whether these columns fit about as well as the model's, or better."""
        return True


def judged(judge: Judge, model: WhitenedDesign, estimates: Estimates) -> Estimates:
    """Make each estimate's p-value that of its root. The factor is overwritten.

    Where the root is below z, the standard error and the allowance grow by their ratio. Where a
    selected column's root is above z, that ratio is its ``boost``.
    """
    if judge.is_exact:
        return estimates
    design = model.design
    tested = estimates.columns[: len(estimates.columns) - (design.intercept is not None)]
    places = np.searchsorted(design.columns, tested)
    z = np.abs(estimates.values / estimates.bse)
    ratios = np.ones(len(z))

    inside = np.flatnonzero(np.isin(places, model.support))
    ratios[inside] = judge.of_selected(model, places[inside])
    # De-biasing adds noise to z, which a large ratio must not turn into more than the root.
    for i, test in zip(inside, model.z_tests(places[inside]).values(), strict=True):
        if test is not None and ratios[i] > 1 and z[i] > abs(test.z):
            ratios[i] = max(ratios[i] * abs(test.z) / z[i], 1)

    outside = np.setdiff1d(np.flatnonzero(z[: len(places)] > NEAR_NORMAL), inside)
    for block in column_blocks(design.x, len(outside)):
        part = outside[block]
        scores = estimates.factor[:, part] / estimates.bse[part]
        roots = judge.of_scores(model, scores, estimates.values[part] / estimates.bse[part])
        ratios[part] = np.minimum(roots / z[part], 1)

    widening = 1 / ratios.clip(1e-3, 1)
    return replace(
        estimates,
        factor=rescaled(estimates.factor, widening),
        bse=estimates.bse * widening,
        allowance=combined(diagonal(widening), estimates.allowance),
        boost=ratios.clip(min=1),
    )
