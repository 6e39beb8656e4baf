"""Hidden factors: the leading principal components of the screened columns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri

from ..linalg import Floats, orthonormal_basis, project_out, squared_norms
from ..random_effects import RandomDesign
from .standardise import Design

#: "auto" finds at most this many factors, and at most one for this many rows or columns.
MOST_FACTORS = 10
# Onatski (2010) takes the slope of the spectrum's edge from five eigenvalues.
_EDGE = 5
# A column tracks the factors if its test against them passes this level.
_TRACKING = 0.001
_REWEIGHTINGS = 3


@dataclass(frozen=True)
class HiddenFactors:
    """Components, once the intercept and the kept columns are projected out."""

    scores: Floats  # (N, k) orthogonal, with mean square 1
    weights: Floats  # (p, k) of the screened columns, before that projection
    capped: bool = False  # whether "auto" found as many as it may


def hidden_factors(design: Design, number: int | Literal["auto"]) -> HiddenFactors:
    """Return the first components, or as many as stand clear of the rest of the spectrum."""
    x, kept = design.x, design.keep
    most = min(MOST_FACTORS, min(len(x), x.shape[1] - len(kept)) // MOST_FACTORS)
    rank = min(design.max_rank, x.shape[1]) - len(kept)
    wanted = min(most + _EDGE, rank) if number == "auto" else number
    if wanted == 0 or (number == "auto" and (most < 2 or wanted <= _EDGE)):
        return HiddenFactors(np.empty((len(x), 0)), np.empty((x.shape[1], 0)))
    if wanted > rank or (number != "auto" and 2 * wanted > rank):
        raise ValueError(
            f"hidden_factors={number} is too many: the screened columns span {max(rank, 0)} "
            "dimensions, and the factors may take half. Ask for fewer, or for 'auto'."
        )
    basis = np.linalg.qr(x[:, kept])[0]
    if design.is_wide:
        gram = project_out(basis, project_out(basis, x.gram).T)
    else:
        inside = basis.T @ x
        gram = x.gram - inside.T @ inside
    values = np.linalg.eigvalsh(gram)[::-1][:wanted].astype(float)
    positive = int(np.sum(values > (1e-9 if x.precision == np.float64 else 1e-5) * values[0]))
    count = _onatski(values[:positive]) if number == "auto" else number
    if count > positive:
        raise ValueError(f"The screened columns have only {positive} components. Ask for fewer.")

    values = values[:count]
    vectors = gram[:, :0]
    if count:
        vectors = eigh(gram, subset_by_index=[len(gram) - count, len(gram) - 1])[1][:, ::-1]
    weights = ((vectors / values).T @ x).T if design.is_wide else vectors / np.sqrt(values)
    weights[kept] = 0
    weights *= np.sqrt(len(x)) * np.sign(weights[np.abs(weights).argmax(axis=0), range(count)])
    scores = project_out(basis, x @ weights)
    return HiddenFactors(scores, weights, number == "auto" and count == most)


def sharpened(design: Design, scores: Floats) -> Floats:
    """Estimate the same factors again, as factor analysis would, from the columns that track them.

    A component weighs every column, so it is noisy if the factor moves only a few. Those few then
    tell more of the factor than the component does, and pass for signals.
    """
    x = design.x
    n_rows = len(design.x)
    if scores.size == 0:
        return scores
    kept = np.linalg.qr(x[:, design.keep])[0]
    sizes = 1 - squared_norms(kept.T @ x) / n_rows
    for _ in range(_REWEIGHTINGS):
        loadings = (np.linalg.qr(scores)[0].T @ x).T / np.sqrt(n_rows)
        shared = squared_norms(loadings.T)
        tracks = n_rows * shared > chdtri(scores.shape[1], _TRACKING) * sizes
        weights = np.where(tracks, 1 / np.maximum(sizes - shared, 0.01), 0)
        scores = orthonormal_basis(project_out(kept, x @ (loadings * weights[:, None])), 1.0)
        if scores.size == 0:
            break
    return scores * np.sqrt(n_rows)


def _onatski(values: Floats) -> int:
    """Return the last rank whose gap to the next exceeds twice the slope of the edge beyond it."""
    count = len(values) - _EDGE
    seen = set()
    gaps = -np.diff(values)[: max(count, 0)]
    while len(gaps) and count not in seen:
        seen.add(count)
        ranks = np.arange(count, count + _EDGE)
        slope = np.polyfit(ranks ** (2 / 3), values[ranks], 1)[0]
        count = int(np.flatnonzero(gaps > 2 * abs(slope)).max(initial=-1)) + 1
    return max(count, 0)


def omitted_factors(design: Design, random: RandomDesign, asked: int | str | None) -> Floats:
    """Return the scores of those that "auto" would add, unless the user has chosen a number.

    A kinship matrix that resembles XXᵀ already adjusts for them.
    """
    if random.kinship is not None and design.is_wide:
        pairs = np.triu(np.ones(design.x.gram.shape, dtype=bool), 1)
        gram = design.x.gram[pairs]
        kinship = random.kinship.by_row[pairs]
        asked = 0 if (gram @ kinship) ** 2 > (gram @ gram) * (kinship @ kinship) / 2 else asked
    number: Literal["auto", 0] = "auto" if asked is None else 0
    return sharpened(design, hidden_factors(design, number).scores)
