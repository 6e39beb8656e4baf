"""The errors' covariance σ²R, apart from its parameters.

Row i's error has the precision w_i, and the errors of one series may be correlated. With C their
covariance at unit precisions, R_ij = C_ij / √(w_i·w_j). The parameters of R are one tuple of
``values``, in which zeros, or no values at all, stand for independent errors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..linalg import Floats, Indices
from .triangular import Pattern, Triangular

Values = tuple[float, ...]


class Correlation(Protocol):
    """A structure for C, which is zero between different series."""

    series: Indices  # (N,)
    pattern: Pattern  # of the matrix that whitens C
    #: Values at which no parameter has lost its effect. There is one for each parameter.
    typical: Values

    def from_theta(self, theta: Floats) -> Values:
        """Return the values for unconstrained numbers, in which the optimiser searches."""

    def to_theta(self, values: Values) -> Floats:
        """Invert ``from_theta``."""

    def starts(self, residual: Floats) -> list[Values]:
        """Return where to start the search, given a rough residual. The best guess is first."""

    def whitener(self, values: Values) -> tuple[Floats, Floats]:
        """Return the diagonal of the matrix that whitens C, and its entries on ``pattern``."""


@dataclass(frozen=True, eq=False)
class Errors:
    """Known weights, and a structure within series. With neither, R is the identity."""

    n_rows: int
    weights: Floats | None = None  # (N,) precisions
    correlation: Correlation | None = None

    @property
    def typical(self) -> Values:
        """Values at which no parameter has lost its effect."""
        return () if self.correlation is None else self.correlation.typical

    @property
    def n_parameters(self) -> int:
        """How many values are estimated, beside σ²."""
        return len(self.typical)

    @property
    def is_identity(self) -> bool:
        """Whether the errors are already white."""
        return self.weights is None and self.n_parameters == 0

    @property
    def mean_weight(self) -> float:
        """The mean of the weights. V is computed from the relative ones, and σ² divided by this."""
        return 1.0 if self.weights is None else float(self.weights.mean())

    @cached_property
    def relative_weights(self) -> Floats:
        """The weights, with a mean of 1."""
        return relative(self.weights, self.n_rows)

    @cached_property
    def pattern(self) -> Pattern:
        """Which rows whitening mixes."""
        return (
            Pattern.diagonal(self.n_rows) if self.correlation is None else self.correlation.pattern
        )

    def from_theta(self, theta: Floats) -> Values:
        """Return the values for unconstrained numbers."""
        return () if self.correlation is None else self.correlation.from_theta(theta)

    def to_theta(self, values: Values) -> Floats:
        """Invert ``from_theta``."""
        if self.correlation is None:
            return np.empty(0)
        return self.correlation.to_theta(values or (0.0,) * self.n_parameters)

    def starts(self, residual: Floats) -> list[Values]:
        """Return where to start the search, given a rough residual. The best guess is first."""
        return [()] if self.correlation is None else self.correlation.starts(residual)

    def stage(self, values: Values = ()) -> Triangular | None:
        """Return the stage that whitens R, or None if R is the identity."""
        if self.is_identity:
            return None
        roots = np.sqrt(self.relative_weights)
        if self.correlation is None or not values:
            return Triangular(Pattern.diagonal(self.n_rows), roots, np.empty(0))
        diagonal, below = self.correlation.whitener(values)
        return Triangular(self.pattern, diagonal * roots, below * roots[self.pattern.earlier])

    def multiply(self, values: Values, x: Floats) -> Floats:
        """Return R·x."""
        stage = self.stage(values)
        return x if stage is None else stage.multiply(x)


def relative(weights: Floats | None, n_rows: int) -> Floats:
    """Return the weights with a mean of 1."""
    return np.ones(n_rows) if weights is None else weights / weights.mean()
