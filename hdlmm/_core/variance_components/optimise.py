"""Minimise a deviance in a few parameters, without derivatives."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import minimize

from ..linalg import Floats, Mask

_STEP = 1e-3
# Working variances may miss the least deviance by this much, which is a tenth of a standard error.
_ROUGH = 1e-2


def derivatives(function: Callable[[Floats], float], point: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the Hessian, by central differences."""
    steps, centre = _STEP * np.eye(len(point)), function(point)
    up, down = (np.array([function(point + h) for h in sign * steps]) for sign in (1, -1))
    bends = up + down - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        both = steps[i] + steps[j]
        bend = function(point + both) + function(point - both) - 2 * centre
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return (up - down) / (2 * _STEP), hessian / _STEP**2


def newton(
    function: Callable[[Floats], float],
    start: Floats,
    precision: float,
    max_steps: int,
    differentiate: Callable[[Floats], tuple[Floats, Floats]] | None = None,
) -> tuple[Floats, bool]:
    """Minimise in a trust region. Also tell whether a further step would gain little.

    ``differentiate`` gives the gradient and the Hessian, where differences would cost too much.
    """
    if len(start) == 0:
        return start, True

    @lru_cache(2)
    def local(point: bytes) -> tuple[Floats, Floats]:
        return (differentiate or partial(derivatives, function))(np.frombuffer(point))

    def gain(point: Floats) -> float:
        gradient, hessian = local(point.tobytes())
        curvatures, directions = np.linalg.eigh(hessian)
        return float(np.sum((gradient @ directions) ** 2 / np.maximum(curvatures, 1e-2)) / 2)

    def stop_when_flat(intermediate_result: dict[str, Floats]) -> None:
        if gain(intermediate_result["x"]) < precision:
            raise StopIteration

    point = minimize(
        function,
        start,
        method="trust-exact",
        jac=lambda p: local(p.tobytes())[0],
        hess=lambda p: local(p.tobytes())[1],
        callback=stop_when_flat,
        options={"gtol": 1e-9, "maxiter": max_steps, "max_trust_radius": 4.0},
    ).x
    return point, gain(point) < max(precision, 1e-4)


def scoring(
    function: Callable[[Floats], float],
    curvature: Callable[[Floats], Floats],
    point: Floats,
    squared: Mask,
) -> Floats:
    """Minimise roughly, by Fisher scoring. A step costs one evaluation for each parameter.

    ``curvature`` approximates the Hessian at the point last evaluated. It lacks the bend of the
    parameters that enter ``squared``, which is all the bend that there is near zero.
    """
    value, gain = function(point), np.inf
    while len(point) and gain > _ROUGH:
        hessian, small = curvature(point), _STEP / 10
        gradient = np.array([function(point + h) - value for h in small * np.eye(len(point))])
        gradient /= small
        bend = (squared * gradient / np.where(point == 0, np.inf, point)).clip(min=0)
        step = -np.linalg.solve(hessian + np.diag(bend + 1e-2), gradient)
        gain = -gradient @ step / 2
        step /= max(np.abs(step).max(), 1)
        while gain > _ROUGH / 100 and (trial := function(point + step)) >= value:
            step, gain = step / 2, gain / 2
        if gain > _ROUGH / 100:
            point, value, gain = point + step, trial, min(gain, 10 * (value - trial))
    return point


def to_boundary(function: Callable[[Floats], float], point: Floats, tolerance: float) -> Floats:
    """Set small entries to zero where that is as good. An optimiser only approaches zero."""
    small = np.flatnonzero(np.abs(point) < 0.1)
    best = function(point) if len(small) else np.nan
    for k in small:
        trial = np.where(np.arange(len(point)) == k, 0, point)
        if (value := function(trial)) <= best + tolerance:
            point, best = trial, value
    return point
