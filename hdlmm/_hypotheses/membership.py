"""Sort a fit's screened columns into the groups that the user describes."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._concerns import Concern, warn_of
from .._core.fit import Fit
from .._core.linalg import Indices
from .._data.containers.columns import is_blank
from .._data.study import Study
from .._utils.messages import count, quoted, suggestion


class Membership:
    """Reads the argument ``by``."""

    def __init__(self, study: Study, fit: Fit) -> None:
        self._study = study
        self._fit = fit

    @property
    def screened(self) -> Indices:
        """The columns that are neither kept nor covariates, or all of a model held whole."""
        fit = self._fit
        columns = np.setdiff1d(np.arange(len(self._study.labels.columns)), fit.design.covariates)
        columns = np.setdiff1d(
            columns[columns != fit.design.intercept], [] if fit.is_whole else fit.design.kept
        )
        if len(columns) == 0:
            raise ValueError("The model has no screened columns. Name the columns to test.")
        return columns

    def read(self, by: Any) -> dict[Hashable, Indices]:
        """Sort the screened columns by a column of their description, or by a Series or dict."""
        info = self._study.info
        columns = self.screened
        if isinstance(by, str):
            if info is None or by not in info:
                known = [] if info is None else list(info.columns)
                raise ValueError(
                    f"by={by!r} is not a column of the features' description, which has "
                    f"{quoted(known, 12) or 'none'}.{suggestion(by, known)} Name one, or pass a "
                    "Series of groups that is indexed by the features' names."
                )
            by = info[by]
        elif not isinstance(by, pd.Series | Mapping):
            raise TypeError(
                "by takes a column of the features' description, or a Series or dict of groups "
                "that is indexed by the features' names."
            )
        by = pd.Series(by).rename(index=str)
        if by.index.has_duplicates:
            raise ValueError(
                f"by lists {quoted(by.index[by.index.duplicated()].unique())} more than once. For "
                "groups that overlap, pass a dict of each group's members in place of by."
            )
        if by.dtype == object and not all(isinstance(value, Hashable) for value in by):
            raise TypeError(
                "by takes one group for each feature, but holds lists. If those are each group's "
                "members, pass the dict as the first argument, without by."
            )
        self._report_kept(by)
        labels = by.reindex(self._feature_names(columns, by.index))
        if (lacking := is_blank(labels)).any():
            raise ValueError(
                f"by gives no group for {count(int(lacking.sum()), 'column')}: "
                f"{quoted(labels.index[lacking])}. Give each a group, such as 'other', or pass a "
                "dict of each group's members in place of by."
            )
        codes, names = pd.factorize(labels.astype(object).to_numpy())
        members = np.split(columns[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum())
        return dict(zip(names.tolist(), members, strict=False))

    def _report_kept(self, by: pd.Series) -> None:
        """Name the columns that have a group, and are adjusted for instead."""
        kept = np.setdiff1d(
            self._fit.design.kept, np.union1d(self._fit.design.covariates, self.screened)
        )
        labels = by.reindex(self._feature_names(kept.astype(np.intp), by.index))
        if len(grouped := labels.index[~is_blank(labels)].unique()):
            self._warn(Concern("kept outside groups", value=grouped))

    def _feature_names(self, columns: Indices, known: pd.Index) -> list[str]:
        """A column such as "m0[T.True]" or "m0:age" goes by its feature, unless it is listed."""
        names = self._study.labels.names(columns)
        sources = self._study.labels.sources
        return [sources[n] if n in sources and n not in known else n for n in names]

    def _warn(self, concern: Concern) -> None:
        warn_of([concern], self._study, self._fit)
