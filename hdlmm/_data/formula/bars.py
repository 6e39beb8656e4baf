"""lme4's random-effect terms: (1 | g), (1 + t | g), (t || g), (1 | a:b) and (1 | a/b)."""

from collections.abc import Sequence
from dataclasses import dataclass

from .tokens import OPERATORS


@dataclass(frozen=True)
class Bar:
    """One term (effects | group)."""

    effects: list[str]  # tokens
    group: tuple[str, ...]  # the operands of a:b, or a single one
    correlated: bool  # | rather than ||


def split_bars(tokens: Sequence[str]) -> tuple[list[str], list[Bar]]:
    """Separate the right of a formula into fixed-effect tokens and random-effect terms."""
    fixed: list[str] = []
    bars = []
    depth = 0
    opened = 0
    bar = None
    for i, token in enumerate(tokens):
        fixed.append(token)
        depth += (token == "(") - (token == ")")
        if token == "(" and depth == 1:
            opened = i
        elif token in ("|", "||"):
            if depth != 1 or bar is not None:
                raise _misplaced()
            bar = i
        elif token == ")" and depth == 0 and bar is not None:
            before = tokens[opened - 1 : opened]
            after = tokens[i + 1 : i + 2]
            if not (set(before) <= {"+"} and set(after) <= {"+", "-"}) or i == bar + 1:
                raise _misplaced()
            effects = list(tokens[opened + 1 : bar])
            correlated = tokens[bar] == "|"
            bars += [Bar(effects, group, correlated) for group in _factors(tokens[bar + 1 : i])]
            del fixed[-(i - opened + 1 + len(before)) :]
            fixed = fixed or ["1"]
            bar = None
    return fixed, bars


def _factors(tokens: Sequence[str]) -> list[tuple[str, ...]]:
    """Expand a/b to a and b:a, as lme4 names them."""
    if len(tokens) % 2 == 0 or set(tokens[1::2]) - {":", "/"} or OPERATORS & set(tokens[::2]):
        raise ValueError(
            f"The grouping factor {''.join(tokens)} cannot be read. Write a column, a:b or a/b, "
            "and give each crossed factor its own term, as in (1 | a) + (1 | b)."
        )
    found: list[tuple[str, ...]] = []
    own: tuple[str, ...] = ()
    for operand, operator in zip(tokens[::2], [*tokens[1::2], "/"], strict=True):
        own += (operand,)
        if operator == "/":
            found.append(own + (found[-1] if found else ()))
            own = ()
    return found


def _misplaced() -> ValueError:
    return ValueError(
        "A random effect is added to the formula in its own brackets, as in 'y ~ x + (1 | g)'. "
        "For a logical or, write I(a | b)."
    )
