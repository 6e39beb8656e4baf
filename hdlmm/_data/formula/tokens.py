"""Split a formula into operators and operands, respecting brackets and quotes."""

import re
from collections.abc import Iterable

#: Brackets may nest this deep.
MAX_DEPTH = 50

QUOTED = r"`[^`]*`|\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'"
OPERATORS = frozenset(["+", "-", "*", "/", ":", "**", "^", "~", "|", "||", "(", ")"])

_SPECIAL = r"-+*/:^~|()\[\]{}"
_PIECE = re.compile(rf"{QUOTED}|\|\||\*\*|[{_SPECIAL}]|[^{_SPECIAL}`\"']+|.", re.DOTALL)
_CLOSER = {"(": ")", "[": "]", "{": "}"}


def tokenize(formula: str) -> list[str]:
    """Return operators, grouping brackets, and operands such as ``x`` or ``np.log(x + 1)``."""
    tokens: list[str] = []
    operand = ""
    expected: list[str] = []  # closers of the brackets that are open inside the operand
    depth = 0
    for piece in _PIECE.findall(formula):
        if piece in ("`", "'", '"'):
            raise ValueError(
                f"The formula has an unmatched {piece}. Close it, or put the name in backticks."
            )
        if expected or piece not in OPERATORS or (piece == "(" and operand.strip()):
            operand += piece
            if piece in _CLOSER:
                expected.append(_CLOSER[piece])
            elif piece in (")", "]", "}") and (not expected or expected.pop() != piece):
                raise _unbalanced()
        else:
            if operand.strip():
                tokens.append(operand.strip())
            operand = ""
            tokens.append(piece)
            depth += (piece == "(") - (piece == ")")
            if depth < 0:
                raise _unbalanced()
        if depth + len(expected) > MAX_DEPTH:
            raise ValueError(
                f"The formula nests brackets deeper than the limit of {MAX_DEPTH}. Flatten it."
            )
    if depth or expected:
        raise _unbalanced()
    return [*tokens, operand.strip()] if operand.strip() else tokens


def arguments_of(operand: str, function: str) -> list[str]:
    """Return the arguments if the operand is a call of this function, and otherwise none."""
    call = re.fullmatch(rf"{function}\s*\((.*)\)", operand, re.DOTALL)
    if call is None:
        return []
    arguments = [""]
    depth = 0
    for piece in re.findall(rf"{QUOTED}|.", call[1], re.DOTALL):
        depth += (piece in _CLOSER) - (piece in _CLOSER.values())
        if depth < 0:  # The call has ended, as in offset(a).abs().
            return []
        if piece == "," and depth == 0:
            arguments.append("")
        else:
            arguments[-1] += piece
    return [argument.strip() for argument in arguments]


def refuse_ambiguous_names(formula: str, columns: Iterable[str]) -> None:
    """Refuse an unquoted column name, such as YXLD-at, that also reads as an expression."""
    bare = re.sub(QUOTED, "\0", formula)
    words = set(re.findall(r"\w+", bare))
    for name in columns:
        if name.isidentifier() or not re.search(f"[{_SPECIAL}]", name):
            continue
        parts = re.findall(r"\w+", name)
        whole = rf"(?<![\w.]){re.escape(name)}(?![\w.])"
        if parts and words.issuperset(parts) and re.search(whole, bare):
            raise ValueError(
                f"{name} is ambiguous: it is a column's name, and also an expression. For the "
                f"column write `{name}` or Q({name!r}); for the expression, add spaces to it."
            )


def _unbalanced() -> ValueError:
    return ValueError("The formula's brackets do not match. Close each one that is opened.")
