"""lme4's random-effect terms: (1 | g), (1 + t | g) and (t || g)."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..tables.groups import SEVERAL_FACTORS


@dataclass(frozen=True)
class Bar:
    """One term (effects | group)."""

    effects: list[str]  # tokens
    group: str
    correlated: bool  # | rather than ||


def split_bars(tokens: Sequence[str]) -> tuple[list[str], list[Bar]]:
    """Separate the right of a formula into fixed-effect tokens and random-effect terms."""
    fixed: list[str] = []
    bars = []
    depth, opened, bar = 0, 0, None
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
            before, after = tokens[opened - 1 : opened], tokens[i + 1 : i + 2]
            if not (set(before) <= {"+"} and set(after) <= {"+", "-"}) or i == bar + 1:
                raise _misplaced()
            if i > bar + 2:
                raise ValueError(
                    f"({''.join(tokens[opened + 1 : i])}) cannot be fitted. {SEVERAL_FACTORS}"
                )
            bars.append(Bar(list(tokens[opened + 1 : bar]), tokens[bar + 1], tokens[bar] == "|"))
            del fixed[-(i - opened + 1 + len(before)) :]
            fixed = fixed or ["1"]
            bar = None
    return fixed, bars


def _misplaced() -> ValueError:
    return ValueError(
        "A random effect is added to the formula in its own brackets, as in 'y ~ x + (1 | g)'. "
        "For a logical or, write I(a | b)."
    )
