"""All that a fit found."""

from dataclasses import dataclass, field

from .aliasing import Aliases
from .covariance import Variances
from .estimates import Estimates
from .keeping import Reason
from .linalg import Floats, Indices
from .scrutiny import Scrutiny
from .settings import Settings, Structure


@dataclass(frozen=True)
class Fit:
    """A fitted model, in the data's units. Columns are positions in the user's matrix."""

    settings: Settings  # with the defaults filled in
    intercept: int | None
    estimates: Estimates  # the intercept, if there is one, comes last
    aliases: Aliases
    entangled: list[int]  # as in Design
    kept: list[int]  # without the intercept
    kept_because: Reason
    selected: Indices  # with the kept columns, without the intercept
    refit_coef: Floats  # one for every column
    variances: Variances  # of the model's terms, and then of the screened slopes
    structures: list[Structure | None]  # likewise
    blups: list[Floats]  # likewise; (L, q) each
    settled: bool  # whether screening did
    confounding: float  # the largest share of a random effect that the selected columns explain
    scrutiny: Scrutiny = field(default_factory=Scrutiny)
    slopes: dict[int, float] = field(default_factory=dict)  # the screened ones, with their centres
    origin_is_far: bool = False  # as in Problem
    step_correlation: float = 0.0  # of the errors, at the median lag
    noise_share: float = 1.0  # σ² over σ² + the kinship's variance
    log_likelihood: float | None = None  # of a model held whole, under REML or ML
    n_parameters: int = 0  # behind that likelihood, σ² aside

    @property
    def is_whole(self) -> bool:
        """Whether nothing was screened."""
        held = len(self.kept) + len(self.aliases) + (self.intercept is not None)
        return held == len(self.refit_coef)

    @property
    def converged(self) -> bool:
        """Whether screening settled and the variances converged."""
        return self.settled and self.variances.converged
