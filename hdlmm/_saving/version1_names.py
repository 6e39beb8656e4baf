"""Recover from column names and the formula what format version 1 did not record.

The rules are those of format version 2, and do not follow later changes to the formula language.
"""

import ast
import re
from collections import Counter
from itertools import product

#: How often each variable, or function of one, is multiplied into a term.
Powers = Counter[str]

# Calls that change only a variable's origin, units or coding.
_TRANSPARENT = {"I", "C", "factor", "center", "standardize", "scale"}
_SUMMARIES = {"mean", "median", "std", "min", "max"}
_HIGHEST_POWER = 8
# A quoted stretch, or else one character.
_PIECE = re.compile(r"`[^`]*`|\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'|.", re.DOTALL)
_OPERATORS = frozenset("+-*/:^~|()")


def written_beside_the_dot(
    formula: str, names: list[str], terms: dict[str, list[int]]
) -> list[int]:
    """Return the columns of the terms that a formula with "." also spells out."""
    operands = set(map(_plain, _operands(formula)))
    if "." not in operands:
        return []
    term_of = {j: term for term, columns in terms.items() for j in columns}
    owners = [_plain(term_of.get(j, name)) for j, name in enumerate(names)]
    return [
        j
        for j, owner in enumerate(owners)
        if owner in operands or operands.issuperset(owner.split(":"))
    ]


def _plain(name: str) -> str:
    return re.sub(r"[\s`]", "", name).replace('"', "'")


def _operands(formula: str) -> list[str]:
    """Split a valid formula at the operators that lie outside quotes, calls and subscripts."""
    operands = [""]
    depth = 0
    for piece in _PIECE.findall(formula):
        opens_call = piece == "(" and operands[-1].strip()
        if depth == 0 and piece in _OPERATORS and not opens_call:
            operands.append("")
            continue
        operands[-1] += piece
        if piece in ("(", "[", "{"):
            depth += 1
        elif piece in (")", "]", "}"):
            depth -= 1
    return [operand for operand in operands if operand.strip()]


def terms_from_names(names: list[str]) -> list[tuple[list[int], list[int]]]:
    """Return the columns and the lower-order columns of each term that has more than one in all."""
    terms = _monomials(names)
    columns_of: dict[frozenset[tuple[str, int]], list[int]] = {}
    for powers, columns in terms:
        columns_of.setdefault(frozenset(powers.items()), []).extend(columns)
    linked = []
    for powers, columns in terms:
        lower_order = []
        # The first divisor is the constant, and the last is the term itself.
        for exponents in list(product(*(range(n + 1) for n in powers.values())))[1:-1]:
            divisor = frozenset((v, n) for v, n in zip(powers, exponents, strict=True) if n)
            lower_order += columns_of.get(divisor, [])
        if len(columns) + len(lower_order) > 1:
            linked.append((columns, sorted(lower_order)))
    return linked


def _monomials(names: list[str]) -> list[tuple[Powers, list[int]]]:
    """Group the columns that patsy coded into terms, and add the plain columns that they use."""
    coded: dict[tuple[str, ...], list[int]] = {}
    plain = {}
    for j, name in enumerate(names):
        if ":" in name or "[T." in name or "(" in name:
            factors = (f.split("[")[0] if "[T." in f or ")[" in f else f for f in name.split(":"))
            coded.setdefault(tuple(factors), []).append(j)
        else:
            plain[name] = j
    terms = [
        (sum(map(_powers_of, factors), Counter[str]()), columns)
        for factors, columns in coded.items()
    ]
    used = dict.fromkeys(name for powers, _ in terms for name in powers if name in plain)
    return terms + [(Counter([name]), [plain[name]]) for name in used]


def _powers_of(factor: str) -> Powers:
    """Read one factor as a monomial. What is not a product or a power is a variable of its own."""
    if "(" not in factor:
        return Counter([factor])
    try:
        return _powers(ast.parse(factor, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError):
        return Counter([factor])


def _powers(node: ast.expr) -> Powers:
    match node:
        case ast.Constant():
            return Counter()
        case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(str(name))]):
            return Counter([name])
        case ast.UnaryOp(ast.USub() | ast.UAdd(), inner):
            return _powers(inner)
        case ast.Call(ast.Name(id=function), [inner, *_]) if function in _TRANSPARENT:
            return _powers(inner)
        case ast.Call(ast.Attribute(attr=function)) if function in _SUMMARIES:
            return Counter()
        case ast.Call(ast.Attribute(attr="square"), [inner]):
            return _powers(inner) + _powers(inner)
        case ast.BinOp(inner, ast.Pow(), ast.Constant(int(n) | float(n))) | ast.Call(
            ast.Attribute(attr="power"), [inner, ast.Constant(int(n) | float(n))]
        ) if n in range(1, _HIGHEST_POWER + 1):
            return Counter({name: int(n) * k for name, k in _powers(inner).items()})
        case ast.BinOp(left, ast.Mult(), right):
            return _powers(left) + _powers(right)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div(), right) if not _powers(right):
            return _powers(left)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right) if not _powers(left):
            return _powers(right)
    return Counter([ast.unparse(node)])
