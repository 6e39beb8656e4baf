"""Test a tree of columns from the root down, holding the family-wise error (Meinshausen, 2008)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import linkage

from ..linalg import Floats, Indices, blocks, squared_norms


@dataclass(frozen=True)
class Tree:
    """Nodes 0 … m − 1 are the leaves, node m + i has ``children[i]``, and the last is the root."""

    leaves: Indices  # (m,) each leaf's column, or −1 if it cannot be tested
    children: list[list[int]]
    heights: Floats  # one for each entry of children

    @classmethod
    def from_linkage(cls, leaves: Indices, matrix: Floats) -> "Tree":
        """Read SciPy's format."""
        return cls(leaves, matrix[:, :2].astype(int).tolist(), matrix[:, 2])

    def below(self, node: int) -> list[int]:
        """Return a node's children."""
        return self.children[node - len(self.leaves)] if node >= len(self.leaves) else []

    def members(self, node: int) -> Indices:
        """Return the columns under a node that can be tested."""
        order, starts, sizes = self._spans
        positions = order[starts[node] : starts[node] + sizes[node]]
        return np.sort(positions[positions >= 0])

    @cached_property
    def _spans(self) -> tuple[Indices, list[int], list[int]]:
        """Order the leaves so that each node's are consecutive. Children precede their parents."""
        sizes = [1] * len(self.leaves)
        for children in self.children:
            sizes.append(sum(sizes[child] for child in children))
        starts = [0] * len(sizes)
        for node in reversed(range(len(self.leaves), len(sizes))):
            start = starts[node]
            for child in self.below(node):
                starts[child] = start
                start += sizes[child]
        return self.leaves[np.argsort(starts[: len(self.leaves)])], starts, sizes


@dataclass(frozen=True)
class TestedNode:
    """A cluster whose ancestors are all significant."""

    node: int
    parent: int  # its place among the tested nodes; −1 for the root
    members: Indices
    height: float
    pvalue: float  # adjusted


def correlation_linkage(x: Floats) -> Floats:
    """Cluster the columns by average linkage on 1 − |correlation|."""
    n_columns = x.shape[1]
    if n_columns == 1:
        return np.empty((0, 4))
    x = x - x.mean(axis=0)
    norms = np.sqrt(squared_norms(x))
    x /= np.where(norms > 0, norms, 1)
    distances = np.empty(n_columns * (n_columns - 1) // 2)
    start = 0
    for block in blocks(n_columns, 256):
        for i, row in enumerate(1 - np.abs(x[:, block].T @ x[:, block.start :])):
            distances[start : start + len(row) - i - 1] = row[i + 1 :]
            start += len(row) - i - 1
    return linkage(distances.clip(min=0, out=distances), method="average")


def descend(
    test: Callable[[Indices], tuple[float, float]], tree: Tree, alpha: float
) -> list[TestedNode]:
    """Test the children of each significant cluster, and return all tests in depth-first order.

    A cluster C of the m columns has its p-value multiplied by m / |C|, and raised to its parent's.
    ``test`` gives that p-value, and the least that the adjusted one may be.
    """
    root = len(tree.leaves) + len(tree.children) - 1
    total = len(tree.members(root))
    tested: list[TestedNode] = []
    pending = [(root, -1)]
    while pending:
        node, parent = pending.pop()
        members = tree.members(node)
        if len(members) == 0:
            continue
        pvalue, least = test(members)
        pvalue *= total / len(members)
        pvalue = max(pvalue, least) if pvalue <= alpha else pvalue
        pvalue = min(max(pvalue, tested[parent].pvalue if parent >= 0 else 0), 1.0)
        height = float(tree.heights[node - len(tree.leaves)]) if tree.below(node) else 0.0
        tested.append(TestedNode(node, parent, members, height, pvalue))
        if pvalue <= alpha:
            pending += [(child, len(tested) - 1) for child in reversed(tree.below(node))]
    return tested
