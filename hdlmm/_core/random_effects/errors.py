"""The errors' covariance σ²R, apart from its parameters.

Row i's error has the precision w_i·exp(−u_iᵀγ), where w are known weights and u the row's
``covariates``. The errors of one series may be correlated. With C their covariance at unit
precisions, R_ij is C_ij over the root of the two rows' precisions.

The parameters of R are one tuple of ``values``: those of C, and then γ. Zeros, or no values at all,
stand for independent errors that differ only in their weights.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..linalg import Floats, Indices
from .packing import Packing
from .triangular import Pattern, Triangular

Values = tuple[float, ...]

# The logarithm of a row's variance is clipped to this size, so that no trial step overflows.
_LARGEST_LOG = 80.0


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

    def multiply(self, values: Values, x: Floats) -> Floats:
        """Return C·x."""

    def diagonal(self, values: Values) -> Floats:
        """Return the diagonal of C."""


@dataclass(frozen=True, eq=False)
class Errors:
    """Known weights, a structure within series, and covariates of the variance."""

    n_rows: int
    weights: Floats | None = None  # (N,) precisions
    correlation: Correlation | None = None
    #: (N, k) without an intercept. γ refers to them once they are standardised.
    covariates: Floats | None = None

    @cached_property
    def typical(self) -> Values:
        """Values at which no parameter has lost its effect."""
        of_series = () if self.correlation is None else self.correlation.typical
        return of_series + (0.0,) * self._standardised.shape[1]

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
        if self.correlation is None:
            return Pattern.diagonal(self.n_rows)
        return self.correlation.pattern

    @cached_property
    def packing(self) -> Packing:
        """The blocks outside which R is zero."""
        return Packing(self.correlation.series if self.correlation else np.arange(self.n_rows))

    @cached_property
    def _standardised(self) -> Floats:
        if self.covariates is None:
            return np.empty((self.n_rows, 0))
        return (self.covariates - self.covariates.mean(axis=0)) / self.covariates.std(axis=0)

    def split(self, values: Values) -> tuple[Values, Values]:
        """Return the values of C, and γ."""
        values = values or (0.0,) * self.n_parameters
        size = len(values) - self._standardised.shape[1]
        return values[:size], values[size:]

    def from_theta(self, theta: Floats) -> Values:
        """Return the values for unconstrained numbers."""
        own, gamma = self.split(tuple(theta.tolist()))
        return (self.correlation.from_theta(np.array(own)) if self.correlation else ()) + gamma

    def to_theta(self, values: Values) -> Floats:
        """Invert ``from_theta``."""
        own, gamma = self.split(values)
        return np.append(self.correlation.to_theta(own) if self.correlation else (), gamma)

    def starts(self, residual: Floats) -> list[Values]:
        """Return where to start the search, given a rough residual. The best guess is first."""
        gamma: Values = ()
        if self.covariates is not None:
            squares = self.relative_weights * residual**2
            logs = np.log(squares + 1e-4 * np.quantile(squares, 0.1) + 1e-20 * squares.max())
            gamma = tuple(np.linalg.lstsq(self._standardised, logs, rcond=None)[0].tolist())
        if self.correlation is None:
            return [gamma]
        scaled = residual * np.sqrt(self._precisions(gamma))
        return [own + gamma for own in self.correlation.starts(scaled)]

    def _precisions(self, gamma: Values) -> Floats:
        if not gamma:
            return self.relative_weights
        logs = (self._standardised @ np.array(gamma)).clip(-_LARGEST_LOG, _LARGEST_LOG)
        return self.relative_weights * np.exp(-logs)

    def stage(self, values: Values = ()) -> Triangular | None:
        """Return the stage that whitens R, or None if R is the identity."""
        if self.is_identity:
            return None
        own, gamma = self.split(values)
        roots = np.sqrt(self._precisions(gamma))
        if self.correlation is None or not values:
            return Triangular(Pattern.diagonal(self.n_rows), roots, np.empty(0))
        diagonal, below = self.correlation.whitener(own)
        return Triangular(self.pattern, diagonal * roots, below * roots[self.pattern.earlier])

    def multiply(self, values: Values, x: Floats) -> Floats:
        """Return R·x."""
        if self.is_identity:
            return x
        own, gamma = self.split(values)
        if self.correlation is None:
            return (x.T / self._precisions(gamma)).T
        if self.weights is None and not gamma:
            return self.correlation.multiply(own, x)
        roots = np.sqrt(self._precisions(gamma))
        return (self.correlation.multiply(own, (x.T / roots).T).T / roots).T

    def entries(self, values: Values) -> Floats:
        """Return R at ``packing.pairs``."""
        return self.packing.entries(self.multiply(values, self.packing.probes))

    def diagonal(self, values: Values) -> Floats:
        """Return the diagonal of R."""
        own, gamma = self.split(values)
        return (self.correlation.diagonal(own) if self.correlation else 1) / self._precisions(gamma)


def relative(weights: Floats | None, n_rows: int) -> Floats:
    """Return the weights with a mean of 1."""
    return np.ones(n_rows) if weights is None else weights / weights.mean()
