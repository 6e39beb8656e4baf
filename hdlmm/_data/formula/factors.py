"""What a formula's operands refer to: a column, which is never evaluated, or Python code."""

import ast
import builtins
import re
from collections import ChainMap, Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from ..._utils.messages import caller_frame, quoted, suggestion
from .lower_order import Powers, powers_of
from .tokens import QUOTED

#: Available unless the caller defines them, so that R's spellings work.
DEFAULTS: dict[str, Any] = {
    "np": np,
    "factor": patsy.builtins.C,
    **{name: getattr(np, name) for name in ("exp", "log", "log2", "log10", "sqrt")},
}

# R's functions that have a meaning in only one place of a formula, and where that is.
_PLACES = {
    "cbind": "as the whole response, as in 'cbind(yes, no) ~ x'",
    "offset": "as a fixed term of its own with one argument, as in 'y ~ x + offset(log(t))'",
}

_Q_CALL = re.compile(r"Q\(\s*(\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*')\s*\)")
_QUOTED_OR_DOTTED = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d]\w*(?:\.\w+)+")
_MAX_CODE_LENGTH = 5_000


@dataclass(frozen=True)
class Factor:
    """One operand of a formula."""

    label: str  # its name in the results; for an expression, also its code
    column: str | None  # the column it is, or None for an expression
    variables: tuple[str, ...]  # the columns it reads
    wants_numbers: bool = True  # False where text is meant, as in C(dose) or I(site == "2")

    @property
    def powers(self) -> Powers:
        """The factor as a monomial."""
        return powers_of(self.label) if self.column is None else Counter([self.column])

    @property
    def is_categorical_call(self) -> bool:
        """Whether it is C(…)."""
        return self.column is None and self.label.startswith(("C(", "factor("))


def caller_namespace() -> Mapping[str, Any]:
    """Return the variables of the code that called into this package."""
    frame = caller_frame()[0]
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


class Factors:
    """Identifies operands, and notes which of the caller's variables they use.

    A column's key is its name. An expression's key is its code after a NUL.
    """

    def __init__(self, columns: Collection[str], caller: Mapping[str, Any], n_rows: int) -> None:
        self._columns = columns
        self._caller = caller
        self._n_rows = n_rows
        self._known: dict[str, Factor] = {}
        self.scope: dict[str, Any] = {}  # the caller's functions, modules and constants
        self.vectors: dict[str, Any] = {}  # the caller's arrays with one entry for each row

    def __getitem__(self, key: str) -> Factor:
        return self._known.get(key) or Factor(key, key, (key,))

    def label(self, key: str) -> str:
        """Return a factor's name in the results."""
        return self._known[key].label if key in self._known else key

    def variables(self, key: str) -> tuple[str, ...]:
        """Return the columns that a factor reads."""
        return self._known[key].variables if key in self._known else (key,)

    def is_defined(self, operand: str, function: str) -> bool:
        """Tell whether the operand is a column, or the caller has a function of this name."""
        return operand in self._columns or callable(self._caller.get(function))

    def key_of(self, operand: str) -> str:
        """Identify an operand."""
        if re.fullmatch(r"`[^`]*`", operand):
            return self._require_column(operand[1:-1])
        if operand in self._columns:
            return operand
        if match := _Q_CALL.fullmatch(operand):
            name = self._require_column(ast.literal_eval(match[1]))
            self._known.setdefault(name, Factor(operand, name, (name,)))
            return name
        factor = self._expression(operand)
        self._known["\0" + factor.label] = factor
        return "\0" + factor.label

    def _expression(self, operand: str) -> Factor:
        if len(operand) > _MAX_CODE_LENGTH:
            raise ValueError(
                f"An expression in the formula is longer than the limit of {_MAX_CODE_LENGTH:,} "
                "characters. Compute it as a column first."
            )
        code = _QUOTED_OR_DOTTED.sub(self._quote, operand)
        try:
            tree = ast.parse(f"({code})", mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            raise self._unknown(operand) from None
        if isinstance(tree.body, ast.Constant):
            raise self._unknown(operand)

        nodes = list(ast.walk(tree))
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise ValueError(f"In {operand}, Python reads ^ as exclusive or. Write ** for a power.")
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        variables = [self._require_column(ast.literal_eval(q)) for q in _Q_CALL.findall(code)]
        for node in names:
            if node.id not in bound and self._is_variable(node.id, id(node) in called):
                variables.append(node.id)
        if isinstance(tree.body, ast.Name) and not variables:
            raise self._unknown(operand)
        label = patsy.EvalFactor(code).name()
        means_text = re.search(r"\b(?:C|factor)\(|['\"]|\.str\b", _Q_CALL.sub("", code))
        return Factor(label, None, tuple(dict.fromkeys(variables)), not means_text)

    def _is_variable(self, name: str, is_called: bool) -> bool:
        if name in self._columns and not is_called:
            return True
        value = self._caller.get(name)
        if name in self._caller and (callable(value) or not is_called):
            shape = getattr(value, "shape", None)
            if isinstance(shape, tuple) and shape[:1] == (self._n_rows,):
                self.vectors[name] = value
                return True
            self.scope[name] = value
        elif is_called and name in _PLACES:
            raise ValueError(f"{name}() can stand only {_PLACES[name]}.")
        elif not (name in DEFAULTS or hasattr(patsy.builtins, name) or hasattr(builtins, name)):
            raise self._unknown(name)
        return False

    def _quote(self, match: re.Match[str]) -> str:
        """Rewrite `a b`, and an R name such as Obesity.BMI, for Python."""
        text = match[0]
        if text.startswith("`"):
            return f"Q({text[1:-1]!r})"
        return f"Q({text!r})" if text in self._columns and text[0] not in "'\"" else text

    def _require_column(self, name: str) -> str:
        if name not in self._columns:
            raise self._unknown(name)
        return name

    def _unknown(self, name: str) -> ValueError:
        hint = suggestion(name, self._columns) or f" The columns are {quoted(self._columns)}."
        return ValueError(
            f"The formula names {name!r}, which is neither a column of the data nor a valid "
            f"expression.{hint} Put unusual names in backticks."
        )
