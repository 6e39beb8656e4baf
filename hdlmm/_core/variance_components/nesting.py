"""Tell whether one model's columns, or its covariances, are a special case of another's."""

from dataclasses import replace

import numpy as np

from ..linalg import Floats, Indices, orthonormal_basis, project_out, squared_norms
from ..random_effects import RandomDesign
from ..random_effects.unstructured import Unstructured
from .identification import NOISE, Place, covariance_changes

# A column lies in a span that leaves less than this share of its length.
_INSIDE = 1e-7
# A variance counts as zero below this share of V.
_ZERO = 1e-6


def lie_in_span(columns: Floats, spanning: Floats) -> bool:
    """Tell whether the (N, k) ``spanning`` columns reproduce all of the (N, m) ``columns``."""
    ones = np.ones((len(columns), 1))
    if np.any(np.ptp(spanning, axis=0) < 1e-12 * np.abs(spanning).max(axis=0)):
        # Beside an intercept, a column that lies far from zero must not pass for one.
        is_constant = np.ptp(columns, axis=0) == 0
        columns = (columns - columns.mean(axis=0))[:, ~is_constant]
        spanning = np.hstack(
            [ones, (spanning - spanning.mean(axis=0))[:, np.ptp(spanning, axis=0) > 0]]
        )
    lengths = np.sqrt(squared_norms(spanning))
    basis = orthonormal_basis(spanning[:, lengths > 0] / lengths[lengths > 0], 1e-3)
    left = squared_norms(project_out(basis, columns))
    return bool(np.all(left <= _INSIDE**2 * squared_norms(columns)))


class Nesting:
    """The covariances of two designs. The ``smaller`` one has the larger's rows in this ``order``.

    V is linear in each Ψ and in unstructured errors, and log-linear in the covariates of the
    variance. So each ∂V of a nested design is a combination of the larger's, which a few random
    vectors reveal.
    """

    def __init__(self, smaller: RandomDesign, larger: RandomDesign, order: Indices) -> None:
        probes = np.random.default_rng(0).standard_normal((len(order), 4))

        def changes(random: RandomDesign, rows: Indices) -> dict[Place, Floats]:
            found = covariance_changes(random, probes[rows])
            return {place: change[np.argsort(rows)].ravel() for place, change in found.items()}

        self._is_unstructured = isinstance(larger.errors.correlation, Unstructured)
        if smaller.errors.correlation is None and not self._is_unstructured:
            larger = larger.with_errors(replace(larger.errors, correlation=None))
        self._own = changes(smaller, order)
        self._others = changes(larger, np.arange(len(order)))

    @property
    def holds(self) -> bool:
        """Whether every V of the smaller design is a V of the larger."""
        # Unstructured errors can take any other's shape. All others must start from the same one.
        shapes = [
            change
            for place, change in self._others.items()
            if place == NOISE or (self._is_unstructured and place[0] < 0)
        ]
        same_errors = lie_in_span(self._own[NOISE][:, None], np.column_stack(shapes))
        own, others = (np.column_stack(list(c.values())) for c in (self._own, self._others))
        return same_errors and lie_in_span(own, others)

    @property
    def n_at_zero(self) -> int:
        """How many of the larger's variances, in any basis, are zero at the smaller's typical V."""
        typical = sum(
            c / np.linalg.norm(c) for (t, i, j), c in self._own.items() if t >= 0 and i == j
        )
        lengths = {place: np.linalg.norm(change) for place, change in self._others.items()}
        units = np.column_stack([c / lengths[place] for place, c in self._others.items()])
        shares = np.linalg.lstsq(units, units[:, 0] + typical, rcond=None)[0]
        values = {
            place: share / lengths[place] for place, share in zip(lengths, shares, strict=True)
        }
        found = 0
        for term in {t for t, _, _ in values if t >= 0}:
            size = 1 + max(i for t, i, _ in values if t == term)
            scales = np.sqrt([lengths[term, i, i] for i in range(size)])
            lower = np.array(
                [[values.get((term, i, j), 0) for j in range(size)] for i in range(size)]
            )
            found += int(np.sum(np.linalg.eigvalsh(lower * np.outer(scales, scales)) < _ZERO))
        return found
