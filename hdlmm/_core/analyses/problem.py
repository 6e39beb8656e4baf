"""Settle what to fit: the defaults that depend on the design, and the basis of each random term."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..._utils.memory import fit_memory, require_memory
from ..._utils.parallel import Runner
from ..columns import Matrix
from ..columns.matrix import is_streamed
from ..design.decoder import Decoder
from ..design.hidden_factors import hidden_factors, omitted_factors
from ..design.keeping import ColumnRoles, choose_kept
from ..design.standardise import Design, standardise
from ..estimators import ESTIMATORS, Estimator
from ..estimators.projection import least_squares
from ..families import FAMILIES
from ..linalg import Floats, Indices, constant_columns, independent_columns, triangular_factor
from ..random_effects import Effects, RandomDesign
from ..screening.slopes import slope_factors, slope_term
from ..settings import Settings, Structure, VarianceMethod
from ..variance_components.identification import NOISE, unidentified

# A slope's zero is far from the data at this many standard deviations from its mean,
# where hardly a row lies.
_FAR_ORIGIN = 3.0


@dataclass(frozen=True)
class Plan:
    """What the user asked for, apart from the numbers."""

    settings: Settings
    columns: ColumnRoles
    targets: Indices | None  # positions in the user's matrix to infer on, or None for all
    clusters: Indices | None = None  # (N,) for robust errors
    is_null_model: bool = False  # whether other columns will be tested beside these
    has_chosen_tests: bool = False  # whether use_t was given


class Problem:
    """A plan on a design, with all the work that no response changes.

    Attributes
    ----------
    settings : Settings
        The plan's, with the defaults that depend on the design filled in.
    random : RandomDesign
        Each term has its structure, and is in the basis that it is fitted in.
    design : Design
        The standardised columns, adjusted for any ``hidden`` factors.
    is_whole : bool
        Whether every column is kept, so that nothing is screened.
    targets, recoded : arrays of positions in the design
        The user's columns to report, and the recoded columns that they are made of.
    estimator : Estimator
        It has done what it can without a response.
    """

    def __init__(
        self,
        exog: Matrix,
        random: RandomDesign,
        plan: Plan,
        runner: Runner,
        gaps: sparse.csr_array | None,
    ) -> None:
        n_rows, n_columns = exog.shape
        columns, settings = plan.columns, plan.settings
        self.family = FAMILIES[settings.family]
        n_targets = n_columns if plan.targets is None else len(plan.targets)
        n_related = 0 if random.kinship is None else random.n_groups
        streamed = is_streamed(n_rows, n_columns)
        require_memory(
            fit_memory(n_rows, n_columns, n_targets, n_related, streamed),
            f"A fit of {n_rows:,} rows and {n_columns:,} columns"
            + f", with a kinship matrix of {n_related:,} groups," * bool(n_related),
            "Naming the columns of interest in targets saves up to half. "
            * (plan.targets is None and not streamed)
            + "Use fewer columns or rows, or a machine with more memory.",
        )
        if random.has_general_kinship and random.is_dense:
            require_memory(
                8 * 8.0 * n_rows**2,
                f"A kinship model of {n_rows:,} rows, whose subjects differ in their rows,",
                "Keep the subjects that have every visit or environment, or average replicates.",
            )
        _check_combination(random, settings, plan.clusters)
        settings = replace(settings, vc_method=settings.vc_method or _method(random, settings))
        asked = [settings.re_cov or term.structure for term in random.terms]
        terms = [
            replace(term, structure=_structure(term, structure, settings))
            for term, structure in zip(random.terms, asked, strict=True)
        ]
        #: Whether a diagonal Ψ was asked for, and could not be fitted.
        self.origin_is_far = any(
            (structure, term.structure) == ("diagonal", "any origin")
            for term, structure in zip(terms, asked, strict=True)
        )
        self.plan = plan
        self.summary = exog.summary
        self.random = in_working_bases(random, terms, settings)
        is_refused = "cov_type" in self.family.refused_options
        self.can_cluster = not is_refused and _can_cluster(self.random, settings)

        keep, self.kept_because = choose_kept(exog, columns, self.random, settings)
        self.design = standardise(exog, columns.intercept, keep, columns.terms, gaps, runner)
        self.is_whole = len(self.design.keep) == self.design.x.shape[1]
        estimator = settings.estimator or ("gls" if self.is_whole else "ridge")
        self.settings = replace(settings, estimator=estimator, re_cov=terms[0].structure)
        if self.family.prefers_t and self.is_whole and not plan.has_chosen_tests:
            self.settings = replace(self.settings, use_t=True)
        if self.is_whole and settings.hidden_factors not in (None, 0, "auto"):
            raise ValueError(
                "hidden_factors are components of the screened columns, and this model screens "
                "none. Leave the option out."
            )
        self.hidden = hidden_factors(self.design, settings.hidden_factors or 0)
        # Not the scores: a kept column would take the credit for its own part in each factor.
        self.design = self.design.adjusted_for(self.design.x @ self.hidden.weights)
        self.unidentified = unidentified(self.design.submodel(self.design.keep), self.random)
        is_dispersion_fixed = self.is_whole and not self.family.estimates_dispersion
        if NOISE in self.unidentified and self.family.dispersion and is_dispersion_fixed:
            # The noise of counts is known, so an effect for each row can be told from it.
            self.unidentified = []
        self.targets = _targets(self.design, plan.targets)
        self.recoded = np.flatnonzero(np.bincount(self.design.recoding[self.targets].indices))
        #: Whether ``estimator`` is least squares that ignores V, as "ridge" is in a whole model.
        self.is_ordinary = self.is_whole and estimator == "ridge" and len(self.recoded) > 0
        self.estimator: Estimator = least_squares
        if self.is_ordinary or not self.is_whole:
            self.estimator = ESTIMATORS[estimator](self.design, self.recoded, self.settings, runner)
        self._decoder: Decoder | None = None

    def decoder(self, estimated: Indices) -> Decoder:
        """Return the way back from these recoded columns, which responses usually share."""
        found = self._decoder
        if found is None or not np.array_equal(found.estimated, estimated):
            self._decoder = found = Decoder(self.design, self.targets, estimated)
        return found

    @cached_property
    def omitted_factors(self) -> Floats:
        """The hidden factors that findings are checked against."""
        return omitted_factors(self.design, self.random, self.settings.hidden_factors)


def _targets(design: Design, named: Indices | None) -> Indices:
    targets = np.arange(len(design.columns))
    if named is not None and len(targets := targets[np.isin(design.columns, named)]) == 0:
        raise ValueError(
            "targets names no column that can be estimated, as a constant or repeated one "
            "cannot. Name other columns, or pass targets=None."
        )
    return targets


def _can_cluster(random: RandomDesign, settings: Settings) -> bool:
    """Tell whether cov_type="cluster" would be accepted, with its default clusters."""
    try:
        _check_combination(random, settings, default_clusters(random))
    except ValueError:
        return False
    return True


def default_clusters(random: RandomDesign) -> Indices:
    """Return the factor that holds the others, if there is one."""
    levels = random.groups if random.outermost is None else random.outermost
    return np.unique(levels, return_inverse=True)[1]


def _check_combination(random: RandomDesign, settings: Settings, clusters: Indices | None) -> None:
    if settings.vc_method == "henderson" and (not random.has_moment_equations or settings.free):
        raise ValueError(
            "Henderson's method cannot be combined with kinship, ar1, variance, unstructured or "
            "free. Leave out vc_method, which then is REML."
        )
    if settings.screen_slopes and not slope_factors(random):
        raise ValueError(
            "screen_slopes needs at least three groups, with two rows each on average. Pass "
            "groups, or leave it out."
        )
    if clusters is None:
        return
    if clusters.max() < 2:
        raise ValueError(
            f"cov_type='cluster' needs at least three clusters, and has {clusters.max() + 1}."
            " Leave out cov_type, and use t with use_t=True."
        )
    if random.kinship is not None:
        raise ValueError(
            "cov_type='cluster' cannot be combined with kinship, under which no groups are "
            "independent. Use use_t=True instead."
        )
    if settings.screen_slopes:  # Any slope that is chosen will tie each level's rows together.
        column = np.sqrt(np.arange(len(clusters)))
        slopes = [slope_term(column, random, factor) for factor in slope_factors(random)]
        random = random.with_terms([*random.terms, *slopes])
    if not random.lie_within(clusters):
        raise ValueError(
            "cov_type='cluster' needs independent clusters, but a crossed factor, a group or its "
            "correlated errors span several. Pass cov_kwds={'groups': ...} with clusters that hold "
            "every grouping factor, or use use_t=True instead."
        )


def _method(random: RandomDesign, settings: Settings) -> VarianceMethod:
    correlated = any(term.structure == "unstructured" for term in random.terms)
    correlated &= settings.re_cov in (None, "unstructured")
    needs_likelihood = correlated or settings.free is not None or not random.has_moment_equations
    return "reml" if needs_likelihood else "henderson"


def _structure(term: Effects, asked: Structure | None, settings: Settings) -> Structure:
    """Return the Ψ to fit.

    Henderson's method extrapolates the intercept's variance to the slopes' zero. If that lies far
    from the data, only the covariances undo the error, so they cannot be left out.
    """
    if settings.vc_method != "henderson":
        return asked or "unstructured"
    if asked == "unstructured":
        raise ValueError(
            "Henderson's method cannot estimate an unstructured covariance of the random effects. "
            "Pass vc_method='reml', or re_cov='diagonal' for uncorrelated ones."
        )
    if asked == "isotropic" or term.q < 2 or term.intercept is None:
        return asked or "diagonal"
    slopes = np.delete(term.values, term.intercept, axis=1)
    is_far = np.any(np.abs(slopes.mean(axis=0)) > _FAR_ORIGIN * slopes.std(axis=0))
    return "any origin" if asked is None or is_far else asked


def in_working_bases(
    random: RandomDesign, terms: list[Effects], settings: Settings
) -> RandomDesign:
    """Give the design these terms, each in the basis that it is fitted in."""
    return random.with_terms([term.in_basis(_working_basis(term, settings)) for term in terms])


def _working_basis(term: Effects, settings: Settings) -> Floats:
    """Return T such that the term's columns times T are centred or orthogonal, if Ψ allows that.

    Screening's diagonal stand-in for Ψ then does not depend on where a slope's zero lies.
    """
    basis = np.eye(term.q)
    if term.q < 2 or settings.free is not None:
        return basis
    z = term.values
    if term.structure == "any origin":
        basis[term.intercept] -= ~constant_columns(z) * z.mean(axis=0) / z[0, term.intercept]
    if term.structure != "unstructured":
        return basis
    if not independent_columns(z).all():
        raise ValueError(
            "The random-effect columns are collinear, so an unstructured covariance cannot be "
            "estimated. Drop the redundant column from re_formula or exog_re."
        )
    triangle = triangular_factor(z)
    return solve_triangular(triangle, np.diag(np.diag(triangle)))
