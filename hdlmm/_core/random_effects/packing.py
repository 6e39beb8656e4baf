"""Hold a block-diagonal (N, N) matrix in as many columns as its largest block has rows."""

from functools import cached_property

import numpy as np

from ..linalg import Floats, Indices


class Packing:
    """Gives each row a slot: its position among the rows that have its label.

    If A is zero between different labels, entry (i, s) of A·``probes`` is A's entry for row i and
    the row in slot s of i's block.
    """

    def __init__(self, labels: Indices) -> None:
        self._labels = np.unique(labels, return_inverse=True)[1]
        self._order = order = np.argsort(labels, kind="stable")
        self._slots = np.empty(len(labels), dtype=np.intp)
        self._slots[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
        self.width = int(self._slots.max()) + 1

    @cached_property
    def probes(self) -> Floats:
        """The (N, width) indicators of the slots."""
        return (self._slots[:, None] == np.arange(self.width)).astype(float)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        """The row and the column of every entry within a block."""
        members = np.full((self._labels.max() + 1, self.width), -1)
        members[self._labels, self._slots] = np.arange(len(self._slots))
        mates = members[self._labels]
        return np.nonzero(mates >= 0)[0], mates[mates >= 0]

    @cached_property
    def _places(self) -> Indices:
        rows, columns = self.pairs
        return rows * self.width + self._slots[columns]

    def entries(self, product: Floats) -> Floats:
        """Return A's entries at ``pairs``, given A·``probes``."""
        return product.ravel()[self._places]
