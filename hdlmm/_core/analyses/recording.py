"""Between the method's terms and the user's: units, coding, and the record of a fit."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, get_args

import numpy as np

from ..columns import Matrix
from ..columns.factor import sizes, take, times, with_columns
from ..design.aliasing import combinations
from ..diagnostics.findings import Checks
from ..fit import (
    Cap,
    Centre,
    Fit,
    FittedDesign,
    FittedRandom,
    FittedScreening,
    FittedTerm,
    Recoded,
    Slope,
)
from ..inference.allowances import combined
from ..inference.clustered import clustered
from ..inference.estimates import Correction, Estimates
from ..inference.satterthwaite import Satterthwaite, Sensitivity
from ..linalg import (
    Floats,
    Indices,
    least_squares_weights,
    orthonormal_basis,
    project_out,
    triangular_factor,
)
from ..random_effects import RandomDesign, Variances
from ..screening.rules import Screening
from ..screening.slopes import slope_term
from ..submodel import Submodel
from .fitted_errors import fitted_variances, noise_share, with_fitted_errors
from .problem import Problem, in_working_bases
from .selection import Selection


@dataclass(frozen=True)
class Refit:
    """The selected model in the data's units, for prediction and for the intercept."""

    coef: Floats  # one for each of the user's columns
    intercept_factor: Floats  # (N,) the intercept's column of the covariance factor
    centre: float  # the linear predictor where every column is at its mean
    centre_factor: Floats  # (N,) likewise
    blups: list[Floats]
    relatives: Floats  # the predicted effects of subjects without a response


def refit(problem: Problem, selection: Selection) -> Refit:
    """Fit Ŝ by generalised least squares, or by ordinary least squares if the estimator is that."""
    selected = selection.model
    design, support, covariance = selected.design, selected.support, selected.covariance
    n_ones = int(design.intercept is not None)
    x = design.submodel(support)
    loadings = problem.hidden.weights
    fitted, factor = selected.fitted()
    if problem.is_ordinary:
        scores = covariance.on_whitened(least_squares_weights(x))
        fitted = selected.response @ scores
        factor = covariance.sigma * scores
    of_columns = loadings @ fitted[n_ones : selected.n_constant]
    of_columns[support] += fitted[selected.n_constant :]
    coef = np.zeros(len(design.columns) + len(design.aliases) + n_ones)
    coef[design.columns] = design.recoding @ of_columns / design.spread

    def at(deviations: Floats) -> Floats:
        """Return the selected model's row where the user's columns are this far from ``mean``."""
        recoded = deviations / design.spread @ design.recoding
        return np.concatenate([np.ones(n_ones), recoded @ loadings, recoded[support]])

    origin = at(-design.mean)
    centre = at(problem.summary.mean[design.columns] - design.mean)
    if design.intercept is not None:
        coef[design.intercept] = (origin @ fitted + selection.centre) / design.intercept_value
    residual = selected.y - x @ fitted
    kinship = covariance.random.kinship
    relatives = np.empty(0)
    if kinship and kinship.relatives is not None:
        term, psi = covariance.random.terms[0], covariance.variances.covariances[0]
        sums = (term.z.T @ covariance.solve(residual)).reshape(term.n_levels, term.q)
        relatives = np.ravel(kinship.relatives @ sums @ psi @ term.basis.T)
    return Refit(
        coef,
        intercept_factor=factor @ origin / design.intercept_value,
        centre=float(centre @ fitted + selection.centre),
        centre_factor=factor @ centre,
        blups=covariance.blups(residual),
        relatives=relatives,
    )


def in_users_columns(problem: Problem, recoded: Estimates, refitted: Refit) -> Estimates:
    """Undo the recoding and the scaling, where all parts were estimated. Append the intercept."""
    design = problem.design
    back = problem.decoder(recoded.columns)
    columns = design.columns[back.targets]
    values = back.matrix @ recoded.values
    factor = times(recoded.factor, back.transposed)
    if design.intercept is not None:
        columns = np.append(columns, design.intercept)
        values[-1] = refitted.coef[design.intercept]
        factor = with_columns(
            factor, np.array([len(values) - 1]), refitted.intercept_factor[:, None]
        )
    # A column that is one of the design's has its standard error, and only the rest need theirs.
    bse = back.sizes @ recoded.bse
    is_mixed = np.diff(back.matrix.indptr) != 1
    bse[is_mixed] = np.sqrt(sizes(take(factor, np.flatnonzero(is_mixed))))
    return Estimates(columns, values, factor, combined(back.sizes, recoded.allowance), bse, df=None)


def without_correction(estimates: Estimates, separating: list[int], refitted: Refit) -> Estimates:
    """Give separating columns the selected model's estimates.

    Their rows have almost no weight, so de-biasing could throw them anywhere.
    """
    is_separating = np.isin(estimates.columns, separating)
    values = np.where(is_separating, refitted.coef[estimates.columns], estimates.values)
    return replace(estimates, values=values)


def with_errors(
    problem: Problem, selection: Selection, estimates: Estimates, refitted: Refit
) -> tuple[Estimates, Centre | None]:
    """Attach the kind of errors asked for, and keep no more rows of F than are needed.

    A screened model's centre goes through the same change of rows.
    """
    clusters = problem.plan.clusters
    factor: Any = estimates.factor
    of_centre: Any = (
        np.empty((len(factor), 0)) if problem.is_whole else refitted.centre_factor[:, None]
    )
    size = len(estimates.values)
    is_tall = len(factor) > size
    errors: Correction | None = None
    if clusters is not None:
        errors, factor = clustered(selection.model, clusters, factor[:, :] if is_tall else factor)
        if of_centre.size:
            of_centre = clustered(selection.model, clusters, of_centre)[1]
    elif is_tall and selection.settings.use_t:
        basis, triangle = np.linalg.qr(np.hstack([factor[:, :], of_centre]))
        errors = _satterthwaite(selection, basis)
        factor, of_centre = np.hsplit(triangle, [size])
    elif is_tall:
        factor, of_centre = np.hsplit(
            triangular_factor(np.hstack([factor[:, :], of_centre])), [size]
        )
    elif selection.settings.use_t:
        errors = _satterthwaite(selection, np.eye(len(factor)))
    centre = None if problem.is_whole else Centre(refitted.centre, of_centre[:, 0].copy())
    if errors is None:
        return replace(estimates, factor=factor), centre
    found = Estimates.of(estimates.columns, estimates.values, factor, estimates.allowance, errors)
    return replace(found, root_ratio=estimates.root_ratio), centre


def _satterthwaite(selection: Selection, basis: Floats) -> Satterthwaite:
    """Prepare t tests. A working model's ML variances are biased, which the tests make up for."""
    selected, fitted = selection.model, selection.response
    if not selected.covariance.random.is_working:
        return Sensitivity(selected, selection.settings.vc_method == "reml").in_basis(basis)
    sensitivity = Sensitivity(selected, False, noise_is_known=not fitted.is_dispersion_estimated)
    errors = sensitivity.in_basis(basis)
    return errors if fitted.log_likelihood is None else sensitivity.with_bias_of_ml(errors)


def assemble(
    problem: Problem,
    selection: Selection,
    refitted: Refit,
    estimates: Estimates,
    checks: Checks,
    centre: Centre | None = None,
    recoded: Estimates | None = None,
) -> Fit:
    """Record a fit."""
    selected = selection.model
    screening = selection.screening
    variances = selected.covariance.variances
    is_capped = [screening.capped, screening.slopes_capped, problem.hidden.capped]
    chosen = FittedScreening(
        selected=problem.design.columns[selected.support],
        refit_coef=refitted.coef,
        settled=screening.settled,
        capped=list(compress(get_args(Cap), is_capped)),
        confounding=_confounding(selected, screening.random),
    )
    random = FittedRandom(
        terms=_fitted_terms(selected, screening, refitted),
        scale=variances.scale,
        phi=0.0,
        converged=variances.converged,
        relatives=refitted.relatives,
        unidentified=problem.unidentified,
        origin_is_far=problem.origin_is_far,
        can_cluster=problem.can_cluster,
        noise_share=noise_share(selected.covariance),
    )
    return Fit(
        selection.settings,
        _fitted_design(problem, selected.support, estimates),
        chosen,
        with_fitted_errors(random, selected.covariance.random.errors, variances),
        selection.response,
        estimates,
        checks,
        centre,
        _of_recoded(problem, recoded),
    )


def _of_recoded(problem: Problem, recoded: Estimates | None) -> Recoded | None:
    if recoded is None or problem.is_whole or not problem.design.terms:
        return None
    return Recoded(problem.decoder(recoded.columns).matrix, recoded.allowance)


def _fitted_design(problem: Problem, support: Indices, estimates: Estimates) -> FittedDesign:
    design = problem.design
    lost = problem.targets[~np.isin(design.columns[problem.targets], estimates.columns)]
    absorbed = {  # An estimator omits the targets that Ŝ reproduces.
        int(design.columns[j]): tuple(design.columns[list(others)].tolist())
        for j, others in combinations(design.x, support, lost).items()
    }
    return FittedDesign(
        intercept=design.intercept,
        aliases=design.aliases | absorbed,
        collinear=design.collinear,
        split_terms=design.split_terms,
        covariates=problem.plan.columns.covariates,
        kept=design.columns[design.keep].tolist(),
        kept_because=problem.kept_because,
        hidden_scores=problem.hidden.scores,
    )


def as_fitted(exog: Matrix, random: RandomDesign, fit: Fit) -> tuple[RandomDesign, Variances]:
    """Return from a record to V, with each term in its working basis, for later questions."""
    terms = [
        *random.terms,
        *(slope_term(exog[:, s.column], random, s.factor) for s in fit.random.slopes),
    ]
    terms = [
        replace(t, structure=f.structure) for t, f in zip(terms, fit.random.terms, strict=True)
    ]
    random = in_working_bases(random, terms, fit.settings)
    inverses = [np.linalg.inv(t.basis).astype(float) for t in random.terms]
    return random, fitted_variances(fit.random, random.errors).from_bases(inverses)


def _fitted_terms(selected: Submodel, screening: Screening, refitted: Refit) -> list[FittedTerm]:
    """Return each term's Ψ and effects, for the user's columns."""
    design = selected.design
    terms = screening.random.terms
    covariances = selected.covariance.variances.covariances
    chosen = [None] * (len(terms) - len(screening.slopes)) + screening.slopes
    fitted = []
    for term, psi, blups, place in zip(terms, covariances, refitted.blups, chosen, strict=True):
        basis = term.basis
        slope = None
        if place is not None:
            j, factor = place
            basis = basis / design.spread[j]
            mean = float(design.mean[j] + design.spread[j] * design.unrecoded(np.array([j])).mean())
            slope = Slope(int(design.columns[j]), factor, mean)
        fitted.append(FittedTerm(term.structure, basis @ psi @ basis.T, blups @ basis.T, slope))
    return fitted


def _confounding(selected: Submodel, random: RandomDesign) -> float:
    """Return the largest share of a component's tr(ZᵀZ), beyond the intercept's, that Ŝ removes."""
    design, support = selected.design, selected.support
    size = np.sqrt(len(design.x))
    roots = np.sqrt(random.relative_weights)[:, None]
    constant = np.linalg.qr(design.submodel(support[:0]) * roots)[0]
    basis = orthonormal_basis(project_out(constant, design.x[:, support] * roots), size)
    shares = (
        np.sum((z.T @ basis) ** 2) / (np.sum(z.data**2) - np.sum((z.T @ constant) ** 2))
        for z in random.spans.columns.values()
    )
    return float(max(shares, default=0))
