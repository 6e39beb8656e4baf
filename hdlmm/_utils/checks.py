"""Check scalar arguments."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from .messages import quoted, suggestion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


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


def refuse_unknown(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a misspelt keyword, with the nearest right one."""
    for name in (name for name in given if name not in known):
        raise TypeError(f"{function} has no option {name!r}.{suggestion(name, known)}")


def suggests_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Apply ``refuse_unknown`` to each call."""
    known = inspect.signature(function).parameters
    name = function.__qualname__.removesuffix(".__init__").split(".")[-1]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_unknown(name, kwargs, known)
        return function(*args, **kwargs)

    return checked
