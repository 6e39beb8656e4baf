"""Ways to estimate the variance components on the selected model.

Each is a function of the selected model's columns, the response, the random design, the
settings and a runner for its progress, and has one entry in ``METHODS``.
"""

from collections.abc import Callable

from ..._utils.parallel import Runner
from ..covariance import Variances
from ..linalg import Floats
from ..random_design import RandomDesign
from ..settings import Settings, VarianceMethod
from .henderson import henderson, henderson_at_any_origin
from .likelihood import maximise_likelihood


def _moments(
    x: Floats, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Variances:
    if settings.re_cov == "any origin":
        return henderson_at_any_origin(x, y, random)
    return henderson(x, y, random, settings.re_cov)


METHODS: dict[
    VarianceMethod, Callable[[Floats, Floats, RandomDesign, Settings, Runner], Variances]
] = {
    "henderson": _moments,
    "reml": maximise_likelihood,
    "ml": maximise_likelihood,
}
