"""Least squares on columns of Z, as Henderson's method needs it."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..linalg import RANK_TOLERANCE, Floats, Indices
from .crossed import as_array
from .elimination import Elimination

#: Kinds of effect that share one variance. Kinds are numbered across the terms, q for each.
Component = tuple[int, ...]

# A direction of the crossed columns counts if it has this share of their largest squared norm.
_NEGLIGIBLE = 1e-9
# Up to this many crossed columns, an eigendecomposition is quick.
_FEW_COLUMNS = 100


class Span:
    """The span of some columns of Z.

    The blocked columns have an orthonormal basis U. The crossed columns C add (I − UUᵀ)·C·T, where
    T makes those orthonormal.

    Parameters
    ----------
    elimination : Elimination
        Which columns are blocked, and which crossed.
    stacks, crossed
        The columns themselves, as ``Elimination.under`` gives them.
    multipliers : (K,) array
        What each kind's columns are multiplied by, to be of like size. Zero leaves a kind out.
    """

    def __init__(
        self,
        elimination: Elimination,
        stacks: list[Floats],
        crossed: sparse.csr_array,
        multipliers: Floats,
    ) -> None:
        self._basis = elimination.blocks.decompose(
            stacks, np.diag(multipliers), RANK_TOLERANCE
        ).basis
        by_column = multipliers[elimination.crossed_kinds]
        self._crossed = None
        self.rank: int = self._basis.rank
        if by_column.any():
            chosen = np.flatnonzero(by_column)
            self._crossed = sparse.csr_array(crossed[:, chosen].multiply(by_column[chosen]))
            gram = as_array(self._crossed.T @ self._crossed)
            negligible = _NEGLIGIBLE * gram.diagonal().max()
            gram -= as_array(self._inside.T @ self._inside)
            self._gram_factor = _GramFactor(gram, negligible)
            self.rank += self._gram_factor.rank

    @cached_property
    def _inside(self) -> sparse.csr_array:
        """UᵀC."""
        return self._basis.coordinates(self._crossed)

    def residual(self, x: Floats) -> Floats:
        """Project the span out of the (N,) or (N, k) ``x``."""
        residual = self._outside_blocks(x)
        if self._crossed is not None:
            weights = self._gram_factor.weights
            effects = weights @ (weights.T @ (self._crossed.T @ residual))
            residual -= self._outside_blocks(self._crossed @ effects)
        return residual

    def _outside_blocks(self, x: Floats) -> Floats:
        """Return (I − UUᵀ)·x, in one new array."""
        residual = self._basis.expand(-self._basis.coordinates(x))
        residual += x
        return residual

    def explained(self, z: sparse.csr_array) -> float:
        """Return the squared norm of the projection of ``z``."""
        inside = self._basis.coordinates(z)
        total = float(np.sum(inside.data**2))
        if self._crossed is not None:
            weights = self._gram_factor.weights
            products = self._crossed.T @ z - self._inside.T @ inside
            if np.prod(products.shape, dtype=float) < 2e7:
                return total + float(np.sum((products.T @ weights) ** 2))
            gram = as_array(products @ products.T)
            total += float(np.sum(weights * (gram @ weights)))
        return total


class _GramFactor:
    """The rank r of an (n, n) Gram matrix: how many eigenvalues exceed ``negligible``.

    A pivoted Cholesky factor is ten times quicker than the eigenvectors. Its pivots only
    approximate the eigenvalues, so it serves when none of them is near the threshold.
    """

    def __init__(self, gram: Floats, negligible: float) -> None:
        self._pivots: Indices | None = None
        if len(gram) > _FEW_COLUMNS:
            upper, pivots, rank, _ = lapack.dpstrf(gram.T, tol=1e-3 * negligible)
            if rank and upper[rank - 1, rank - 1] ** 2 > 1e3 * negligible:
                self.rank: int = rank
                self._factor = upper
                self._pivots = pivots[:rank] - 1
                return
        values, vectors = np.linalg.eigh(gram)
        independent = values > negligible
        self.rank = int(independent.sum())
        self._factor = vectors[:, independent] / np.sqrt(values[independent])

    @cached_property
    def weights(self) -> Floats:
        """The (n, r) T with Tᵀ·gram·T = I. Most spans are asked only for their rank."""
        if self._pivots is None:
            return self._factor
        inverse, _ = lapack.dtrtri(self._factor[: self.rank, : self.rank])
        weights = np.zeros((len(self._factor), self.rank))
        weights[self._pivots] = np.triu(inverse)
        return weights


class Spans:
    """Remembers the spans of a design's weighted columns, which no response changes."""

    def __init__(
        self,
        elimination: Elimination,
        weighted: tuple[list[Floats], sparse.csr_array],
        mean_squares: Floats,
        columns: dict[Component, sparse.csr_array],
    ) -> None:
        self._elimination = elimination
        self._weighted = weighted
        self._mean_squares = mean_squares
        #: Each component's columns.
        self.columns = columns
        self._spans: dict[Component, Span] = {}
        self._absorbs: dict[tuple[Component, Component], bool] = {}
        self._traces: dict[tuple[Component, Component], float] = {}

    def of(self, kinds: Component) -> Span:
        """Return the span of these kinds' columns."""
        if kinds not in self._spans:
            multipliers = np.zeros(len(self._mean_squares))
            chosen = [kind for kind in kinds if self._mean_squares[kind] > 0]
            multipliers[chosen] = 1 / np.sqrt(self._mean_squares[chosen])
            self._spans[kinds] = Span(self._elimination, *self._weighted, multipliers)
        return self._spans[kinds]

    def absorbs(self, outer: Component, inner: Component) -> bool:
        """Tell whether one component's columns span another's.

        Mostly a random combination of the ``inner`` columns lies far outside, which settles it
        without the span of both.
        """
        if (outer, inner) not in self._absorbs:
            z = self.columns[inner]
            probe = z @ np.random.default_rng(0).standard_normal(z.shape[1])
            outside = self.of(outer).residual(probe)
            is_near = outside @ outside <= 1e-2 * (probe @ probe)
            both = tuple(sorted({*outer, *inner}))
            self._absorbs[outer, inner] = bool(
                is_near and self.of(both).rank == self.of(outer).rank
            )
        return self._absorbs[outer, inner]

    def unexplained(self, component: Component, kinds: Component) -> float:
        """Return the squared norm of what these kinds' span leaves of a component's columns."""
        if (component, kinds) not in self._traces:
            z = self.columns[component]
            self._traces[component, kinds] = np.sum(z.data**2) - self.of(kinds).explained(z)
        return self._traces[component, kinds]
