"""Tests of groups of columns, with names."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from .._concerns import Concern
from .._core.analyses.group_tests import GroupTest, GroupTester
from .._core.fit import Fit
from .._core.inference.joint_tests import holm, simes
from .._core.linalg import Indices
from .._core.settings import LEVEL
from .._data.labels import ColumnSpec
from .._data.study import Study
from .._utils.checks import check_choice
from .._utils.messages import listing, quoted, warn
from .._utils.parallel import Runner
from ..exceptions import (
    InputWarning,
)
from .answers import JointTest
from .descriptions import FrameOfLists
from .interactions import group_caveat
from .masking import linked_groups
from .membership import Membership
from .refitting import Refitting
from .tester import Tester, false_discovery_rates
from .trees import HierarchicalTest, cluster_columns, halve_groups, read_tree, run_hierarchy

Method = Literal["max", "score"]

# Members with this |r| cancel much of each other's evidence in the maximum test.
_MASKING = 0.8
# At most this many members are compared in looking for such a pair.
_COMPARED = 500


@dataclass(frozen=True)
class Outcome:
    """One group's test. Columns are positions in the user's matrix."""

    tested: Indices
    left_out: Indices
    lead: int = -1
    statistic: float = np.nan
    pvalue: float = np.nan
    fragile: bool = False
    hidden: bool = False


class _Setting(NamedTuple):
    """What groups must have in common to share a factorisation."""

    kept: tuple[int, ...]  # the kept columns outside the group
    is_closed: bool  # whether it holds whole terms, each with those above it, which may be recoded
    is_everything: bool  # whether no screened column is outside it


def check_method(method: Any) -> None:
    """Refuse a name that is no method of testing groups."""
    if method is not None:
        check_choice("method", method, get_args(Method))


class Groups(Membership):
    """Answers questions about groups of one fit's columns."""

    def __init__(
        self, study: Study, fit: Fit, tester: Tester, runner: Runner, n_draws: int, seed: int
    ) -> None:
        super().__init__(study, fit)
        self._tester = tester
        self._runner = runner
        self._n_draws = n_draws
        self._seed = seed
        self._scoring: dict[_Setting, tuple[Refitting, GroupTester]] = {}

    def one(self, spec: ColumnSpec | None, method: Method | None) -> JointTest:
        """Test one group, or all the screened columns."""
        labels = self._study.labels
        is_by_name = isinstance(spec, pd.Series) and spec.index.isin(labels.columns).any()
        if is_by_name and not pd.Series(spec).isin(labels.columns).all():
            raise ValueError(
                "The Series is indexed by the columns' names, so its values seem to be their "
                "groups. Pass it as by=, or pass a list of one group's members."
            )
        columns = self.screened if spec is None else np.sort(labels.require(spec, "The set"))
        self._report_interactions({listing(labels.names(columns), 3): columns})
        if method != "score":
            test = self._tester.one_set(columns, self._n_draws, self._seed)
            if method is None and not test.pvalue <= LEVEL and self._masks(columns):
                self._warn(Concern("members mask"))
            return test
        if len(columns) == 0:
            raise ValueError("The set is empty. Name at least one column.")
        if columns.tolist() == [self._fit.design.intercept]:
            raise ValueError("The intercept is in every null model, and has no score. Use t_test.")
        (found,) = self.by_score([columns])
        if found.lead < 0:
            raise ValueError(
                f"There is nothing to test in {quoted(labels.names(columns))}: they are constant, "
                "or other columns reproduce them. See result.aliased."
            )
        if len(found.left_out):
            self._warn(Concern("group incomplete", found.left_out.tolist()))
        if found.fragile and found.pvalue <= LEVEL:
            self._warn(Concern("fragile group"))
        return JointTest(
            found.statistic,
            found.pvalue,
            [f"{name} = 0" for name in labels.names(found.tested)],
            method="score",
            lead=labels.columns[found.lead],
            fragile=found.fragile,
            hidden_factor=found.hidden,
        )

    def named(self, sets: Mapping[Hashable, ColumnSpec], method: Method | None) -> pd.DataFrame:
        """Test each set, and report the names that it had to do without."""
        found = {key: self._study.labels.find(spec) for key, spec in sets.items()}
        groups = {key: np.sort(columns) for key, (columns, _) in found.items()}
        return self.table(groups, method, [absent for _, absent in found.values()])

    def table(
        self,
        groups: Mapping[Hashable, Indices],
        method: Method | None,
        absent: Sequence[list[str]] | None = None,
    ) -> pd.DataFrame:
        """Test each group, and adjust for their number."""
        labels = self._study.labels
        members = list(groups.values())
        found = self.by_score(members) if method == "score" else list(map(self._by_max, members))
        pvalues = np.array([one.pvalue for one in found])
        adjusted = pvalues.copy()
        adjusted[~np.isnan(pvalues)] = holm(pvalues[~np.isnan(pvalues)])
        columns = {
            "statistic": [one.statistic for one in found],
            "pvalue": pvalues,
            "n_tested": [len(one.tested) for one in found],
            "absent": [[] for _ in found] if absent is None else absent,
            "untested": [labels.names(one.left_out) for one in found],
            "pvalue_holm": adjusted,
            "pvalue_fdr": false_discovery_rates(pvalues),
            "lead": [labels.columns[one.lead] if one.lead >= 0 else None for one in found],
        }
        if method == "score":
            columns["fragile"] = [one.fragile and one.pvalue <= LEVEL for one in found]
            columns["hidden_factor"] = [one.hidden and one.pvalue <= LEVEL for one in found]
        table = FrameOfLists(columns, list(groups))
        self._report_interactions({str(key): group for key, group in groups.items()})
        pairs = zip(groups.items(), adjusted, strict=True)
        self._report_masking({key: group for (key, group), p in pairs if p > LEVEL}, len(groups))
        self._report_short(table, found, is_named=absent is not None)
        if method == "score" and len(fragile := table.index[table.fragile & (adjusted <= LEVEL)]):
            self._warn(Concern("fragile groups", value=fragile))
        if method is None:
            missed = (key for key, p in zip(groups, adjusted, strict=True) if p > LEVEL)
            for key in itertools.islice((key for key in missed if self._masks(groups[key])), 1):
                self._warn(Concern("members of groups mask", value=key))
        return table

    def hierarchy(
        self, tree: Any, by: Any, method: Method | None, alpha: float
    ) -> HierarchicalTest:
        """Test the user's tree, the halves of the groups of ``by``, or clusters of like columns."""
        tester = self._tester
        names: dict[int, str] = {}
        if tree is not None and by is not None:
            raise ValueError("tree and by both say what the clusters are. Pass only one.")
        family = tester.family
        if method == "score":  # Scores need no estimates, and so reach beyond the targets.
            idle = [*self._fit.design.aliases, *self._fit.design.covariates]
            family = np.setdiff1d(np.arange(len(tester.slots)), np.array(idle, dtype=np.intp))
            family = family[family != self._fit.design.intercept]
        if by is not None:
            tree, names = halve_groups(family, self.read(by))
        elif tree is not None:
            tree, names = read_tree(tester, family, tree)
        else:
            tree = cluster_columns(family, self._study.data.exog)
        fragile = set()

        def test_cluster(columns: Indices) -> tuple[float, float]:
            if method != "score":
                return tester.cluster(columns, alpha, self._n_draws, self._seed)
            (found,) = self.by_score([columns], alpha)
            if found.fragile:
                fragile.add(frozenset(self._study.labels.names(found.tested)))
            return float(np.nan_to_num(found.pvalue, nan=1)), 0.0

        result = run_hierarchy(tester, test_cluster, tree, names, alpha)
        copies = self._study.labels.names(tester.originals)
        for cluster in result.clusters:
            if frozenset(cluster).difference(copies) in fragile:
                self._warn(Concern("fragile cluster", value=cluster))
        return result

    def by_score(self, groups: Sequence[Indices], level: float = LEVEL) -> list[Outcome]:
        """Combine the maximum and the sum of the scores with the members' own p-values.

        The members' own p-values can find two columns whose effects cancel, which scores miss.
        """
        if self._study.observations is None:
            raise ValueError(
                "method='score' needs the model's data, which remove_data has freed. Fit the model "
                "again, or use method='max'."
            )
        resolved = [self._tester.through_originals(columns) for columns in groups]
        by_key: dict[_Setting, list[int]] = {}
        for number, (tested, _) in enumerate(resolved):
            if len(tested):
                by_key.setdefault(self._setting(tested), []).append(number)
        found = [Outcome(*parts) for parts in resolved]
        for key, numbers in by_key.items():
            refitting, scorer = self._scorer(key)
            columns = refitting.design.columns
            places = [np.flatnonzero(np.isin(columns, found[k].tested)) for k in numbers]
            tests = scorer.test(places, level, self._n_draws, self._seed)
            for place, test in self._runner.track(tests, len(numbers), "Groups"):
                if test.lead >= 0:
                    k = numbers[place]
                    found[k] = self._combined(found[k], groups[k], int(columns[test.lead]), test)
        return found

    def _combined(self, group: Outcome, named: Indices, lead: int, test: GroupTest) -> Outcome:
        own_lead, own = self._tester.best_member(group.tested)
        fragile, hidden = test.fragile, test.hidden
        if own < test.least:
            checks = self._fit.checks
            fragile = fragile or any(case.column == own_lead for case in checks.fragile)
            hidden = hidden or own_lead in checks.hidden
            lead = own_lead
        if lead not in named:
            lead = next(j for j in named.tolist() if self._tester.originals.get(j) == lead)
        pvalue = simes(np.array([test.by_maximum, test.by_sum, own]))
        return Outcome(group.tested, group.left_out, lead, test.z, pvalue, fragile, hidden)

    def _setting(self, columns: Indices) -> _Setting:
        kept = np.union1d(self._fit.design.kept, self._fit.design.covariates).astype(np.intp)
        inside = set(columns.tolist())
        is_closed = all(
            inside.issuperset(term.columns) or inside.isdisjoint(term.columns + term.lower_order)
            for term in self._study.columns.terms
        )
        kept = np.setdiff1d(kept, columns)
        fit = self._fit
        n_estimable = (
            len(self._tester.slots) - len(fit.design.aliases) - (fit.design.intercept is not None)
        )
        n_outside = n_estimable - len(columns) - len(np.setdiff1d(kept, list(fit.design.aliases)))
        return _Setting(tuple(kept.tolist()), is_closed, n_outside <= 0 and not fit.is_whole)

    def _scorer(self, key: _Setting) -> tuple[Refitting, GroupTester]:
        if key not in self._scoring:
            kept = np.array(key.kept, dtype=np.intp)
            refitting = Refitting.of(self._study, self._fit, kept, self._runner, key.is_closed)
            scorer = refitting.group_tester(self._fit, self._study.nobs, key.is_everything)
            self._scoring = {key: (refitting, scorer)}
        return self._scoring[key]

    def _by_max(self, columns: Indices) -> Outcome:
        tester = self._tester
        tested = tester.tested(columns)
        left_out = tester.left_out(columns)
        if len(tested) == 0:
            return Outcome(tested, left_out)
        statistic, pvalue = tester.maximum(tested, self._n_draws, self._seed)
        return Outcome(tested, left_out, tester.best_member(tested)[0], statistic, pvalue)

    def _masks(self, columns: Indices) -> bool:
        """Tell whether some screened members, other than those of one term, are much alike."""
        data = self._study.observations
        in_terms = [j for term in self._study.columns.terms for j in term.columns]
        columns = np.setdiff1d(self._tester.tested(columns), [*self._fit.design.kept, *in_terms])
        columns = columns[columns != self._fit.design.intercept].astype(np.intp)[:_COMPARED]
        if data is None or len(columns) < 2:
            return False
        return bool(np.triu(np.abs(np.corrcoef(data.exog[:, columns].T)), 1).max() > _MASKING)

    def _report_interactions(self, groups: Mapping[str, Indices]) -> None:
        if caveat := group_caveat(groups, self._study.columns.terms, self._study.labels):
            warn(caveat, InputWarning)

    def _report_masking(self, missed: Mapping[Hashable, Indices], n_groups: int) -> None:
        """Name the groups that are significant together, though none of them is by itself."""
        data = self._study.observations
        if data is None or len(missed) < 2:
            return
        names, members = list(missed), list(missed.values())
        for linked in linked_groups(data.exog, self._fit.screening.selected, members):
            union = np.unique(np.concatenate([members[k] for k in linked]))
            pvalue = self.by_score([union], level=0.0)[0].pvalue
            if pvalue * n_groups <= LEVEL:
                value = {"groups": [names[k] for k in linked], "pvalue": pvalue}
                self._warn(Concern("groups mask", value=value))

    def _report_short(self, table: pd.DataFrame, found: list[Outcome], is_named: bool) -> None:
        """Warn of groups that were left empty, or that lack a member which the user named.

        A group from ``by`` may lose members silently, since constant markers are normal.
        """
        lacking = table["absent"] + table["untested"]
        short = lacking[(lacking.map(len) > 0) & is_named | table["pvalue"].isna()]
        if len(short):
            names = dict.fromkeys(name for names in short for name in names)
            left_out = np.unique(np.concatenate([one.left_out for one in found]))
            advice = self._tester.advise_originals(left_out)
            value = {"groups": short.index, "lacking": names, "advice": advice}
            self._warn(Concern("groups incomplete", value=value))
