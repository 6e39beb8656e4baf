"""A model on some of the columns, which every analysis questions in the same few ways.

``Submodel`` serves a Gaussian response, and ``WorkingSubmodel`` events and counts. An analysis
never needs to know which of them it has. ``Units`` says which columns enter a model together, and
``stepwise`` is the one search over models.
"""

from ..design.standardise import Design
from ..families import Discrete, Response
from ..linalg import Indices
from ..random_effects import Covariance, RandomDesign, Variances
from .gaussian import Submodel, ZTest
from .units import Unit, Units
from .working import Modes, WorkingSubmodel

__all__ = ["Submodel", "Unit", "Units", "WorkingSubmodel", "ZTest", "submodel_of"]


def submodel_of(
    design: Design, response: Response, support: Indices, random: RandomDesign, variances: Variances
) -> Submodel:
    """Fit the ``support`` to a response of any family, at these variances."""
    if isinstance(response, Discrete):
        return Modes(response, random, variances).submodel(design, support)
    return Submodel(design, response.y - response.offset, support, Covariance(random, variances))
