"""Signal sets, with names."""

import textwrap
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.design import standardise
from .._core.fit import Fit
from .._core.restore import restore
from .._core.signals import find_signal_sets
from .._data.study import Study
from .._utils.messages import count, listing, warn
from .._utils.parallel import Runner
from ..exceptions import EstimatorWarning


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
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        formats = {"members": lambda names: listing(names, 20), "pvalue": "{:.2g}".format}
        return self.drop(columns="z", errors="ignore").to_html(formatters=formats)


def signal_sets(study: Study, fit: Fit, alpha: float, runner: Runner) -> pd.DataFrame:
    """Search the screened columns, or all of a model held whole."""
    data, columns = study.data, study.columns
    if fit.settings.cov_type == "cluster":
        warn(
            "Signal sets rest on the model's errors, not on the robust ones. Check each set with "
            "group_test, which does use them.",
            EstimatorWarning,
        )
    design = standardise(data.exog, columns.intercept, np.array(fit.kept, np.intp), columns.terms)
    if fit.is_whole:
        design = replace(design, keep=design.keep[:0])
    support = np.flatnonzero(np.isin(design.columns, fit.selected))
    fitted = restore(data.exog, data.random_design(), fit)
    found = find_signal_sets(
        design, data.endog, support, fitted.random, fitted.variances, alpha, runner
    )
    members = [study.labels.names(one.members) for one in found]
    table = {
        "lead": pd.Series([names[0] for names in members], dtype=object),
        "members": pd.Series(members, dtype=object),
        "pvalue": pd.Series([one.pvalue for one in found], dtype=float),
        "z": pd.Series([one.z for one in found], dtype=object),
    }
    return SignalSets(table)
