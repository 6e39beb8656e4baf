"""The random effects, and the covariance V that they give the response.

``RandomDesign`` says what V is made of, and ``Covariance`` is V at given ``Variances``. Each
structure whitens in one stage, and has one file.
"""

from .covariance import Covariance
from .effects import Effects
from .random_design import Background, RandomDesign
from .spans import Component
from .variances import Variances

__all__ = ["Background", "Component", "Covariance", "Effects", "RandomDesign", "Variances"]
