"""The whole method: screening, variance components, then a de-biased estimator."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import solve_triangular

from .aliasing import Aliases, combinations
from .covariance import BlockCovariance, Variances
from .design import Design
from .estimates import Estimates
from .estimators import ESTIMATORS
from .linalg import (
    Floats,
    Indices,
    independent_columns,
    orthonormal_basis,
    project_out,
    triangular_factor,
)
from .parallel import Runner
from .random_design import RandomDesign
from .refit import Refit, refit
from .screening import screen
from .settings import Settings
from .variance import METHODS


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
    crowded: list[int] = field(default_factory=list)  # as in Design

    @property
    def converged(self) -> bool:
        """Whether screening settled and the variances converged."""
        return self.settled and self.variances.converged


class Pipeline:
    """Fits responses on one design, sharing the work that depends only on that design.

    ``targets`` are the positions in the user's matrix to infer on, or None for all.
    """

    def __init__(
        self,
        design: Design,
        random: RandomDesign,
        settings: Settings,
        targets: Indices | None,
        runner: Runner,
    ) -> None:
        self._design, self._random, self._settings = design, random, settings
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
        self._estimator = ESTIMATORS[settings.estimator](design, self._targets, settings, runner)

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
        variances = replace(variances, cov_re=self._rotation @ variances.cov_re @ self._rotation.T)
        covariance = BlockCovariance(self._random, variances)

        standardised = self._estimator.estimate(y, support, covariance, runner)
        selected = refit(design, y, support, covariance)
        estimates = _in_data_units(design, standardised, selected, centre)
        n_columns = len(design.columns) + len(design.aliases) + (design.intercept is not None)
        refit_coef = np.zeros(n_columns)
        refit_coef[design.columns[support]] = selected.coef
        if design.intercept is not None:
            refit_coef[design.intercept] = estimates.values[-1]
        return Fit(
            settings=settings,
            estimates=estimates,
            intercept=design.intercept,
            aliases=design.aliases | self._absorbed(standardised.columns, support),
            selected=design.columns[support],
            refit_coef=refit_coef,
            variances=variances,
            blups=selected.blups,
            settled=screening.settled,
            confounding=_confounding(design, support, self._random),
            crowded=design.crowded,
        )

    def _absorbed(self, estimated: Indices, support: Indices) -> Aliases:
        """Alias the targets that an estimator omitted because Ŝ reproduces them."""
        lost, columns = self._targets[~np.isin(self._targets, estimated)], self._design.columns
        return {
            int(columns[j]): tuple(columns[list(others)].tolist())
            for j, others in combinations(self._design.x, support, lost).items()
        }


def _decorrelating_rotation(random: RandomDesign, settings: Settings) -> Floats:
    """Return T such that Z·T is orthogonal, if Ψ is unstructured and so allows any basis.

    Screening's diagonal stand-in for Ψ then does not depend on where a slope's zero lies.
    """
    if settings.re_cov != "unstructured":
        return np.eye(random.n_re)
    exog_re = random.z[:, : random.n_re]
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
    factor = np.empty((len(design.x), len(columns) + (design.intercept is not None)))
    np.divide(standardised.factor, spread, out=factor[:, : len(columns)])
    if design.intercept is not None:
        columns, allowance = np.append(columns, design.intercept), np.append(allowance, 0)
        values = np.append(values, (selected.intercept + centre) / design.intercept_value)
        factor[:, -1] = selected.intercept_factor / design.intercept_value
    if factor.shape[0] > factor.shape[1]:
        factor = triangular_factor(factor)
    return Estimates(columns, values, factor, allowance)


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
