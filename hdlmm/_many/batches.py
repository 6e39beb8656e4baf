"""Fit a batch of responses at once, and give each the rows and the notes that the loop would."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._concerns import Notice
from .._core.analyses.linear_model import resemblances
from .._core.analyses.method import fit_null_model
from .._core.analyses.problem import Problem
from .._core.batches import variances
from .._core.batches.doubts import in_doubt
from .._core.batches.moderation import (
    RATIOS,
    GridTests,
    Prior,
    Profiles,
    prior_of_both,
    prior_of_scale,
)
from .._core.batches.products import Layout, Products
from .._core.batches.tests import Contrasts, Numbers, WaldTests
from .._core.diagnostics.findings import FEW_DF, Checks
from .._core.fit import Fit
from .._core.linalg import Floats, Indices, Mask, independent_columns, project_out
from .._core.settings import LEVEL
from .._data.study import Study
from .._labelled.random_effects import RandomEffects
from .._tables.anova import TypeThree
from .._tables.estimable import without_aliases
from .._utils.parallel import Runner
from .hypotheses import Request
from .outcomes import Rows, notices_of_fit

#: With more crossed effects and columns than this, one response at a time is as quick.
_WIDEST = 250
# The expected information of a single fit is exact for terms with up to so many effects.
_FEW_EFFECTS = 100
_FEWEST_FOR_PRIOR = 20


def why_no_batches(problem: Problem, is_moderated: bool) -> str:
    """Name what keeps a model out of batches, or nothing."""
    settings, random, design = problem.settings, problem.random, problem.design
    constant = project_out(np.linalg.qr(design.submodel(design.keep))[0], np.ones(len(design.x)))
    is_inexact = settings.vc_method != "reml" and settings.use_t
    reasons = {
        "a family other than the Gaussian": not problem.family.has_scale,
        "screened columns": not problem.is_whole,
        "kinship, ar1, variance or unstructured": not random.has_moment_equations,
        "robust errors": settings.cov_type == "cluster",
        "targets": problem.plan.targets is not None,
        "screen_slopes": settings.screen_slopes,
        "estimator='ridge'": problem.is_ordinary,
        "options of the optimiser": any(
            [settings.method, settings.maxiter, settings.free, settings.start_params]
        ),
        "variances that cannot be told apart": bool(problem.unidentified),
        "no intercept": not is_moderated and float(np.mean(constant**2)) > 1e-6,
        "slopes by Henderson's method": any(t.structure == "any origin" for t in random.terms),
        "t tests without REML": is_inexact
        and any(
            t.z.shape[1] > _FEW_EFFECTS or (t.q > 1 and t.structure == "unstructured")
            for t in random.terms
        ),
    }
    if reason := next((name for name, holds in reasons.items() if holds), ""):
        return reason
    width = Layout(design.submodel(design.keep), random).n_crossed + len(design.keep)
    return f"over {_WIDEST} columns and crossed effects" * (width > _WIDEST)


@dataclass(frozen=True)
class _Test:
    """One row of the table beyond the coefficients, over the estimated columns."""

    label: str
    matrix: Floats  # independent rows; none if it cannot be tested
    null: Floats
    is_term: bool = False
    has_estimate: bool = False


class _Batch:
    """(B, N) responses and weights, each on a scale of its own, without their least-squares fit."""

    def __init__(self, layout: Layout, y: Floats, weights: Floats) -> None:
        self.is_gap = np.isnan(y)
        weights = np.where(self.is_gap, 0, weights)
        self.mean_weight = weights.sum(axis=1) / np.sum(~self.is_gap, axis=1)
        self.weights = weights / self.mean_weight[:, None]
        y = np.where(self.is_gap, np.nanmean(y, axis=1, keepdims=True), y)
        self.start = y @ layout.basis
        left = y - self.start @ layout.basis.T
        self.spread = np.sqrt(np.mean(left**2, axis=1))
        self.y = left / self.spread[:, None]
        self.products = Products.of(layout, self.y, self.weights)
        #: What turns a variance of these responses into the user's σ².
        self.units = self.spread**2 * self.mean_weight


class Batches:
    """Fits responses on a model's own rows. It hands back any that needs a fit of its own."""

    def __init__(
        self,
        study: Study,
        problem: Problem,
        tests: list[Request],
        type_three: TypeThree | None,
        alpha: float,
    ) -> None:
        design = problem.design
        self._settings = problem.settings
        self._alpha = alpha
        x = design.submodel(design.keep)
        basis, triangle = np.linalg.qr(x)
        self.layout = Layout(basis, problem.random)
        # Any response gives a record of the design, into which each one's own numbers are put.
        noise = np.random.default_rng(0).standard_normal(len(x))
        self.template = fit_null_model(problem, replace(study.response, y=noise), Runner(1))[1]
        self._study = replace(study, observations=None, encoder=None, info=None)
        self._estimated = np.sort(self.template.estimates.columns)
        decoder = np.zeros((len(study.labels.columns), x.shape[1]))
        n_ones = int(design.intercept is not None)
        decoder[design.columns, n_ones:] = design.recoding.toarray() / design.spread[:, None]
        if design.intercept is not None:
            origin = np.eye(x.shape[1])[0] - design.mean @ decoder[design.columns]
            decoder[design.intercept] = origin / design.intercept_value
        #: Turns the coefficients of the basis into those of the user's estimated columns.
        self._decoder = decoder[self._estimated] @ np.linalg.inv(triangle)
        self._tests = [*map(self._of_request, tests), *self._of_terms(type_three)]
        self.prior: Prior | None = None

    @property
    def size(self) -> int:
        """How many responses a batch has. That depends on the model alone."""
        return int(np.clip(2**22 // (self.layout.entries + 200), 8, 2000))

    def _test(self, label: str, matrix: sparse.csr_array, null: Floats, **roles: bool) -> _Test:
        if matrix.shape[0] == 0 or not np.isin(matrix.indices, self._estimated).all():
            return _Test(label, np.empty((0, len(self._estimated))), null[:0])
        rows = matrix[:, self._estimated].toarray()
        factor = (rows @ self._decoder).T
        is_new = independent_columns(factor / np.linalg.norm(factor, axis=0))
        return _Test(label, rows[is_new], null[is_new], **roles)

    def _of_request(self, test: Request) -> _Test:
        if (hypothesis := test.hypothesis) is not None:
            is_single = len(hypothesis.null) == 1
            return self._test(
                test.label, hypothesis.matrix, hypothesis.null, has_estimate=is_single
            )
        columns = test.columns[np.isin(test.columns, self._estimated)]
        matrix = sparse.csr_array(np.eye(len(self._study.labels.columns))[columns])
        return self._test(test.label, matrix, np.zeros(len(columns)), is_term=True)

    def _of_terms(self, type_three: TypeThree | None) -> Iterator[_Test]:
        for name, rows in type_three.rows.items() if type_three else ():
            matrix = without_aliases(rows, self.template.design.aliases)
            yield self._test(f"{name} (Type III)", matrix, np.zeros(rows.shape[0]))

    def can_fit(self, y: Floats) -> Mask:
        """Mark the (B, N) responses that vary about X, and whose gaps leave the model estimable."""
        basis, random = self.layout.basis, self.layout.random
        is_there = ~np.isnan(y)
        with np.errstate(invalid="ignore", over="ignore"):
            filled = np.where(is_there, y, 0)
            largest = np.abs(filled).max(axis=1)
            is_fit = (
                (largest > 1e-100) & (largest < 1e100) & (is_there.sum(axis=1) > basis.shape[1])
            )
        gappy = np.flatnonzero(is_fit & ~is_there.all(axis=1))
        inner = np.tile(np.eye(basis.shape[1]), (len(y), 1, 1))
        inner[gappy] = basis.T @ (is_there[gappy, :, None] * basis)
        is_fit[gappy] = np.linalg.eigvalsh(inner[gappy])[:, 0] > 1e-7
        for term in (term for term in random.terms if term.q):
            by_level = abs(term.z) @ np.repeat(np.eye(term.n_levels), term.q, axis=0) > 0
            n_levels = np.count_nonzero(is_there[gappy] @ by_level, axis=1)
            n_spare = is_there[gappy].sum(axis=1) - n_levels * term.q
            is_fit[gappy] &= (n_levels > 2) & (n_spare > 1)
        rows = filled[is_fit]
        coef = np.linalg.solve(inner[is_fit], (rows @ basis)[:, :, None])[:, :, 0]
        left = np.abs(is_there[is_fit] * (rows - coef @ basis.T)).max(axis=1, initial=0)
        is_fit[is_fit] = left > 1e-9 * largest[is_fit]
        return np.asarray(is_fit)

    def learn_prior(self, parts: list[tuple[Floats, Floats]]) -> None:
        """Fit the prior of the variances to some batches of responses and weights."""
        _require_enough(sum(len(y) for y, _ in parts))
        with np.errstate(all="ignore"):
            batches = (_Batch(self.layout, *part) for part in parts)
            if self.layout.n_theta == 1:
                each = [GridTests(batch.products, batch.units).profiles for batch in batches]
                joined = (
                    np.concatenate([getattr(p, name) for p in each], axis=-1)
                    for name in vars(each[0])
                )
                profiles = Profiles(*joined)
                _require_enough(int(profiles.is_inside.sum()))
                self.prior = prior_of_both(profiles.take(profiles.is_inside))
                return
            scale, df = np.hstack([self._own_scale(batch) for batch in batches])
            _require_enough(int(np.isfinite(scale).sum()))
            self.prior = prior_of_scale(scale[np.isfinite(scale)], df[np.isfinite(scale)])

    def _own_scale(self, batch: _Batch) -> Floats:
        """Return REML's σ², or NaN if it was not found, and its degrees of freedom."""
        none = np.zeros(len(batch.y))
        _, scale, fitted = self._estimate(batch, variances.Criterion(True, none, none))
        return np.array([scale * batch.units, fitted.scale_df.clip(1, batch.products.df)])

    def _estimate(
        self, batch: _Batch, criterion: variances.Criterion
    ) -> tuple[Floats, Floats, variances.Fitted]:
        """Return θ, σ² and the fit. σ² is NaN for a response that the batch cannot finish."""
        products, method = batch.products, self._settings.vc_method
        if method == "henderson" and self.layout.n_theta:
            theta, scale = variances.by_moments(products, batch.y, batch.weights)
        else:
            theta, converged = variances.maximise(products, criterion)
            scale = (products.at(theta).squares + criterion.squares) / criterion.rows(products)
            scale[~converged] = np.nan
        is_lost = ~(scale > 0) | ~(np.abs(theta).max(axis=1, initial=0) < 12)
        theta[is_lost], scale[is_lost] = 0, np.nan
        is_observed = (method == "reml" and self._settings.use_t) or any(
            t.q > 1 and t.structure == "unstructured" for t in self.layout.random.terms
        )
        fitted = variances.fitted(
            products, theta, np.where(is_lost, 1, scale), criterion, is_observed
        )
        return theta, scale, fitted

    def _criterion(self, batch: _Batch) -> variances.Criterion:
        df = np.zeros(len(batch.y))
        if self.prior is None:
            return variances.Criterion(self._settings.vc_method != "ml", df, df)
        own, own_df = self._own_scale(batch)
        df += self.prior.df * ~self.prior.tails(own, own_df)[1]
        # The prior must not lend noise to a response that has none. NaN hands that one back.
        squares = np.where(np.isnan(own), np.nan, df * self.prior.scale / batch.units)
        return variances.Criterion(True, df, squares)

    def fit(self, y: Floats, weights: Floats, positions: Indices) -> Rows:
        """Return the rows of those responses that it can finish. ``can_fit`` has passed them."""
        with np.errstate(all="ignore"):
            batch = _Batch(self.layout, y, weights)
            tests: WaldTests | GridTests
            if self.prior is not None and self.layout.n_theta == 1:
                tests = GridTests(batch.products, batch.units)
                tests.moderate(self.prior)
                scale = np.sum(tests.weights * tests.scales, axis=0)
                ratio = RATIOS @ (tests.weights * tests.scales) / scale
                theta = np.arcsinh(np.sqrt(ratio))[:, None]
                scale[~tests.profiles.is_inside] = np.nan
            else:
                theta, scale, fitted = self._estimate(batch, self._criterion(batch))
                tests = WaldTests(fitted, self._settings.use_t)
            terms, numbers = self._numbers(batch, tests)
            is_done = np.isfinite(scale + numbers["pvalue"][:, self._estimated].sum(axis=1))
            few_df = np.zeros((len(y), len(self._estimated)), dtype=bool)
            if isinstance(tests, WaldTests) and self.prior is None:
                is_found = (numbers["pvalue_holm"] <= LEVEL) & is_done[:, None]
                z = np.where(is_found, numbers["z"], 0)[:, self._estimated]
                is_done &= ~in_doubt(self.layout, batch.y, batch.weights, theta, self._decoder, z)
                if not self._settings.use_t:
                    few_df = tests.df(self._decoder) < FEW_DF
        values = self._variances(theta, scale, batch)
        keys = np.column_stack(
            [batch.products.n_rows, resemblances(y), few_df, *(v == 0 for v in values.values())]
        )
        distinct, first, kinds = np.unique(
            keys[is_done], axis=0, return_index=True, return_inverse=True
        )
        sources = np.flatnonzero(is_done)[first]
        notices = [self._notices(key, theta[k]) for key, k in zip(distinct, sources, strict=True)]
        return Rows(
            positions[is_done],
            terms,
            {name: column[is_done] for name, column in numbers.items()},
            {name: column[is_done] for name, column in values.items()},
            [notices[kind] for kind in kinds.ravel()],
        )

    def _contrasts(self, batch: _Batch, matrix: Floats, null: Floats, is_term: bool) -> Contrasts:
        """Write rows over the user's columns for the batch, whose responses are rescaled."""
        on_basis = matrix @ self._decoder
        shifts = (batch.start @ on_basis.T - null) / batch.spread[:, None]
        return Contrasts(on_basis, shifts, np.zeros(len(null)), is_term)

    def _each(
        self, batch: _Batch, tests: WaldTests | GridTests, matrix: Floats, null: Floats
    ) -> Numbers:
        found = tests.each(self._contrasts(batch, matrix, null, False), self._alpha)
        for name in ("coef", "std_err", "ci_lower", "ci_upper"):
            found[name] = found[name] * batch.spread[:, None] + null * (name != "std_err")
        return found

    def _numbers(self, batch: _Batch, tests: WaldTests | GridTests) -> tuple[list[str], Numbers]:
        """Return the terms, and each (B, terms) column of the table."""
        estimated, design = self._estimated, self.template.design
        terms = list(dict.fromkeys([*self._study.labels.columns, *(t.label for t in self._tests)]))
        numbers: Numbers = {}

        def put(places: Indices | list[int], found: Numbers) -> None:
            for name, values in found.items():
                column = numbers.setdefault(name, np.full((len(batch.y), len(terms)), np.nan))
                column[:, places] = values.reshape(len(values), -1)

        own = self._each(batch, tests, np.eye(len(estimated)), np.zeros(len(estimated)))
        put(estimated, own | {"bias_allowance": 0 * own["std_err"]})
        family = estimated != design.intercept
        put(estimated[family], {"pvalue_holm": _holm(own["pvalue"][:, family])})
        put(design.kept, {"selected": np.ones((len(batch.y), len(design.kept)))})
        for test in self._tests:
            place = terms.index(test.label)
            found = {"df_num": np.full(len(batch.y), len(test.null))}
            if len(test.null):
                found |= tests.joint(self._contrasts(batch, test.matrix, test.null, test.is_term))
            if test.has_estimate:
                found |= self._each(batch, tests, test.matrix, test.null)
            if place < len(self._study.labels.columns):  # It shares its coefficient's row.
                found = {name: found[name] for name in found.keys() & {"statistic", "df_num"}}
            put([place], found)
        return terms, numbers

    @cached_property
    def _parameters(self) -> list[tuple[str, tuple[int, int, int]]]:
        listed = RandomEffects(self.template, self._study.labels).parameters()
        return [(parameter.label, parameter.place) for parameter in listed]

    def _covariances(self, theta: Floats) -> list[Floats]:
        terms, roots = self.layout.random.terms, self.layout.parameters.roots(theta)
        own = (term.basis @ root for term, root in zip(terms, roots, strict=True))
        return [root @ root.transpose(0, 2, 1) for root in own]

    def _variances(self, theta: Floats, scale: Floats, batch: _Batch) -> Numbers:
        covariances, noise = self._covariances(theta), scale * batch.spread**2
        found = {label: covariances[t][:, i, j] * noise for label, (t, i, j) in self._parameters}
        return found | {"Residual Var": noise * batch.mean_weight}

    def _notices(self, key: Floats, theta: Floats) -> list[Notice]:
        """Word the notes of the responses that share this ``key``, as ``fit`` builds it."""
        fit: Fit = self.template
        n_rows, has_two_values, is_skewed_count, *marks = key.tolist()
        few = self._estimated[np.array(marks[: len(self._estimated)], dtype=bool)]
        pairs = zip(fit.random.terms, self._covariances(theta[None]), strict=True)
        terms = [replace(term, covariance=psi[0]) for term, psi in pairs]
        fit = replace(
            fit,
            random=replace(fit.random, terms=terms, converged=True),
            response=replace(
                fit.response,
                has_two_values=bool(has_two_values),
                is_skewed_count=bool(is_skewed_count),
            ),
            checks=Checks(few_df={int(j): 0.0 for j in few if j != fit.design.intercept}),
        )
        return notices_of_fit(replace(self._study, nobs=int(n_rows)), fit)


def _require_enough(number: int) -> None:
    if number < _FEWEST_FOR_PRIOR:
        raise ValueError(
            f"moderate=True learns a prior from the responses, and needs {_FEWEST_FOR_PRIOR} that "
            f"can be fitted and have noise of their own, but has {number}. Pass all that were "
            "measured, or leave it out."
        )


def _holm(pvalues: Floats) -> Floats:
    """Adjust each row by Holm's method."""
    order = np.argsort(pvalues, axis=1)
    scaled = np.take_along_axis(pvalues, order, axis=1) * np.arange(pvalues.shape[1], 0, -1)
    adjusted = np.empty(pvalues.shape)
    np.put_along_axis(adjusted, order, np.maximum.accumulate(scaled, axis=1).clip(max=1), axis=1)
    return adjusted
