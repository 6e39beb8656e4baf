"""Ask whether a whole term can stand in for a column.

A column may copy a factor's level, a spline's trend or a product. That is a blend of the term's
recoded columns, so none of them can take its place alone.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..design.terms import Term
from ..linalg import Indices, blocks, orthonormal_basis, project_out
from ..submodel import Submodel, Units
from ..submodel.swaps import Swaps

# A term is tried if it leaves less than this share of what its best lower-order column leaves of
# the column's variance. Without that comparison, every near copy would bring its interactions.
_MOST_LEFT = 0.5
# It is not even looked at unless the squared correlations with its columns add up to this.
_LEAST_SHARES = 0.1


def swaps_with_terms(
    model: Submodel,
    units: Units,
    swaps: Iterable[Swaps],
    columns: Indices,
    as_members: bool = False,
) -> Iterator[Swaps]:
    """Add whole terms to the ``swaps`` of these columns. See ``_with_terms`` for the option."""
    resembling = _resembling_terms(model, units.terms, columns)
    return (_with_terms(model, one, resembling[one.column], as_members) for one in swaps)


def _resembling_terms(
    model: Submodel, terms: Sequence[Term], columns: Indices
) -> dict[int, list[Term]]:
    """Give each of these columns the terms that nearly reproduce it, and do not hold it."""
    found: dict[int, list[Term]] = {j: [] for j in columns.tolist()}
    if not terms:
        return found
    x = model.design.x
    spans = [term.columns + term.lower_order for term in terms]
    rows = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
    entries = np.ones(len(rows)), (rows, np.concatenate(spans))
    membership = sparse.csr_array(entries, (len(spans), x.shape[1]))
    for block in blocks(len(columns), 16):
        values = x[:, columns[block]].T
        shares = (values @ x / len(x)) ** 2
        for j, own, share in zip(columns[block].tolist(), values, shares, strict=True):
            for t in np.flatnonzero(membership @ share > _LEAST_SHARES).tolist():
                if j in spans[t]:
                    continue
                left = project_out(orthonormal_basis(x[:, spans[t]], np.sqrt(len(x))), own)
                by_one = share[terms[t].lower_order].max(initial=0)
                if np.mean(left**2) < _MOST_LEFT * (1 - by_one):
                    found[j].append(terms[t])
    return found


def _with_terms(model: Submodel, swaps: Swaps, terms: Sequence[Term], as_members: bool) -> Swaps:
    """Give each term's columns the z_{j|k} of the whole term, where that is the smaller.

    With ``as_members``, their coef / bse also becomes the term's evidence in j's place: the root of
    its χ², less one for each further column.
    """
    test = model.z_test(swaps.column) if terms else None
    if test is None or test.z == 0:
        return swaps
    given, coef, bse = swaps.given.copy(), swaps.coef.copy(), swaps.bse.copy()
    score = model.unit_scores([test])[:, 0]
    to_root = abs(swaps.z / test.z)
    for term in terms:
        columns = np.array(term.columns)
        columns = columns[np.isfinite(given[columns])]
        if len(columns) == 0:  # The model holds the term already.
            continue
        added = np.array(term.columns + term.lower_order)
        x = model.design.x[:, added]
        z, _, basis = model.z_beside(test, score, x, np.sqrt(len(x)))
        z_left = model.root_beside(swaps.column, added, to_root * abs(z))
        columns = columns[z_left < given[columns]]
        given[columns] = z_left
        if as_members:
            chi2 = np.sum((model.response @ basis / model.covariance.sigma) ** 2)
            coef[columns] = to_root * np.sqrt(max(chi2 - (basis.shape[1] - 1), 0))
            bse[columns] = 1
    return replace(swaps, given=given, coef=coef, bse=bse)
