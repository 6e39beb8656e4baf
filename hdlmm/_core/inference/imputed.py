"""Filling a signal's gap with a mean leaves its effect in that row, for similar columns to fit."""

from collections.abc import Iterator

import numpy as np

from ..design.standardise import Design
from ..linalg import RANK_TOLERANCE, Floats, Indices, orthonormal_basis, project_out
from ..whitened import WhitenedDesign

# Columns that share half of their variance can fill each other's gaps.
_SIMILAR = np.sqrt(0.5)


def suspect_rows(design: Design, support: Indices, column: int) -> Indices:
    """Return the gaps of a column and of those in Ŝ that resemble it, if there are such.

    They resemble it if r² times the number of their gaps exceeds one: a strong signal can then
    move the other's z by more than one.
    """
    others = support[support != column]
    counts = np.diff(design.gaps.indptr)
    r = design.x[:, column] @ design.x[:, others] / len(design.x)
    related = others[r**2 * (counts[others] + counts[column]) > 1]
    return (
        np.unique(design.gaps[np.append(related, column)].indices) if len(related) else others[:0]
    )


def indicators(n_rows: int, rows: Indices) -> Floats:
    """Return columns that delete these rows from a model."""
    return (np.arange(n_rows)[:, None] == rows) * np.sqrt(n_rows)


def without_gaps(selected: WhitenedDesign, column: int) -> tuple[float, float] | None:
    """Return a column's estimate and standard error beside Ŝ, without the suspect rows."""
    design = selected.design
    covariance = selected.covariance
    n_rows = len(selected.y)
    rows = suspect_rows(design, selected.support, column)
    if len(rows) == 0:
        return None
    others = design.submodel(selected.support[selected.support != column])
    others = covariance.whiten(np.hstack([others, indicators(n_rows, rows)]))
    basis = orthonormal_basis(others, np.sqrt(n_rows))
    own = project_out(basis, covariance.whiten(design.x[:, column]))
    if own @ own <= n_rows * RANK_TOLERANCE**2:  # Only the gaps told it from the others.
        return 0.0, covariance.sigma / np.sqrt(n_rows)
    return float(own @ selected.response / (own @ own)), covariance.sigma / float(
        np.sqrt(own @ own)
    )


def refilled_neighbours(design: Design, columns: Indices) -> Iterator[tuple[Indices, Floats]]:
    """Yield each column's similar ones that have gaps, with those filled by regression on it."""
    x = design.x
    centred = design.x[:, columns]
    centred -= centred.mean(axis=0)
    has_gaps = np.diff(design.gaps.indptr) > 0
    for own, products in zip(centred.T, centred.T @ x, strict=True):
        r = products / np.sqrt(len(x) * (own @ own))
        similar = np.flatnonzero((np.abs(r) > _SIMILAR) & has_gaps)
        gaps = design.gaps[similar].toarray().T
        slopes = products[similar] / np.maximum(own**2 @ ~gaps, RANK_TOLERANCE)
        yield similar, x[:, similar] + gaps * np.outer(own, slopes)
