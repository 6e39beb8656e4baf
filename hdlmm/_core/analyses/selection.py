"""What a route supplies."""

from dataclasses import dataclass
from typing import Any, Protocol

from ..._utils.parallel import Runner
from ..columns import Matrix
from ..fit import FittedResponse
from ..inference.judge import Judge
from ..linalg import Floats
from ..random_effects import RandomDesign, Variances
from ..screening.rules import Screening
from ..settings import Settings
from ..whitened import WhitenedDesign
from .problem import Problem
from .scan import Scanned


@dataclass(frozen=True)
class Selection:
    """The model on Ŝ."""

    whitened: WhitenedDesign
    judge: Judge
    screening: Screening
    settings: Settings  # with the method of variances that was needed
    centre: float  # what was subtracted from the response
    response: FittedResponse


class Route(Protocol):
    """A way to the selected model. It takes the ``Response`` of the families that it serves."""

    def select(self, problem: Problem, response: Any, runner: Runner) -> Selection:
        """Choose Ŝ and estimate V."""

    def judge(self, response: Any, random: RandomDesign, variances: Variances) -> Judge:
        """Return what weighs any columns, at these variances."""

    def scan(self, null: Selection, exog: Matrix, scanned: Scanned, runner: Runner) -> Floats:
        """Return single columns' coefficients, standard errors and p-values, as three rows."""
