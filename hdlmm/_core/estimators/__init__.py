"""De-biased estimators.

An estimator is built from the design, which is when it does the work that no response changes.
It has one entry in ``ESTIMATORS``.
"""

from collections.abc import Callable
from typing import Protocol

from ..._utils.parallel import Runner
from ..design import Design
from ..estimates import Estimates
from ..linalg import Indices
from ..selected import SelectedModel
from ..settings import EstimatorName, Settings
from .desparsified import DesparsifiedLasso
from .gls import WhitenedRidge
from .ridge import Ridge


class Estimator(Protocol):
    """Estimates coefficients of the standardised columns."""

    def estimate(self, selected: SelectedModel, runner: Runner) -> Estimates:
        """Return estimates whose errors are Fᵀe, for the N standard normals e = V^(−1/2)(y − Xβ).

        Sharing e is what gives the estimates their covariance with the refitted intercept.
        """


ESTIMATORS: dict[EstimatorName | None, Callable[[Design, Indices, Settings, Runner], Estimator]] = {
    "ridge": Ridge,
    "gls": WhitenedRidge,
    "lasso": DesparsifiedLasso,
}
