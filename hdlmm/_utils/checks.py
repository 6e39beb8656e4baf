"""Check scalar arguments."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from .memory import require_memory
from .messages import quoted, suggestion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: Arguments of MixedLM's methods that have no meaning here, each with what to use instead.
_INSTEAD = {
    **dict.fromkeys(
        ["cov_p", "invcov", "scale"],
        "Tests use the fit's own covariance. For a robust one, use fit(cov_type='cluster').",
    ),
    "df_constraints": "The degrees of freedom are the rank of the hypothesis. Leave it out.",
    **dict.fromkeys(
        ["r_matrix", "other"], "For the standard errors of combinations, use t_test(...).sd."
    ),
    **dict.fromkeys(
        ["niter_sa", "do_cg", "use_sqrt", "use_sparse"],
        "It steers MixedLM's computation, and changes no result. Leave it out.",
    ),
    **dict.fromkeys(
        ["gtol", "tol", "ftol", "xtol"], "The optimiser sets its own tolerance. Leave it out."
    ),
    "fe_pen": "Screening penalises the fixed effects: see alpha_lasso.",
    "cov_pen": "The variances are never penalised. For a simpler structure, use re_cov.",
}


def check_choice(option: str, value: object, choices: Sequence[str]) -> str:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{option}={value!r} is not known.{suggestion(value, choices)} "
            f"Choose from {quoted(choices, most=len(choices))}."
        )
    return value


def check_number(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Refuse anything but a number with low ≤ value < high."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        limit = "" if high == math.inf else f" and below {high}"
        raise ValueError(f"{name} must be a finite number of at least {low}{limit}, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, low: int = 1) -> int:
    """Refuse anything but a whole number of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}, not {value!r}.")
    return int(value)


def check_level(alpha: Any) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, but is {alpha!r}.")


def check_draws(n_draws: Any, seed: Any) -> None:
    """Check the arguments of a simulated p-value."""
    check_count("n_draws", n_draws)
    check_count("seed", seed, low=0)
    require_memory(32.0 * n_draws, f"Simulating n_draws={n_draws:,}", "Lower n_draws.")


def refuse_unknown(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a misspelt keyword, with the nearest right one."""
    for name in (name for name in given if name not in known):
        advice = f" {_INSTEAD[name]}" if name in _INSTEAD else suggestion(name, known)
        raise TypeError(f"{function} has no option {name!r}.{advice}")


def suggests_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Apply ``refuse_unknown`` to each call."""
    known = inspect.signature(function).parameters
    name = function.__qualname__.removesuffix(".__init__").split(".")[-1]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_unknown(name, kwargs, known)
        return function(*args, **kwargs)

    return checked
