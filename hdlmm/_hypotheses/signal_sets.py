"""Signal sets, with names."""

import textwrap
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._core.assembly import as_fitted
from .._core.checks.signal_sets import SignalSet, find_signal_sets
from .._core.design.hidden_factors import omitted_factors, sharpened
from .._core.design.standardise import standardise
from .._core.families import FAMILIES
from .._core.fit import Fit
from .._data.study import Study
from .._utils.messages import count, listing, untypeset, warn
from .._utils.parallel import Runner
from ..exceptions import ConvergenceWarning, EstimatorWarning
from .descriptions import MOST_DESCRIBED, described, in_words
from .tester import Tester

_OWN_COLUMNS = ["lead", "members", "pvalue", "z", "discovery", "hidden_factor", "note"]


class SignalSets(pd.DataFrame):
    """A frame that prints its members in full. Whatever is derived from it is a plain frame."""

    def __repr__(self) -> str:
        if not {"lead", "members", "pvalue"} <= set(self.columns):
            return super().__repr__()
        if self.empty:
            return "No signal set was found."
        lines = [f"{count(len(self), 'signal set')}. In each, one member probably matters."]
        for number, row in zip(self.index, self.itertuples(), strict=True):
            text = f"{number}: {listing(row.members, 20)} (adjusted p = {row.pvalue:.2g})"
            lines += textwrap.wrap(text, 79, subsequent_indent="   ", break_on_hyphens=False)
            about = lead_description(self, number)
            note = f"Lead: {', '.join(about[:MOST_DESCRIBED])}. " * bool(about) + getattr(
                row, "note", ""
            )
            lines += textwrap.wrap(
                note, 79, initial_indent="   ", subsequent_indent="   ", break_on_hyphens=False
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        formats = {"members": lambda names: listing(names, 20), "pvalue": "{:.2g}".format}
        table = self.drop(columns="z", errors="ignore").to_html(formatters=formats)
        return untypeset(table)


def lead_description(sets: pd.DataFrame, number: Hashable) -> list[str]:
    """Word the description of one set's lead."""
    values = sets.loc[number, sets.columns.difference(_OWN_COLUMNS, sort=False)]
    return [f"{name} {text}" for name, value in values.items() if (text := in_words(value))]


def signal_sets(
    study: Study, fit: Fit, tester: Tester, alpha: float, runner: Runner
) -> pd.DataFrame:
    """Search the screened columns, or all of a model held whole."""
    data, columns = study.data, study.columns
    if fit.settings.cov_type == "cluster":
        warn(
            "Signal sets rest on the model's errors, not on the robust ones. Check each set with "
            "group_test, which does use them.",
            EstimatorWarning,
        )
    kept = np.union1d([] if fit.is_whole else fit.kept, fit.covariates).astype(np.intp)
    design = standardise(data.exog, columns.intercept, kept, columns.terms, data.gaps)
    design = design.adjusted_for(sharpened(design, fit.hidden_scores.reshape(study.nobs, -1)))
    support = np.union1d(design.keep, np.flatnonzero(np.isin(design.columns, fit.selected)))
    random, variances = as_fitted(data.exog, data.random_design(), fit)
    omitted = omitted_factors(design, random, 0 if fit.is_whole else fit.settings.hidden_factors)
    judge = FAMILIES[fit.settings.family].judge(data.endog, random, variances)
    found, capped = find_signal_sets(design, judge, support, variances, alpha, omitted, runner)
    if capped:
        warn(
            "The search for signal sets ran out of rows, for its columns or for their gaps, so "
            "sets may be missing or false. Use fewer columns, or leave out those with many gaps.",
            ConvergenceWarning,
        )
    members = [study.labels.names(one.members) for one in found]
    table = {
        "lead": pd.Series([names[0] for names in members], dtype=object),
        "members": pd.Series(members, dtype=object),
        "pvalue": pd.Series([one.pvalue for one in found], dtype=float),
        "z": pd.Series([one.z for one in found], dtype=object),
        "discovery": pd.Series([tester.holm[one.members[0]] <= alpha for one in found], dtype=bool),
        "hidden_factor": pd.Series([one.hidden for one in found], dtype=bool),
        "note": pd.Series([_note(one, study, fit, tester, alpha) for one in found], dtype=object),
    }
    return SignalSets(described(pd.DataFrame(table), study, table["lead"]))


def _note(found: SignalSet, study: Study, fit: Fit, tester: Tester, alpha: float) -> str:
    lead, note = found.members[0], "The lead is also a discovery."
    if not tester.holm[lead] <= alpha:
        note = f"The lead is no discovery: it {tester.why_no_discovery(lead, alpha)}."
    if pair := study.labels.names(fit.checks.stand_in_pairs.get(lead, [])):
        note += f" {pair[0]!r} with {pair[1]!r} fits about as well, and may hold the effect."
    hidden = " The set may owe to a hidden factor: compare with hidden_factors='auto'."
    return note + hidden * found.hidden
