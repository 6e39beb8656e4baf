"""Find the storage that holds a user's table of numbers as it came."""

import os
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.columns.arrays import ArrayStorage, HDF5File, MappedFile
from ..._core.columns.repeated import Repeated
from ..._core.columns.sparse_storage import SparseStorage
from ..._core.columns.storage import Source, Storage
from ..._core.linalg import Indices
from ..._utils.memory import require_memory


def as_storage(values: Any) -> Storage | None:
    """Wrap an array, a sparse matrix or a file's table, without a copy. Others give None.

    The storage may share the user's memory, so a model takes a ``subset`` of it, which does not.
    """
    if len(getattr(values, "shape", ())) != 2 or isinstance(values, pd.DataFrame):
        return None
    if hasattr(values, "to_memory"):  # The sparse matrix of a backed AnnData.
        values = values.to_memory()
    if sparse.issparse(values):
        return _sparse(values) if values.dtype.kind in "fiub" else None
    if getattr(getattr(values, "dtype", None), "kind", "O") not in "fiu":
        return None
    if type(values).__module__.startswith("h5py"):
        return _from_hdf5(values)
    if isinstance(values, np.ma.MaskedArray):
        return _with_mask(np.ma.getdata(values), np.ma.getmaskarray(values))
    if isinstance(values, np.memmap) and (mapped := MappedFile.of(values)) is not None:
        return mapped
    return ArrayStorage(np.asarray(values)) if isinstance(values, np.ndarray) else None


def _from_hdf5(dataset: Any) -> Storage:
    """Leave a data set in its file, if the name that it was opened by still leads to that file.

    After a change of folder, or once the file has been replaced, only the open data set has the
    right values. They are then read into memory.
    """
    file = dataset.file
    if file.driver == "sec2" and os.path.isfile(file.filename):
        opened = os.fstat(file.id.get_vfd_handle())
        if os.path.samestat(opened, os.stat(file.filename)):
            file.flush()
            rows, columns = map(np.arange, dataset.shape)
            return HDF5File(Source.of(file.filename), rows, columns, dataset.dtype, dataset.name)
    require_memory(
        float(dataset.nbytes),
        f"The open file is no longer at {file.filename!r}, and reading it whole",
        "Open it again by its absolute path, so that it can be read a block at a time.",
    )
    return ArrayStorage(dataset[()])


def frame_storage(frame: pd.DataFrame) -> Storage:
    """Do the same for a frame of numbers, in the narrowest type that holds all its columns."""
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
        return _sparse(frame.sparse.to_coo())
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return ArrayStorage(frame.to_numpy())
    plain = (getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in dtypes)
    dtype = np.result_type(*plain)
    return _with_mask(frame.to_numpy(dtype, na_value=0), frame.isna().to_numpy())


def own_copy(storage: Storage, rows: Indices, columns: Indices) -> Storage:
    """Return these rows and columns, in a storage that nobody else holds.

    A row that is asked for several times, as a subject's is for each visit, is held once.
    """
    distinct, places = np.unique(rows, return_inverse=True)
    if len(distinct) < len(rows):
        return Repeated(own_copy(storage, distinct, columns), places)
    if isinstance(storage, ArrayStorage):
        require_memory(
            float(storage.values.itemsize) * len(rows) * len(columns),
            f"Building a model of {len(rows):,} rows and {len(columns):,} columns",
            "Use a narrower type such as float32 or int8, a memory map, or fewer columns.",
        )
    return storage.subset(rows, columns)


def _sparse(values: Any) -> SparseStorage:
    by_column = sparse.csc_array(values, dtype=np.int8 if values.dtype == bool else None)
    if not by_column.has_canonical_format:
        by_column = by_column.copy()
        by_column.sum_duplicates()
    return SparseStorage(by_column)


def _with_mask(values: np.ndarray, is_missing: np.ndarray) -> ArrayStorage:
    """Integers stay integers, if one end of their range is free to mark the missing ones."""
    if values.dtype.kind in "iu":
        limits = np.iinfo(values.dtype)
        code = limits.min if values.dtype.kind == "i" else limits.max
        if not np.any(values == code, where=~is_missing):
            return ArrayStorage(np.where(is_missing, values.dtype.type(code), values), int(code))
    floats = values.astype(np.result_type(values.dtype, np.float32))
    floats[is_missing] = np.nan
    return ArrayStorage(floats)
