"""Minimise a deviance in a few parameters, without derivatives."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import minimize

from ..linalg import Floats, Mask

_STEP = 1e-3
# Over this distance the mixed derivatives hardly change.
_SHORT_STEP = 0.01
# Within this of the least deviance, a Newton step is safe without a look at where it lands.
_NEAR = 1e-5
# Working variances may miss the least deviance by this much, which is a tenth of a standard error.
_ROUGH = 1e-2


def derivatives(
    function: Callable[[Floats], float], point: Floats, nearby: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the (d,) gradient and the (d, d) Hessian, from d² + d + 1 values around ``point``.

    With the Hessian of a ``nearby`` point for the mixed derivatives, 2d + 1 values are enough.
    """
    steps = _STEP * np.eye(len(point))
    centre = function(point)
    up = np.array([function(point + h) for h in steps])
    down = np.array([function(point - h) for h in steps])
    second_differences = up + down - 2 * centre
    gradient = (up - down) / (2 * _STEP)
    if nearby is not None:
        return gradient, nearby + np.diag(second_differences / _STEP**2 - np.diag(nearby))
    hessian = np.diag(second_differences)
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        both = steps[i] + steps[j]
        along_both = function(point + both) + function(point - both) - 2 * centre
        hessian[i, j] = (along_both - second_differences[i] - second_differences[j]) / 2
        hessian[j, i] = hessian[i, j]
    return gradient, hessian / _STEP**2


def newton(
    function: Callable[[Floats], float],
    start: Floats,
    precision: float,
    max_steps: int,
    differentiate: Callable[[Floats], tuple[Floats, Floats]] | None = None,
) -> tuple[Floats, bool]:
    """Minimise by Newton's method in a trust region.

    Parameters
    ----------
    function : callable
    start : (d,) array
    precision : float
        The search stops when a full step is predicted to gain less than this.
    max_steps : int
    differentiate : callable, optional
        Gives the gradient and the Hessian, where differences would cost too much.

    Returns
    -------
    point : (d,) array
    converged : bool
        Whether a further step would gain little.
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


def sparing_newton(
    function: Callable[[Floats], float], start: Floats, max_steps: int
) -> tuple[Floats, bool]:
    """Do as ``newton`` does, in about half the evaluations.

    The mixed derivatives are kept while the steps are short, and the last step is not checked.
    The gradient is always new, so the search ends at the same optimum.
    """
    whole: list[tuple[Floats, Floats]] = []  # where all derivatives were taken, and the Hessian

    @lru_cache(2)
    def local(key: bytes) -> tuple[Floats, Floats]:
        point = np.frombuffer(key)
        if whole and np.abs(point - whole[-1][0]).max() < _SHORT_STEP:
            return derivatives(function, point, nearby=whole[-1][1])
        gradient, hessian = derivatives(function, point)
        whole.append((point, hessian))
        return gradient, hessian

    point, converged = newton(function, start, _NEAR, max_steps, lambda p: local(p.tobytes()))
    if len(point) == 0 or not converged:
        return point, converged
    gradient, hessian = local(point.tobytes())
    if np.linalg.eigvalsh(hessian)[0] < 1:  # In a flat direction the step could be long.
        return newton(function, point, 1e-9, max_steps)
    return point - np.linalg.solve(hessian, gradient), True


def scoring(
    function: Callable[[Floats], float],
    curvature: Callable[[Floats], Floats],
    point: Floats,
    squared: Mask,
    exact_gradient: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """Minimise roughly, by Fisher scoring. A step costs one evaluation for each parameter.

    Parameters
    ----------
    function : callable
    curvature : callable
        Approximates the (d, d) Hessian. It is called only at the point last evaluated.
    point : (d,) array
        The start.
    squared : (d,) boolean array
        The parameters that enter through their square. Their second derivative also holds
        gradient / parameter, which ``curvature`` lacks, and which is all of it near zero.
    exact_gradient : callable, optional
        Replaces differences. It too is called only at the point last evaluated.
    """
    value = function(point)
    gain = np.inf
    small = _STEP / 10
    while len(point) and gain > _ROUGH:
        hessian = curvature(point)
        if exact_gradient is None:
            gradient = np.array([function(point + h) - value for h in small * np.eye(len(point))])
            gradient /= small
        else:
            gradient = exact_gradient(point)
        from_squares = np.where(squared, gradient / np.where(point == 0, np.inf, point), 0)
        step = -np.linalg.solve(hessian + np.diag(from_squares.clip(min=0) + 1e-2), gradient)
        gain = -gradient @ step / 2
        step /= max(np.abs(step).max(), 1)
        while gain > _ROUGH / 100 and (trial := function(point + step)) >= value:
            step /= 2
            gain /= 2
        if gain > _ROUGH / 100:
            # A step that gains far less than was predicted ends the search too.
            gain = min(gain, 10 * (value - trial))
            point = point + step
            value = trial
    return point


def to_boundary(function: Callable[[Floats], float], point: Floats, tolerance: float) -> Floats:
    """Set small entries to zero where that is as good. An optimiser only approaches zero."""
    small = np.flatnonzero(np.abs(point) < 0.1)
    best = function(point) if len(small) else np.nan
    for k in small:
        trial = np.where(np.arange(len(point)) == k, 0, point)
        if (value := function(trial)) <= best + tolerance:
            point = trial
            best = value
    return point
