"""Code the rows that a response leaves as a formula would have coded them alone."""

from collections.abc import Sequence

import numpy as np

from ..._core.design.keeping import ColumnRoles
from ..._core.linalg import Floats, Mask, independent_columns
from ..._utils.messages import quoted


def without_absent_levels(
    exog: Floats, rows: Mask, columns: ColumnRoles, names: Sequence[str]
) -> Floats:
    """Return the rows. Where they lack a reference level, the next level becomes the reference.

    Its columns are then zero, as those of any other absent level are.
    """
    part, levels = exog[rows], set[str]()
    constant = [] if columns.intercept is None else [columns.intercept]
    for term in sorted(columns.terms, key=lambda term: len(term.lower_order)):
        own = [names[j] for j in term.columns]
        part[:, [j for j in term.columns if levels.intersection(names[j].split(":"))]] = 0
        present = [j for j in term.columns if part[:, j].any()]
        order = [*constant, *term.lower_order, *present]
        before, after = (
            independent_columns(x[:, order])[len(order) - len(present) :] for x in (exog, part)
        )
        if after.sum() == before.sum() or "[" not in own[0]:
            continue
        is_main = not term.lower_order and ":" not in own[0]
        if is_main and "[T." in own[0] and np.all(part[:, present].sum(axis=1) == 1):
            levels.add(names[present[0]])
            part[:, present[0]] = 0
        else:
            raise ValueError(
                f"Its rows lack a level that {quoted(own, 2)} are measured against. Fit it with a "
                "model of its own."
            )
    return part
