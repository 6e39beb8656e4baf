"""All that a fit found."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from .design.aliasing import Aliases
from .design.keeping import Reason
from .diagnostics.findings import Checks
from .inference.estimates import Estimates
from .linalg import Floats, Indices
from .random_effects import Variances
from .settings import Settings, Structure
from .variance_components.identification import Place

#: What a cap has held back.
Cap = Literal["columns", "slopes", "hidden factors"]


@dataclass(frozen=True)
class Slope:
    """A random slope that screening chose."""

    column: int
    factor: int  # the term of its grouping factor
    centre: float


@dataclass(frozen=True)
class FittedTerm:
    """What was estimated of one random term."""

    structure: Structure | None
    covariance: Floats  # (q, q) Ψ
    predictions: Floats  # (L, q) the BLUPs
    slope: Slope | None = None  # None for the model's own terms, which come first


@dataclass(frozen=True)
class Fit:
    """A fitted model, in the data's units. Columns are positions in the user's matrix."""

    settings: Settings  # with the defaults filled in
    intercept: int | None
    estimates: Estimates  # the intercept, if there is one, comes last
    aliases: Aliases
    collinear: list[int]  # as in Design
    kept: list[int]  # without the intercept
    kept_because: Reason
    selected: Indices  # with the kept columns, without the intercept
    refit_coef: Floats  # one for every column
    terms: list[FittedTerm]
    scale: float  # σ²
    phi: float  # the correlation of errors that are ``time_step`` apart
    variances_converged: bool
    settled: bool  # whether screening did
    confounding: float  # the largest share of a random effect that the selected columns explain
    checks: Checks = field(default_factory=Checks)
    origin_is_far: bool = False  # as in Problem
    step_correlation: float = 0.0  # of the errors, at the median lag
    noise_share: float = 1.0  # σ² over σ² + the kinship's variance
    log_likelihood: float | None = None  # of a model held whole, under REML or ML
    n_parameters: int = 0  # behind that likelihood, σ² aside
    time_step: float = 1.0
    hidden_scores: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (N, k)
    unidentified: list[Place] = field(default_factory=list)
    capped: list[Cap] = field(default_factory=list)
    split_terms: list[int] = field(default_factory=list)  # as in Design
    can_cluster: bool = False  # whether robust errors would be accepted
    is_binary: bool = False  # whether the response has two values
    relatives: Floats = field(default_factory=lambda: np.empty(0))  # as in Kinship
    covariates: list[int] = field(default_factory=list)  # as in ColumnRoles
    n_events: int | None = None  # None unless the model is logistic
    separating: list[int] = field(default_factory=list)  # columns that predict events exactly
    small_groups: list[int] = field(default_factory=list)  # terms that bias a logistic fit
    runaway: list[int] = field(default_factory=list)  # terms at a false maximum of Laplace's

    @property
    def variances(self) -> Variances:
        """σ², φ and each term's Ψ."""
        return Variances(self.scale, [term.covariance for term in self.terms], self.phi)

    @property
    def slopes(self) -> list[Slope]:
        """The random slopes that screening chose."""
        return [term.slope for term in self.terms if term.slope]

    @property
    def is_whole(self) -> bool:
        """Whether nothing was screened."""
        held = len(self.kept) + len(self.aliases) + (self.intercept is not None)
        return held == len(self.refit_coef)

    @property
    def converged(self) -> bool:
        """Whether screening settled and the variances converged."""
        return self.settled and self.variances_converged
