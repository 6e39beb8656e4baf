"""CR2 errors with Bell and McCaffrey's degrees of freedom, on the residuals and leverages of Ŝ.

On whitened data an estimate's error is fᵀe. Its robust variance is Σ_m (g_mᵀr_m)², where g_m is
f_m adjusted so that this is unbiased under the model. The factor holds g.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..._utils.memory import require_memory
from ..columns.factor import Factor, transformed
from ..linalg import Floats, Indices, blocks, squared_norms
from ..random_effects.effects import rows_by_group
from ..submodel import Submodel

# A cluster of so few rows is cheaper to adjust whole.
_SMALL = 50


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
            df[block] = self._df(g)
        return df

    def inflation(self, factor: Factor) -> None:
        """The CR2 adjustment has already removed the bias."""

    def joint(self, factor: Floats, any_coding: bool) -> tuple[float, float]:
        """Approximate Hotelling's T² by matching the total variance (Pustejovsky–Tipton's HTZ)."""
        size = factor.shape[1]
        on_basis = (
            (self._on_basis @ factor).reshape(-1, self.basis.shape[1], size)
            if self.basis.size
            else np.empty((self.clusters.max() + 1, 0, size))
        )
        flat = on_basis.reshape(-1, size)
        values, vectors = np.linalg.eigh(factor.T @ factor - flat.T @ flat)
        g = factor @ (vectors / np.sqrt(values))
        c = on_basis @ (vectors / np.sqrt(values))
        # Clusters m and n have the covariance B = [m = n]·g_mᵀg_m − c_mᵀc_n between the columns.
        # The total variance is the sum over both of tr(B)² + tr(B²).
        variance = 0.0
        for own, rows in zip(c, rows_by_group(self.clusters), strict=True):
            shared = own.T @ own
            inside = g[rows].T @ g[rows]
            variance += np.trace(inside - shared) ** 2 - np.trace(shared) ** 2
            variance += np.sum((inside - shared) ** 2) - np.sum(shared**2)
        variance += _between_clusters(c)
        df = size * (size + 1) / variance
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

    def _df(self, g: Floats) -> Floats:
        """Each column has O = diag(d) − CCᵀ, which is never formed."""
        d = (self._sums(np.ones((len(g), 1))) @ g**2).T
        c = (self._on_basis @ g).T.reshape(*d.shape, self.basis.shape[1])
        leverage = np.sum(c**2, axis=2)
        squares = np.sum(d**2 - 2 * d * leverage, axis=1)
        squares += np.sum((c.transpose(0, 2, 1) @ c) ** 2, axis=(1, 2))
        return np.sum(d - leverage, axis=1) ** 2 / squares


def _between_clusters(c: Floats) -> float:
    """Return the sum over m and n of tr(c_mᵀc_n)² + tr((c_mᵀc_n)²), by the cheaper of two ways."""
    n_clusters, n_basis, size = c.shape
    total = 0.0
    if n_clusters <= n_basis:
        for own in c:
            products = own.T @ c
            total += np.sum(np.einsum("nii->n", products) ** 2)
            total += np.einsum("nij,nji->", products, products)
        return total
    by_column = np.ascontiguousarray(c.transpose(2, 1, 0))
    for a in range(size):
        products = by_column @ by_column[a].T
        total += np.sum(products**2) + np.einsum("bij,bji->", products, products)
    return total


def _subspaces(selected: Submodel, members: list[Indices]) -> list[Floats]:
    """Return for each cluster a basis outside which both V and the hat matrix do nothing."""
    random = selected.covariance.random
    is_white = random.errors.is_identity
    z = sparse.csr_array(sparse.hstack([term.z for term in random.terms]))
    spanning = []
    for rows in members:
        effects = np.unique(z[rows].indices) if is_white and len(rows) > _SMALL else rows
        spanning.append(effects if len(effects) + selected.basis.shape[1] < len(rows) else None)
    width = max(
        len(rows) if effects is None else len(effects) + selected.basis.shape[1]
        for rows, effects in zip(members, spanning, strict=True)
    )
    require_memory(
        8.0 * width * (4 * len(selected.y) + 8 * width),
        f"Robust errors with a cluster of {max(map(len, members)):,} rows",
        "Use smaller clusters, or leave out cov_type.",
    )
    return [
        np.eye(len(rows))
        if effects is None
        else np.linalg.qr(np.hstack([z[rows][:, effects].toarray(), selected.basis[rows]]))[0]
        for rows, effects in zip(members, spanning, strict=True)
    ]


def clustered(selected: Submodel, clusters: Indices, factor: Factor) -> tuple[Clustered, Factor]:
    """Return the errors and the adjusted factor. V must be block diagonal by cluster.

    What Ŝ fits exactly within one cluster leaves no residual to estimate its variance. That part
    keeps the model's variance, as a further cluster of one row, instead of counting as certain.
    """
    adjusted = transformed(factor, partial(_adjusted, selected, clusters))
    n_extra = len(adjusted) - len(clusters)
    errors = Clustered(
        np.concatenate([clusters, clusters.max() + 1 + np.arange(n_extra)]),
        np.concatenate([selected.residual / selected.covariance.sigma, np.ones(n_extra)]),
        np.pad(selected.basis, ((0, n_extra), (0, 0))),
    )
    return errors, adjusted


def _adjusted(selected: Submodel, clusters: Indices, factor: Floats) -> Floats:
    """Turn each cluster's f into g. Below the N rows come the parts that leave no residual."""
    members = rows_by_group(clusters)
    covariance = selected.covariance
    subspaces = _subspaces(selected, members)
    packed = np.zeros((len(clusters), max(subspace.shape[1] for subspace in subspaces)))
    for rows, subspace in zip(members, subspaces, strict=True):
        packed[rows, : subspace.shape[1]] = subspace
    roots = covariance.unwhiten(packed)

    adjusted = np.empty_like(factor)
    fitted_exactly = []
    for rows, subspace in zip(members, subspaces, strict=True):
        size = subspace.shape[1]
        inside = subspace.T @ factor[rows]
        root = subspace.T @ roots[rows, :size]
        basis = subspace.T @ selected.basis[rows]
        left, vectors = np.linalg.eigh(np.eye(size) - basis @ basis.T)
        has_residual = left > 1e-9
        # With V_m = SSᵀ and G = (I − H)^½·SᵀS, CR2's SᵀS·(GᵀG)^(−½) is (I − H)^(−½) times the polar
        # factor of G. Any rotation in that place is unbiased, so a singular H gets none.
        rotated = vectors[:, has_residual].T
        if has_residual.all():
            polar, _, right = np.linalg.svd((vectors * np.sqrt(left)).T @ root.T @ root)
            rotated = polar @ right
        change = vectors[:, has_residual] / np.sqrt(left[has_residual]) @ rotated - np.eye(size)
        adjusted[rows] = factor[rows] + subspace @ (change @ inside)
        fitted_exactly.append(vectors[:, ~has_residual].T @ inside)

    extra = np.vstack(fitted_exactly)
    return np.vstack([adjusted, extra]) if len(extra) else adjusted
