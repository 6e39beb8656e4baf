"""All that a fit found."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import sparse

from .design.aliasing import Aliases
from .design.keeping import Reason
from .diagnostics.findings import Checks
from .families import FAMILIES, Family
from .inference.allowances import Allowances
from .inference.estimates import Estimates
from .linalg import Floats, Indices
from .random_effects import Variances
from .settings import METHOD_NAMES, Settings, Structure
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
class FittedDesign:
    """The role of each column, which no response changes."""

    intercept: int | None
    aliases: Aliases
    collinear: list[int]  # exact combinations of other columns, which stay in the model
    split_terms: list[int]  # of terms so wide that their columns are screened one by one
    covariates: list[int]  # the formula's own columns, in a model that has features
    kept: list[int]  # without the intercept
    kept_because: Reason
    hidden_scores: Floats  # (N, k)


@dataclass(frozen=True)
class FittedScreening:
    """The selected model."""

    selected: Indices  # with the kept columns, without the intercept
    refit_coef: Floats  # one for every column
    settled: bool
    capped: list[Cap]
    confounding: float  # the largest share of a random effect that the selected columns explain


@dataclass(frozen=True)
class FittedRandom:
    """The random effects and the errors."""

    terms: list[FittedTerm]
    scale: float  # σ², at the first visit and where the variance's covariates are zero
    phi: float  # the correlation of errors that are ``time_step`` apart
    converged: bool
    relatives: Floats  # (O·q,) the predicted effects of related subjects without a response
    unidentified: list[Place]
    origin_is_far: bool  # whether a random slope's variable has its zero far from its data
    can_cluster: bool  # whether robust errors would be accepted
    time_step: float = 1.0
    step_correlation: float = 0.0  # of the errors, at the median lag
    noise_share: float = 1.0  # the part of a row's variance that is its own noise, where least
    #: What one unit of each covariate adds to the logarithm of the errors' variance.
    log_ratios: Floats = field(default_factory=lambda: np.empty(0))
    visit_covariance: Floats | None = None  # (T, T) of unstructured errors

    @property
    def variances(self) -> Variances:
        """σ² and each term's Ψ."""
        return Variances(self.scale, [term.covariance for term in self.terms])

    @property
    def slopes(self) -> list[Slope]:
        """The random slopes that screening chose."""
        return [term.slope for term in self.terms if term.slope]


@dataclass(frozen=True)
class FittedResponse:
    """The likelihood, and how well the response suits its family."""

    log_likelihood: float | None = None  # of a model held whole, under REML or ML
    n_parameters: int = 0  # behind that likelihood, σ² aside
    has_two_values: bool = False  # though it was fitted as Gaussian
    is_skewed_count: bool = False  # likewise
    n_events: int | None = None  # the sum of the response, or None in a linear model
    n_rarer: int | None = None  # the number of events, or of non-events if those are fewer
    dispersion: float = 0.0
    is_dispersion_estimated: bool = False
    overdispersion: float = 1.0  # of the residuals beside the family as it was asked for
    excess_zeros: int = 0  # that the fitted distribution all but rules out
    separating: list[int] = field(default_factory=list)  # columns that predict events exactly
    small_groups: list[int] = field(default_factory=list)  # terms that bias a logistic fit
    runaway: list[int] = field(default_factory=list)  # terms whose variance has diverged
    lacks_intercept: bool = False  # whether columns can take the credit for the response's mean


@dataclass(frozen=True)
class Centre:
    """The selected model's linear predictor where every column is at its mean."""

    value: float
    factor: Floats  # (r,) a further column of the estimates' factor


@dataclass(frozen=True)
class Recoded:
    """The allowances of the recoded columns, which no origin or reference level changes."""

    decoding: sparse.csr_array  # (t, m) gives the estimates from those columns'
    allowance: Allowances  # (m,)

    def bound(self, matrix: sparse.csr_array) -> Floats:
        """Bound the bias of (k, t) contrasts. What cancels between their terms costs nothing."""
        weights = abs(matrix @ self.decoding)
        used = np.unique(weights.indices)
        return weights[:, used] @ self.allowance[used]


@dataclass(frozen=True)
class Fit:
    """A fitted model, in the data's units. Columns are positions in the user's matrix."""

    settings: Settings  # with the defaults filled in
    design: FittedDesign
    screening: FittedScreening
    random: FittedRandom
    response: FittedResponse
    estimates: Estimates  # the intercept, if there is one, comes last
    checks: Checks
    centre: Centre | None  # None in a model held whole, and in files from before 0.4
    recoded: Recoded | None  # likewise, and where no term is recoded

    @property
    def family(self) -> Family:
        """The distribution of the response."""
        return FAMILIES[self.settings.family]

    @property
    def method_name(self) -> str:
        """How the variances were estimated, in words."""
        if self.family.is_linear:
            return METHOD_NAMES[self.settings.vc_method]
        is_dispersed = self.response.is_dispersion_estimated or self.response.dispersion > 0
        return "PQL" if is_dispersed and not self.is_whole else "Laplace"

    @property
    def is_whole(self) -> bool:
        """Whether nothing was screened."""
        design = self.design
        held = len(design.kept) + len(design.aliases) + (design.intercept is not None)
        return held == len(self.screening.refit_coef)

    @property
    def converged(self) -> bool:
        """Whether screening settled and the variances converged."""
        return self.screening.settled and self.random.converged
