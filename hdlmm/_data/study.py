"""A model's checked inputs, whether they came as arrays or as a formula."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.analyses.problem import Plan, Problem
from .._core.columns import Matrix
from .._core.design.keeping import ColumnRoles
from .._core.families import FAMILIES, Family, Response
from .._core.linalg import Floats, Indices, Mask
from .._core.random_effects import Effects, Errors, RandomDesign
from .._core.random_effects.autoregressive import Autoregressive
from .._core.random_effects.errors import Correlation
from .._core.random_effects.kinship import Kinship
from .._core.random_effects.unstructured import Unstructured
from .._utils.parallel import Runner
from .containers.rows import Rows
from .formula.encoder import Encoder
from .labels import Labels

#: The arguments that shape the covariance, beside the random effects.
STRUCTURES = ("kinship", "weights", "ar1", "variance", "unstructured")


@dataclass(frozen=True)
class Observations:
    """Everything that has one entry for each row; ``remove_data`` drops it."""

    endog: Floats  # (N,)
    exog: Matrix  # (N, p)
    groups: Indices  # (N,) positions in Labels.group_labels; 0 … N − 1 for independent rows
    effects: list[Effects]  # of the groups, of each variance component, and of each further factor
    rows: Rows  # where these rows lie in the user's data
    weights: Floats | None = None
    times: Floats | None = None
    kinship: Floats | None = None
    further: dict[int, Indices] = field(default_factory=dict)  # as in RandomDesign
    series: int = 0  # the term of the factor within which errors are correlated
    gaps: sparse.csr_array | None = None  # (p, N) the values that were filled in
    relatives: Floats | None = None  # as in Kinship
    own_kinship: Floats | None = None  # (O,) of each of those relatives with itself
    trials: Floats | None = None  # (N,) of which ``endog`` are events
    offsets: dict[str, Floats] = field(default_factory=dict)  # on the link's scale, as in Study
    visits: Indices | None = None  # (N,) positions in Labels.visits, for unstructured errors
    variance_covariates: Floats | None = None  # (N, k) of the errors' log variance

    @property
    def subjects(self) -> Indices:
        """Each row's level in the factor within which errors are correlated."""
        return self.further.get(self.series, self.groups)

    @property
    def shares(self) -> Floats:
        """The response for one trial, which statsmodels calls ``endog``. It is NaN without any."""
        if self.trials is None:
            return self.endog
        return self.endog / np.where(self.trials > 0, self.trials, np.nan)

    @property
    def offset(self) -> Floats:
        """The sum of the offsets."""
        return sum(self.offsets.values(), np.zeros(len(self.endog)))

    @cached_property
    def _related(self) -> Kinship | None:
        """Kept, so that a scan, a fit and its sets share one eigendecomposition."""
        if self.kinship is None:
            return None
        return Kinship(self.kinship, self.groups, self.weights, self.relatives)

    def random_design(self) -> RandomDesign:
        """Say what the response's covariance is made of."""
        correlation: Correlation | None = None
        if self.times is not None:
            correlation = Autoregressive(self.subjects, self.times)
        if self.visits is not None:
            correlation = Unstructured(self.subjects, self.visits, int(self.visits.max()) + 1)
        errors = Errors(len(self.groups), self.weights, correlation, self.variance_covariates)
        return RandomDesign(self.groups, self.effects, errors, self._related, self.further)

    def problem(self, plan: Plan, runner: Runner) -> Problem:
        """Do the work that no response changes."""
        return Problem(self.exog, self.random_design(), plan, runner, self.gaps)

    def take(self, rows: Mask) -> "Observations":
        """Return some rows. The groups that they lack are left out."""
        present, groups = np.unique(self.groups[rows], return_inverse=True)
        first, *others = self.effects
        covariates = self.variance_covariates
        first = Effects.by_level(groups, first.values[rows], len(present), first.structure)
        return Observations(
            self.endog[rows],
            self.exog.take(rows),
            groups,
            [first, *(term.take(rows) for term in others)],
            self.rows.where(rows),
            None if self.weights is None else self.weights[rows],
            None if self.times is None else self.times[rows],
            None if self.kinship is None else self.kinship[np.ix_(present, present)],
            {t: levels[rows] for t, levels in self.further.items()},
            self.series,
            None if self.gaps is None else self.gaps[:, np.flatnonzero(rows)],
            trials=None if self.trials is None else self.trials[rows],
            offsets={kind: values[rows] for kind, values in self.offsets.items()},
            visits=None if self.visits is None else self.visits[rows],
            variance_covariates=None if covariates is None else covariates[rows],
        )


@dataclass(frozen=True)
class Study:
    """Finite numbers, with their names and the way to encode new rows."""

    labels: Labels
    observations: Observations | None
    nobs: int
    columns: ColumnRoles
    missing: str
    encoder: Encoder | None  # None for a model built from arrays
    structures: tuple[str, ...] = ()  # the arguments among ``STRUCTURES`` that it was given
    fill: Floats | None = None  # (p,) what a gap is filled with, or NaN where none may be
    n_filled: int = 0
    time_unit: str = ""  # of Observations.times, where they were dates or durations
    series: int = 0  # as in Observations
    groups_are_index: bool = False  # whether the data's index labels the groups
    info: pd.DataFrame | None = None  # a row for each feature, and each column made from one
    genotypes: bool = False  # whether those count alleles
    event: str | None = None  # the value of a binary response that is coded as 1
    index_has_labels: bool = False  # whether the data's index was more than row numbers
    means: Floats | None = None  # (p,) of the columns; files from before 0.4 lack them
    family_name: str = "gaussian"
    dispersion: float = 0.0  # as the user fixed it
    #: Which of "offset", "exposure" and "formula" it has, each with its column's name or nothing.
    offsets: dict[str, str] = field(default_factory=dict)
    #: (2, p) each column's least and greatest value; files from before 0.5 lack them.
    ranges: Floats | None = None
    #: After ``remove_data``, each number that is computed from other variables, with those.
    derived: dict[str, list[str]] = field(default_factory=dict)
    #: The columns of the factor whose levels label the features, if one does. The list is empty
    #: where that factor was passed only as the values of ``groups``.
    feature_factor: list[str] | None = None

    @property
    def family(self) -> Family:
        """The distribution of the response."""
        return FAMILIES[self.family_name]

    @property
    def response(self) -> Response:
        """The response, with all that its likelihood needs."""
        data = self.data
        trials = np.ones(len(data.endog)) if data.trials is None else data.trials
        return self.family.response(data.endog, data.offset, trials, self.dispersion)

    @property
    def column_means(self) -> Floats:
        """The mean of each column."""
        return self.data.exog.summary.mean if self.means is None else self.means

    @property
    def column_ranges(self) -> Floats | None:
        """The (2, p) least and greatest value of each column, if they are known."""
        if self.ranges is not None or self.observations is None:
            return self.ranges
        return np.array([self.data.exog.summary.low, self.data.exog.summary.high])

    @property
    def factors(self) -> dict[str, Indices]:
        """Each row's level in every grouping factor, by the factor's name."""
        names = [self.labels.group_name, *(factor.name for factor in self.labels.factors)]
        return dict(zip(names, [self.data.groups, *self.data.further.values()], strict=True))

    @property
    def data(self) -> Observations:
        """The rows, for whatever cannot do without them."""
        if self.observations is None:
            raise ValueError(
                "This needs the model's data, which remove_data has freed. Build the model again."
            )
        return self.observations

    @property
    def intercept(self) -> int | None:
        """The intercept's position among the columns."""
        return self.columns.intercept
