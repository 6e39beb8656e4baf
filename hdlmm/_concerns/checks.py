"""The checks of a fit. Each yields the concerns that it finds, and none needs the data."""

from collections.abc import Callable, Iterator

import numpy as np

from .._core.diagnostics.findings import FEW_DF
from .._core.fit import Fit
from .._core.screening.forward import EVENTS_PER_COLUMN
from .._data.formula.tokens import tokenize
from .._data.study import Study
from .._labelled.random_effects import RandomEffects
from .concern import Concern

Check = Callable[[Study, Fit], Iterator[Concern]]

# Columns that take over half of a random effect may only reflect the groups.
_CONFOUNDED = 0.5
# If a variance is understated by this share, a test at 0.05 has the level 0.06.
_UNDERSTATED = 0.08
# Beyond this ratio of error variances, a main effect and its interactions look alike once whitened.
_UNEQUAL = 16

_CHECKS: list[Check] = []


def run_checks(study: Study, fit: Fit) -> list[Concern]:
    """Run every check, in the order of this file, which is also the order of the warnings."""
    return [concern for one in _CHECKS for concern in one(study, fit)]


def check(function: Check) -> Check:
    """Make a function one of the checks of every fit."""
    _CHECKS.append(function)
    return function


@check
def redundant_columns(study: Study, fit: Fit) -> Iterator[Concern]:
    """Find columns that others reproduce. Among genotypes those are normal, and are passed over."""
    design = fit.design
    if aliases := [j for j in design.aliases if j in design.covariates or not study.genotypes]:
        yield Concern("aliases", aliases)
    if design.collinear and not study.genotypes:
        yield Concern("collinear", design.collinear)
    if design.split_terms:
        yield Concern("split terms", design.split_terms)


@check
def estimator(study: Study, fit: Fit) -> Iterator[Concern]:
    """Distrust the de-sparsified lasso if its typical allowance is most of a standard error."""
    if fit.settings.estimator != "lasso" or fit.is_whole:
        return
    estimates = fit.estimates
    ratios = np.asarray(estimates.allowance) / estimates.bse
    ratios = ratios[estimates.columns != fit.design.intercept]
    if len(ratios) and np.median(ratios) > 0.75:
        yield Concern("lasso")


@check
def slope_origin(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report a random slope whose variable is far from zero."""
    if fit.random.origin_is_far:
        yield Concern("far origin")


@check
def discoveries(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report the discoveries that may have another explanation than their own effect."""
    found = fit.checks
    if found.fragile:
        yield Concern("fragile", [case.column for case in found.fragile], found.fragile)
    elif found.on_one_group:
        yield Concern("on one group", [case.column for case in found.on_one_group])
    if found.paired:
        yield Concern("masked pairs", found.paired)
    if found.hidden:
        yield Concern("hidden factors", found.hidden)
    if found.needs_slope:
        is_robust = fit.settings.cov_type == "cluster"
        yield Concern("slopes allowed for" if is_robust else "slopes", found.needs_slope)


@check
def covariance(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report each class of screened columns whose z statistics vary more than the model says."""
    return covariance_of_classes(fit, can_be_robust=True)


def covariance_of_classes(fit: Fit, can_be_robust: bool) -> Iterator[Concern]:
    """Report them for an analysis that uses robust errors if the fit has them, or never does."""
    classes = fit.checks.covariance
    code = "wrong covariance" if can_be_robust else "wrong covariance in model"
    if can_be_robust and fit.settings.cov_type == "cluster":
        code = "covariance allowed for"
    if not classes:
        yield Concern("covariance unchecked")
    elif wrong := [one for one in classes if one.is_wrong]:
        yield from (Concern(code, value=one) for one in wrong)
    else:
        yield Concern("covariance fits", value=max(classes, key=lambda one: one.ratio))


@check
def screening(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report terms that the user wrote one by one, and that were screened without need."""
    if fit.design.kept_because == "long beside dot":
        yield Concern("long beside dot")
    elif is_written_out(study):
        yield from avoidable_screening(fit)


def avoidable_screening(fit: Fit) -> Iterator[Concern]:
    """Report a screened model that has rows enough to be held whole."""
    is_avoidable = fit.design.kept_because in ("long", "few df", "small") and not fit.is_whole
    if is_avoidable and not fit.settings.hidden_factors:
        yield Concern("long")


def is_written_out(study: Study) -> bool:
    """Tell whether a formula names every term. With '.', features or arrays, many are expected."""
    if study.encoder is None or study.info is not None:
        return False
    return "." not in tokenize(study.encoder.formula)


@check
def intercept(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report a missing intercept, which spoils every analysis of the fit."""
    if fit.response.lacks_intercept:
        yield Concern("no intercept")


@check
def response(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report a response that does not suit its family, or says too little to be fitted in it."""
    found = fit.response
    if found.has_two_values:
        yield Concern("binary response")
    elif found.is_skewed_count:
        yield Concern("skewed counts")
    if found.separating:
        yield Concern("separation", found.separating)
    enough = max(FEW_DF, EVENTS_PER_COLUMN * (len(fit.design.kept) + 1))
    if found.n_rarer and found.n_rarer < enough:
        yield Concern("few events", value=found.n_rarer)
    if found.excess_zeros:
        yield Concern("excess zeros", value=found.excess_zeros)
    few = [j for j, df in fit.checks.few_df.items() if df < FEW_DF / 2]
    if few and not fit.family.is_linear:
        yield Concern("few df", few)
    if found.overdispersion > 1:
        yield Concern("overdispersion", value=found.overdispersion)
    if found.small_groups:
        yield Concern("small groups", value=found.small_groups)
    if found.runaway:
        yield Concern("runaway variance", value=found.runaway)


@check
def variances(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report each variance parameter that is at its limit, or cannot be told from others."""
    random = RandomEffects(fit, study.labels)
    vary = bool(study.labels.visits or study.labels.variance_names)
    if places := fit.random.unidentified:
        parameters = random.with_errors("ar1" in study.structures)
        names = [p.label for p in parameters if p.place in places]
        yield Concern("unidentified errors" if vary else "unidentified variances", value=names)
    if fit.random.step_correlation > 0.95:
        yield Concern("phi near 1")
    # Repeated measurements can be so alike that the others leave a thousandth of one's variance.
    if fit.random.noise_share < (1e-5 if vary else 1e-3):
        yield Concern("singular errors" if vary else "no noise")
    if names := random.at_zero():
        yield Concern("zero variance", value=names)


@check
def varying_errors(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report what errors that vary can cost: too small standard errors, and lost power.

    An MMRM fills in a missed visit by regression on the T − 1 others, and takes the coefficients as
    known. If n of M subjects have the visit, that understates the variance of its mean by a share
    of about 2·(1 − n/M)·(T − 1)/(n − T), by Kackar and Harville's argument.
    """
    if sizes := fit.random.visit_sizes:
        least, n_visits = min(sizes), len(sizes)
        share = 2 * (1 - least / max(sizes)) * (n_visits - 1) / (least - n_visits)
        if share > _UNDERSTATED:
            yield Concern(
                "thin visit", value=(study.labels.visits[sizes.index(least)], least, share)
            )
    kept = set(fit.design.kept)
    if any(term.lower_order and term.columns[0] not in kept for term in study.columns.terms):
        if fit.random.error_range > _UNEQUAL:
            yield Concern("unequal scales", value=np.sqrt(fit.random.error_range))
        yield from unrelated_visits(study)


def unrelated_visits(study: Study) -> Iterator[Concern]:
    """Report screened interactions beside unstructured errors, if a kinship has no slopes.

    Those errors absorb the variance that the slopes lack, which can hide it from the check of the
    covariance.
    """
    if study.labels.visits and "kinship" in study.structures and len(study.labels.re_names) == 1:
        yield Concern("unrelated visits")


@check
def convergence(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report each limit on rounds, steps or columns that was reached."""
    for cap in dict.fromkeys(fit.screening.capped):
        yield Concern(f"capped {cap}")
    if not fit.screening.settled:
        yield Concern("unsettled")
    if not fit.random.converged:
        yield Concern("unconverged")


@check
def groups(study: Study, fit: Fit) -> Iterator[Concern]:
    """Count the levels of the factor that has fewest, since z tests need many."""
    number = min(study.labels.n_levels, default=study.nobs)
    if fit.settings.use_t:
        yield Concern("groups allowed for", value=number)
    elif fit.checks.few_df:
        yield Concern("few groups for columns", list(fit.checks.few_df), value=number)
    else:
        yield Concern("few groups" if 1 < number < FEW_DF else "enough groups", value=number)


@check
def replication(study: Study, fit: Fit) -> Iterator[Concern]:
    """Count the rows that the groups and the selected columns leave for estimating the noise."""
    if not (fit.family.has_scale or fit.response.is_dispersion_estimated):
        yield Concern("noise is known", value=np.nan)
        return
    # Under a kinship, the levels of the first factor are related, and do not use up a row each.
    n_levels = study.labels.n_levels[1:] if "kinship" in study.structures else study.labels.n_levels
    spare = max(study.nobs - max(n_levels, default=0) - len(fit.screening.selected), 0)
    is_few = spare < FEW_DF and not fit.settings.use_t
    yield Concern("few spare rows" if is_few else "enough spare rows", value=spare)


@check
def confounding(study: Study, fit: Fit) -> Iterator[Concern]:
    """Report how much of a random effect the selected columns could explain."""
    share = fit.screening.confounding
    yield Concern("confounded" if share > _CONFOUNDED else "not confounded", value=share)


@check
def near_copies(study: Study, fit: Fit) -> Iterator[Concern]:
    """Find the selected columns that have a near copy, and the largest such correlation."""
    nearest = fit.checks.near_copies
    if not nearest and len(fit.screening.selected) > len(fit.design.kept):
        yield Concern("near copies unchecked", value=np.nan)
        return
    largest = max((r for _, r in nearest.values()), default=0.0)
    columns = list(fit.checks.nearly_copied)
    yield Concern("near copies" if columns else "no near copies", columns, value=largest)
