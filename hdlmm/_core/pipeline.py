"""The whole method: screening, variance components, then a de-biased estimator."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import solve_triangular

from .._utils.memory import fit_memory, require_memory
from .._utils.parallel import Runner
from .aliasing import Aliases, combinations
from .covariance import BlockCovariance, Variances
from .design import Design, constant_columns, standardise
from .estimates import Estimates
from .estimators import ESTIMATORS
from .inference import contrasts
from .influence import Fragile
from .keeping import Columns, Reason, choose_kept
from .linalg import (
    Floats,
    Indices,
    independent_columns,
    orthonormal_basis,
    project_out,
    triangular_factor,
)
from .random_design import RandomDesign
from .refit import Refit, refit
from .screening import screen
from .scrutiny import find_stand_ins, fragile_discoveries
from .selected import SelectedModel
from .settings import Settings, Structure
from .stand_ins import StandIns
from .variance import METHODS

# A slope's zero is far from the data at this many standard deviations from its mean.
_FAR_ORIGIN = 3.0


@dataclass(frozen=True)
class Fit:
    """A fitted model, in the data's units. Columns are positions in the user's matrix."""

    settings: Settings
    intercept: int | None
    estimates: Estimates  # the intercept, if there is one, comes last
    aliases: Aliases
    selected: Indices  # with the kept columns, without the intercept
    refit_coef: Floats  # one for every column
    variances: Variances
    blups: Floats  # (M, q)
    settled: bool  # whether screening did
    confounding: float  # the largest share of a random effect that the selected columns explain
    crowded: list[int] = field(default_factory=list)  # Design.entangled
    kept: list[int] = field(default_factory=list)  # without the intercept
    kept_because: Reason = "asked"
    stand_ins: StandIns = field(default_factory=StandIns)
    fragile: list[Fragile] = field(default_factory=list)
    origin_is_far: bool = False  # so that a diagonal Ψ, though asked for, could not be fitted

    @property
    def is_whole(self) -> bool:
        """Whether nothing was screened."""
        return len(self.kept) + len(self.aliases) + (self.intercept is not None) == len(
            self.refit_coef
        )

    @property
    def converged(self) -> bool:
        """Whether screening settled and the variances converged."""
        return self.settled and self.variances.converged


@dataclass(frozen=True)
class Plan:
    """What to fit, apart from the numbers."""

    settings: Settings
    columns: Columns
    targets: Indices | None  # positions in the user's matrix to infer on, or None for all


class Pipeline:
    """Fits responses on one design, sharing the work that depends only on that design."""

    def __init__(self, exog: Floats, random: RandomDesign, plan: Plan, runner: Runner) -> None:
        (n_rows, n_columns), targets = exog.shape, plan.targets
        require_memory(
            fit_memory(n_rows, n_columns, n_columns if targets is None else len(targets)),
            f"A fit of {n_rows:,} rows and {n_columns:,} columns",
            "Naming the columns of interest in targets saves up to half. Otherwise use fewer "
            "columns, or a machine with more memory.",
        )
        settings = _variance_model(plan.settings, plan.columns.implied)
        keep, kept_because = choose_kept(exog, plan.columns, random, settings)
        design = standardise(exog, plan.columns.intercept, keep, plan.columns.terms)
        self._is_whole = len(design.keep) == design.x.shape[1]
        name = settings.estimator or ("gls" if self._is_whole else "ridge")
        structure = _structure(random, settings)
        self._origin_is_far = (settings.re_cov, structure) == ("diagonal", "any origin")
        settings = replace(settings, estimator=name, re_cov=structure)
        self._design, self._random, self._settings = design, random, settings
        self._kept_because = kept_because
        self._rotation = _decorrelating_rotation(random, settings)
        self._rotated = random.with_exog_re(random.z[:, : random.n_re] @ self._rotation)
        self._targets = np.arange(len(design.columns))
        if targets is not None:
            self._targets = self._targets[np.isin(design.columns, targets)]
            if len(self._targets) == 0:
                raise ValueError(
                    "targets names no column that can be estimated, as a constant or repeated one "
                    "cannot. Name other columns, or pass targets=None."
                )
        self._recoded_targets = self._targets
        if design.terms:
            self._recoded_targets = np.unique(design.recoding[self._targets].indices).astype(int)
        self._estimator = None
        if len(self._targets) and (name == "ridge" or not self._is_whole):
            self._estimator = ESTIMATORS[name](design, self._recoded_targets, settings, runner)

    def fit(self, endog: Floats, runner: Runner) -> Fit:
        """Fit one response."""
        design, settings = self._design, self._settings
        centre = 0.0 if design.intercept is None else float(endog.mean())
        y = endog - centre
        screening = screen(design, y, self._rotated, settings, runner)
        support = screening.support
        variances = METHODS[settings.vc_method](
            design.submodel(support), y, self._rotated, settings, runner
        )
        covariance = BlockCovariance(self._rotated, variances)
        variances = replace(variances, cov_re=self._rotation @ variances.cov_re @ self._rotation.T)
        selected = SelectedModel(design, y, support, covariance)

        if self._estimator is None:
            recoded = selected.estimates(self._recoded_targets)
        else:
            recoded = self._estimator.estimate(selected, runner)
        standardised = self._decoded(recoded)
        stand_ins, doubt = find_stand_ins(selected, recoded, standardised)
        standardised = replace(standardised, doubt=doubt)
        fragile = fragile_discoveries(selected, standardised, stand_ins, self._random.groups)
        refitted = refit(selected, ordinary=self._is_whole and self._estimator is not None)
        estimates = _in_data_units(design, standardised, refitted, centre)
        n_columns = len(design.columns) + len(design.aliases) + (design.intercept is not None)
        refit_coef = np.zeros(n_columns)
        refit_coef[design.columns[support]] = refitted.coef
        if design.intercept is not None:
            refit_coef[design.intercept] = estimates.values[-1]
        blups, n_re = refitted.blups, self._random.n_re
        blups[:, :n_re] = blups[:, :n_re] @ self._rotation.T
        return Fit(
            settings=settings,
            estimates=estimates,
            intercept=design.intercept,
            aliases=design.aliases | self._absorbed(standardised.columns, support),
            selected=design.columns[support],
            refit_coef=refit_coef,
            variances=variances,
            blups=blups,
            settled=screening.settled,
            confounding=_confounding(design, support, self._random),
            crowded=design.entangled,
            kept=design.columns[design.keep].tolist(),
            kept_because=self._kept_because,
            stand_ins=stand_ins,
            fragile=fragile,
            origin_is_far=self._origin_is_far,
        )

    def _decoded(self, recoded: Estimates) -> Estimates:
        """Return the estimates of the user's columns, where all their parts were estimated."""
        if not self._design.terms:
            return recoded
        matrix = self._design.recoding[self._targets]
        lacking = ~np.isin(np.arange(matrix.shape[1]), recoded.columns)
        whole = np.flatnonzero(abs(matrix) @ lacking == 0)
        decoded = contrasts(recoded, matrix[whole][:, recoded.columns], np.zeros(len(whole)))
        return replace(decoded, columns=self._targets[whole])

    def _absorbed(self, estimated: Indices, support: Indices) -> Aliases:
        """Alias the targets that an estimator omitted because Ŝ reproduces them."""
        lost, columns = self._targets[~np.isin(self._targets, estimated)], self._design.columns
        return {
            int(columns[j]): tuple(columns[list(others)].tolist())
            for j, others in combinations(self._design.x, support, lost).items()
        }


def _variance_model(settings: Settings, implied: Structure | None) -> Settings:
    re_cov = settings.re_cov or implied
    method = settings.vc_method or ("reml" if re_cov == implied == "unstructured" else "henderson")
    if method == "henderson" and re_cov == "unstructured":
        raise ValueError(
            "Henderson's method cannot estimate an unstructured covariance of the random effects. "
            "Pass vc_method='reml', or re_cov='diagonal' for uncorrelated ones."
        )
    re_cov = re_cov or ("any origin" if method == "henderson" else "unstructured")
    return replace(settings, vc_method=method, re_cov=re_cov)


def _structure(random: RandomDesign, settings: Settings) -> Structure:
    """Return the Ψ to fit.

    Henderson's method extrapolates the intercept's variance to the slopes' zero. If that lies far
    from the data, only the covariances undo the error, so they cannot be left out.
    """
    z, intercept = random.z[:, : random.n_re], random.intercept
    if intercept is None or random.n_re == 1:
        return "diagonal" if settings.re_cov == "any origin" else settings.re_cov
    slopes = np.delete(z, intercept, axis=1)
    is_far = np.any(np.abs(slopes.mean(axis=0)) > _FAR_ORIGIN * slopes.std(axis=0))
    if is_far and (settings.vc_method, settings.re_cov) == ("henderson", "diagonal"):
        return "any origin"
    return settings.re_cov


def _decorrelating_rotation(random: RandomDesign, settings: Settings) -> Floats:
    """Return T such that Z·T is centred or orthogonal, as far as Ψ allows another basis.

    Screening's diagonal stand-in for Ψ then does not depend on where a slope's zero lies.
    """
    exog_re, rotation = random.z[:, : random.n_re], np.eye(random.n_re)
    if settings.re_cov == "any origin":
        slopes = (np.arange(random.n_re) != random.intercept) & ~constant_columns(exog_re)
        rotation[random.intercept] -= slopes * exog_re.mean(axis=0) / exog_re[0, random.intercept]
    if settings.re_cov != "unstructured":
        return rotation
    if not independent_columns(exog_re).all():
        raise ValueError(
            "The random-effect columns are collinear, so an unstructured covariance cannot be "
            "estimated. Drop the redundant column from re_formula or exog_re."
        )
    triangle = triangular_factor(exog_re)
    return solve_triangular(triangle, np.diag(np.diag(triangle)))


def _in_data_units(
    design: Design, standardised: Estimates, selected: Refit, centre: float
) -> Estimates:
    """Undo the scaling, append the intercept, and keep no more rows of F than it has columns."""
    columns, spread = design.columns[standardised.columns], design.spread[standardised.columns]
    values, allowance = standardised.values / spread, standardised.allowance / spread
    doubt = standardised.total_allowance / spread
    factor = np.empty((len(design.x), len(columns) + (design.intercept is not None)))
    np.divide(standardised.factor, spread, out=factor[:, : len(columns)])
    if design.intercept is not None:
        columns, allowance = np.append(columns, design.intercept), np.append(allowance, 0)
        doubt = np.append(doubt, 0)
        values = np.append(values, (selected.intercept + centre) / design.intercept_value)
        factor[:, -1] = selected.intercept_factor / design.intercept_value
    if factor.shape[0] > factor.shape[1]:
        factor = triangular_factor(factor)
    return Estimates(columns, values, factor, allowance, doubt)


def _confounding(design: Design, support: Indices, random: RandomDesign) -> float:
    """Return the largest share of a component's tr(ZᵀZ), beyond the intercept's, that Ŝ removes."""
    constant = design.submodel(support[:0]) / np.sqrt(len(design.x))
    basis = orthonormal_basis(project_out(constant, design.x[:, support]), np.sqrt(len(design.x)))
    shares = [0.0]
    for component in random.components("diagonal"):
        zt = random.transpose(component)
        shares.append(
            np.sum((zt @ basis) ** 2) / (np.sum(zt.data**2) - np.sum((zt @ constant) ** 2))
        )
    return float(max(shares))
