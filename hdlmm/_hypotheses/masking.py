"""Find groups that may mask each other: each is adjusted for another that holds its signal too."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._core.columns import Matrix
from .._core.linalg import Indices

# A column of another group can take much of a selected column's evidence from this r² on.
_ALIKE = 0.25


def linked_groups(exog: Matrix, selected: Indices, groups: Sequence[Indices]) -> list[Indices]:
    """Return the sets of linked groups, by number.

    Two groups are linked if a column of one is correlated with a selected column of the other.
    """
    owners = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    members = np.concatenate(groups)
    selected = np.intersect1d(selected, members)
    x = exog[:, selected]
    x = x - x.mean(axis=0)
    links = sparse.lil_matrix((len(groups), len(groups)), dtype=bool)
    for column, own, products in zip(selected, x.T, x.T @ exog, strict=True):
        variance = exog.summary.variance
        is_alike = (products**2 > _ALIKE * (own @ own) * len(x) * variance) & (variance > 0)
        links[owners[members == column][0], owners[is_alike[members]]] = True
    labels = connected_components(links, directed=False)[1]
    return [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]
