"""Least squares on columns of Z, as Henderson's method needs it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg import RANK_TOLERANCE, Floats
from .crossed import dense
from .elimination import Elimination

#: Kinds of effect that share one variance. Kinds are numbered across the terms, q for each.
Component = tuple[int, ...]


class Span:
    """The span of some columns of Z, each multiplied by its kind's entry of ``sizes``."""

    def __init__(
        self,
        elimination: Elimination,
        stacks: list[Floats],
        crossed: sparse.csr_array,
        sizes: Floats,
    ) -> None:
        self._basis = elimination.blocks.decompose(stacks, np.diag(sizes), RANK_TOLERANCE).basis
        sizes = sizes[elimination.crossed_kinds]
        self._crossed = None
        self._dual = np.empty((0, 0))
        if sizes.any():
            self._crossed = sparse.csr_array(
                crossed[:, np.flatnonzero(sizes)].multiply(sizes[sizes > 0])
            )
            gram = dense(self._crossed.T @ self._crossed)
            values, vectors = np.linalg.eigh(gram - dense(self._inside.T @ self._inside))
            independent = values > 1e-9 * gram.diagonal().max()
            self._dual = vectors[:, independent] / np.sqrt(values[independent])
        self.rank: int = self._basis.rank + self._dual.shape[1]

    @cached_property
    def _inside(self) -> sparse.csr_array:
        return self._basis.coordinates(self._crossed)

    def residual(self, x: Floats) -> Floats:
        """Project the span out of ``x``."""
        x = x - self._basis.expand(self._basis.coordinates(x))
        if self._crossed is None:
            return x
        fitted = self._crossed @ (self._dual @ (self._dual.T @ (self._crossed.T @ x)))
        return x - fitted + self._basis.expand(self._basis.coordinates(fitted))

    def explained(self, z: sparse.csr_array) -> float:
        """Return the squared norm of the projection of ``z``."""
        inside = self._basis.coordinates(z)
        total = float(np.sum(inside.data**2))
        if self._crossed is not None:
            products = self._crossed.T @ z - self._inside.T @ inside
            if np.prod(products.shape, dtype=float) < 2e7:
                products = dense(products)
            total += float(np.sum(self._dual * (dense(products @ products.T) @ self._dual)))
        return total


class Spans:
    """Remembers the spans of a design's weighted columns, which no response changes."""

    def __init__(
        self,
        elimination: Elimination,
        weighted: tuple[list[Floats], sparse.csr_array],
        squares: Floats,
        columns: dict[Component, sparse.csr_array],
    ) -> None:
        self._layout, self._weighted, self._squares = elimination, weighted, squares
        #: Each component's columns.
        self.columns = columns
        self._spans: dict[Component, Span] = {}
        self._traces: dict[tuple[Component, Component], float] = {}

    def of(self, kinds: Component) -> Span:
        """Return the span of these kinds' columns."""
        if kinds not in self._spans:
            chosen = np.isin(np.arange(len(self._squares)), kinds) & (self._squares > 0)
            sizes = chosen / np.sqrt(np.where(chosen, self._squares, 1))
            self._spans[kinds] = Span(self._layout, *self._weighted, sizes)
        return self._spans[kinds]

    def unexplained(self, component: Component, kinds: Component) -> float:
        """Return the squared norm of what these kinds' span leaves of a component's columns."""
        if (component, kinds) not in self._traces:
            z = self.columns[component]
            self._traces[component, kinds] = np.sum(z.data**2) - self.of(kinds).explained(z)
        return self._traces[component, kinds]
