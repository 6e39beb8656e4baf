"""What a family supplies."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from ..._utils.parallel import Runner
from ..columns import Matrix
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
    record: dict[str, Any] = field(default_factory=dict)  # the family's own fields of the Fit


class Family(Protocol):
    """A distribution of the response."""

    def select(self, problem: Problem, endog: Floats, runner: Runner) -> Selection:
        """Choose Ŝ and estimate V."""

    def judge(self, endog: Floats, random: RandomDesign, variances: Variances) -> Judge:
        """Return what weighs any columns, at these variances."""

    def scan(self, null: Selection, exog: Matrix, scanned: Scanned, runner: Runner) -> Floats:
        """Return single columns' coefficients, standard errors and p-values, as three rows."""
