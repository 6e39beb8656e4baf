"""Turn the means of a transformed response, such as log(y), back to the response's own scale."""

import ast
import math
from dataclasses import dataclass

import numpy as np

from .._core.linalg import Floats
from .._data.formula.tokens import tokenize
from .._data.study import Study

#: Each logarithm's base, and what it adds to its argument.
_LOGARITHMS = {"log": (math.e, 0), "log2": (2, 0), "log10": (10, 0), "log1p": (math.e, 1)}


@dataclass(frozen=True)
class Logarithm:
    """The response is the logarithm of y + ``shift``."""

    base: float
    shift: float
    of: str  # y, as the formula writes it

    def back(self, values: Floats) -> Floats:
        """Return y."""
        return np.exp(values * np.log(self.base)) - self.shift


def logarithm_in(study: Study) -> Logarithm | None:
    """Return the logarithm that a formula takes of its response, or None if it transforms nothing.

    Any other transformation is refused.
    """
    if study.encoder is None:
        return None
    tokens = tokenize(study.encoder.formula)
    written = next(token for token in tokens if token != "(")
    if "(" not in written or written.startswith(("`", "Q(")):
        return None
    node = ast.parse(study.labels.response, mode="eval").body
    while _function(node, study) == "I":
        node = node.args[0]  # type: ignore[attr-defined]
    name = _function(node, study)
    calls = [part for part in ast.walk(node) if isinstance(part, ast.Call)]
    is_single = sum(_function(call, study) != "Q" for call in calls) == 1
    if name in _LOGARITHMS and is_single and isinstance(node, ast.Call) and len(node.args) == 1:
        base, shift = _LOGARITHMS[name]
        match node.args[0]:
            case ast.BinOp(inner, ast.Add(), ast.Constant(int(c) | float(c))) | ast.BinOp(
                ast.Constant(int(c) | float(c)), ast.Add(), inner
            ):
                return Logarithm(base, shift + c, ast.unparse(inner))
        return Logarithm(base, shift, ast.unparse(node.args[0]))
    if _is_sum_of_variables(node, study):
        return None
    raise ValueError(
        f"which='mean' turns back a logarithm, and cannot turn back {study.labels.response}. Leave "
        "out which, and apply the inverse yourself to the means and to the ends of their intervals."
    )


def _function(node: ast.expr, study: Study) -> str:
    """Name the function that a node calls, unless the user has defined one of that name."""
    assert study.encoder is not None
    scope = study.encoder.scope
    match node:
        case ast.Call(ast.Attribute(ast.Name(module), name)) if scope.get(module, np) is np:
            return name
        case ast.Call(ast.Name(name)):
            return name if name not in scope or scope[name] is getattr(np, name, None) else ""
    return ""


def _is_sum_of_variables(node: ast.expr, study: Study) -> bool:
    """A change from baseline, such as I(after - before), is already on the scale of the data."""
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _is_sum_of_variables(left, study) and _is_sum_of_variables(right, study)
    return isinstance(node, ast.Name) or _function(node, study) == "Q"
