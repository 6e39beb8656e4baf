"""The random-effects design, stored one row an observation instead of as a dense Z."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .design import find_intercept
from .linalg import RANK_TOLERANCE, Floats, Indices, squared_norms
from .settings import Structure

#: Columns of ``RandomDesign.z`` whose random effects share one variance.
Component = tuple[int, ...]


def rows_by_group(groups: Indices) -> list[Indices]:
    """List the rows of each group, in their own order."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


class RandomDesign:
    """The rows of every Z_m, and which of their columns share a variance.

    Parameters
    ----------
    groups
        (N,) group of each row, numbered from 0 without gaps.
    exog_re
        (N, n_re) columns whose random effects have covariance Ψ. There may be none.
    exog_vc
        For each further variance component, (N, width) columns with independent effects of one
        variance. A group that needs fewer columns leaves the others at zero.
    """

    def __init__(self, groups: Indices, exog_re: Floats, exog_vc: Sequence[Floats] = ()) -> None:
        self.groups = groups
        self.z = np.hstack([exog_re, *exog_vc])
        self.n_re = exog_re.shape[1]
        ends = np.cumsum([self.n_re, *(block.shape[1] for block in exog_vc)]).tolist()
        self.vc_columns = [tuple(range(ends[i], ends[i + 1])) for i in range(len(exog_vc))]

        sizes = np.bincount(groups)
        self.n_groups = len(sizes)
        order, starts = np.argsort(groups, kind="stable"), np.cumsum(sizes) - sizes
        # Groups of one size are stacked, so that each step is a single batched call.
        self._batches = [order[starts[sizes == n, None] + np.arange(n)] for n in np.unique(sizes)]
        self._bases: dict[Component, sparse.csr_array] = {}
        self._transposes: dict[Component, sparse.csr_array] = {}

    @property
    def q(self) -> int:
        """The number of random effects in the group that has most."""
        return self.z.shape[1]

    @property
    def intercept(self) -> int | None:
        """The position of the random intercept among ``exog_re``, if there is one."""
        return find_intercept(self.z[:, : self.n_re])

    def with_exog_re(self, exog_re: Floats) -> "RandomDesign":
        """Return the same design with other ``exog_re`` columns."""
        return RandomDesign(self.groups, exog_re, [self.z[:, c] for c in self.vc_columns])

    def components(self, structure: Structure) -> list[Component]:
        """List the columns behind each variance: those of Ψ, then the further components."""
        if structure == "isotropic" and self.n_re:
            return [tuple(range(self.n_re)), *self.vc_columns]
        return [*((j,) for j in range(self.n_re)), *self.vc_columns]

    def mean_square(self, component: Component) -> float:
        """Return the variance that a component of variance 1 adds to the average row."""
        return float(squared_norms(self.z[:, component]).sum() / len(self.z))

    def block_svd(self, z: Floats, floor: float) -> tuple[sparse.csr_array, Floats]:
        """Decompose each group's rows of ``z``, keeping singular values above ``floor``.

        Returns the left singular vectors as the rows of a sparse (R, N) matrix, and the R values.
        """
        data, indices, lengths, values = [], [], [], []
        for rows in self._batches:
            left, singular, _ = np.linalg.svd(z[rows], full_matrices=False)
            group, vector = np.nonzero(singular > floor)
            data.append(left[group, :, vector].ravel())
            indices.append(rows[group].ravel())
            lengths.append(np.full(len(group), rows.shape[1]))
            values.append(singular[group, vector])
        ends = np.cumsum(np.concatenate([[0], *lengths]))
        vectors = sparse.csr_array(
            (np.concatenate(data), np.concatenate(indices), ends), shape=(len(ends) - 1, len(z))
        )
        return vectors, np.concatenate(values)

    def basis(self, columns: Component) -> sparse.csr_array:
        """Return orthonormal rows that span these columns of the block-diagonal Z."""
        if columns not in self._bases:
            z = self.z[:, columns]
            spread = np.sqrt(squared_norms(z) / len(z))
            z = z / np.where(spread > 0, spread, 1)
            self._bases[columns] = self.block_svd(z, RANK_TOLERANCE)[0]
        return self._bases[columns]

    def transpose(self, columns: Component) -> sparse.csr_array:
        """Return Zᵀ for these columns, with one row for each group and column, group by group."""
        if columns not in self._transposes:
            z = self.z[:, columns]
            row, column = np.nonzero(z)
            self._transposes[columns] = sparse.csr_array(
                (z[row, column], (self.groups[row] * len(columns) + column, row)),
                shape=(self.n_groups * len(columns), len(z)),
            )
        return self._transposes[columns]
