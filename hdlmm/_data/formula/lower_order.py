"""Find which terms lie below which: a and b of a:b, and x of I(x**2)."""

import ast
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product

from ..._core.design.terms import Term

#: How often each variable, or function of one, is multiplied into a term.
Powers = Counter[str]

# Calls that change only a variable's origin, units or coding.
_TRANSPARENT = {"I", "C", "factor", "center", "standardize", "scale"}
_SUMMARIES = {"mean", "median", "std", "min", "max"}
_HIGHEST_POWER = 8


def powers_of(code: str) -> Powers:
    """Read one factor as a monomial. What is not a product or a power is a variable of its own."""
    try:
        return _powers(ast.parse(code, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError):
        return Counter([code])


def link_terms(terms: Sequence[tuple[Powers, list[int]]]) -> list[Term]:
    """Return the terms that have several columns or lower-order terms, given each one's powers."""
    columns_of: dict[frozenset[tuple[str, int]], list[int]] = {}
    for powers, columns in terms:
        columns_of.setdefault(frozenset(powers.items()), []).extend(columns)
    linked = []
    for powers, columns in terms:
        lower = list(product(*(range(n + 1) for n in powers.values())))[1:-1]
        keys = (frozenset((v, n) for v, n in zip(powers, ns, strict=True) if n) for ns in lower)
        below = sorted(j for key in keys for j in columns_of.get(key, []))
        if columns and len(columns) + len(below) > 1:
            linked.append(Term(columns, below))
    return linked


def terms_from_names(names: Sequence[str]) -> list[Term]:
    """Recognise the terms of a matrix whose columns are named as patsy names them."""
    coded: dict[tuple[str, ...], list[int]] = {}
    for j, name in enumerate(names):
        if ":" in name or "[T." in name or "(" in name:
            parts = (p.split("[")[0] if "[T." in p or ")[" in p else p for p in name.split(":"))
            coded.setdefault(tuple(parts), []).append(j)
    if not coded:
        return []
    terms = [
        (sum((powers_of(p) if "(" in p else Counter([p]) for p in parts), Counter()), columns)
        for parts, columns in coded.items()
    ]
    return link_terms(with_plain(terms, {name: j for j, name in enumerate(names)}))


def with_plain(
    terms: list[tuple[Powers, list[int]]], plain: Mapping[str, int]
) -> list[tuple[Powers, list[int]]]:
    """Add those of the plain columns that the terms mention."""
    taken = {j for _, columns in terms for j in columns}
    mentioned = dict.fromkeys(name for powers, _ in terms for name in powers if name in plain)
    return terms + [(Counter([v]), [plain[v]]) for v in mentioned if plain[v] not in taken]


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
