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

# Rounding must not make a posterior variance negative.
_TINY = 1e-13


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
        weights = 1 / (1 + background * spectrum.eigenvalues)
        scales = np.append(deviations, 1)
        self._data, self._weights, self._scales = spectrum.data, weights, scales
        self._owners = [c for c in held for _ in candidates.members[c]]
        self._columns = columns = candidates.brought_by(held).tolist()
        weighted = self._weighted([*columns, -1])
        rows = weighted @ self._data * scales
        cross, with_y = rows[:-1], rows[-1]
        coef = np.linalg.inv(np.eye(len(cross)) + cross[:, columns]) @ cross
        alone = weights @ spectrum.squares * candidates.products(*[scales[None, :-1]] * 2)
        explained = candidates.products(cross[:, :-1], coef[:, :-1])
        self.products = Products(alone - explained, with_y - cross[:, -1] @ coef)
        #: A row for each held column: every column's ridge regression on it, and then the column
        #: itself, weighted. The identity less their regressions on each other is their posterior
        #: covariance. Spare rows follow.
        self._table = np.hstack([coef, weighted[:-1]])
        self._width = len(scales)

    def _weighted(self, columns: list[int] | int) -> Floats:
        return (self._data[:, columns] * self._scales[columns]).T * self._weights

    def _squares(self, row: Floats) -> Floats:
        own, candidates = row[:-1] ** 2, self._candidates
        return (
            np.append(own, row[candidates.left] * row[candidates.right])
            if len(candidates.left)
            else own
        )

    def without(self, candidate: int) -> Products:
        """Return the products that would hold if this candidate left its slot."""
        if len(self._candidates.members[candidate]) == 1:
            place = self._owners.index(candidate)
            row = self._table[place, : self._width]
            rows = [row / max(1 - row[self._columns[place]], _TINY) ** 0.5]
        else:
            places = [k for k, owner in enumerate(self._owners) if owner == candidate]
            coef = self._table[places, : self._width]
            corner = (1 + _TINY) * np.eye(len(places)) - coef[:, [self._columns[k] for k in places]]
            rows = list(np.linalg.solve(np.linalg.cholesky(corner), coef))
        a, b = self.products
        for row in rows:
            a, b = a + self._squares(row), b + row[-1] * row
        return Products(a, b)

    def remove(self, candidate: int, products: Products) -> None:
        """Empty its slot, given the products ``without`` it. The last row fills each gap."""
        owners, columns = self._owners, self._columns
        while candidate in owners:
            place, column = owners.index(candidate), columns[owners.index(candidate)]
            coef = self._table[: len(owners), : self._width]
            coef += coef[:, column, None] * (coef[place] / max(1 - coef[place, column], _TINY))
            self._table[place] = self._table[len(owners) - 1]
            owners[place], columns[place] = owners[-1], columns[-1]
            del owners[-1], columns[-1]
        self.products = products

    def add(self, candidate: int) -> None:
        """Put it in a slot."""
        width = self._width
        for column in self._candidates.members[candidate].tolist():
            size = len(self._owners)
            if size == len(self._table):
                self._table = np.vstack([self._table, np.empty((8, self._table.shape[1]))])
            held, new = self._table[:size], self._table[size]
            new[width:] = self._weighted(column)
            row = (new[width:] - held[:, column] @ held[:, width:]) @ self._data * self._scales
            new[:width] = coef = row / (1 + row[column])
            held[:, :width] -= held[:, column, None] * coef
            a, b = self.products
            self.products = Products(a - self._squares(row) / (1 + row[column]), b - row[-1] * coef)
            self._owners.append(candidate)
            self._columns.append(column)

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
    a, b = products.a.take(pairs), products.b.take(block.columns)
    pivot = 1 + np.maximum(a[0, 0], 0)
    log_determinant, gain = np.log(pivot), b[0] ** 2 / pivot
    while len(b) > 1:
        ratios = a[1:, 0] / pivot
        a, b = a[1:, 1:] - ratios[:, None] * a[0, 1:], b[1:] - ratios * b[0]
        pivot = 1 + np.maximum(a[0, 0], 0)
        log_determinant += np.log(pivot)
        gain += b[0] ** 2 / pivot
    return log_determinant, gain
