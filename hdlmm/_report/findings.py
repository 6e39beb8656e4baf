"""What the summary and the plots say where single columns cannot show what was found."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._concerns import Concern, message_of
from .._core.fit import Fit
from .._core.inference.stand_ins import NEAR_COPY
from .._core.linalg import Indices, Mask
from .._data.study import Study
from .._hypotheses.signal_sets import SignalSets, effects_table, interval_concerns
from .._hypotheses.tester import Tester

#: The mark of a set's row for each concern about its interval.
_MARKS = {"interval after selection": "a", "interval differs": "c"}


@dataclass(frozen=True)
class Findings:
    """The signal sets of a fit, with what their search had to say."""

    sets: pd.DataFrame
    concerns: list[Concern]

    def own_copy(self) -> pd.DataFrame:
        """Return the sets as a table that the user may change, down to its lists."""
        sets = SignalSets(self.sets, copy=True)
        for name in ("members", "z", "probability"):
            sets[name] = pd.Series(list(map(list, self.sets[name])), dtype=object)
        sets.attrs = deepcopy(self.sets.attrs)
        return sets

    def pvalues(self, alpha: float) -> list[float]:
        """Return the adjusted p-value of each set's effect, which in a term is not the set's."""
        return [] if self.sets.empty else effects_table(self.sets, alpha)["pvalue"].tolist()

    def marks(self, tester: Tester, alpha: float) -> list[str]:
        """Return the letters that each set's row is marked with."""
        found = []
        for row, own in zip(self.sets.itertuples(), self.pvalues(alpha), strict=True):
            lead, limits = tester.labels.position[row.lead], (row.ci_lower, row.ci_upper)
            concerns = interval_concerns(lead, row.coef, limits, tester, alpha)
            letters = "".join(_MARKS[one.code] for one in concerns)
            found.append(letters + "h" * row.hidden_factor + "t" * (own > row.pvalue))
        return found

    def notes(self, study: Study, fit: Fit, marks: str) -> Iterator[str]:
        """Say what a set is, what the ``marks`` mean, and what to check."""
        if self.sets.empty:
            yield "No set of similar columns is significant either."
        else:
            yield (
                "A signal set holds one column that matters, or several that are too alike to tell "
                "apart. Its effect is for one unit of the column that is named. It is tested "
                "beside the other sets, so it can be significant where no column is with all "
                "others held fixed. signal_sets() lists the members."
            )
        for code, letter in _MARKS.items():
            if letter in marks:
                yield f"[{letter}] {message_of([Concern(code)], study, fit)}"
        if "t" in marks:
            yield (
                "[t] The variable is part of a factor or an interaction, and matters somewhere in "
                "it. This row and its P are for the one coefficient that is named, with the other "
                "variables at their reference level or at zero. signal_sets() gives the smaller P "
                "of the set as a whole."
            )
        for concern in self.concerns:
            yield f"CHECK signal sets: {message_of([concern], study, fit)}"


def needs_sets(study: Study, fit: Fit, tester: Tester, alpha: float) -> bool:
    """Tell whether a column that screening selected has a copy, a near copy or a stand-in."""
    selected = np.setdiff1d(fit.screening.selected, fit.design.kept).astype(np.intp)
    checks, copied = fit.checks, {*tester.originals.values(), *fit.checks.nearly_copied}
    return bool(blurred(study, fit, tester, selected, alpha).any()) or any(
        j in copied
        or (j in checks.stand_ins.by_column and len(checks.stand_ins.by_column[j].columns) > 0)
        for j in selected.tolist()
    )


def blurred(study: Study, fit: Fit, tester: Tester, columns: Indices, alpha: float) -> Mask:
    """Mark the screened columns whose own coefficient a near copy leaves undetermined.

    Each is no discovery, and it or its near copy was selected. Without the data, only each selected
    column's nearest copy is known.
    """
    selected = np.setdiff1d(fit.screening.selected, fit.design.kept).astype(np.intp)
    pairs = list(fit.checks.nearly_copied.items())
    copied = np.intersect1d(selected, list(tester.originals.values()))
    has_copy = np.isin(columns, pairs) | np.isin(columns, copied)
    is_open = np.isin(columns, tester.family) & ~np.isin(columns, fit.design.kept)
    if study.observations is not None and len(selected):
        x, summary = study.data.exog, study.data.exog.summary
        spread = np.sqrt(np.where(summary.variance > 0, summary.variance, np.inf))
        chosen = (x[:, selected] - summary.mean[selected]) / spread[selected]
        products = chosen.T @ x[:, columns] if len(columns) < 1000 else (chosen.T @ x)[:, columns]
        r = np.abs(products) / spread[columns] / len(x)
        has_copy |= np.any((r > NEAR_COPY) & (selected[:, None] != columns), axis=0)
    elif len(tested := tester.tested(selected)) > 1:
        # Two near copies in one model have estimates that are as highly correlated.
        units = tester.take(tested).factor[:, :]
        units = units / np.linalg.norm(units, axis=0)
        r = units.T @ units - np.eye(len(tested))
        has_copy |= np.isin(columns, tested[np.abs(r).max(axis=0) > NEAR_COPY])
    return np.asarray(has_copy & is_open & ~(tester.holm[columns] <= alpha))
