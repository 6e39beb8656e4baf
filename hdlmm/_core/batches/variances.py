"""Estimate each response's variances, and how well they are known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..linalg import Floats, Mask
from ..random_effects import Errors
from ..variance_components.henderson import henderson_of_many
from .products import Evaluation, Products

# The step of the differences in θ.
_STEP = 1e-3
_MOST_STEPS = 40
# A search ends when a step is predicted to gain less deviance than this.
_PRECISION = 1e-11
# Beyond this in θ, the noise has all but vanished beside a random effect.
_RUNAWAY = 8.0
# A direction of θ with less information than this counts as known, as in a single fit.
_UNINFORMED = 1e-5


@dataclass(frozen=True)
class Criterion:
    """The deviance of REML or ML. A prior for σ² adds ``df`` rows with this sum of ``squares``."""

    restricted: bool
    df: Floats  # (B,)
    squares: Floats  # (B,)

    def take(self, index: Mask) -> "Criterion":
        """Keep some responses."""
        return replace(self, df=self.df[index], squares=self.squares[index])

    def rows(self, products: Products) -> Floats:
        """Return the number that the sum of squares is divided by."""
        return (products.df if self.restricted else products.n_rows) + self.df

    def deviance(self, products: Products, theta: Floats) -> Floats:
        """Return the deviance with σ² profiled out, up to a constant."""
        at = products.at(theta)
        value = at.determinants(self.restricted) + self.rows(products) * np.log(
            at.squares + self.squares
        )
        return np.where(np.isnan(value), np.inf, value)


def _differences(
    function: Callable[[Floats], Floats], theta: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return a function's (B, …) values, (B, …, d) gradients and (B, …, d, d) Hessians."""
    size = theta.shape[1]
    steps = _STEP * np.eye(size)
    centre = function(theta)
    gradient, hessian = np.zeros((*centre.shape, size)), np.zeros((*centre.shape, size, size))
    for i in range(size):
        up, down = function(theta + steps[i]), function(theta - steps[i])
        gradient[..., i] = (up - down) / (2 * _STEP)
        hessian[..., i, i] = up + down - 2 * centre
    for i, j in combinations(range(size), 2):
        both = function(theta + steps[i] + steps[j]) + function(theta - steps[i] - steps[j])
        mixed = (both - 2 * centre - hessian[..., i, i] - hessian[..., j, j]) / 2
        hessian[..., i, j] = hessian[..., j, i] = mixed
    return centre, gradient, hessian / _STEP**2


def maximise(products: Products, criterion: Criterion) -> tuple[Floats, Mask]:
    """Find each response's θ by Newton's method, and tell whether it converged."""
    size, layout = len(products.n_rows), products.layout
    if layout.n_theta == 0:
        return np.empty((size, 0)), np.ones(size, dtype=bool)
    starts = np.outer([0.2, 0.7, 1.6, 3.0], layout.parameters.squared)
    values = [criterion.deviance(products, np.tile(start, (size, 1))) for start in starts]
    theta = starts[np.argmin(values, axis=0)]
    converged, is_open = np.zeros(size, dtype=bool), np.ones(size, dtype=bool)
    for _ in range(_MOST_STEPS):
        if not is_open.any():
            break
        theta[is_open], gain = _step(
            products.take(is_open), criterion.take(is_open), theta[is_open]
        )
        converged[is_open] = gain < _PRECISION
        is_open[is_open] = gain >= _PRECISION
    best = criterion.deviance(products, theta)
    for k in range(layout.n_theta):  # An optimiser only approaches a variance of zero.
        if not (is_small := np.abs(theta[:, k]) < 0.1).any():
            continue
        trial = theta[is_small] * (np.arange(layout.n_theta) != k)
        value = criterion.take(is_small).deviance(products.take(is_small), trial)
        is_good = value <= best[is_small] + 1e-7
        rows = np.flatnonzero(is_small)[is_good]
        theta[rows], best[rows] = trial[is_good], value[is_good]
    return theta, converged & (np.abs(theta).max(axis=1) < _RUNAWAY)


def _step(products: Products, criterion: Criterion, theta: Floats) -> tuple[Floats, Floats]:
    """Return the next θ, and the gain that was predicted. That is NaN where the search is stuck."""
    value, gradient, hessian = _differences(lambda t: criterion.deviance(products, t), theta)
    is_finite = np.isfinite(hessian).all(axis=(1, 2))
    gradient[~is_finite] = hessian[~is_finite] = 0
    curvatures, directions = np.linalg.eigh(hessian)
    slopes = np.einsum("bij,bi->bj", directions, gradient)
    lengths = -slopes / np.maximum(np.abs(curvatures), 1e-4)
    gain = -np.sum(lengths * slopes, axis=1) / 2
    # A variance of zero has no slope, so a saddle there must be left along its curvature.
    is_saddle = curvatures < -1e-3
    lengths = np.where(is_saddle, np.copysign(np.maximum(np.abs(lengths), 0.2), lengths), lengths)
    gain[is_saddle.any(axis=1)] += 1e-3
    step = np.einsum("bij,bj->bi", directions, lengths)
    step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
    # So near the optimum, rounding would decide a comparison of the deviances.
    is_tried = gain > 1e-7
    for _ in range(10):
        if not is_tried.any():
            break
        trial = criterion.take(is_tried).deviance(products.take(is_tried), (theta + step)[is_tried])
        is_tried[is_tried] = trial >= value[is_tried]
        step[is_tried] /= 3
    return theta + step, np.where(is_finite & ~is_tried, gain, np.nan)


def by_moments(products: Products, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return Henderson's θ and σ². Responses with the same weights share their equations."""
    layout = products.layout
    theta, scale = np.zeros((len(y), layout.n_theta)), np.full(len(y), np.nan)
    patterns: dict[bytes, list[int]] = {}
    for number, row in enumerate(weights):
        patterns.setdefault(row.tobytes(), []).append(number)
    components = [list(component) for component in layout.random.components]
    units = np.array([layout.random.mean_squares[kinds].mean() for kinds in components])
    for numbers in patterns.values():
        own = weights[numbers[0]]
        rows = own > 0
        random = replace(
            layout.random,
            groups=layout.random.groups[rows],
            terms=[term if rows.all() else term.take(rows) for term in layout.random.terms],
            errors=Errors(int(rows.sum()), own[rows]),
            known_elimination=layout.random.elimination if rows.all() else None,
        )
        x = layout.basis[rows] * np.sqrt(len(rows))
        if (found := henderson_of_many(x, y[numbers][:, rows].T, random)) is not None:
            scale[numbers] = found[0]
            theta[numbers] = np.arcsinh(np.sqrt(found[1].T.clip(min=0) * units / found[0][:, None]))
    return np.nan_to_num(theta), scale


@dataclass(frozen=True)
class Fitted:
    """Each response's estimates, with what Satterthwaite's method needs."""

    coef: Floats  # (B, k)
    covariance: Floats  # (B, k, k)
    #: (B, d + 1, k, k) its change for one standard error of the variances, in each direction.
    changes: Floats
    scale_df: Floats  # (B,) the degrees of freedom with which σ² is known


def fitted(
    products: Products, theta: Floats, scale: Floats, criterion: Criterion, is_observed: bool
) -> Fitted:
    """Use REML's observed information about θ and log σ, or else its expected one.

    The expected one is for diagonal Ψ. V is linear in those variances, so it is minus half the
    second derivative in them of the log determinants.
    """
    at = products.at(theta)
    size = theta.shape[1]

    def parts(point: Floats) -> Floats:
        found: Evaluation = products.at(point)
        covariance = found.covariance.reshape(len(point), -1)
        return np.column_stack([found.determinants(True), found.squares / scale, covariance])

    values, gradient, hessian = _differences(parts, theta)
    information = np.empty((len(theta), size + 1, size + 1))
    if is_observed:
        information[:, :-1, :-1] = (hessian[:, 0] + hessian[:, 1]) / 2
        information[:, -1, :-1] = information[:, :-1, -1] = -gradient[:, 1]
        information[:, -1, -1] = 2 * (values[:, 1] + criterion.squares / scale)
    else:
        is_free = theta != 0
        bending = 2 * gradient[:, 0] / np.tanh(2 * np.where(is_free, theta, 1))
        inner = (bending[:, :, None] * np.eye(size) - hessian[:, 0]) / 2
        information[:, :-1, :-1] = inner * is_free[:, :, None] * is_free[:, None, :]
        information[:, -1, :-1] = information[:, :-1, -1] = gradient[:, 0]
        information[:, -1, -1] = 2 * products.df
    amounts, directions = np.linalg.eigh(np.nan_to_num(information))
    root = directions / np.sqrt(np.where(amounts > _UNINFORMED, amounts, np.inf))[:, None, :]
    slopes = np.concatenate([gradient[:, 2:], 2 * values[:, 2:, None]], axis=2)
    changes = (slopes @ root).transpose(0, 2, 1).reshape(len(theta), -1, *at.covariance.shape[1:])
    scale_df = 0.5 / np.sum(root[:, -1] ** 2, axis=1)
    scales = scale[:, None, None]
    return Fitted(at.coef, at.covariance * scales, changes * scales[:, None], scale_df)
