"""Ways to estimate the variance components on the selected model.

Each is a function of the selected model's columns, the response, the random design, the
settings and a runner for its progress, and has one entry in ``METHODS``.
"""

from collections.abc import Callable

from ..._utils.parallel import Runner
from ..linalg import Floats
from ..random_effects import RandomDesign, Variances
from ..settings import Settings
from .henderson import henderson, henderson_at_any_origin
from .likelihood import Likelihood
from .search import maximum_likelihood

METHODS: dict[str | None, Callable[[Floats, Floats, RandomDesign, Settings, Runner], Variances]] = {
    "henderson": lambda x, y, random, *_: henderson_at_any_origin(x, y, random),
    "reml": maximum_likelihood,
    "ml": maximum_likelihood,
}


def working_variances(
    x: Floats, y: Floats, random: RandomDesign, by_moments: bool, near: Variances | None = None
) -> Variances:
    """Return quick estimates, good enough to screen with. ``near`` is a similar model's."""
    if by_moments:
        return henderson(x, y, random)
    return Likelihood(x, y, random, restricted=True).approach(near)
