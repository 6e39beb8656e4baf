"""De-biased estimators of the coefficients of the standardised columns.

Each returns estimates whose errors are Fᵀe, for the N standard normals e = W(y − Xβ)/σ. Sharing e
is what gives them their covariance with the refitted intercept.
"""

from collections.abc import Callable

from ..._utils.parallel import Runner
from ..design.standardise import Design
from ..inference.estimates import Estimates
from ..linalg import Indices
from ..settings import EstimatorName, Settings
from ..submodel import Submodel
from .desparsified import desparsified_lasso
from .gls import whitened_ridge
from .ridge import Ridge

Estimator = Callable[[Submodel, Indices, Settings, Runner], Estimates]

#: Each entry does the work that no response changes. Whitening leaves none.
ESTIMATORS: dict[EstimatorName | None, Callable[[Design, Indices, Settings, Runner], Estimator]] = {
    "ridge": Ridge,
    "gls": lambda *_: whitened_ridge,
    "lasso": lambda *_: desparsified_lasso,
}
