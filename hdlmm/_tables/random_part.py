"""The variances and the numbers of groups, as further rows for table-making packages."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from .._labelled.random_effects import term_names
from .._utils.checks import check_count


class RandomPart(dict[str, list[str]]):
    """Each row's label, with its text for each model."""

    #: The same rows, for ``summary_col``.
    info_dict: dict[str, Callable[[Any], str]]


def random_part(results: Any, digits: int = 3) -> RandomPart:
    """Return the variances and the numbers of groups of some results, to add to their table.

    Parameters
    ----------
    results : result, excerpt or list of them
        The table's models, in its order.
    digits : int
        The number of decimals. A value that those would hide gets as many significant digits.

    Returns
    -------
    dict
        For each row's label, its text in each model. Pass it as maketables' ``custom_model_stats``,
        its items to Stargazer's ``add_line``, or its ``info_dict`` to ``summary_col``.
    """
    check_count("digits", digits, low=0)
    models = list(results) if isinstance(results, Iterable) else [results]
    parts = [(_variances(model, digits), _groups(model)) for model in models]
    labels = dict.fromkeys(label for kind in (0, 1) for part in parts for label in part[kind])
    rows = RandomPart({label: [(a | b).get(label, "") for a, b in parts] for label in labels})
    rows.info_dict = {label: partial(_cell, label, digits) for label in labels}
    return rows


def _cell(label: str, digits: int, model: Any) -> str:
    return (_variances(model, digits) | _groups(model)).get(label, "")


def _result(model: Any) -> Any:
    result = getattr(model, "_result", model)
    if not hasattr(result, "_fit"):
        raise TypeError(f"random_part takes hdlmm's results, not a {type(model).__name__}.")
    return result


def _variances(model: Any, digits: int) -> dict[str, str]:
    def text(value: float) -> str:
        is_hidden = value != 0 and abs(value) < 10.0**-digits
        return f"{value:.{max(digits - 1, 0)}e}" if is_hidden else f"{value:.{digits}f}"

    return {label: text(value) for label, value in _result(model).variances["estimate"].items()}


def _groups(model: Any) -> dict[str, str]:
    terms = term_names(_result(model)._labels)
    factors = (term for term in terms if term.role != "component" and len(term.levels) > 1)
    return {f"No. groups: {term.name}": str(len(term.levels)) for term in factors}
