"""The choices that define a fit."""

from dataclasses import dataclass
from typing import Literal

EstimatorName = Literal["ridge", "gls", "lasso"]
VarianceMethod = Literal["henderson", "reml", "ml"]
Structure = Literal["isotropic", "diagonal", "unstructured"]
ScreeningRule = Literal["iterated", "onestep"]


@dataclass(frozen=True)
class Settings:
    """Validated options of ``HDMixedLM.fit``, under the same names."""

    estimator: EstimatorName = "ridge"
    vc_method: VarianceMethod = "henderson"
    re_cov: Structure = "diagonal"
    screening: ScreeningRule = "iterated"
    alpha_lasso: float | None = None
    alpha_ridge: float | None = None
    eta: float = 0.005
    bias_bound: float | None = None
    method: tuple[str, ...] = ()
    maxiter: int | None = None
    disp: bool = False
