"""A table of features, and how it joins a table of samples."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._core.columns.matrix import is_large
from .._core.columns.storage import Storage
from .._core.linalg import Indices, Mask, blocks
from .._utils.memory import require_memory
from .._utils.messages import count, quoted, warn
from ..exceptions import InputWarning
from .containers.columns import is_number_dtype
from .containers.frames import as_text, own_index, to_pandas_or_numpy, unlabelled
from .containers.storages import as_storage, frame_storage
from .genotypes import swapped_markers


class Features:
    """Measurements of many features on each sample, with a description of each feature.

    Parameters
    ----------
    values : DataFrame or array_like
        Samples × features, as in AnnData's ``X``. Its index is matched to that of the data, or to
        a grouping factor. Without one, as for an array, its rows are those of the data in order. A
        sparse matrix, a memory map and a masked array of integers stay as they are.
    info : DataFrame, optional
        One row a feature, as in AnnData's ``var``. It is matched by name if it has names, and
        otherwise by position. Tables and plots show it.
    index : array_like, optional
        A label for each row of a table that has none, such as a sparse matrix or a memory map.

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

    def __init__(self, values: Any, info: Any = None, *, index: Any = None) -> None:
        has_index = own_index(values) is not None
        self._storage = values if isinstance(values, Storage) else _storage_unless_plain(values)
        if self._storage is None:
            values = to_pandas_or_numpy(values)
        if len(values.shape) != 2:
            raise TypeError("features must be a table of samples by features, or an AnnData.")
        info = (
            None
            if info is None
            else pd.DataFrame(to_pandas_or_numpy(info) if not isinstance(info, dict) else info)
        )
        has_names = info is not None and not isinstance(info.index, pd.RangeIndex)
        if isinstance(values, pd.DataFrame):
            columns = values.columns
        elif has_names and len(info) == values.shape[1]:
            columns = info.index
        else:
            columns = [f"x{j + 1}" for j in range(values.shape[1])]
        names = list(map(as_text, pd.Index(columns).tolist()))
        if info is None:
            info = pd.DataFrame(index=range(len(names)))
        elif has_names and (described := list(map(as_text, info.index.tolist()))) != names:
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
        self._names = pd.Index(made_unique(names))
        self.info = info.set_axis(self._names).rename(columns=str)
        #: The values or, while they are in ``_storage``, a frame of their samples alone.
        if self._storage is None:
            self._frame = pd.DataFrame(values, copy=False).copy(deep=False)
            self._frame.columns = self._names
            self._frame.attrs = dict(getattr(values, "attrs", {}))
        else:
            self._frame = pd.DataFrame(index=range(values.shape[0]))
        if index is not None:
            self._frame.index = _row_labels(index, len(self._frame), has_index)
            self._frame.attrs = {}
        elif not has_index:
            unlabelled(self._frame)

    @classmethod
    def _of_samples(cls, values: Any, samples: pd.DataFrame, info: pd.DataFrame) -> "Features":
        """Label a table by the index and the ``attrs`` of ``samples``."""
        features = cls(values, info)
        features._frame.index = samples.index
        features._frame.attrs = dict(samples.attrs)
        return features

    @property
    def values(self) -> pd.DataFrame:
        """Samples × features. A sparse table, or one in a file, is made dense when this is read."""
        if self._storage is not None:
            self._frame = self._dense(np.arange(len(self._names)))
            self._storage = None  # The user may now change the frame.
        return self._frame

    @values.setter
    def values(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._storage = None

    @property
    def _columns(self) -> pd.Index:
        return self._frame.columns if self._storage is None else self._names

    def _dense(self, positions: Indices) -> pd.DataFrame:
        """Return these features as a frame."""
        storage = self._storage
        if storage is None:
            is_all = len(positions) == self._frame.shape[1]
            return self._frame if is_all else self._frame.iloc[:, positions]
        require_memory(
            float(np.dtype(storage.precision).itemsize) * storage.shape[0] * len(positions),
            f"A dense table of {storage.shape[0]:,} samples and {len(positions):,} features",
            "Pass the Features themselves to a model, which needs no such table, or take fewer.",
        )
        values: np.ndarray = np.empty((storage.shape[0], len(positions)), storage.precision, "F")
        for block in storage.blocks(0, len(positions)):
            values[:, block] = storage.read(positions[block], storage.precision)
        frame = pd.DataFrame(values, self._frame.index, self._names[positions], copy=False)
        frame.attrs = dict(self._frame.attrs)
        return frame

    def _is_large(self, rows: Indices) -> bool:
        """Tell whether the table is large, or would be with a row for each of these but −1."""
        return is_large(max(len(self._frame), int(np.sum(rows >= 0))), len(self._columns))

    def _numeric(self) -> Mask:
        """Mark the features that are stored as numbers, which booleans are not."""
        if self._storage is not None:
            return np.ones(len(self._names), dtype=bool)
        return np.array([is_number_dtype(dtype) for dtype in self._frame.dtypes], dtype=bool)

    def _stored(self, positions: Indices) -> tuple[Storage, Indices]:
        """Return a storage that holds these numeric features, and their positions in it."""
        if self._storage is not None:
            return self._storage, positions
        is_numeric = self._numeric()
        storage = frame_storage(self._dense(np.flatnonzero(is_numeric)))
        return storage, (np.cumsum(is_numeric) - 1)[positions]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "values" in state:  # As version 0.3 pickled it.
            state = {"info": state["info"], "_frame": state["values"], "_storage": None}
        vars(self).update(state)

    def __repr__(self) -> str:
        n_samples = len(self._frame)
        n_features = len(self._columns)
        described = f" described by {quoted(self.info.columns, 8)}" * bool(self.info.shape[1])
        return (
            f"Features: {count(n_samples, 'sample')}, and {count(n_features, 'feature')}{described}"
        )


def _storage_unless_plain(values: Any) -> Storage | None:
    """A frame can show a plain array without a copy, so that needs no storage yet."""
    is_plain = type(values) is np.ndarray or hasattr(values, "design_info")
    return None if is_plain else as_storage(values)


def _row_labels(given: Any, n_rows: int, has_index: bool) -> pd.Index:
    """Read ``index``, which must never overrule labels that the table already has."""
    if has_index:
        raise ValueError("values already has an index. Leave out index, or use values.set_axis.")
    index = given if isinstance(given, pd.Index) else pd.Index(to_pandas_or_numpy(given))
    if len(index) != n_rows:
        raise ValueError(
            f"index has {count(len(index), 'label')}, for {count(n_rows, 'row')} of values. Give "
            "it one for each row."
        )
    return index.infer_objects()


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
    taken = set(names)
    if len(taken) == len(names):
        return names
    repeats = Counter[str]()
    unique = []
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
    info = given.var.set_axis(given.var_names.astype(object))
    return Features._of_samples(given.X, pd.DataFrame(index=given.obs_names), info)


def are_genotypes(features: Features) -> bool:
    """Tell whether every value counts the copies of an allele."""
    if features._storage is not None:
        return features._storage.counts_alleles()
    values = features.values
    parts = (
        values.iloc[:, block].to_numpy(float, na_value=np.nan)
        for block in blocks(values.shape[1], 1024)
    )
    return all(dtype.kind in "fiub" for dtype in set(values.dtypes)) and all(
        np.all((x == 0) | (x == 1) | (x == 2) | np.isnan(x)) for x in parts
    )


def refuse_shared_names(data: pd.DataFrame, features: Features) -> None:
    """Refuse a name that could mean a column of either table."""
    if shared := [name for name in data.columns if name in features._columns]:
        raise ValueError(
            f"Both data and features have the columns {quoted(shared)}. Drop or rename them in one."
        )


def join_features(data: pd.DataFrame, values: pd.DataFrame, rows: Indices) -> pd.DataFrame:
    """Put those rows of some features beside the data. A row of −1 is NaN."""
    if values.shape[1] == 0:
        return data
    if not np.array_equal(rows, np.arange(len(values))):
        values = values.reset_index(drop=True).reindex(rows)
    values = values.copy(deep=False)
    values.index = data.index
    values.attrs = {}
    joined = pd.concat([data, values], axis=1)
    joined.attrs = data.attrs
    return joined


def as_fitted_alleles(
    values: pd.DataFrame, new: pd.DataFrame, fitted: pd.DataFrame
) -> pd.DataFrame:
    """Count the alleles that the fitted genotypes counted. PLINK 1.9 swaps them as it sees fit.

    ``new`` describes the markers of ``values``, and perhaps others.
    """
    swapped = swapped_markers(new, fitted).intersection(values.columns)
    if swapped.empty:
        return values
    values = values.copy()
    values[swapped] = 2 - values[swapped]
    return values
