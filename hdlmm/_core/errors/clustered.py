"""CR2 errors with Bell and McCaffrey's degrees of freedom, on the residuals and leverages of Ŝ.

On whitened data an estimate's error is fᵀe. Its robust variance is Σ_m (g_mᵀr_m)², where g_m is
f_m adjusted so that this is unbiased under the model. The factor holds g.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._utils.memory import require_memory
from ..covariance.effects import rows_by_group
from ..linalg import Floats, Indices, blocks, squared_norms
from ..selected import SelectedModel


@dataclass(frozen=True)
class Clustered:
    """The rows of the factor, by cluster."""

    clusters: Indices  # (r,)
    residual: Floats  # (r,) whitened, in units of σ
    basis: Floats  # (r, s) of the whitened Ŝ

    def root(self, factor: Floats) -> Floats:
        """Return each cluster's term g_mᵀr_m."""
        return self._sums(self.residual[:, None]) @ factor

    def df(self, factor: Floats) -> Floats:
        """Return tr(O)² / tr(O²), where O is the model's covariance of the clusters' terms."""
        df = np.empty(factor.shape[1])
        for block in blocks(
            len(df), max(2**21 // self._on_basis.shape[0], 1) if self.basis.size else 1024
        ):
            g = factor[:, block] / np.sqrt(squared_norms(factor[:, block]))
            df[block] = self._trace(g, g) ** 2 / self._trace_of_product(g, g, g, g)
        return df

    def joint(self, factor: Floats) -> tuple[float, float]:
        """Approximate Hotelling's T² by matching the total variance (Pustejovsky–Tipton's HTZ)."""
        size = factor.shape[1]
        s, t = np.divmod(np.arange(size**2), size)
        expected = self._trace(factor[:, s], factor[:, t]).reshape(size, size)
        values, vectors = np.linalg.eigh(expected)
        g = factor @ (vectors / np.sqrt(values) @ vectors.T)
        a, b = g[:, s], g[:, t]
        variance = self._trace_of_product(a, a, b, b) + self._trace_of_product(a, b, a, b)
        df = size * (size + 1) / variance.sum()
        return float((df - size + 1) / df), float(df - size + 1)

    def _sums(self, weights: Floats) -> sparse.csr_array:
        """Return the matrix that sums each cluster's rows under each column of weights."""
        n_rows, width = weights.shape
        rows = (self.clusters[:, None] * width + np.arange(width)).ravel()
        shape = (self.clusters.max() + 1) * width, n_rows
        return sparse.csr_array(
            (weights.ravel(), (rows, np.repeat(np.arange(n_rows), width))), shape
        )

    @cached_property
    def _on_basis(self) -> sparse.csr_array:
        return self._sums(self.basis)

    def _parts(self, a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
        """O_ab = diag(d) − C_a·C_bᵀ. Return d as (t, M), and each C as (t, M, s)."""
        d = (self._sums(np.ones((len(a), 1))) @ (a * b)).T
        shape = *d.shape, self.basis.shape[1]
        return d, (self._on_basis @ a).T.reshape(shape), (self._on_basis @ b).T.reshape(shape)

    def _trace(self, a: Floats, b: Floats) -> Floats:
        d, left, right = self._parts(a, b)
        return d.sum(axis=1) - np.sum(left * right, axis=(1, 2))

    def _trace_of_product(self, a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
        """Return tr(O_ab·O_cd), with no M × M matrix."""
        (first, ca, cb), (second, cc, cd) = self._parts(a, b), self._parts(c, d)
        diagonal = (
            first * second - first * np.sum(cc * cd, axis=2) - second * np.sum(ca * cb, axis=2)
        )
        low_rank = (cb.transpose(0, 2, 1) @ cc) * (ca.transpose(0, 2, 1) @ cd)
        return diagonal.sum(axis=1) + low_rank.sum(axis=(1, 2))


def clustered(
    selected: SelectedModel, clusters: Indices, factor: Floats
) -> tuple[Clustered, Floats]:
    """Return the errors and the adjusted factor. V must be block diagonal by cluster.

    What Ŝ fits exactly within one cluster leaves no residual to judge it by. That part keeps the
    model's variance, as a further cluster of one row, instead of counting as certain.
    """
    members, covariance = rows_by_group(clusters), selected.covariance
    largest = max(map(len, members))
    require_memory(
        8.0 * largest * (3 * len(clusters) + 8 * largest),
        f"Robust errors with a cluster of {largest:,} rows",
        "Use smaller clusters, or use_t=True instead.",
    )
    identities = np.zeros((len(clusters), largest))
    for rows in members:
        identities[rows, np.arange(len(rows))] = 1
    roots = covariance.unwhiten(identities)

    adjusted, unjudged = np.empty_like(factor), []
    for rows in members:
        root, basis = roots[rows, : len(rows)], selected.basis[rows]
        left, vectors = np.linalg.eigh(np.eye(len(rows)) - basis @ basis.T)
        judged = left > 1e-9
        # With V_m = SSᵀ and G = (I − H)^½·SᵀS, CR2's SᵀS·(GᵀG)^(−½) is (I − H)^(−½) times the polar
        # factor of G. Any rotation in that place is unbiased, so a singular H gets none.
        rotated = vectors[:, judged].T
        if judged.all():
            polar, _, right = np.linalg.svd((vectors * np.sqrt(left)).T @ root.T @ root)
            rotated = polar @ right
        adjusted[rows] = vectors[:, judged] / np.sqrt(left[judged]) @ rotated @ factor[rows]
        unjudged.append(vectors[:, ~judged].T @ factor[rows])

    extra = np.vstack(unjudged)
    errors = Clustered(
        np.concatenate([clusters, len(members) + np.arange(len(extra))]),
        np.concatenate([selected.residual / covariance.sigma, np.ones(len(extra))]),
        np.pad(selected.basis, ((0, len(extra)), (0, 0))),
    )
    return errors, np.vstack([adjusted, extra]) if len(extra) else adjusted
