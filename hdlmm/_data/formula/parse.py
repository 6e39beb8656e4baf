"""Read a model's formulas into terms, before any value is looked at."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

from ..._core.settings import Structure
from ..._utils.messages import quoted, warn
from ...exceptions import InputWarning
from .algebra import DOT, Term, Terms, expand
from .bars import Bar, split_bars
from .factors import Factor, Factors
from .tokens import arguments_of, refuse_ambiguous_names, tokenize


@dataclass(frozen=True)
class Grouping:
    """A grouping factor, and what varies between its levels."""

    columns: list[str]  # several for an interaction; none if its labels were passed as values
    terms: list[Term]
    structure: Structure | None = None  # as lme4 syntax asks


@dataclass(frozen=True)
class Formulas:
    """The terms of a model. The empty term is the intercept."""

    response: Term  # none, one, or the events and the other outcomes
    offsets: list[Term]
    fixed: list[str]  # still tokens, because "." depends on the groups
    random: list[Term] | None  # of re_formula
    components: dict[str, list[Term]]
    bars: list[Grouping]
    variance: list[Term]  # of the errors' log variance, with the intercept; or none


def parse_formulas(
    formula: str,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    factors: Factors,
    columns: Collection[str],
    takes_trials: bool = False,
    variance: str | None = None,
) -> Formulas:
    """Parse all of a model's formulas."""
    tokens = _tokens(formula, "formula", columns)
    if tokens.count("~") != 1:
        raise ValueError("The formula needs one '~', as in 'y ~ a + b', or '~ a + b' for fit_many.")
    left = tokens[: tokens.index("~")]
    right = tokens[tokens.index("~") + 1 :]
    response = _response(left, factors, takes_trials)
    if not (vc_formula is None or isinstance(vc_formula, Mapping)):
        raise TypeError("vc_formula must be a dict, such as {'plot': '0 + C(plot)'}.")

    def one_sided(text: str, argument: str) -> list[Term]:
        side = _tokens(text, argument, columns)
        return random_terms(side[1:] if side[:1] == ["~"] else side, factors)

    random = None if re_formula is None else one_sided(re_formula, "re_formula")
    components = {
        str(name): one_sided(text, "vc_formula")
        for name, text in sorted((vc_formula or {}).items())
    }
    fixed, bars = split_bars(right)
    fixed, offsets = _split_offsets(fixed, factors)
    if bars and random is not None:
        raise ValueError("The formula has its own random effects. Drop them, or drop re_formula.")
    by_factor: dict[frozenset[str], list[Bar]] = {}
    for bar in bars:
        by_factor.setdefault(frozenset(_group_columns(bar, factors)), []).append(bar)
    groupings = [_grouping(of_factor, factors) for of_factor in by_factor.values()]
    of_variance: list[Term] = []
    if variance is not None:
        if {".", "|"} & set(_tokens(variance, "variance", columns)):
            raise ValueError(
                "variance names the few terms on which the errors' variance depends, without '.' "
                "or '|'. For nlme's varIdent(form = ~ 1 | arm), write variance='~ C(arm)'."
            )
        of_variance = [(), *filter(None, one_sided(variance, "variance"))]
    return Formulas(response, offsets, fixed, random, components, groupings, of_variance)


def factor_columns(formula: str, columns: Collection[str]) -> list[list[str]]:
    """Name the columns of each factor in the formula's bars that has all its columns here."""
    tokens = tokenize(formula)
    factors = Factors(columns, {}, 0)
    found = []
    for bar in split_bars(tokens[tokens.index("~") + 1 :])[1]:
        with suppress(ValueError):
            found.append(_group_columns(bar, factors))
    return found


def _response(left: list[str], factors: Factors, takes_trials: bool) -> Term:
    """Read the left of '~'. Trials are cbind(yes, no) as in R, or yes + no as in statsmodels."""
    operands = left[1:-1] if left[:1] + left[-1:] == ["(", ")"] else left
    if takes_trials and len(operands) == 3 and operands[1] == "+":
        operands = operands[::2]
    elif len(operands) > 1 or operands in (["."], ["0"], ["1"]):
        raise ValueError(
            f"The left of '~' must be one response, but is {' '.join(left)!r}. "
            "Write arithmetic inside I(), as in I(a + b)."
            + " Write events out of n trials as cbind(events, n - events)."
            * takes_trials
        )
    elif operands and not factors.is_defined(operands[0], "cbind"):
        operands = arguments_of(operands[0], "cbind") or operands
    return tuple(map(factors.key_of, operands))


def _split_offsets(tokens: list[str], factors: Factors) -> tuple[list[str], list[Term]]:
    """Take out each offset(…) that is added to the formula."""
    rest: list[str] = []
    offsets: list[Term] = []
    depth = 0
    for i, token in enumerate(tokens):
        depth += (token == "(") - (token == ")")
        arguments = [] if factors.is_defined(token, "offset") else arguments_of(token, "offset")
        is_added = set(rest[-1:]) <= {"+"} and set(tokens[i + 1 : i + 2]) <= {"+", "-"}
        if len(arguments) == 1 and is_added and depth == 0:
            offsets.append((factors.key_of(arguments[0]),))
            rest = rest[:-1] or ["1"]
        else:
            rest.append(token)
    return rest, list(dict.fromkeys(offsets))


def _group_columns(bar: Bar, factors: Factors) -> list[str]:
    parts = [factors[factors.key_of(operand)] for operand in bar.group]
    for part in parts:
        if len(part.variables) != 1 or not (part.column or part.is_categorical_call):
            raise ValueError(
                f"The grouping factor {part.label} must be a column. Add it to the data."
            )
    return list(dict.fromkeys(part.variables[0] for part in parts))


def _grouping(bars: Sequence[Bar], factors: Factors) -> Grouping:
    """Join the terms of one factor."""
    blocks = [random_terms(bar.effects, factors) for bar in bars]
    terms = [term for block in blocks for term in block]
    correlated = [
        bar.correlated and len(block) > 1 for bar, block in zip(bars, blocks, strict=True)
    ]
    if len(bars) > 1 and (any(correlated) or len(set(terms)) < len(terms)):
        raise ValueError(
            "One factor's effects must be all correlated, as in (1 + a + b | g), or all "
            "uncorrelated, as in (1 + a + b || g), with each named once. Note that (a | g) "
            "includes an intercept."
        )
    joint = len(bars) == 1 and bars[0].correlated
    return Grouping(
        _group_columns(bars[0], factors), terms, "unstructured" if joint else "diagonal"
    )


def random_terms(tokens: Sequence[str], factors: Factors) -> list[Term]:
    """Expand the terms of a random effect."""
    if "." in tokens:
        raise ValueError("'.' cannot stand for random effects. Name the few that vary by group.")
    return _with_intercept(expand(tokens, factors.key_of, []))


def fixed_terms(
    tokens: Sequence[str], factors: Factors, candidates: Sequence[str]
) -> tuple[list[Term], set[str]]:
    """Expand the fixed effects; "." is every candidate that no other term uses.

    Also returns the columns that "." stood for.
    """
    written = expand(tokens, factors.key_of, [DOT])
    if "." not in tokens:
        return _with_intercept(written), set()
    used = {v for term in written.terms for key in term for v in factors.variables(key)}
    dot = [name for name in candidates if name not in used]
    terms = _with_intercept(expand(tokens, factors.key_of, dot))
    alone = (factors[term[0]] for term in written.terms if len(term) == 1)
    present = {v for factor in alone if _is_main_effect(factor) for v in factor.variables}
    removed = {name for sign, name in pairwise(tokens) if sign == "-"}
    if lost := sorted(v for v in used - present if v in candidates and not {v, f"`{v}`"} & removed):
        warn(
            f"'.' leaves out columns that the formula uses elsewhere, so {quoted(lost)} enter only "
            "through interactions, powers or other combinations. Write a*b instead of a:b, or "
            f"add '+ {lost[0]}' to include the main effect; '- {lost[0]}' leaves it out quietly.",
            InputWarning,
        )
    return terms, set(dot)


def _is_main_effect(factor: Factor) -> bool:
    """Tell a variable on another scale, such as log(x) or bs(x), from a power or a threshold."""
    is_threshold = factor.column is None and re.search("[<>]|[=!]=", factor.label)
    return len(factor.variables) == 1 == factor.powers.total() and not is_threshold


def _tokens(formula: str, argument: str, columns: Collection[str]) -> list[str]:
    if not isinstance(formula, str):
        raise TypeError(f"{argument} takes formulas as strings, not {type(formula).__name__}.")
    refuse_ambiguous_names(formula, columns)
    return tokenize(formula)


def _with_intercept(terms: Terms) -> list[Term]:
    return terms.terms if terms.intercept is False else [(), *terms.terms]
