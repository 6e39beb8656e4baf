"""Test that no column of a group G matters, by the maximum and the sum of its scores.

Each group has a null model. It holds the selected columns outside the group that have strong
evidence. For each such column inside the group, it also holds the best outside column, which could
be the true signal. The scores are adjusted for all other outside columns O by a ridge regression,
and an allowance covers an effect of B on any one of those.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from ..diagnostics.influence import Fate, contradicts, find_fragile
from ..families.saddlepoint import NEAR_NORMAL
from ..inference.clustered import clustered
from ..inference.estimates import Coefficients
from ..inference.group_scores import MOST_CANDIDATES, Leakage, Scorer, Scores, leakages
from ..inference.imputed import suspect_rows
from ..inference.joint_tests import correlated_maxima
from ..inference.quadratic_forms import weighted_chi2_tail
from ..inference.satterthwaite import Sensitivity
from ..linalg import Floats, Indices, orthonormal_basis, project_out, squared_norms
from ..submodel import Submodel, Units
from ..submodel.gaussian import row_indicators
from ..submodel.stepwise import best_outside, stepwise, without_weakest

#: A selected column is in the null model from this z² on. Weaker ones would only cost power.
STRONG = 8.0
#: B, as a multiple of σ·√(log p / N). At 1.25 the level failed on genes.
BOUND_FACTOR = 1.5
# A finding is fragile if one deletion costs this much z, and leaves a p-value above this.
_LEAST_LOSS, _VANISHED = 1.5, 0.01
# A deletion is tried if its rows have this share of the evidence, and are no more than so many.
_LEAST_SHARE, _MOST_DELETED = 0.1, 500
# Groups share a pass over X until they have this many scores between them.
_BATCH = 1024
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class GroupTest:
    """The score tests of one group."""

    lead: int  # the member with most evidence, by position in the design; −1 if none is left
    z: float  # its |z|, before the allowance
    by_maximum: float  # a p-value
    by_sum: float  # likewise
    fragile: bool = False  # whether the evidence vanishes without one row or one group of rows
    hidden: bool = False  # whether it vanishes beside the hidden factors

    @property
    def least(self) -> float:
        """The smaller p-value."""
        return min(self.by_maximum, self.by_sum)


class GroupTester:
    """Tests groups of a design's columns, at a fit's variances.

    Parameters
    ----------
    selected : Submodel
        On Ŝ. Its design's kept columns are in every null model, and in no group.
    clusters : (N,) or None
        For robust errors.
    omitted : callable
        Gives the (N, k) hidden factors that the design lacks.
    at_null : bool
        Whether the variances were estimated without any column of the groups.
    bias_bound : float or None
        B, in the response's units, if the user gave it.
    """

    def __init__(
        self,
        selected: Submodel,
        clusters: Indices | None,
        omitted: Callable[[], Floats],
        at_null: bool,
        bias_bound: float | None,
    ) -> None:
        self._design = design = selected.design
        self._units = Units(design)
        self._clusters = clusters
        self._omitted = omitted
        self._at_null = at_null
        self._selected = selected
        self._strong = stepwise(selected, [partial(without_weakest, threshold=STRONG)])
        self._base = self._strong.on(design.keep)
        self._scorer = Scorer(self._base)
        log_p = np.log(max(design.x.shape[1] - len(design.keep), 1))
        self._price = 2 * log_p
        self._bound = BOUND_FACTOR * np.sqrt(log_p / len(selected.y))
        if bias_bound is not None:
            self._bound = bias_bound / self._selected.covariance.sigma

    def test(
        self, groups: Sequence[Indices], level: float, n_draws: int, seed: int
    ) -> Iterator[tuple[int, GroupTest]]:
        """Yield each group's number and test. Those that pass ``level`` are also examined."""
        for null, numbers in self._batches(groups):
            calibrate = partial(self._ratios, null)
            found = self._scorer.scores([groups[k] for k in numbers], null, calibrate)
            scores = dict(zip(numbers, found, strict=True))
            for k in [k for k in numbers if scores[k].n_members == 0]:
                del scores[k]
                yield k, GroupTest(-1, np.nan, np.nan, np.nan)
            if not scores:
                continue
            base = (
                self._base
                if null.covariance is self._base.covariance
                else null.on(self._design.keep)
            )
            leaks = leakages(base, [groups[k] for k in scores], list(scores.values()))
            dfs = self._degrees_of_freedom(null, list(scores.values()))
            for (k, own), leak, df in zip(scores.items(), leaks, dfs, strict=True):
                evidence = _Evidence(null, own, leak, self._bound, *df).without_gaps()
                test = evidence.test(n_draws, seed)
                test = replace(test, lead=null.strongest_of(self._units[test.lead].columns))
                if test.least <= level:
                    fragile = self._clusters is None and evidence.is_fragile()
                    test = replace(test, fragile=fragile, hidden=evidence.owes_to(self._omitted()))
                yield k, test

    def _batches(self, groups: Sequence[Indices]) -> Iterator[tuple[Submodel, list[int]]]:
        """Yield null models with their groups. Most groups hold no strong column, and share one."""
        batch: list[int] = []
        width = 0
        for k, members in enumerate(groups):
            if np.isin(self._strong.support, members).any():
                yield self._null_model(members), [k]
                continue
            batch.append(k)
            width += len(members)
            if width >= _BATCH:
                yield self._strong, batch
                batch = []
                width = 0
        if batch:
            yield self._strong, batch

    def _null_model(self, members: Indices) -> Submodel:
        """Replace each strong member by the best outside column, while there is a good one."""

        def with_best_outside(model: Submodel) -> Indices | None:
            best = best_outside(model, self._price, barred=members)
            return None if best is None else np.union1d(model.support, [best])

        null = self._strong.refit(np.setdiff1d(self._strong.support, members))
        n_removed = len(self._strong.support) - len(null.support)
        return stepwise(null, [with_best_outside], most_steps=n_removed)

    def _ratios(self, null: Submodel, units: Floats, z: Floats) -> Floats:
        """Calibrate z by robust errors, or by the deviance in a working model."""
        ratios = np.ones(len(z))
        if self._clusters is not None and len(z):
            errors, adjusted = clustered(self._selected, self._clusters, units)
            factor = adjusted[:, :]
            bse = np.sqrt(squared_norms(errors.root(factor)))
            normal = Coefficients(z, bse, np.zeros(len(z)), errors.df(factor)).evidence
            return normal / np.maximum(np.abs(z), _TINY)
        far = np.flatnonzero(np.abs(z) > NEAR_NORMAL)
        ratios[far] = null.roots_of_scores(units[:, far], z[far]) / np.abs(z[far])
        return np.minimum(ratios, 1)

    def _degrees_of_freedom(self, null: Submodel, scores: list[Scores]) -> Floats:
        """Return Satterthwaite's for each group's best score, and for the direction of its sum.

        The null model's own variances need none: they grow with the statistic, and so temper it.
        """
        if self._clusters is not None or self._at_null or self._sensitivity is None:
            return np.full((len(scores), 2), np.inf)
        directions = [
            direction
            for one in scores
            for direction in (one.units[:, 0], one.root @ (null.residual @ one.root))
        ]
        return self._sensitivity.df(np.column_stack(directions)).reshape(-1, 2)

    @cached_property
    def _sensitivity(self) -> Sensitivity | None:
        return Sensitivity.of(self._selected)


@dataclass(frozen=True)
class _Evidence:
    """All that a group's p-values are computed from."""

    null: Submodel
    scores: Scores
    leakage: Leakage
    bound: float  # B / σ
    maximum_df: float
    sum_df: float

    @property
    def _residual(self) -> Floats:
        return self.null.residual / self.null.covariance.sigma

    @cached_property
    def _excess(self) -> Floats:
        """Each candidate's |z| less its allowance."""
        z = np.abs(self._residual @ self.scores.units)
        return (z - self.bound * self.leakage.into_units) * self.scores.ratios

    @cached_property
    def _maximum(self) -> float:
        """The largest of those, turned from t to z."""
        excess = max(float(self._excess.max()), 0)
        return min(-float(ndtri(max(stdtr(self.maximum_df, -excess), _TINY))), excess)

    @cached_property
    def _union_bound(self) -> float:
        return float(np.clip(2 * self.scores.n_members * ndtr(-self._maximum), _TINY, 1))

    @cached_property
    def _by_sum(self) -> float:
        """‖Zᵀr‖² is Σ λ_i·χ²₁, with the noncentrality of an effect B on the worst column."""
        root = self.scores.root
        weights, vectors = np.linalg.eigh(root.T @ root)
        used = weights > 1e-10 * weights[-1]
        shifts = self.bound * (self.leakage.worst @ root @ vectors[:, used])
        statistic = self.scores.sum_ratio * np.sum((self._residual @ root) ** 2)
        tail = weighted_chi2_tail(statistic, weights[used], shifts**2 / weights[used], self.sum_df)
        return max(tail, _TINY)

    def test(self, n_draws: int, seed: int) -> GroupTest:
        """Compare the maximum with draws, where they can improve on the union bound."""
        scores, by_maximum = self.scores, self._union_bound
        if 1 < scores.n_members <= MOST_CANDIDATES and by_maximum > 1 / (1 + n_draws):
            units = scores.units[:, np.argsort(scores.candidates)]
            exceedances = np.sum(correlated_maxima(units, n_draws, seed) >= self._maximum)
            by_maximum = min(by_maximum, (1 + int(exceedances)) / (1 + n_draws))
        lead = int(self._excess.argmax())
        z = abs(self._residual @ scores.units[:, lead]) * scores.ratios[lead]
        return GroupTest(int(scores.candidates[lead]), float(z), by_maximum, self._by_sum)

    def _beside(self, columns: Floats) -> "_Evidence":
        """Add these columns to the null model. The allowances stay."""
        basis = orthonormal_basis(self.null.transform(columns), np.sqrt(len(columns)))
        units = project_out(basis, self.scores.units)
        sizes = np.sqrt(squared_norms(units))
        units /= np.where(sizes > 1e-5, sizes, np.inf)
        scores = replace(self.scores, root=project_out(basis, self.scores.root), units=units)
        return replace(self, scores=scores)

    def without_gaps(self) -> "_Evidence":
        """Delete the rows where a filled gap leaves an outside signal for the lead to fit."""
        design = self.null.design
        rows = suspect_rows(design, self.null.support, int(self.scores.candidates[0]))
        return self._beside(row_indicators(len(design.x), rows)) if len(rows) else self

    def _vanishes_beside(self, columns: Floats) -> bool:
        before, after = (min(e._union_bound, e._by_sum) for e in (self, self._beside(columns)))
        return bool(after > _VANISHED and ndtri(after / 2) - ndtri(before / 2) > _LEAST_LOSS)

    def owes_to(self, factors: Floats) -> bool:
        """Tell whether the evidence vanishes beside these hidden factors."""
        return factors.size > 0 and self._vanishes_beside(factors)

    def _is_contradicted(self, columns: Floats) -> bool:
        """Tell whether the rows that these columns leave say less of the lead than they should."""
        lead = self._excess.argmax()
        before, after = (e.scores.units[:, lead] for e in (self, self._beside(columns)))
        overlap = float(before @ after)
        z, z_left = (float(self._residual @ unit) for unit in (before, after))
        return overlap < 1e-3 or contradicts(z, z_left, overlap)

    def is_fragile(self) -> bool:
        """Delete the row, and the level of each factor, that has most part in the evidence."""
        covariance = self.null.covariance
        root = self.scores.root
        direction = root @ (self._residual @ root)
        if self._union_bound < self._by_sum:
            direction = self.scores.units[:, self._excess.argmax()]
        parts = covariance.unwhiten(direction) * covariance.on_raw(self._residual)
        parts /= parts.sum()

        def suspects(shares: Floats) -> list[int]:
            return [int(shares.argmax())] if shares.max() > _LEAST_SHARE else []

        def without(rows: Indices, _: bool) -> Fate:
            if len(rows) > _MOST_DELETED:
                return "survives"
            deleted = row_indicators(len(parts), rows)
            if not self._vanishes_beside(deleted):
                return "survives"
            return "vanishes" if len(rows) == 1 or self._is_contradicted(deleted) else "lacks power"

        case = find_fragile(covariance, parts, suspects, without)
        return case is not None and case.is_suspect
