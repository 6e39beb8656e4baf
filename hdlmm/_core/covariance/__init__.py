"""The covariance V of the response.

``RandomDesign`` says what V is made of, and ``Covariance`` is V at given ``Variances``. The rest of
the core uses nothing else. Each structure whitens in one stage, and has one file.
"""

from .effects import Effects
from .random_design import Background, Component, RandomDesign
from .variances import Variances
from .whitener import Covariance

__all__ = ["Background", "Component", "Covariance", "Effects", "RandomDesign", "Variances"]
