"""Code the rows that a response leaves as a formula would have coded them alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._core.columns import Matrix
from ..._core.design.keeping import ColumnRoles
from ..._core.design.terms import Term
from ..._core.linalg import Floats, Indices, Mask, independent_columns
from ..._utils.messages import quoted

# The weights that tie indicators to each other are whole numbers, so less is rounding error.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class NewReferences:
    """The levels that took the place of absent reference levels, and what the rows cannot tell."""

    levels: list[str] = field(default_factory=list)  # by the names of their columns
    #: For each column that was set to zero, a change of coefficients that moves no fitted value.
    ties: dict[int, Floats] = field(default_factory=dict)

    def restate(self, matrix: Floats) -> Floats | None:
        """Return the same contrasts in the new coding, or None if they need an absent level."""
        sizes = np.abs(matrix).sum(axis=1)
        if any(np.any(np.abs(matrix @ tie) > _NEGLIGIBLE * sizes) for tie in self.ties.values()):
            return None
        restated = matrix.copy()
        restated[:, list(self.ties)] = 0
        return restated

    def keeps_meaning(self, columns: Indices) -> bool:
        """Tell whether the test that these columns are all zero can do without the absent levels.

        A whole factor's can: it then compares the levels that are present.
        """
        return not any(tie[columns].any() and j not in columns for j, tie in self.ties.items())


def without_absent_levels(
    exog: Matrix, rows: Mask, columns: ColumnRoles, names: Sequence[str]
) -> tuple[Matrix, NewReferences]:
    """Return the rows. Where they lack a reference level, the next level becomes the reference.

    Its columns are then zero, as those of any other absent level are.
    """
    part = exog.take(rows)
    levels: list[str] = []
    constant = _constant(exog, columns)
    terms = _with_two_level_factors(columns.terms, names)
    for term in sorted(terms, key=lambda term: len(term.lower_order)):
        own = [names[j] for j in term.columns]
        part = part.zeroed([j for j in term.columns if set(levels) & set(names[j].split(":"))])
        present = [j for j in term.columns if part[:, j].any()]
        order = [*(j for j in constant if j not in term.columns), *term.lower_order, *present]
        before, after = (
            independent_columns(x[:, order])[len(order) - len(present) :] for x in (exog, part)
        )
        has_levels = "[" in own[0] or ").Linear" in own[0]
        if after.sum() == before.sum() or not has_levels:
            continue
        is_main = not term.lower_order and ":" not in own[0]
        if is_main and "[T." in own[0] and np.all(part[:, present].sum(axis=1) == 1):
            levels.append(names[present[0]])
            part = part.zeroed(present[:1])
        else:
            raise ValueError(
                f"Its rows lack a level that {quoted(own, 2)} are measured against. Fit it with a "
                "model of its own."
            )
    if not levels:
        return part, NewReferences()
    return part, NewReferences(levels, _ties(exog.take(rows), part, constant, terms))


def _constant(exog: Matrix, columns: ColumnRoles) -> list[int]:
    """Return the intercept, or else the factor that has a column for every level."""
    if columns.intercept is not None:
        return [columns.intercept]
    full = (t.columns for t in columns.terms if np.all(exog[:, t.columns].sum(axis=1) == 1))
    return next(full, [])


def _with_two_level_factors(terms: Sequence[Term], names: Sequence[str]) -> list[Term]:
    """Add the factors that have one column, which the method has no need to link."""
    linked = {j for term in terms for j in term.columns}
    single = [j for j, name in enumerate(names) if "[T." in name and j not in linked]
    return [*(Term([j], []) for j in single), *terms]


def _ties(
    given: Matrix, recoded: Matrix, constant: list[int], terms: Sequence[Term]
) -> dict[int, Floats]:
    """Write each column that was set to zero by the rest of its term and the terms below it."""
    ties = {}
    for term in terms:
        others = sorted({*constant, *term.lower_order, *term.columns})
        norms = np.linalg.norm(recoded[:, others], axis=0)
        norms[norms == 0] = 1
        for j in term.columns:
            if recoded[:, j].any() or not given[:, j].any():
                continue
            shares = np.linalg.lstsq(recoded[:, others] / norms, given[:, j], rcond=None)[0]
            shares[np.abs(shares) < _NEGLIGIBLE * np.linalg.norm(given[:, j])] = 0
            ties[j] = np.zeros(given.shape[1])
            ties[j][others] = -shares / norms
            ties[j][j] = 1
    return ties
