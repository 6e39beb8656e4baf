"""Interleave plain and patsy-coded columns in the order that MixedLM would give."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.design.terms import Term as LinkedTerm
from ..._core.linalg import Floats, Indices
from ..._utils.messages import quoted, warn
from ...exceptions import InputWarning
from .algebra import Term
from .coding import Coding
from .factors import Factors
from .lower_order import link_terms, with_plain


@dataclass(frozen=True)
class Layout:
    """Where each fixed effect goes."""

    columns: list[str]
    plain: list[str]
    plain_positions: Indices
    coding: Coding
    coded: Floats
    coded_positions: Indices
    terms: dict[str, list[int]]  # as in Labels
    synonyms: dict[str, list[int]]
    linked: list[LinkedTerm]
    written: Indices  # the columns of terms that owe nothing to "."


def lay_out(
    terms: Sequence[Term],
    factors: Factors,
    numeric: Collection[str],
    dot: Collection[str],
    code: Callable[[Sequence[Term]], tuple[Coding, Floats]],
) -> Layout:
    """Send through ``code`` only the terms that need patsy.

    A main effect that is also in an interaction needs it, because it changes that coding.
    """
    interacting = {key for term in terms if len(term) > 1 for key in term}
    plain: list[int] = []
    others: list[int] = []
    for place, term in enumerate(terms):
        is_plain = len(term) == 1 and term[0] in numeric and term[0] not in interacting
        (plain if is_plain else others).append(place)
    coding, coded = code([terms[place] for place in others])

    categorical = {c.factor for c in coding.factors if c.categories is not None}
    coded_terms = (terms[place] for place in others)  # No plain term is part of a product.
    continuous = [t for t in coded_terms if categorical.isdisjoint(factors[key] for key in t)]
    _warn_of_bare_products(continuous, factors, dot)

    # patsy puts terms with the same numeric factors together, where the first of them stood.
    # Those with none come first.
    first_place: dict[frozenset[str], int] = {frozenset(): -1}
    places = []
    for place in others:
        numeric_factors = frozenset(k for k in terms[place] if factors[k] not in categorical)
        places.append(first_place.setdefault(numeric_factors, place))
    coded_places = np.repeat([places[i] for i in coding.term_order], coding.term_widths)
    order = np.argsort(np.concatenate([coded_places, plain]), kind="stable")
    positions = np.argsort(order)

    plain_names = [terms[place][0] for place in plain]
    names = [*coding.columns, *map(factors.label, plain_names)]
    term_columns = {}
    synonyms = {}
    monomials = []
    written: list[int] = []
    spans = np.split(positions[: len(coding.columns)], np.cumsum(coding.term_widths)[:-1])
    for i, span in zip(coding.term_order, spans, strict=False):
        parts = [factors[key] for key in terms[others[i]]]
        term_columns[":".join(part.label for part in parts) or "Intercept"] = span.tolist()
        if parts:
            monomials.append((sum((part.powers for part in parts), Counter()), span.tolist()))
            written += [] if any(key in dot for key in terms[others[i]]) else span.tolist()
        if len(parts) == 1 and len(span) == 0:
            warn(
                f"{parts[0].label!r} has only one category in the rows used, so it has no column "
                "and no test. Leave it out of the formula, or check the choice of rows.",
                InputWarning,
            )
        if len(parts) == 1 and (parts[0].column or parts[0].is_categorical_call):
            synonyms[" ".join(parts[0].variables)] = span.tolist()
    plain_positions = positions[len(coding.columns) :]
    place_of = dict(zip(plain_names, plain_positions.tolist(), strict=True))
    written += [position for name, position in place_of.items() if name not in dot]
    for name, position in place_of.items():
        if factors.label(name) != name:
            synonyms[name] = [position]
    return Layout(
        columns=[names[j] for j in order.tolist()],
        plain=plain_names,
        plain_positions=plain_positions,
        coding=coding,
        coded=coded,
        coded_positions=positions[: len(coding.columns)],
        terms=term_columns,
        synonyms=synonyms,
        linked=link_terms(with_plain(monomials, place_of)),
        written=np.array(sorted(written) if dot else [], dtype=np.intp),
    )


def _warn_of_bare_products(terms: Sequence[Term], factors: Factors, dot: Collection[str]) -> None:
    """Report columns of ".", and expressions beside it, that these terms hold only as products."""
    alone = {term[0] for term in terms if len(term) == 1}
    keys = dict.fromkeys(key for term in terms if len(term) > 1 for key in term)
    suspects = [key for key in keys if key in dot or (dot and factors[key].column is None)]
    if bare := [factors.label(key) for key in suspects if key not in alone]:
        warn(
            f"The columns {quoted(bare)} enter only through products, so a column's own effect "
            "passes for an interaction. Write '*' instead of ':' for the main effects.",
            InputWarning,
        )
