"""The distributions of a response, and the search for the mode of a mixed model.

Nothing outside this folder asks which family it has. It reads the fields of the ``Family``.
"""

from .binomial import BINOMIAL, TRIALS
from .counts import NEGATIVE_BINOMIAL, POISSON
from .family import Family
from .gaussian import GAUSSIAN
from .response import Discrete, Response

FAMILIES = {f.name: f for f in (GAUSSIAN, BINOMIAL, TRIALS, POISSON, NEGATIVE_BINOMIAL)}

__all__ = ["FAMILIES", "Discrete", "Family", "Response"]
