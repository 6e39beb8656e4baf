"""A table of features, and how it joins a table of samples."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Indices, blocks
from .._utils.memory import require_memory
from .._utils.messages import count, quoted, warn
from ..exceptions import InputWarning
from .genotypes import swapped_markers
from .tables.frames import own_index, to_pandas_or_numpy, unlabelled
from .tables.groups import as_text
from .tables.matching import has_labels, match_rows


class Features:
    """Measurements of many features on each sample, with a description of each feature.

    Parameters
    ----------
    values : DataFrame or array_like
        Samples × features, as in AnnData's ``X``. Its index is matched to that of the data.
        Without one, as for an array, its rows are those of the data in order.
    info : DataFrame, optional
        One row a feature, as in AnnData's ``var``. It is matched by name if it has names, and
        otherwise by position. Tables and plots show it.

    Attributes
    ----------
    values, info : DataFrame
        The same, with the features' names as text. Repeated names get the endings -1, -2 and so on.

    Examples
    --------
    >>> import pandas as pd, hdlmm
    >>> values = pd.DataFrame({"g1": [0.2, 1.5], "g2": [3.1, 2.4]}, index=["s1", "s2"])
    >>> hdlmm.Features(values, pd.DataFrame({"symbol": ["APOA2", "LPL"]}))
    Features: 2 samples, and 2 features described by 'symbol'
    """

    __module__ = "hdlmm"

    def __init__(self, values: Any, info: Any = None) -> None:
        has_index = own_index(values) is not None
        values = to_pandas_or_numpy(values)
        if values.ndim != 2:
            raise TypeError("features must be a table of samples by features, or an AnnData.")
        info = (
            None
            if info is None
            else pd.DataFrame(to_pandas_or_numpy(info) if not isinstance(info, dict) else info)
        )
        has_names = info is not None and not isinstance(info.index, pd.RangeIndex)
        if isinstance(values, np.ndarray):
            numbered = [f"x{j + 1}" for j in range(values.shape[1])]
            fits = has_names and len(info) == len(numbered)
            values = pd.DataFrame(values, columns=info.index if fits else numbered, copy=False)
        names = list(map(as_text, values.columns))
        if info is None:
            info = pd.DataFrame(index=range(len(names)))
        elif has_names and (described := list(map(as_text, info.index))) != names:
            info = info.iloc[_rows_by_name(described, names)]
        elif len(info) != len(names):
            raise ValueError(
                f"info has {count(len(info), 'row')}, for {count(len(names), 'feature')}. Give it "
                "one for each column of values; if the features are in rows, pass values.T."
            )
        if len(set(names)) < len(names):
            repeated = [name for name, times in Counter(names).items() if times > 1]
            message = (
                f"The features {quoted(repeated)} repeat a name, and got the endings -1, -2 and so "
                "on. Rename them to choose others."
            )
            warn(message, InputWarning)
        index = pd.Index(made_unique(names))
        self.values = values.copy(deep=False)
        self.values.columns = index
        if not has_index:
            unlabelled(self.values)
        self.info = info.set_axis(index).rename(columns=str)

    def __repr__(self) -> str:
        n_samples, n_features = self.values.shape
        described = f" described by {quoted(self.info.columns, 8)}" * bool(self.info.shape[1])
        return (
            f"Features: {count(n_samples, 'sample')}, and {count(n_features, 'feature')}{described}"
        )


def _rows_by_name(described: list[str], names: list[str]) -> list[int]:
    rows = {name: row for row, name in enumerate(described)}
    absent = [name for name in names if name not in rows]
    if absent or len(rows) < len(described):
        raise ValueError(
            "info must have one row for each feature, but "
            f"{'lacks ' + quoted(absent) if absent else 'repeats a name'}. Index it by the "
            "features' names, or use info.reset_index() to go by position. If the features are in "
            "rows, pass values.T."
        )
    return [rows[name] for name in names]


def made_unique(names: list[str]) -> list[str]:
    """Number the repeats of a name."""
    taken, repeats, unique = set(names), Counter[str](), []
    for name in names:
        new = name
        while name in repeats and new in taken:
            repeats[name] += 1
            new = f"{name}-{repeats[name]}"
        repeats[name] += 0
        taken.add(new)
        unique.append(new)
    return unique


def as_features(given: Any) -> Features:
    """Accept ``Features``, a frame or an AnnData."""
    if isinstance(given, Features):
        return given
    if not (hasattr(given, "obs_names") and hasattr(given, "var")):
        return Features(given)
    if given.X is None:
        raise ValueError(
            "The AnnData has no X. Put a layer there, as in adata.X = adata.layers[name]."
        )
    shape = f"The {given.shape[0]:,} × {given.shape[1]:,} AnnData"
    require_memory(8.0 * given.shape[0] * given.shape[1], shape, "Take fewer of its features.")
    x = given.X.to_memory() if hasattr(given.X, "to_memory") else given.X  # A backed sparse one.
    values = pd.DataFrame(to_pandas_or_numpy(x), given.obs_names, given.var_names, copy=False)
    return Features(values, given.var)


def are_genotypes(features: Features) -> bool:
    """Tell whether every value counts the copies of an allele."""
    values = features.values
    parts = (
        values.iloc[:, block].to_numpy(float, na_value=np.nan)
        for block in blocks(values.shape[1], 1024)
    )
    return all(dtype.kind in "fiub" for dtype in set(values.dtypes)) and all(
        np.all((x == 0) | (x == 1) | (x == 2) | np.isnan(x)) for x in parts
    )


def feature_rows(
    data: pd.DataFrame,
    values: pd.DataFrame,
    argument: str = "features",
    *,
    may_be_longer: bool = False,
) -> Indices:
    """Return each sample's row in a table of samples by features, or −1."""
    labels = list(map(as_text, data.index))
    in_columns = pd.Index(map(as_text, values.columns)).isin(labels).sum()
    in_rows = pd.Index(map(as_text, values.index)).isin(labels).sum()
    if 2 * in_columns > len(data) >= 2 * in_rows and has_labels(data):
        raise ValueError(
            f"{argument} has the samples as its columns, and the features in rows. Transpose it "
            "with .T."
        )
    return match_rows(data, values, argument, may_be_longer=may_be_longer)


def join_features(data: pd.DataFrame, features: Features, rows: Indices) -> pd.DataFrame:
    """Put those rows of the features beside the data. A row of −1 is NaN."""
    values = features.values
    if shared := [name for name in data.columns if name in values.columns]:
        raise ValueError(
            f"Both data and features have the columns {quoted(shared)}. Drop or rename them in one."
        )
    if not np.array_equal(rows, np.arange(len(values))):
        values = values.reset_index(drop=True).reindex(rows)
    values = values.copy(deep=False)
    values.index, values.attrs = data.index, {}
    joined = pd.concat([data, values], axis=1)
    joined.attrs = data.attrs
    return joined


def as_fitted_alleles(new: Features, fitted: pd.DataFrame) -> Features:
    """Count the alleles that the fitted genotypes counted. PLINK 1.9 swaps them as it sees fit."""
    swapped = swapped_markers(new.info, fitted)
    if swapped.empty:
        return new
    values = new.values.copy()
    values[swapped] = 2 - values[swapped]
    return Features(values, new.info)
