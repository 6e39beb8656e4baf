"""The hierarchical test's trees and result, with names."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import is_valid_linkage

from .._core.analyses.hierarchy import Tree, correlation_linkage, descend
from .._core.columns import Matrix
from .._core.linalg import Indices
from .._utils.memory import require_memory
from .._utils.messages import count, listing, quoted, warn
from ..exceptions import UntestedColumnsWarning
from .descriptions import FrameOfLists
from .tester import Tester

#: Clustering holds a distance for every pair of columns, which at this limit takes about 3 GB.
MAX_CLUSTERED_COLUMNS = 20_000


@dataclass(frozen=True, repr=False, eq=False)
class HierarchicalTest:
    """The smallest significant clusters. Each holds at least one column with an effect.

    Attributes
    ----------
    table : DataFrame
        Every cluster that was tested, from the root down: its ``name`` in your tree, its
        ``parent`` row, ``height``, ``size``, adjusted ``pvalue``, whether it is ``significant``
        and whether it is ``smallest``, and its ``columns``, with their exact copies last.
    alpha : float
        The family-wise error rate.
    """

    table: pd.DataFrame
    alpha: float

    @property
    def clusters(self) -> list[list[str]]:
        """The columns of each smallest significant cluster, the most significant first."""
        return self.summary_frame()["columns"].tolist()

    def summary_frame(self) -> pd.DataFrame:
        """Return the smallest significant clusters, the most significant first."""
        smallest = self.table.loc[self.table["smallest"], ["name", "size", "pvalue", "columns"]]
        return smallest.sort_values("pvalue", kind="stable")

    def __repr__(self) -> str:
        found = self.summary_frame()
        lines = [f"{count(len(found), 'significant cluster')} at family-wise level {self.alpha:g}"]
        for name, _, pvalue, columns in found.itertuples(index=False):
            lines.append(
                f"adjusted p = {pvalue:<9.3g} {name + ': ' if name else ''}{listing(columns)}"
            )
        return "\n".join(lines)


def cluster_columns(family: Indices, exog: Matrix) -> Tree:
    """Build the default tree over the columns that can be tested."""
    if len(family) == 0:
        raise ValueError("The model has only an intercept, so there are no columns to cluster.")
    if len(family) > MAX_CLUSTERED_COLUMNS:
        raise ValueError(
            f"Clustering {len(family):,} columns is over the limit of {MAX_CLUSTERED_COLUMNS:,}. "
            "Pass your own tree, such as chromosomes and windows, or by."
        )
    require_memory(8.0 * len(family) ** 2, "Clustering the columns", "Pass your own tree.")
    return Tree.from_linkage(family, correlation_linkage(exog[:, family]))


def read_tree(tester: Tester, family: Indices, given: Any) -> tuple[Tree, dict[int, str]]:
    """Read a SciPy linkage matrix, or nested lists and dicts; return the names of its nodes too."""
    as_leaf = np.full(len(tester.slots), -1)
    as_leaf[family] = family
    if isinstance(given, np.ndarray) and given.dtype.kind == "f":
        covariates = np.flatnonzero(np.arange(len(as_leaf)) != tester.intercept)
        for columns in (covariates, tester.family, family):
            if given.shape == (len(columns) - 1, 4) and is_valid_linkage(given):
                return Tree.from_linkage(as_leaf[columns], given), {}
        raise ValueError(
            f"tree is not a linkage matrix of the model's {len(covariates):,} columns, without the "
            f"intercept, or of the {len(tester.family):,} that were tested. Cluster one of those."
        )
    return _read_nested(tester, as_leaf, given)


def _read_nested(tester: Tester, as_leaf: Indices, given: Any) -> tuple[Tree, dict[int, str]]:
    columns: list[int] = []
    nodes: list[list[int]] = []
    names: dict[int, str] = {}

    def visit(item: Any) -> int:
        """Return a leaf's number, or −1 − the number of an inner node."""
        if isinstance(item, Mapping):
            children = [visit(part if _is_nested(part) else [part]) for part in item.values()]
            names.update(zip(children, map(str, item), strict=True))
        elif _is_nested(item):
            children = [
                visit(part) for part in (sorted(item, key=str) if isinstance(item, set) else item)
            ]
        else:
            start = len(columns)
            columns.extend(tester.labels.require([item], "tree").tolist())
            children = list(range(start, len(columns)))
            if len(children) == 1:
                return start
        nodes.append(children)
        return -len(nodes)

    visit(given if _is_nested(given) else [given])
    leaves = np.array(columns, dtype=np.intp)
    if repeated := np.flatnonzero(np.bincount(leaves) > 1).tolist():
        raise ValueError(
            f"tree holds {quoted(tester.labels.names(repeated))} more than once. Its clusters "
            "must not overlap; test overlapping sets with group_test."
        )
    if not (as_leaf[leaves] >= 0).any():
        raise ValueError("tree holds no column that was tested. Name columns that have p-values.")
    tested = set(leaves[as_leaf[leaves] >= 0].tolist())
    left_out = [
        j for j in leaves[as_leaf[leaves] < 0].tolist() if tester.originals.get(j) not in tested
    ]
    if untested := tester.labels.names(left_out):
        warn(
            f"The tree's tests leave out {quoted(untested)}: the intercept, aliased columns and "
            "columns outside the targets are not tested.",
            UntestedColumnsWarning,
        )

    def number(node: int) -> int:
        return node if node >= 0 else len(leaves) - 1 - node

    heights = np.zeros(len(nodes))
    for i, children in enumerate(nodes):
        heights[i] = 1 + max((heights[-1 - child] for child in children if child < 0), default=0)
    tree = Tree(as_leaf[leaves], [list(map(number, children)) for children in nodes], heights)
    return tree, {number(node): name for node, name in names.items()}


def halve_groups(
    family: Indices, groups: Mapping[Hashable, Indices]
) -> tuple[Tree, dict[int, str]]:
    """Put the groups under one root, and halve each in the columns' order, down to single ones."""
    tested = {name: np.intersect1d(columns, family) for name, columns in groups.items()}
    tested = {name: columns for name, columns in tested.items() if len(columns)}
    if not tested:
        raise ValueError("by holds no column that was tested. Fit with other targets.")
    leaves = np.concatenate(list(tested.values()))
    nodes: list[list[int]] = []
    heights: list[float] = []

    def halve(start: int, stop: int) -> int:
        if stop - start == 1:
            return start
        middle = (start + stop) // 2
        nodes.append([halve(start, middle), halve(middle, stop)])
        heights.append(np.ceil(np.log2(stop - start)))
        return len(leaves) + len(nodes) - 1

    ends = np.cumsum([0, *map(len, tested.values())]).tolist()
    tops = [halve(start, stop) for start, stop in pairwise(ends)]
    tree = Tree(leaves, [*nodes, tops], np.array([*heights, max(heights, default=0) + 1]))
    return tree, dict(zip(tops, map(str, tested), strict=True))


def run_hierarchy(
    tester: Tester,
    test_cluster: Callable[[Indices], tuple[float, float]],
    tree: Tree,
    names: Mapping[int, str],
    alpha: float,
) -> HierarchicalTest:
    """Test the tree as ``descend`` does, and label the outcome."""
    tested = descend(test_cluster, tree, alpha)
    refined = {test.parent for test in tested if test.pvalue <= alpha}
    members = [_with_copies(tester, test.members) for test in tested]
    rows = [
        {
            "name": names.get(test.node, ""),
            "parent": test.parent,
            "height": test.height,
            "size": len(members[place]),
            "pvalue": test.pvalue,
            "significant": test.pvalue <= alpha,
            "smallest": test.pvalue <= alpha and place not in refined,
            "columns": tester.labels.names(members[place]),
        }
        for place, test in enumerate(tested)
    ]
    return HierarchicalTest(FrameOfLists(rows), alpha)


def _with_copies(tester: Tester, columns: Indices) -> list[int]:
    """Add the exact copies, since the effect that a column shows may as well be theirs."""
    inside = set(columns.tolist())
    return columns.tolist() + [
        copy for copy, original in tester.originals.items() if original in inside
    ]


def _is_nested(item: Any) -> bool:
    return isinstance(item, Iterable) and not isinstance(item, str)
