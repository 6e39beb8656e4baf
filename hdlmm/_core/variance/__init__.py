"""Ways to estimate the variance components on the selected model.

Each is a function of the selected model's columns, the response, the random design, the
settings and a runner for its progress, and has one entry in ``METHODS``.
"""

from collections.abc import Callable

from ..covariance import Variances
from ..linalg import Floats
from ..parallel import Runner
from ..random_design import RandomDesign
from ..settings import Settings, VarianceMethod
from .henderson import henderson
from .likelihood import maximise_likelihood

METHODS: dict[
    VarianceMethod, Callable[[Floats, Floats, RandomDesign, Settings, Runner], Variances]
] = {
    "henderson": lambda x, y, random, settings, _: henderson(x, y, random, settings),
    "reml": maximise_likelihood,
    "ml": maximise_likelihood,
}
