"""The choices that define a fit."""

from dataclasses import dataclass
from typing import Literal

EstimatorName = Literal["ridge", "gls", "lasso"]
VarianceMethod = Literal["henderson", "reml", "ml"]
StructureName = Literal["isotropic", "diagonal", "unstructured"]
#: "any origin" is diagonal, but for the intercept's covariance with each slope.
Structure = StructureName | Literal["any origin"]
ScreeningRule = Literal["iterated", "onestep"]


@dataclass(frozen=True)
class Settings:
    """Validated options of ``HDMixedLM.fit``, under the same names."""

    estimator: EstimatorName | None = None
    vc_method: VarianceMethod = "henderson"
    re_cov: Structure = "diagonal"
    screening: ScreeningRule | None = None
    alpha_lasso: float | None = None
    alpha_ridge: float | None = None
    eta: float = 0.005
    bias_bound: float | None = None
    method: tuple[str, ...] = ()
    maxiter: int | None = None
    disp: bool = False
