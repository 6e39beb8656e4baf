"""Read a model's formulas into terms, before any value is looked at."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from .._core.settings import Structure
from .._messages import quoted, warn
from ..exceptions import InputWarning
from .algebra import Term, Terms, expand
from .factors import Factors
from .tokens import refuse_ambiguous_names, tokenize

_DOT = "\0."


@dataclass(frozen=True)
class Formulas:
    """The terms of a model. The empty term is the intercept."""

    response: str
    fixed: list[str]  # still tokens, because "." depends on the groups
    random: list[Term] | None
    components: dict[str, list[Term]]
    group_column: str | None  # as lme4 syntax names it
    structure: Structure | None


def parse_formulas(
    formula: str,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    factors: Factors,
    columns: Collection[str],
) -> Formulas:
    """Parse all three formulas."""
    tokens = _tokens(formula, "formula", columns)
    if tokens.count("~") != 1 or tokens[0] == "~":
        raise ValueError("The formula needs a response and one '~', as in 'y ~ a + b'.")
    left, right = tokens[: tokens.index("~")], tokens[tokens.index("~") + 1 :]
    if len(left) != 1 or left[0] in (".", "0", "1"):
        raise ValueError(
            f"The left of '~' must be one response, but is {' '.join(left)!r}. "
            "Write arithmetic inside I(), as in I(a + b)."
        )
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
    return Formulas(factors.key_of(left[0]), right, random, components, None, None)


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
    written = expand(tokens, factors.key_of, [_DOT])
    if "." not in tokens:
        return _with_intercept(written), set()
    used = {v for term in written.terms for key in term for v in factors.variables(key)}
    dot = [name for name in candidates if name not in used]
    alone = {v for term in written.terms if len(term) == 1 for v in factors.variables(term[0])}
    terms = _with_intercept(expand(tokens, factors.key_of, dot))
    if lost := sorted((used - alone).intersection(candidates)):
        warn(
            f"'.' leaves out columns that the formula uses elsewhere, so {quoted(lost)} enter only "
            "through interactions. Write a*b instead of a:b to include the main effects.",
            InputWarning,
        )
    return terms, set(dot)


def _tokens(formula: str, argument: str, columns: Collection[str]) -> list[str]:
    if not isinstance(formula, str):
        raise TypeError(f"{argument} takes formulas as strings, not {type(formula).__name__}.")
    refuse_ambiguous_names(formula, columns)
    return tokenize(formula)


def _with_intercept(terms: Terms) -> list[Term]:
    return terms.terms if terms.intercept is False else [(), *terms.terms]
