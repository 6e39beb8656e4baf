"""Expand a formula's operators into terms, by patsy's rules and without deep recursion."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain

from ..._utils.messages import warn
from ...exceptions import InputWarning
from .tokens import OPERATORS

#: The operators * : / and ** may form this many products in one formula.
MAX_PRODUCTS = 50_000
#: One interaction may have this many factors.
MAX_ORDER = 8
#: A formula may use "." this many times.
MAX_DOTS = 10

#: The key of "." before its columns are known.
DOT = "\0."

#: The keys of the factors that are multiplied.
Term = tuple[str, ...]


@dataclass
class Terms:
    """Distinct terms in order of appearance, and what the formula says of the intercept."""

    by_factors: dict[frozenset[str], Term] = field(default_factory=dict)
    intercept: bool | None = None
    literal: str | None = None  # the number, if that is all there is

    @classmethod
    def of(cls, terms: Iterable[Term]) -> "Terms":
        """Collect terms, dropping repeats."""
        collected = cls()
        collected.add(terms)
        return collected

    def add(self, terms: Iterable[Term]) -> None:
        """Append the terms that are new."""
        for term in terms:
            self.by_factors.setdefault(frozenset(term), term)

    @property
    def terms(self) -> list[Term]:
        """The terms, without the intercept."""
        return list(self.by_factors.values())


def expand(tokens: Sequence[str], key_of: Callable[[str], str], dot: Sequence[str]) -> Terms:
    """Expand one side of a formula.

    ``key_of`` identifies an operand, and ``dot`` holds the keys that "." stands for.
    """
    if tokens.count(".") > MAX_DOTS:
        raise ValueError(f"The formula uses '.' more often than the limit of {MAX_DOTS}.")
    parser = _Parser(tokens, key_of, dot)
    terms = parser.sum()
    parser.expect("")
    for name, power in parser.idle_powers if DOT in dot or not dot else []:  # Once a formula.
        warn(
            f"In a formula, ** and ^ cross terms, so {name}**{power} is just {name}. For the "
            f"power, write I({name}**{power}).",
            InputWarning,
        )
    return terms


class _Parser:
    """Recursive descent that loops along a chain, and so recurses only into brackets."""

    def __init__(
        self, tokens: Sequence[str], key_of: Callable[[str], str], dot: Sequence[str]
    ) -> None:
        self._pending = ["", *reversed(tokens)]
        self._key_of = key_of
        self._dot = dot
        self._products = 0
        self.idle_powers: list[tuple[str, str]] = []

    def expect(self, token: str) -> None:
        if self._pending[-1] != token:
            raise self._unexpected()
        self._pending.pop()

    def sum(self) -> Terms:
        left = self._signed()
        while operator := self._accept("+", "-"):
            right = self._signed()
            left.literal = None
            if operator == "+":
                left.add(right.terms)
            else:
                for factors in right.by_factors:
                    left.by_factors.pop(factors, None)
            if right.literal == "0":
                left.intercept = operator == "-"
            elif right.intercept:
                left.intercept = operator == "+"
        return left

    def _signed(self) -> Terms:
        sign = self._accept("+", "-")
        terms = self._product()
        if sign == "-":
            if terms.literal is None:
                raise ValueError("A formula can negate only 1 or 0. Remove a term with 'a - b'.")
            return Terms(intercept=not terms.intercept)
        return terms

    def _product(self) -> Terms:
        left = self._interaction()
        while operator := self._accept("*", "/"):
            right = self._interaction()
            if operator == "*":
                left = Terms.of(left.terms + right.terms + self._cross(left, right).terms)
            else:
                outer = Terms.of([tuple(dict.fromkeys(chain(*left.terms)))])
                outer.intercept = left.intercept
                left = Terms.of(left.terms + self._cross(outer, right).terms)
        return left

    def _interaction(self) -> Terms:
        left = self._power()
        while self._accept(":"):
            left = self._cross(left, self._power())
        return left

    def _power(self) -> Terms:
        base = self._operand()
        while self._accept("**", "^"):
            if not self._pending[-1].isdecimal() or int(self._pending[-1]) < 1 or base.intercept:
                raise ValueError(
                    "** and ^ take terms and a whole number, as in (a + b + c)**2. "
                    "For a power of a column, write I(x**2)."
                )
            if (
                len(base.by_factors) == 1
                and int(self._pending[-1]) > 1
                and DOT not in base.terms[0]
            ):
                name = ":".join(base.terms[0]).replace("\0", "")
                self.idle_powers.append((name, self._pending[-1]))
            highest = base
            total = Terms.of(base.terms)
            for _ in range(1, min(int(self._pending.pop()), len(base.by_factors))):
                highest = self._cross(base, highest)
                total.add(highest.terms)
            base = total
        return base

    def _operand(self) -> Terms:
        if self._accept("("):
            terms = self.sum()
            self.expect(")")
            return terms
        if self._pending[-1] in OPERATORS or not self._pending[-1]:
            raise self._unexpected()
        token = self._pending.pop()
        if token in ("0", "1"):
            return Terms(intercept=token == "1", literal=token)
        return Terms.of((key,) for key in (self._dot if token == "." else [self._key_of(token)]))

    def _cross(self, left: Terms, right: Terms) -> Terms:
        if left.intercept or right.intercept:
            raise ValueError("The intercept cannot be part of an interaction. Remove the 1.")
        self._products += len(left.by_factors) * len(right.by_factors)
        if self._products > MAX_PRODUCTS:
            raise ValueError(
                f"The formula's interactions expand to {self._products:,} products or more, over "
                f"the limit of {MAX_PRODUCTS:,}. Name only the interactions of interest, or build "
                "the matrix yourself and pass it to HDMixedLM."
            )
        crossed = Terms.of(tuple(dict.fromkeys(a + b)) for a in left.terms for b in right.terms)
        if any(len(factors) > MAX_ORDER for factors in crossed.by_factors):
            raise ValueError(
                f"An interaction has more factors than the limit of {MAX_ORDER}. Simplify it."
            )
        return crossed

    def _accept(self, *choices: str) -> str:
        return self._pending.pop() if self._pending[-1] in choices else ""

    def _unexpected(self) -> ValueError:
        found = repr(self._pending[-1]) if self._pending[-1] else "end"
        return ValueError(
            f"The formula has an unexpected {found}. Write it as 'y ~ a + b', with unusual names "
            "in backticks."
        )
