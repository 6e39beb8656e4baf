"""A table with one row for each subject, read as if it had one for each visit."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices
from .storage import Storage


@dataclass(frozen=True, eq=False)
class Repeated(Storage):
    """Another storage, whose rows are held once however often they occur."""

    distinct: Storage
    rows: Indices  # (n,) each row's position in ``distinct``

    @property
    def shape(self) -> tuple[int, int]:
        """n and p."""
        return len(self.rows), self.distinct.shape[1]

    @property
    def precision(self) -> type:
        """The float type that holds its values exactly."""
        return self.distinct.precision

    def read(self, columns: Indices, dtype: type) -> np.ndarray:
        """Repeat the rows of these columns alone."""
        return self.distinct.read(columns, dtype).T.take(self.rows, axis=1).T

    def subset(self, rows: Indices, columns: Indices) -> "Repeated":
        """Keep the subjects of these rows, once each."""
        present, places = np.unique(self.rows[rows], return_inverse=True)
        return Repeated(self.distinct.subset(present, columns), places)

    def in_memory(self) -> "Repeated":
        """Return a storage that needs no file, and is as compact."""
        return Repeated(self.distinct.in_memory(), self.rows)

    def products(self, weights: Floats, run: slice) -> Floats:
        """Add up the weights of each subject's rows, and multiply once for each subject."""
        totals = np.zeros((self.distinct.shape[0], len(weights)))
        np.add.at(totals, self.rows, weights.T)
        return self.distinct.products(totals.T, run)

    def gaps(self) -> sparse.csc_array:
        """Mark a subject's missing value in each of its rows."""
        return sparse.csc_array(self.distinct.gaps().tocsr()[self.rows])
