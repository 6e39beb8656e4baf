"""The likelihood-ratio test of two nested models."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._concerns import checks, notices_of
from .._core.analyses.method import fit_null_model
from .._core.analyses.problem import Plan
from .._core.diagnostics.findings import FEW_DF
from .._core.fit import Fit
from .._core.linalg import Floats, Indices
from .._core.random_effects import RandomDesign
from .._core.settings import VarianceMethod
from .._core.variance_components.nesting import Nesting, lie_in_span
from .._data.study import Study
from .._utils.messages import warn
from .._utils.parallel import Runner
from ..exceptions import BoundaryWarning, ConvergenceWarning, EstimatorWarning


class _Numbers(NamedTuple):
    statistic: float
    pvalue: float
    df: int


class LikelihoodRatioTest(_Numbers):
    """The tuple (``statistic``, ``pvalue``, ``df``), which prints how it was made."""

    note = ""

    def __repr__(self) -> str:
        numbers = f"chi-squared = {self.statistic:.4f}, df = {self.df}, p-value = {self.pvalue:.4g}"
        return f"Likelihood-ratio test: {numbers}\n{self.note}"


@dataclass(frozen=True)
class Candidate:
    """One of the two models."""

    study: Study
    fit: Fit

    @property
    def x(self) -> Floats:
        """Its fixed effects."""
        return self.study.data.exog[:, np.arange(len(self.study.labels.columns))]

    @property
    def random(self) -> RandomDesign:
        """Its random effects, each with the structure that a likelihood gives it."""
        random = self.study.data.random_design()
        fitted = [term.structure for term in self.fit.random.terms]
        pairs = zip(random.terms, fitted, strict=True)
        return random.with_terms(
            [replace(t, structure="unstructured" if s == "any origin" else s) for t, s in pairs]
        )

    def by(self, method: VarianceMethod) -> Fit:
        """Return its fit by this method."""
        fit, study = self.fit, self.study
        if fit.settings.vc_method == method and fit.response.log_likelihood is not None:
            return fit
        settings = replace(fit.settings, vc_method=method, re_cov=None, estimator="gls")
        settings = replace(settings, cov_type="nonrobust", use_t=False)
        roles = replace(study.columns, keep=np.arange(len(study.labels.columns)))
        runner = Runner.from_options(None, False)
        data = replace(study.data, effects=self.random.terms)
        problem = data.problem(Plan(settings, roles, None), runner)
        refitted = fit_null_model(problem, study.response, runner)[1]
        for notice in notices_of(checks.convergence(study, refitted), study, refitted):
            warn(f"In a refit for the likelihood ratio: {notice.message}", notice.category)
        return refitted


def likelihood_ratio(larger: Candidate, smaller: Candidate) -> LikelihoodRatioTest:
    """Test the ``smaller`` model against the ``larger``."""
    for candidate in (larger, smaller):
        if not candidate.fit.is_whole or candidate.fit.settings.screen_slopes:
            raise ValueError(
                "A likelihood ratio is not valid after screening, which chose terms by the same "
                "data. Use anova() for kept terms and group_test() for screened ones, or compare "
                "small models that are built with keep='all' and fitted without screen_slopes."
            )
    order = _common_rows(larger.study, smaller.study)
    if reason := _why_not_nested(larger, smaller, order):
        is_reversed = not _why_not_nested(smaller, larger, np.argsort(order))
        remedy = "Compare their aic under ML instead."
        if larger.fit.family.response is not smaller.fit.family.response:
            remedy = "Choose the family by what the response is, and test within it."
        if is_reversed:
            remedy = "Call compare_lr_test on the larger model, and pass the smaller."
        raise ValueError(f"The restricted model is not nested in this one: {reason}. {remedy}")

    x = larger.x[order]
    own = smaller.x
    is_same = x.shape == own.shape and np.array_equal(np.unique(x, axis=1), np.unique(own, axis=1))
    methods = {larger.fit.settings.vc_method, smaller.fit.settings.vc_method}
    method: VarianceMethod = "reml" if is_same and "ml" not in methods else "ml"
    full = larger.by(method).response
    restricted = smaller.by(method).response
    df = full.n_parameters - restricted.n_parameters
    if df <= 0:
        raise ValueError("The two models are the same, so there is nothing to test.")
    assert full.log_likelihood is not None
    assert restricted.log_likelihood is not None
    statistic = 2 * (full.log_likelihood - restricted.log_likelihood)
    if statistic < -1e-2:
        warn(
            "The larger model has the smaller likelihood, so it is not at its maximum and the test "
            "says nothing. Fit it with a larger maxiter, or with fewer random effects.",
            ConvergenceWarning,
        )
    statistic = max(statistic, 0.0)
    n_at_zero = Nesting(smaller.random, larger.random, order).n_at_zero
    is_freed = full.is_dispersion_estimated and not restricted.is_dispersion_estimated
    pvalue, note = _pvalue(statistic, df, n_at_zero + (is_freed and not restricted.dispersion))
    _warn_of_assumptions(larger, is_same or lie_in_span(x, own))
    test = LikelihoodRatioTest(statistic, pvalue, df)
    test.note = f"Both models were fitted by {method.upper()}.{note}"
    return test


def _pvalue(statistic: float, df: int, n_at_zero: int) -> tuple[float, str]:
    """A variance cannot fall below zero, which makes the statistic smaller than a χ² with df."""
    pvalue = float(chdtrc(df, statistic))
    if n_at_zero <= 0 or statistic < 1e-8:
        return pvalue, ""
    if n_at_zero == 1:
        mixed = (pvalue + (float(chdtrc(df - 1, statistic)) if df > 1 else 0.0)) / 2
        return mixed, (
            f" One variance is tested at zero, so the p-value\nis corrected: it mixes {df - 1} and "
            f"{df} df equally (Stram and Lee, 1994)."
        )
    warn(
        "Several variances are tested at zero, so the p-value is conservative: the true one is "
        "smaller. Test one at a time for a corrected p-value.",
        BoundaryWarning,
    )
    return pvalue, " The p-value is conservative."


def _warn_of_assumptions(larger: Candidate, has_same_columns: bool) -> None:
    fit = larger.fit
    if fit.settings.cov_type == "cluster":
        advice = " Test fixed effects with anova()." * (not has_same_columns)
        warn(f"A likelihood ratio ignores the robust errors.{advice}", EstimatorWarning)
    if fit.response.overdispersion > 1:
        warn(
            "The larger model is overdispersed, so the p-value is too small. "
            + fit.family.if_overdispersed,
            EstimatorWarning,
        )
    few = min(larger.study.labels.n_levels, default=larger.study.nobs) < FEW_DF
    if few and not has_same_columns and "use_t" not in fit.family.refused_options:
        warn(
            f"With under {FEW_DF} groups, a likelihood ratio gives too small a p-value to fixed "
            "effects that vary between them. Use anova() of a fit with use_t=True.",
            EstimatorWarning,
        )


def _common_rows(larger: Study, smaller: Study) -> Indices:
    """Return where each row of the smaller model lies in the larger, or refuse."""
    own = smaller.data.rows.labels
    others = larger.data.rows.labels
    if len(own) != len(others):
        raise ValueError(
            f"The models have different rows: {len(others):,} and {len(own):,}. A variable of only "
            "one may have gaps. Fit both on the same rows, as data.dropna() gives."
        )
    orders = [np.arange(len(own))]
    if others.is_unique and own.is_unique and own.isin(others).all():
        orders.insert(0, others.get_indexer(own))
    for order in orders:
        pairs = [
            (getattr(larger.response, n), getattr(smaller.response, n)) for n in ("y", "trials")
        ]
        if all(np.array_equal(mine[order], theirs) for mine, theirs in pairs):
            return order
    raise ValueError(
        "The models have different rows or different responses, so their likelihoods cannot be "
        "compared. Fit both to the same response on the same rows."
    )


def _why_not_nested(larger: Candidate, smaller: Candidate, order: Indices) -> str:
    """Return the first reason, or nothing if the smaller model is nested."""
    full = larger.fit.response
    restricted = smaller.fit.response
    if larger.fit.family.response is not smaller.fit.family.response:
        return "its family differs"
    if not full.is_dispersion_estimated and (
        restricted.is_dispersion_estimated or restricted.dispersion != full.dispersion
    ):
        return "it has a dispersion that this one lacks"
    x = larger.x[order]
    if not lie_in_span(smaller.x, x):
        return "it has fixed effects that this one lacks"
    offsets = larger.study.data.offset[order], smaller.study.data.offset
    if not np.allclose(*offsets) and not lie_in_span((offsets[0] - offsets[1])[:, None], x):
        return "its offset differs"
    if larger.fit.settings.free is not None:
        return "this one holds parameters by free, which cannot be checked"
    if not Nesting(smaller.random, larger.random, order).holds:
        return "it has random effects, weights or correlations that this one lacks"
    return ""
