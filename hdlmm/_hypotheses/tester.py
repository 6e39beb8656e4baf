"""Answer hypotheses about named columns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, fdtrc
from statsmodels.stats.multitest import multipletests, multitest_alias

from .._core.columns.factor import take
from .._core.fit import Fit
from .._core.inference.estimates import Estimates
from .._core.inference.joint_tests import maximum_test, wald_f, westfall_young
from .._core.inference.profile import Profile
from .._core.inference.shortlist import holm_adjusted, leading, pvalues_up_to
from .._core.inference.swap_allowances import CANDIDATE_RATE
from .._core.linalg import Floats, Indices
from .._data.labels import Labels
from .._utils.checks import check_choice
from .._utils.messages import listing, quoted, warn
from ..exceptions import EstimatorWarning, UntestedColumnsWarning
from .answers import ContrastTests, JointTest, TermTests
from .syntax import Hypothesis, marginal, read_hypothesis

_WHY_UNTESTED = "they are listed in result.aliased, or were not among the targets"
# Under these methods a discovery's adjusted p-value does not depend on those of the other columns.
_LOCAL = ("westfall-young", "b", "s", "hs", "sh", "fdr_bh", "fdr_by")


class Tester:
    """The estimates of a fit, addressed by position in the model's columns.

    ``profile`` gives what tests contrasts under separation, or None if the data is gone.
    """

    def __init__(self, fit: Fit, labels: Labels, profile: Callable[[], Profile | None]) -> None:
        self._profile = profile if fit.is_whole and fit.response.separating else None
        estimates = fit.estimates
        intercept = fit.design.intercept
        self.estimates = estimates
        self.labels = labels
        self.intercept = intercept
        self.stand_ins = fit.checks.stand_ins
        self._aliases = fit.design.aliases
        self._is_whole = fit.is_whole
        self._recoded = fit.recoded
        self._preferred = {
            intercept,
            *fit.design.covariates,
            *([] if fit.is_whole else fit.design.kept),
        }
        #: Each column's place among the estimates, or −1.
        self.slots = np.full(len(labels.columns), -1)
        self.slots[estimates.columns] = np.arange(len(estimates.columns))
        #: The columns that multiple testing counts: those estimated, but for the intercept
        #: and the covariates of features.
        self.family: Indices = estimates.columns[
            (estimates.columns != intercept) & ~np.isin(estimates.columns, fit.design.covariates)
        ]

    def spread(self, values: Floats) -> Floats:
        """Give each of the model's columns its value, or NaN if it has no estimate."""
        return np.append(values, np.nan)[self.slots]

    def tested(self, columns: Indices) -> Indices:
        """Return those of ``columns`` that have an estimate."""
        return columns[self.slots[columns] >= 0]

    def left_out(self, columns: Indices) -> Indices:
        """Return those of ``columns`` that their joint test does not cover.

        It covers a column that its tested members reproduce, since their estimates hold its effect.
        """
        tested = set(self.tested(columns).tolist()) - {self.intercept}
        left = []
        for column in np.sort(columns[self.slots[columns] < 0]).tolist():
            parts = set(self._aliases.get(column, ())) - {self.intercept}
            if not parts or not parts <= tested:
                left.append(column)
        return np.array(left, dtype=np.intp)

    @cached_property
    def originals(self) -> dict[int, int]:
        """Each exact copy, with the column that was estimated in its place.

        Copies of kept columns are left out, since keeping a column credits it with the effect.
        """
        repeats = {j: parts[0] for j, parts in self._aliases.items() if len(parts) == 1}
        return {j: original for j, original in repeats.items() if original not in self._preferred}

    def through_originals(self, columns: Indices) -> tuple[Indices, Indices]:
        """Return the estimable columns that stand for these, and those that none stands for."""
        is_plain = ~np.isin(columns, list(self._aliases)) & (columns != self.intercept)
        others = columns[~is_plain].tolist()
        originals = [self.originals[j] for j in others if j in self.originals]
        found = np.union1d(columns[is_plain], originals).astype(np.intp)
        covered = set(found.tolist()) if others else set()
        parts = {j: set(self._aliases.get(j, ())) - {self.intercept} for j in others}
        return found, np.array([j for j in others if not parts[j] or parts[j] - covered], np.intp)

    def best_member(self, columns: Indices) -> tuple[int, float]:
        """Return the most significant of a set, and its p-value times the size of the set."""
        tested = self.tested(columns)
        if len(tested) == 0:
            return -1, 1.0
        estimates = self.estimates
        if estimates.swap_allowance is not None:
            allowance = estimates.swap_allowance.copy()
            allowance[self.slots[self.stand_ins.settled_within(tested)]] = 0
            estimates = replace(estimates, swap_allowance=allowance)
        best = leading(estimates, self.slots[tested], 1)
        pvalue = estimates.take(best).coefficients.pvalues[0]
        return int(estimates.columns[best[0]]), float(np.clip(len(tested) * pvalue, 1e-300, 1))

    def advise_originals(self, left_out: Indices) -> str:
        """Say how the maximum test can cover the exact copies that it left out."""
        names = self.labels.columns
        pairs = [
            f"{names[self.originals[j]]!r} for {names[j]!r}"
            for j in left_out.tolist()
            if j in self.originals and self.slots[self.originals[j]] >= 0
        ]
        return f" To test an exact copy, add its original: {listing(pairs, 3)}." if pairs else ""

    def take(self, columns: Indices) -> Estimates:
        """Return the estimates of ``columns``, refusing any that has none."""
        return self.estimates.take(self._required_slots(columns))

    def pvalues(self) -> Floats:
        """Return every column's p-value."""
        return self.spread(self.estimates.coefficients.pvalues)

    def ranked(self, columns: Indices, number: int) -> Indices:
        """Return the most significant of ``columns``, even where p-values round to 0 or reach 1."""
        return self.estimates.columns[leading(self.estimates, self.slots[columns], number)]

    @cached_property
    def holm(self) -> Floats:
        """Holm's adjusted p-values, which every table shows."""
        return self._with_stand_ins(holm_adjusted(self.estimates, self.slots[self.family]))

    def adjusted(
        self, method: str, n_draws: int, seed: int, alpha: float, *, exact_above_alpha: bool = True
    ) -> Floats:
        """Adjust the family's p-values; the other columns get NaN."""
        method = method.lower() if isinstance(method, str) else method
        check_choice("method", method, ["westfall-young", *multitest_alias])
        method = multitest_alias.get(method, method)
        family = self.slots[self.family]
        if method == "h" or len(family) == 0:
            return self.holm
        adjust: Callable[[Floats], Floats] = partial(
            adjust_by_statsmodels, alpha=alpha, method=method
        )
        if method == "westfall-young":
            adjust = westfall_young(take(self.estimates.factor, family), n_draws, seed)
        if exact_above_alpha or method not in _LOCAL:
            return self._with_stand_ins(adjust(self.estimates.coefficients.pvalues[family]), method)

        def cutoff(pvalues: Floats) -> float:
            return float(pvalues.max(initial=-1, where=adjust(pvalues) <= alpha))

        return self._with_stand_ins(adjust(pvalues_up_to(self.estimates, family, cutoff)), method)

    def _with_stand_ins(self, of_family: Floats, method: str = "h") -> Floats:
        adjusted = np.full(len(self.slots), np.nan)
        adjusted[self.family] = of_family
        examined = np.flatnonzero(adjusted <= CANDIDATE_RATE)
        if method.startswith("fdr"):
            # These methods can adjust a p-value by less than the stand-in rule does. The rule would
            # then raise every small p-value, so it is applied only to the contested columns.
            z = self.estimates.z[self.slots[examined]]
            examined = examined[self.stand_ins.contested(examined, z)]
        adjusted[examined] = np.maximum(adjusted[examined], self.stand_ins.least_pvalues(examined))
        return adjusted

    def why_no_discovery(self, column: int, alpha: float) -> str:
        """Finish a sentence about a column whose p-value by Holm's method exceeds ``alpha``."""
        if self.slots[column] < 0:
            return "was not tested"
        if stand_ins := self.labels.names(self.stand_ins.of(column, alpha)):
            return f"can be replaced by {quoted(stand_ins, 2)} beside the selected columns"
        pvalue = self.take(np.array([column])).coefficients.pvalues[0]
        return (
            f"has p = {pvalue:.2g} with every other column held fixed, and {self.holm[column]:.2g} "
            "after Holm's adjustment"
        )

    def each_row(self, spec: Any) -> ContrastTests:
        """Test the rows of a hypothesis one by one."""
        hypothesis = read_hypothesis(spec, self.labels)
        rows = self._contrasts(hypothesis)
        null = hypothesis.describe(self.labels)
        return ContrastTests(
            rows.values + hypothesis.null,
            rows.bse,
            rows.total_allowance,
            hypothesis.null,
            null,
            rows.df,
            rows.root_ratio,
            rows.inflation,
        )

    def all_rows(self, spec: Any, n_draws: int, seed: int, as_f: bool = True) -> JointTest:
        """Test the rows of a hypothesis together, by Wald's test wherever that holds.

        Unless it is wanted ``as_f``, Wald's statistic is a χ² that takes the variances as known.
        """
        hypothesis = read_hypothesis(spec, self.labels)
        rows = self._contrasts(hypothesis)
        matrix = hypothesis.matrix
        if matrix.nnz == matrix.shape[0] and not hypothesis.null.any():
            rows = self._as_set(matrix.indices)
        test = self._joint(rows, hypothesis, hypothesis.describe(self.labels), n_draws, seed)
        if np.isnan(test.fvalue):
            return test
        statistic, method = (test.fvalue, "F") if as_f else (test.df_num * test.fvalue, "chi2")
        return replace(test, statistic=statistic, pvalue=test.f_pvalue, method=method)

    def _joint(
        self, rows: Estimates, hypothesis: Hypothesis, null: list[str], n_draws: int, seed: int
    ) -> JointTest:
        n_redundant = len(null) - hypothesis.rank()
        wald = self._f_test(rows, hypothesis) if self._is_unbiased else (np.nan, np.nan, np.nan)
        return JointTest(*maximum_test(rows, n_draws, seed), null, *wald, _n_redundant=n_redundant)

    @cached_property
    def _is_unbiased(self) -> bool:
        return self._is_whole and not self.estimates.total_allowance.any()

    def one_set(self, columns: Indices, n_draws: int, seed: int) -> JointTest:
        """Test that every column of a set is zero."""
        if len(columns) == 0:
            raise ValueError("The set is empty. Name at least one column.")
        tested = self.tested(columns)
        estimates = self._as_set(tested if len(tested) else columns)
        if len(left_out := self.left_out(columns)):
            warn(
                f"The test leaves out {quoted(self.labels.names(left_out))}: {_WHY_UNTESTED}."
                + self.advise_originals(left_out),
                UntestedColumnsWarning,
            )
        null = [f"{name} = 0" for name in self.labels.names(tested)]
        return self._joint(estimates, self._all_zero(tested), null, n_draws, seed)

    def cluster(
        self, columns: Indices, alpha: float, n_draws: int, seed: int
    ) -> tuple[float, float]:
        """Return a cluster's p-value, and the least that stand-ins outside it allow."""
        estimates = self._as_set(columns)
        pvalue = maximum_test(estimates, n_draws, seed)[1]
        inside = np.concatenate([columns, self._copies_inside(columns)])
        if pvalue > alpha or len(inside) + (self.intercept is not None) >= len(self.slots):
            return pvalue, 0.0
        least_pvalues = self.stand_ins.least_pvalues(columns, inside)
        size = np.abs(estimates.z) * estimates.bse
        evidence = estimates.coefficients.evidence
        replaceable = least_pvalues > alpha
        lead = np.argmax(evidence)
        if replaceable[lead] and not replaceable.all():
            # A column outside can replace the strongest member, so the cluster is tested again
            # without the evidence of the members that can be replaced.
            swap_allowance = estimates.total_allowance + size * replaceable
            pvalue = maximum_test(replace(estimates, swap_allowance=swap_allowance), n_draws, seed)[
                1
            ]
            lead = np.argmax(np.where(replaceable, -np.inf, evidence))
        return pvalue, float(least_pvalues[lead])

    def _copies_inside(self, columns: Indices) -> Indices:
        """Return the aliased columns that ``columns`` reproduce. Their effect is counted there."""
        inside = set(columns.tolist()) | {self.intercept}
        return np.array([j for j, by in self._aliases.items() if inside.issuperset(by)], np.intp)

    def _as_set(self, columns: Indices) -> Estimates:
        """Return the estimates for a joint test, which does not ask which member matters.

        So a member needs no allowance for the chance that its effect is another member's.
        """
        estimates = self.take(columns)
        settled = np.isin(columns, self.stand_ins.settled_within(columns))
        return replace(estimates, swap_allowance=np.where(settled, 0, estimates.total_allowance))

    def rows(self, matrix: sparse.csr_array, as_tests: bool = False) -> Estimates:
        """Estimate these combinations of the model's columns, perhaps to test each against zero."""
        hypothesis = marginal(matrix)
        return self._contrasts(hypothesis) if as_tests else self._by_wald(hypothesis)

    def _by_wald(self, hypothesis: Hypothesis) -> Estimates:
        self._required_slots(np.unique(hypothesis.matrix.indices))
        matrix = hypothesis.matrix[:, self.estimates.columns]
        estimates = self.estimates
        if self._is_whole and hypothesis.is_marginal:
            # A cell's mean may equal the intercept. The likelihood-ratio correction of the
            # intercept's test against zero must not change that mean's interval.
            estimates = replace(estimates, root_ratio=None)
        rows = estimates.contrasts(matrix, hypothesis.null)
        if self._recoded is None or not hypothesis.is_marginal:
            return rows
        # A contrast within one term has the same allowance as in t_test. Across terms, that sum of
        # allowances would depend on where each variable's zero lies, though the contrast does not.
        # So those contrasts take theirs from the recoded columns.
        first = {j: columns[0] for columns in self.labels.terms.values() for j in columns}
        by_row = np.split(hypothesis.matrix.indices, hypothesis.matrix.indptr[1:-1])
        is_within = [len({first.get(j, j) for j in row.tolist()}) == 1 for row in by_row]
        swaps = self.estimates.swap_allowance
        return replace(
            rows,
            allowance=np.where(is_within, np.asarray(rows.allowance), self._recoded.bound(matrix)),
            swap_allowance=np.where(
                is_within, rows.total_allowance, 0 if swaps is None else abs(matrix) @ swaps
            ),
        )

    def _contrasts(self, hypothesis: Hypothesis) -> Estimates:
        rows = self._by_wald(hypothesis)
        profile = self._separation()
        return (
            rows
            if profile is None
            else profile.with_roots(rows, hypothesis.matrix, hypothesis.null == 0)
        )

    def _separation(self) -> Profile | None:
        profile = None if self._profile is None else self._profile()
        if self._profile is not None and profile is None:
            warn(
                "Under separation a contrast or a joint test needs the data, which remove_data has "
                "freed. These p-values may be far too large. Fit the model again.",
                EstimatorWarning,
            )
        return profile

    def _f_test(
        self, rows: Estimates, hypothesis: Hypothesis, any_coding: bool = False
    ) -> tuple[float, float, float]:
        """Return Wald's F, its denominator df and its p-value, or the same from the deviance."""
        f, df, pvalue = wald_f(rows, any_coding)
        profile = None if hypothesis.null.any() else self._separation()
        if profile is None or (deviance := profile.deviance(hypothesis.matrix)) is None:
            return f, df, pvalue
        size = hypothesis.rank()
        tail = chdtrc(size, deviance) if df == np.inf else fdtrc(size, df, deviance / size)
        return deviance / size, df, float(tail)

    def _all_zero(self, columns: Indices) -> Hypothesis:
        places = np.arange(len(columns)), columns
        matrix = sparse.csr_array((np.ones(len(columns)), places), (len(columns), len(self.slots)))
        return Hypothesis(matrix, np.zeros(len(columns)))

    def _required_slots(self, columns: Indices) -> Indices:
        slots = self.slots[columns]
        if (slots < 0).any():
            raise ValueError(
                f"There is no estimate for {quoted(self.labels.names(columns[slots < 0]))}: "
                f"{_WHY_UNTESTED}. Leave them out, or fit again with them."
            )
        return slots

    def terms(
        self,
        skip_single: bool,
        extra_constraints: Sequence[tuple[str, Any]],
        combine_terms: Sequence[str],
        n_draws: int,
        seed: int,
    ) -> TermTests:
        """Test each term, as statsmodels' ``wald_test_terms`` does."""
        owner = {j: term for term, columns in self.labels.terms.items() for j in columns}
        terms: dict[str, list[int]] = {}
        for j, name in enumerate(self.labels.columns):
            terms.setdefault(owner.get(j, name), []).append(j)
        sets = [(name, js) for name, js in terms.items() if len(js) > 1 or not skip_single]
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms:
            sets.append((part, [j for name, js in terms.items() if part in name for j in js]))
            if not sets[-1][1]:
                raise ValueError(f"No term's name contains {part!r}. Correct combine_terms.")

        names = [name for name, _ in (*sets, *extra_constraints)]
        rows = [self.term(np.array(js, dtype=np.intp), n_draws, seed) for _, js in sets]
        rows += [self.constraint(spec, n_draws, seed) for _, spec in extra_constraints]
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"])
        has_df = self._is_unbiased and self.estimates.errors is not None
        return TermTests(table if has_df else table.drop(columns="df_denom"), self._is_unbiased)

    def term(self, columns: Indices, n_draws: int, seed: int) -> list[float]:
        """Return a term's statistic, p-value and degrees of freedom, by Wald's F if it holds."""
        tested = self.tested(columns)
        if self._is_unbiased and len(tested):
            f, df, pvalue = self._f_test(self.take(tested), self._all_zero(tested), any_coding=True)
            return [f, pvalue, len(tested), df]
        return [*self.maximum(tested, n_draws, seed), len(tested), np.nan]

    def constraint(self, spec: Any, n_draws: int, seed: int) -> list[float]:
        """Return the same for a hypothesis."""
        if self._is_unbiased:
            hypothesis = read_hypothesis(spec, self.labels)
            rows = self._by_wald(hypothesis)
            f, df, pvalue = self._f_test(rows, hypothesis)
            return [f, pvalue, hypothesis.rank(), df]
        test = self.all_rows(spec, n_draws, seed)
        return [test.statistic, test.pvalue, test.df_num, test.df_denom]

    def maximum(self, columns: Indices, n_draws: int, seed: int) -> tuple[float, float]:
        """Return the largest |z| of these columns, and its p-value."""
        if len(columns) == 0:
            return np.nan, np.nan
        return maximum_test(self._as_set(columns), n_draws, seed)


def adjust_by_statsmodels(pvalues: Floats, alpha: float, method: str) -> Floats:
    """Apply a method of ``multipletests``."""
    with np.errstate(divide="ignore"):  # Šidák's methods take log(1 − p) at p = 1.
        return multipletests(pvalues, alpha, method)[1]


def false_discovery_rates(pvalues: Floats) -> Floats:
    """Adjust by Benjamini and Hochberg's method. A NaN is not counted."""
    adjusted = pvalues.copy()
    tested = ~np.isnan(pvalues)
    if tested.any():
        adjusted[tested] = adjust_by_statsmodels(pvalues[tested], 0.05, "fdr_bh")
    return adjusted
