"""Tell whether one model's columns, or its covariances, are a special case of another's."""

import numpy as np

from ..linalg import Floats, Indices, orthonormal_basis, project_out, squared_norms
from ..random_effects import RandomDesign
from .identification import NOISE, covariance_changes

# A column lies in a span that leaves less than this share of its length.
_INSIDE = 1e-7


def lie_in_span(columns: Floats, spanning: Floats) -> bool:
    """Tell whether the (N, k) ``spanning`` columns reproduce all of the (N, m) ``columns``."""
    lengths = np.sqrt(squared_norms(spanning))
    basis = orthonormal_basis(spanning[:, lengths > 0] / lengths[lengths > 0], 1e-3)
    left = squared_norms(project_out(basis, columns))
    return bool(np.all(left <= _INSIDE**2 * squared_norms(columns)))


def is_nested(smaller: RandomDesign, larger: RandomDesign, order: Indices) -> bool:
    """Tell whether every V of one design is a V of the other. Its rows are those in ``order``.

    Apart from φ, V is linear in its parameters. So each ∂V of the smaller design must be a
    combination of the larger's, which a few random vectors reveal.
    """
    probes = np.random.default_rng(0).standard_normal((len(order), 4))

    def changes(random: RandomDesign, rows: Indices) -> dict[tuple[int, int, int], Floats]:
        found = covariance_changes(random, probes[rows])
        return {place: change[np.argsort(rows)].ravel() for place, change in found.items()}

    if smaller.times is None:
        larger = larger.with_errors(larger.weights, None)
    own = changes(smaller, order)
    others = changes(larger, np.arange(len(order)))
    same_errors = lie_in_span(own.pop(NOISE)[:, None], others[NOISE][:, None])
    spanning = np.column_stack(list(others.values()))
    return same_errors and all(lie_in_span(change[:, None], spanning) for change in own.values())
