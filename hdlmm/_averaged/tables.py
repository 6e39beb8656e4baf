"""The posterior's tables of columns, variances and groups, and its intervals for predictions."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.averaging.posterior import Posterior
from .._core.fit import Fit
from .._core.linalg import Floats, Indices, blocks
from .._data.study import Study
from .._labelled.random_effects import RandomEffects
from .._tables.noted import noted


@dataclass(frozen=True)
class Averaged:
    """An average with its names. ``fit`` is the model at the posterior means."""

    study: Study
    fit: Fit
    posterior: Posterior

    def by_column(self, values: Floats) -> Floats:
        """Place the estimates' values among all the columns. One that is not estimated has NaN."""
        found = np.full(len(self.study.labels.columns), np.nan)
        found[self.fit.estimates.columns] = values
        return found

    def deviations(self, columns: Indices | slice) -> Floats:
        """Return the (k, D) draws of some coefficients, less their means."""
        bse = np.nan_to_num(self.by_column(self.fit.estimates.bse)[columns])
        return bse[:, None] * self.posterior.draws[columns]

    def coefficients(self, alpha: float, columns: Indices | None = None) -> pd.DataFrame:
        """Tabulate some columns, or all."""
        posterior, estimates = self.posterior, self.fit.estimates
        columns = np.arange(len(posterior.draws)) if columns is None else columns
        coef, bse = (self.by_column(v)[columns] for v in (estimates.values, estimates.bse))
        ends = np.empty((2, len(columns)))
        for block in blocks(len(columns), 5000):
            draws = posterior.draws[columns[block]]
            ends[:, block] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=1)
        deviations = np.where(
            columns == self.study.intercept, np.nan, posterior.deviations[columns]
        )
        table = {
            "probability": posterior.probabilities[columns],
            "coef": coef,
            "std_err": bse,
            "ci_lower": coef + bse * ends[0],
            "ci_upper": coef + bse * ends[1],
            "coef_per_sd": coef * deviations,
        }
        return pd.DataFrame(table, self.study.labels.index[columns])

    def variances(self, alpha: float) -> pd.DataFrame:
        """Tabulate the model's variances, and those that the screened columns explain."""
        table = RandomEffects(self.fit, self.study.labels).table("ar1" in self.study.structures)
        own = pd.DataFrame(
            {"factor": ["Signals", "Background"], "effect": "", "other": "", "kind": "variance"},
            ["Signals Var", "Background Var"],
        )
        draws = self.posterior.variances
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        table = pd.concat([table.drop(columns="estimate"), own])
        return table.assign(estimate=draws.mean(axis=0), ci_lower=lower, ci_upper=upper)

    def groups(self, members: Mapping[Hashable, Indices], alpha: float) -> pd.DataFrame:
        """Tabulate each group's chance of holding a signal, and its share of the variance."""
        data, posterior = self.study.data, self.posterior
        total = float(np.var(data.endog - data.offset))
        means = np.nan_to_num(self.by_column(self.fit.estimates.values))
        held = posterior.held.tocsc()
        rows = {}
        for name, columns in members.items():
            fitted = np.zeros((self.study.nobs, posterior.draws.shape[1]))
            for block in (columns[b] for b in blocks(len(columns), 2000)):
                fitted += data.exog[:, block] @ (means[block, None] + self.deviations(block))
            shares = fitted.var(axis=0) / total
            chances = np.nan_to_num(posterior.probabilities[columns])
            seen = len(np.unique(held[:, columns].indices)) / held.shape[0]
            rows[name] = (
                # The sweeps' count is noisier than the members' probabilities, which bound it.
                float(np.clip(seen, chances.max(), min(chances.sum(), 1))),
                len(columns),
                self.study.labels.columns[columns[chances.argmax()]],
                shares.mean(),
                *np.quantile(shares, [alpha / 2, 1 - alpha / 2]),
            )
        names = ["probability", "n_columns", "lead", "share", "share_lower", "share_upper"]
        index = pd.Index(list(rows), tupleize_cols=False)
        return noted(
            pd.DataFrame(list(rows.values()), index, names),
            "probability is the chance that the group holds a signal. share is the part of the "
            "response's variance that its signals and its small effects explain. The shares of "
            "correlated groups do not add up, and an exact copy's share goes to its original.",
        )
