"""What screening and the estimation of the variances hand to the rest of a fit."""

from dataclasses import dataclass

from ..fit import FittedResponse
from ..screening.rules import Screening
from ..settings import Settings
from ..submodel import Submodel


@dataclass(frozen=True)
class Selection:
    """The model on Ŝ."""

    model: Submodel
    screening: Screening
    settings: Settings  # with the method of variances that was needed
    centre: float  # what was subtracted from the response
    response: FittedResponse
