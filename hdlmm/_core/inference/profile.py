"""Likelihood-ratio tests for a model held whole whose columns separate the outcomes.

Wald's z says nothing of a combination of coefficients that only the prior keeps finite. Such a
combination is held at zero instead, and the model is fitted again. So are its variances: a few
groups without events can then pass for chance, as they may well be.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ..design.standardise import Design
from ..families import Discrete
from ..families.laplace import Maximum, estimate_variances, maximise
from ..families.mode import Conditional
from ..linalg import Floats, Mask
from ..random_effects import RandomDesign
from ..submodel.working import conditional_on
from .estimates import Estimates

# A combination is refitted if the prior gives it this share of its precision.
_OWED_TO_PRIOR = 0.01
# Near z = 0 the root's ratio to it is rounding error, which must not stretch an interval further.
_LEAST_RATIO = 0.1


class Profile:
    """The penalised likelihood of a model, maximised under hypotheses on the user's columns.

    The ``response`` has the dispersion that was asked for, and ``with_dispersion`` frees it.
    """

    def __init__(
        self,
        design: Design,
        response: Discrete,
        random: RandomDesign,
        with_dispersion: bool,
        max_steps: int,
    ) -> None:
        self._design = design
        self._model = conditional_on(design, response, design.keep, random)
        self._with_dispersion = with_dispersion
        self._max_steps = max_steps

    def _maximise(self, model: Conditional) -> Maximum:
        start = estimate_variances(
            model, None, self._with_dispersion, self._max_steps, roughly=True
        )
        return maximise(model, start, self._with_dispersion, self._max_steps)

    @cached_property
    def _full(self) -> Maximum:
        return self._maximise(self._model)

    def _in_model(self, matrix: sparse.csr_array) -> Floats:
        """Write (k, p) rows on the user's columns as rows on the model's coefficients."""
        design = self._design
        rows = matrix.toarray()
        slopes = rows[:, design.columns]
        if design.intercept is None:
            return slopes / design.spread @ design.recoding
        ones = rows[:, [design.intercept]] / design.intercept_value
        return np.hstack([ones, (slopes - ones * design.mean) / design.spread @ design.recoding])

    def deviance(self, matrix: sparse.csr_array) -> float | None:
        """Return what it costs to hold all of these rows at zero, or None if Wald's test serves."""
        rows = self._in_model(matrix)
        model = self._model
        cov = self._full.cov
        owed = rows @ cov * model.prior @ cov @ rows.T
        if np.trace(np.linalg.lstsq(rows @ cov @ rows.T, owed, rcond=None)[0]) < _OWED_TO_PRIOR:
            return None
        free = null_space(rows)
        prior, rotation = np.linalg.eigh(free.T * model.prior @ free)
        x = model.x @ free @ rotation
        held = self._maximise(Conditional(x, model.response, model.random, prior.clip(min=0)))
        return max(held.deviance - self._full.deviance, 0.0)

    def with_roots(
        self, estimates: Estimates, matrix: sparse.csr_array, is_zero: Mask
    ) -> Estimates:
        """Make each row's z the root of its deviance, where its null value ``is_zero``."""
        size = len(estimates.values)
        root_ratio = np.ones(size)
        inflation = np.ones(size) if estimates.inflation is None else estimates.inflation.copy()
        for row in np.flatnonzero(is_zero & (estimates.values != 0)):
            if (deviance := self.deviance(matrix[[row]])) is not None:
                ratio = np.sqrt(deviance) * estimates.bse[row] / abs(estimates.values[row])
                root_ratio[row] = max(ratio, 1)
                inflation[row] = 1 / np.clip(ratio, _LEAST_RATIO, 1)
        return replace(estimates, root_ratio=root_ratio, inflation=inflation)
