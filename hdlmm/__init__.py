"""P-values, intervals and group tests for high-dimensional linear mixed models."""

from . import datasets, exceptions, genetics, plots
from ._data.features import Features
from ._model import HDMixedLM
from ._results import HDMixedLMResults

__version__ = "0.2.0"

__all__ = [
    "Features",
    "HDMixedLM",
    "HDMixedLMResults",
    "datasets",
    "exceptions",
    "genetics",
    "hdmixedlm",
    "plots",
]

#: ``HDMixedLM.from_formula``, in the manner of ``statsmodels.formula.api``.
hdmixedlm = HDMixedLM.from_formula
