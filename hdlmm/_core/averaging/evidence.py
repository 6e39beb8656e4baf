"""Every candidate's Bayes factor beside those in the slots, kept up to date by rank-one changes.

With f_j a working column times its prior standard deviation, it keeps a_j = f_jᵀV⁻¹f_j,
b_j = f_jᵀV⁻¹y and q = yᵀV⁻¹y. Once σ² is integrated out, adding that column multiplies the
likelihood by

    (1 + a_j)^(−1/2) · (1 − b_j² / ((1 + a_j)·q))^(−df/2).

A unit of several columns adds them one after another.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import Floats, Indices
from .candidates import Block, Candidates
from .spectrum import Spectrum


class Products(NamedTuple):
    """Inner products under V⁻¹."""

    a: Floats  # as ``Candidates.products`` orders them
    b: Floats  # with y, of every working column and then of y itself, which is q


class Evidence:
    """The products for the candidates that are ``held``, at fixed h and prior ``deviations``."""

    def __init__(
        self,
        spectrum: Spectrum,
        candidates: Candidates,
        background: float,
        deviations: Floats,
        held: list[int],
    ) -> None:
        self._candidates = candidates
        self._df = spectrum.df
        self._data = data = spectrum.data
        self._weights = weights = 1 / (1 + background * spectrum.eigenvalues)
        self._scales = scales = np.append(deviations, 1)
        self._owners = [c for c in held for _ in candidates.members[c]]
        self._columns = candidates.brought_by(held)
        rows = (data[:, [*self._columns, -1]].T * weights) @ data
        rows *= scales * scales[[*self._columns, -1], None]
        cross, with_y = rows[:-1], rows[-1]
        #: The held columns' posterior covariance, and each column's regression on them.
        self._covariance = np.linalg.inv(np.eye(len(cross)) + cross[:, self._columns])
        self._coef = self._covariance @ cross
        alone = weights @ spectrum.squares * self._squares(scales[None, :])
        explained = candidates.products(cross[:, :-1], self._coef[:, :-1])
        self.products = Products(alone - explained, with_y - cross[:, -1] @ self._coef)

    def _squares(self, rows: Floats) -> Floats:
        return self._candidates.products(rows[:, :-1], rows[:, :-1])

    def _places(self, candidate: int) -> slice:
        first = self._owners.index(candidate)
        return slice(first, first + len(self._candidates.members[candidate]))

    def without(self, candidate: int) -> Products:
        """Return the products that would hold if this candidate left its slot."""
        places = self._places(candidate)
        corner = self._covariance[places, places]
        if len(corner) == 1:
            rows = self._coef[places] / corner**0.5
        else:
            rows = np.linalg.solve(np.linalg.cholesky(corner), self._coef[places])
        a, b = self.products
        return Products(a + self._squares(rows), b + rows[:, -1] @ rows)

    def remove(self, candidate: int, products: Products) -> None:
        """Empty its slot, given the products ``without`` it."""
        places = self._places(candidate)
        rest = np.ones(len(self._owners), dtype=bool)
        rest[places] = False
        shared = self._covariance[places, rest]
        slopes = np.linalg.solve(self._covariance[places, places], shared).T
        self._coef = self._coef[rest] - slopes @ self._coef[places]
        self._covariance = self._covariance[rest][:, rest] - slopes @ shared
        self._columns = self._columns[rest]
        del self._owners[places]
        self.products = products

    def add(self, candidate: int) -> None:
        """Put it in a slot."""
        for column in self._candidates.members[candidate].tolist():
            self._columns = np.append(self._columns, column)
            self._owners.append(candidate)
            mixture = np.append(-self._coef[:, column], 1)
            residual = self._data[:, self._columns] @ (mixture * self._scales[self._columns])
            row = (residual * self._weights) @ self._data * self._scales
            pivot = 1 + row[column]
            self._coef = np.vstack([self._coef, 0 * row]) + np.outer(mixture / pivot, row)
            covariance = np.outer(mixture / pivot, mixture)
            covariance[:-1, :-1] += self._covariance
            self._covariance = covariance
            a, b = self.products
            self.products = Products(
                a - self._squares(row[None]) / pivot, b - row * row[-1] / pivot
            )

    def log_bayes_factors(self, kind: int, products: Products) -> Floats:
        """Return that of each candidate of one kind, if it were added."""
        found = []
        for block in self._candidates.blocks[kind]:
            log_determinant, gain = _eliminated(block, products)
            left = np.maximum(1 - gain / products.b[-1], 1e-14)
            found.append(-0.5 * (log_determinant + self._df * np.log(left)))
        return found[0] if len(found) == 1 else np.concatenate(found)


def _eliminated(block: Block, products: Products) -> tuple[Floats, Floats]:
    """Return log |I + A| and bᵀ(I + A)⁻¹b for each candidate, by Gaussian elimination."""
    pairs: Indices = block.pairs
    a, b = products.a[pairs], products.b[block.columns]
    pivot = 1 + np.maximum(a[0, 0], 0)
    log_determinant, gain = np.log(pivot), b[0] ** 2 / pivot
    while len(b) > 1:
        ratios = a[1:, 0] / pivot
        a, b = a[1:, 1:] - ratios[:, None] * a[0, 1:], b[1:] - ratios * b[0]
        pivot = 1 + np.maximum(a[0, 0], 0)
        log_determinant += np.log(pivot)
        gain += b[0] ** 2 / pivot
    return log_determinant, gain
