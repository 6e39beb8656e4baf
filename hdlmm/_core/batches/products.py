"""The likelihood of a batch of responses, from their weighted inner products."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices, Mask
from ..random_effects import RandomDesign
from ..variance_components.parameters import Parameters


class Layout:
    """What all responses share: an orthonormal (N, k) ``basis`` of X, and the random effects.

    The term with most effects is eliminated level by level, if each row has one of its levels. The
    effects of the other terms are *crossed*, and are factored together with X and y.
    """

    def __init__(self, basis: Floats, random: RandomDesign) -> None:
        self.basis = basis
        self.random = random
        self.parameters = Parameters(random)
        self.n_theta = len(self.parameters.squared)
        terms = {t: term for t, term in enumerate(random.terms) if term.q}
        single = [t for t, term in terms.items() if np.diff(term.z.indptr).max() <= term.q]
        self.first = max(single, key=lambda t: terms[t].z.shape[1], default=None)
        self.crossed = [t for t in terms if t != self.first]
        self.n_crossed = sum(terms[t].z.shape[1] for t in self.crossed)
        self.n_effects = sum(term.z.shape[1] for term in terms.values())

    @cached_property
    def columns(self) -> Floats:
        """The crossed columns of Z, and then the basis."""
        return np.hstack([*(self.random.terms[t].z.toarray() for t in self.crossed), self.basis])

    @property
    def entries(self) -> int:
        """About how many numbers a response needs."""
        width = self.n_crossed + self.basis.shape[1] + 1
        return width * (len(self.basis) + self.n_effects + width)


@dataclass(frozen=True)
class Evaluation:
    """Generalised least squares for each response, at σ = 1."""

    log_determinant: Floats  # (B,) log |V|
    lower: Floats  # (B, k + 1, k + 1) the Cholesky factor of [X y]ᵀV⁻¹[X y]

    @property
    def squares(self) -> Floats:
        """The residual sum of squares."""
        return self.lower[:, -1, -1] ** 2

    def determinants(self, restricted: bool) -> Floats:
        """Return log |V|, and under REML also log |XᵀV⁻¹X|."""
        logs = np.log(np.einsum("bii->bi", self.lower)[:, :-1]).sum(axis=1)
        return self.log_determinant + 2 * restricted * logs

    @cached_property
    def _inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self.lower[:, :-1, :-1]), dtype=float)

    @property
    def coef(self) -> Floats:
        """The (B, k) coefficients."""
        return np.einsum("bij,bi->bj", self._inverse, self.lower[:, -1, :-1])

    @property
    def covariance(self) -> Floats:
        """Their (B, k, k) covariance."""
        return self._inverse.transpose(0, 2, 1) @ self._inverse


@dataclass(frozen=True)
class Products:
    """The weighted products of the first term's columns Z₁ and of C = [crossed, X, y]."""

    layout: Layout
    gram: Floats  # (B, c, c) CᵀWC
    own: Floats  # (B, L, q, q) Z₁ᵀWZ₁, level by level
    cross: Floats  # (B, L, q, c) Z₁ᵀWC
    n_rows: Floats  # (B,) those without a gap

    @classmethod
    def of(cls, layout: Layout, y: Floats, weights: Floats) -> "Products":
        """Take (B, N) responses and weights."""
        size, n_rows = y.shape
        shared = np.broadcast_to(layout.columns, (size, *layout.columns.shape))
        columns = np.concatenate([shared, y[:, :, None]], axis=2)
        weighted = columns * weights[:, :, None]
        gram = columns.transpose(0, 2, 1) @ weighted
        own, cross = np.empty((size, 0, 1, 1)), np.empty((size, 0, 1, gram.shape[1]))
        if layout.first is not None:
            term = layout.random.terms[layout.first]

            def by_level(x: Floats) -> Floats:
                sums = sparse.csr_array(term.z.T) @ x.transpose(1, 0, 2).reshape(n_rows, -1)
                shaped = sums.reshape(term.n_levels, term.q, size, -1)
                return np.ascontiguousarray(shaped.transpose(2, 0, 1, 3))

            own, cross = by_level(weights[:, :, None] * term.values), by_level(weighted)
        return cls(layout, gram, own, cross, np.count_nonzero(weights, axis=1).astype(float))

    def take(self, index: Indices | Mask) -> "Products":
        """Keep some responses."""
        parts = {name: getattr(self, name)[index] for name in ("gram", "own", "cross", "n_rows")}
        return replace(self, **parts)

    @property
    def df(self) -> Floats:
        """The rows beyond the fixed effects."""
        return self.n_rows - self.layout.basis.shape[1]

    def at(self, theta: Floats) -> Evaluation:
        """Eliminate the random effects, given each response's (B, d) θ."""
        layout, size = self.layout, len(theta)
        roots = layout.parameters.roots(theta)
        gram, log_determinant = self.gram.copy(), np.zeros(size)
        if layout.first is not None:
            root = roots[layout.first][:, None]
            if root.shape[-1] == 1:
                pivots = 1 + root**2 * self.own
                part = self.cross * (root / np.sqrt(pivots))
                log_determinant += np.log(pivots).sum(axis=(1, 2, 3))
            else:
                turned = root.transpose(0, 1, 3, 2)
                lower = _cholesky(np.eye(root.shape[-1]) + turned @ self.own @ root)
                part = _solve_lower(lower, turned @ self.cross)
                log_determinant += 2 * np.log(np.einsum("blii->bli", lower)).sum(axis=(1, 2))
            part = part.reshape(size, -1, gram.shape[1])
            gram -= part.transpose(0, 2, 1) @ part
        start = 0
        for t in layout.crossed:
            stop = start + layout.random.terms[t].z.shape[1]
            for view in (gram, gram.transpose(0, 2, 1)):
                rows = view[:, start:stop].reshape(size, -1, roots[t].shape[-1], gram.shape[1])
                scaled = np.einsum("bji,bljc->blic", roots[t], rows)
                view[:, start:stop] = scaled.reshape(size, stop - start, -1)
            start = stop
        gram[:, range(start), range(start)] += 1
        lower = _cholesky(gram)
        log_determinant += 2 * np.log(np.einsum("bii->bi", lower)[:, :start]).sum(axis=1)
        return Evaluation(log_determinant, lower[:, start:, start:])


def _cholesky(matrices: Floats) -> Floats:
    """Factor a stack of matrices. One that is not positive definite gets NaN, alone."""
    try:
        return np.asarray(np.linalg.cholesky(matrices), dtype=float)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.eye(matrices.shape[-1]) + np.tril(np.full(matrices.shape, np.nan))
        return np.concatenate([_cholesky(half) for half in np.array_split(matrices, 2)])


def _solve_lower(lower: Floats, x: Floats) -> Floats:
    """Substitute forwards in a stack of very small triangles, which LAPACK would do one by one."""
    for i in range(lower.shape[-1]):
        x[..., i, :] /= lower[..., i, i, None]
        x[..., i + 1 :, :] -= lower[..., i + 1 :, i, None] * x[..., i, None, :]
    return x
