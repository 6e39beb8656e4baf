"""The whole method: screening, variance components, a de-biased estimator, and its scrutiny."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._utils.parallel import Runner
from .aliasing import Aliases, combinations
from .allowances import combined, diagonal
from .covariance import Covariance, RandomDesign
from .covariance.serial import correlation_after
from .design import Design
from .errors.clustered import clustered
from .errors.satterthwaite import satterthwaite
from .estimates import Estimates
from .estimators import ESTIMATORS
from .fit import Cap, Fit, FittedTerm, Slope
from .linalg import Floats, Indices, orthonormal_basis, project_out, triangular_factor
from .problem import Plan, Problem, can_cluster
from .refit import Refit, refit
from .screening import screen
from .scrutiny import Recoded, scrutinise
from .selected import SelectedModel
from .settings import Settings
from .variance import METHODS
from .variance.likelihood import Likelihood
from .variance.search import held_parameters


class Pipeline:
    """Fits responses on one design, sharing the work that depends only on that design."""

    def __init__(
        self,
        exog: Floats,
        random: RandomDesign,
        plan: Plan,
        runner: Runner,
        gaps: sparse.csr_array | None,
    ) -> None:
        self._problem = problem = Problem(exog, random, plan, gaps)
        self._asked = plan.settings.vc_method
        self._can_cluster = can_cluster(problem.random, problem.settings)
        design, settings = problem.design, problem.settings
        self._targets = np.arange(len(design.columns))
        if plan.targets is not None:
            self._targets = self._targets[np.isin(design.columns, plan.targets)]
            if len(self._targets) == 0:
                raise ValueError(
                    "targets names no column that can be estimated, as a constant or repeated one "
                    "cannot. Name other columns, or pass targets=None."
                )
        self._recoded_targets = self._targets
        if design.terms:
            self._recoded_targets = np.unique(design.recoding[self._targets].indices).astype(int)
        self._estimator = None
        if len(self._targets) and (settings.estimator == "ridge" or not problem.is_whole):
            build = ESTIMATORS[settings.estimator]
            self._estimator = build(design, self._recoded_targets, settings, runner)

    def fit(self, endog: Floats, runner: Runner) -> Fit:
        """Fit one response."""
        problem = self._problem
        design, settings = problem.design, problem.settings
        centre = 0.0 if design.intercept is None else float(endog.mean())
        y = endog - centre
        screening = screen(
            design, y, problem.random, replace(settings, vc_method=self._asked), runner
        )
        support, random = screening.support, screening.random
        if settings.vc_method == "henderson" and not screening.by_moments:
            settings = replace(settings, vc_method="reml")
        variances = METHODS[settings.vc_method](
            design.submodel(support), y, random, settings, runner
        )
        selected = SelectedModel(design, y, support, Covariance(random, variances))

        if self._estimator is None:
            recoded = selected.estimates(self._recoded_targets)
        else:
            recoded = self._estimator.estimate(selected, runner)
        own = Recoded(recoded.columns, recoded.values, recoded.bse)
        refitted = refit(
            selected, problem.hidden, ordinary=problem.is_whole and self._estimator is not None
        )
        estimates = self._decoded(recoded)
        del recoded  # Each factor is as large as X, so no more than two are held at once.
        aliases = design.aliases | self._absorbed(estimates.columns, support)
        estimates = _in_data_units(design, estimates, refitted, centre)
        estimates = _with_errors(estimates, selected, settings)
        estimates, scrutiny = scrutinise(selected, own, estimates, lambda: problem.omitted_factors)

        n_columns = len(design.columns) + len(design.aliases) + (design.intercept is not None)
        refit_coef = np.zeros(n_columns)
        refit_coef[design.columns] = refitted.coef
        if design.intercept is not None:
            refit_coef[design.intercept] = estimates.values[-1]
        bases = [*problem.bases, *(1 / design.spread[[[j]]] for j, _ in screening.slopes)]
        slopes: list[Slope | None] = [None] * len(problem.bases)
        for j, factor in screening.slopes:
            mean = design.mean[j] + design.spread[j] * design.x[:, j].mean()
            slopes.append(Slope(int(design.columns[j]), factor, float(mean)))
        parts = zip(random.terms, variances.covariances, refitted.blups, bases, slopes, strict=True)
        capped: dict[Cap, bool] = {
            "columns": screening.capped,
            "slopes": screening.slopes_capped,
            "hidden factors": problem.hidden.capped,
        }
        fit = Fit(
            settings=settings,
            intercept=design.intercept,
            estimates=estimates,
            aliases=aliases,
            entangled=design.entangled,
            kept=design.columns[design.keep].tolist(),
            kept_because=problem.kept_because,
            selected=design.columns[support],
            refit_coef=refit_coef,
            terms=[
                FittedTerm(term.structure, basis @ psi @ basis.T, blups @ basis.T, slope)
                for term, psi, blups, basis, slope in parts
            ],
            scale=variances.scale,
            phi=variances.phi,
            variances_converged=variances.converged,
            settled=screening.settled,
            confounding=_confounding(design, support, random),
            scrutiny=scrutiny,
            hidden_scores=problem.hidden.scores,
            unidentified=problem.unidentified,
            capped=[cap for cap, binds in capped.items() if binds],
            split_terms=design.split_terms,
            can_cluster=self._can_cluster,
            is_binary=bool(np.all((endog == endog.min()) | (endog == endog.max()))),
            origin_is_far=problem.origin_is_far,
        )
        return self._with_likelihood(_with_boundaries(fit, selected.covariance), selected)

    def _decoded(self, recoded: Estimates) -> Estimates:
        """Return the estimates of the user's columns, where all their parts were estimated."""
        design = self._problem.design
        if not design.terms:
            return recoded
        matrix = design.recoding[self._targets]
        lacking = ~np.isin(np.arange(matrix.shape[1]), recoded.columns)
        whole = np.flatnonzero(abs(matrix) @ lacking == 0)
        matrix = matrix[whole][:, recoded.columns]
        # Most columns are their own, and copying those is far cheaper than a sparse product.
        first = matrix.indptr[:-1]
        mixed = np.flatnonzero((np.diff(matrix.indptr) > 1) | (matrix.data[first] != 1))
        factor = recoded.factor.take(matrix.indices[first], axis=1)
        used = np.unique(matrix[mixed].indices)
        factor[:, mixed] = (matrix[mixed][:, used] @ recoded.factor[:, used].T).T
        allowance = combined(abs(matrix), recoded.allowance)
        return Estimates(self._targets[whole], matrix @ recoded.values, factor, allowance)

    def _absorbed(self, estimated: Indices, support: Indices) -> Aliases:
        """Alias the targets that an estimator omitted because Ŝ reproduces them."""
        design = self._problem.design
        lost = self._targets[~np.isin(self._targets, estimated)]
        return {
            int(design.columns[j]): tuple(design.columns[list(others)].tolist())
            for j, others in combinations(design.x, support, lost).items()
        }

    def _with_likelihood(self, fit: Fit, selected: SelectedModel) -> Fit:
        """Add the likelihood, if nothing was selected. REML's depends on the columns' units."""
        design, settings, covariance = selected.design, fit.settings, selected.covariance
        if (
            not self._problem.is_whole
            or settings.vc_method == "henderson"
            or settings.screen_slopes
        ):
            return fit
        restricted, x = settings.vc_method == "reml", design.submodel(selected.support)
        likelihood = Likelihood(x, selected.y, covariance.random, restricted)
        units = np.log(design.spread).sum() + np.log(abs(design.intercept_value))
        units -= np.linalg.slogdet(design.recoding.toarray())[1]
        held = held_parameters(likelihood, settings)
        n_free = len(likelihood.parameters.of(covariance.variances)) if held is None else sum(~held)
        value = -likelihood.deviance(covariance.variances) / 2 - restricted * units
        return replace(fit, log_likelihood=float(value), n_parameters=x.shape[1] + int(n_free))


def _with_errors(estimates: Estimates, selected: SelectedModel, settings: Settings) -> Estimates:
    """Attach the kind of errors asked for, and keep no more rows of F than are needed."""
    factor = estimates.factor
    clusters, is_tall = selected.covariance.random.clusters, len(factor) > factor.shape[1]
    if clusters is not None:
        robust, factor = clustered(selected, clusters, factor)
        return replace(estimates, factor=factor, errors=robust)
    if settings.use_t:
        basis, factor = np.linalg.qr(factor) if is_tall else (np.eye(len(factor)), factor)
        errors = satterthwaite(selected, basis, at_optimum=settings.vc_method == "reml")
        return replace(estimates, factor=factor, errors=errors)
    return replace(estimates, factor=triangular_factor(factor)) if is_tall else estimates


def _with_boundaries(fit: Fit, covariance: Covariance) -> Fit:
    """Record how near the errors are to a random walk, and the noise to nothing."""
    random, variances = covariance.random, covariance.variances
    if random.times is not None:
        links, phi = random.links, variances.phi
        fit = replace(fit, step_correlation=abs(phi) ** float(np.median(links.lags)))
        # φ refers to one unit of time, unless no such φ exists or it would be printed as 1.
        per_unit = correlation_after(phi, 1 / links.step)
        if links.step >= 1 and abs(per_unit) < 0.9995 and (phi >= 0 or links.step % 2 == 1):
            return replace(fit, phi=per_unit)
        return replace(fit, time_step=links.step)
    if random.kinship is not None:
        inherited = variances.covariances[0].item() * random.mean_squares[0]
        return replace(fit, noise_share=float(1 / (1 + inherited / covariance.sigma**2)))
    return fit


def _in_data_units(
    design: Design, standardised: Estimates, refitted: Refit, centre: float
) -> Estimates:
    """Undo the scaling, and append the intercept."""
    columns, spread = design.columns[standardised.columns], design.spread[standardised.columns]
    values = standardised.values / spread
    allowance = combined(diagonal(1 / spread, design.intercept is not None), standardised.allowance)
    factor = np.empty((len(design.x), len(columns) + (design.intercept is not None)))
    np.divide(standardised.factor, spread, out=factor[:, : len(columns)])
    if design.intercept is not None:
        columns = np.append(columns, design.intercept)
        values = np.append(values, (refitted.intercept + centre) / design.intercept_value)
        factor[:, -1] = refitted.intercept_factor / design.intercept_value
    return Estimates(columns, values, factor, allowance)


def _confounding(design: Design, support: Indices, random: RandomDesign) -> float:
    """Return the largest share of a component's tr(ZᵀZ), beyond the intercept's, that Ŝ removes."""
    size, roots = np.sqrt(len(design.x)), np.sqrt(random.relative_weights)[:, None]
    constant = np.linalg.qr(design.submodel(support[:0]) * roots)[0]
    basis = orthonormal_basis(project_out(constant, design.x[:, support] * roots), size)
    shares = [0.0]
    for z in map(random.columns, random.components):
        shares.append(
            np.sum((z.T @ basis) ** 2) / (np.sum(z.data**2) - np.sum((z.T @ constant) ** 2))
        )
    return float(max(shares))
