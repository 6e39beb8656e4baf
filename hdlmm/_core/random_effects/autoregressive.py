"""AR(1) errors, whose correlation within a series is φ^|s − t| at the times s and t."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ..linalg import Floats, Indices
from .errors import Values
from .triangular import Pattern, Triangular

# Times lie on a grid if the median lag is at most this many steps. On a finer one, a negative φ
# would make the sign of a correlation hang on the last digit of a time.
_FINEST_GRID = 4


@dataclass(frozen=True)
class Links:
    """The rows whose error follows another's. Nothing but ``step`` has the unit of the times."""

    later: Indices
    earlier: Indices
    lags: Floats  # in steps
    step: float  # the grid's, or else the median lag
    on_grid: bool  # whether the lags are whole, so that φ has a sign


def predecessors(series: Indices, times: Floats) -> tuple[Indices, Indices, Floats]:
    """Return the rows that follow another in their series, those others, and the lags."""
    order = np.lexsort((times, series))
    follows = np.flatnonzero(np.diff(series[order]) == 0)
    later = order[follows + 1]
    earlier = order[follows]
    return later, earlier, times[later] - times[earlier]


def link_rows(series: Indices, times: Floats) -> Links:
    """Measure the lags in the longest step that makes them whole, or else in the median lag.

    ``series`` and ``times`` are (N,), and the times within a series are distinct.
    """
    later, earlier, lags = predecessors(series, times)
    if len(lags) == 0:
        return Links(later, earlier, lags, 1.0, True)
    for step in lags.min() / np.arange(1, _FINEST_GRID + 1):
        whole = np.round(lags / step)
        if np.median(whole) <= _FINEST_GRID and np.allclose(lags / step, whole, 1e-6, 0):
            return Links(later, earlier, whole, float(step), True)
    return Links(later, earlier, lags / np.median(lags), float(np.median(lags)), False)


def correlation_after(phi: float, steps: float) -> float:
    """Return |φ|^steps with the sign of φ. That is φ^steps if ``steps`` or 1/steps is odd."""
    return float(np.sign(phi) * abs(phi) ** steps)


class Autoregressive:
    """The ``Correlation`` whose one value is φ, for a lag of ``links.step``.

    φ is tanh of its unconstrained number on a grid of times, and otherwise expit of it.
    """

    typical: Values = (0.5,)

    def __init__(self, series: Indices, times: Floats) -> None:
        self.series = series
        self.links = links = link_rows(series, times)
        firsts = np.setdiff1d(np.arange(len(series)), links.later)
        self.pattern = Pattern(links.later, links.earlier, np.concatenate([firsts, links.later]))

    def from_theta(self, theta: Floats) -> Values:
        """Return φ."""
        return ((1 - 1e-9) * float(np.tanh(theta[0]) if self.links.on_grid else expit(theta[0])),)

    def to_theta(self, values: Values) -> Floats:
        """Invert ``from_theta``."""
        return np.asarray(np.arctanh(values) if self.links.on_grid else logit(values))

    def starts(self, residual: Floats) -> list[Values]:
        """Serial correlation competes with a random intercept, so there may be several optima."""
        phi = float(0.4 ** (1 / np.median(self.links.lags)))
        return [(phi,), (phi**0.1,), (-phi if self.links.on_grid else 0.01,)]

    def whitener(self, values: Values) -> tuple[Floats, Floats]:
        """With ρ = φ^lag, an error u becomes (u − ρ·u_before) / √(1 − ρ²)."""
        rho = values[0] ** self.links.lags
        diagonal = np.ones(len(self.series))
        diagonal[self.links.later] /= np.sqrt(1 - rho**2)
        return diagonal, -rho / np.sqrt(1 - rho**2)

    def multiply(self, values: Values, x: Floats) -> Floats:
        """Return C·x."""
        stage = Triangular(self.pattern, *self.whitener(values))
        half = stage.apply(x, transpose=True, inverse=True)
        return stage.apply(half, transpose=False, inverse=True)

    def diagonal(self, values: Values) -> Floats:
        """Return ones, since C is a correlation matrix."""
        return np.ones(len(self.series))
