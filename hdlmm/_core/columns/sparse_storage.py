"""SciPy's sparse matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices
from .arrays import as_slice
from .storage import Storage, precision_of


@dataclass(frozen=True, eq=False)
class SparseStorage(Storage):
    """A matrix by columns, in which a stored NaN is missing."""

    values: sparse.csc_array

    @property
    def shape(self) -> tuple[int, int]:
        """n and p."""
        return int(self.values.shape[0]), int(self.values.shape[1])

    @property
    def precision(self) -> type:
        """The float type that holds its values exactly."""
        return precision_of(self.values.dtype)

    def read(self, columns: Indices, dtype: type) -> np.ndarray:
        """Return these columns as a dense array."""
        return self.values[:, as_slice(columns)].astype(dtype).toarray("F")

    def subset(self, rows: Indices, columns: Indices) -> "SparseStorage":
        """Copy these rows and columns."""
        return SparseStorage(sparse.csc_array(self.values[:, columns][rows]))

    def products(self, weights: Floats, run: slice) -> Floats:
        """Multiply without making the columns dense."""
        part = self.values[:, run].astype(float)
        part.data[np.isnan(part.data)] = 0
        return (part.T @ weights.T).T

    def gaps(self) -> sparse.csc_array:
        """Mark the stored NaNs."""
        values = self.values
        parts = np.isnan(values.data), values.indices.copy(), values.indptr.copy()
        marked = sparse.csc_array(parts, values.shape)
        marked.eliminate_zeros()
        return marked
