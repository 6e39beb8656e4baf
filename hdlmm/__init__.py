"""P-values, intervals and group tests for high-dimensional linear mixed models."""

from . import datasets, exceptions, genetics, plots
from ._averaged.results import HDAveragedResults
from ._data.features import Features
from ._glm import HDMixedGLM, HDMixedGLMResults
from ._many.precision import voom
from ._model import HDMixedLM
from ._regressor import HDMixedRegressor
from ._results import HDMixedLMResults
from ._tables.random_part import random_part

__version__ = "0.5.0"

__all__ = [
    "Features",
    "HDAveragedResults",
    "HDMixedGLM",
    "HDMixedGLMResults",
    "HDMixedLM",
    "HDMixedLMResults",
    "HDMixedRegressor",
    "datasets",
    "exceptions",
    "genetics",
    "hdmixedglm",
    "hdmixedlm",
    "plots",
    "random_part",
    "voom",
]

#: ``HDMixedLM.from_formula``, in the manner of ``statsmodels.formula.api``.
hdmixedlm = HDMixedLM.from_formula
#: ``HDMixedGLM.from_formula``.
hdmixedglm = HDMixedGLM.from_formula
