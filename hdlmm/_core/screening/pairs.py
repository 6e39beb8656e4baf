"""Signals that the lasso misses, because it weighs columns one at a time.

Two neighbours whose effects cancel show nothing alone: they are a masked pair. A null column that
resembles the sum of a few signals fits better than any one of them: it is a blend. Its parts may
themselves be a masked pair.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..columns import Held
from ..design.standardise import Design
from ..linalg import Floats, Indices, column_blocks, project_out, squared_norms
from ..random_effects import Background, Covariance, Effects, Errors, RandomDesign, Variances
from ..submodel import Submodel

# The ridge penalty for each column. It is small, so that a column is seen beside its neighbours.
_RIDGE = 0.03
# So many columns, of the largest ridge coefficients, get a ridge score; and the best, a partner.
_SHORTLIST, _TRIED = 200, 20
# Columns mask each other if they share this much. Pairs that were less alike fitted noise.
_MASKING = 0.36
# A pair whose columns share this much hides its effects. Among linked markers, looser pairs add up
# to a true discovery by chance, since few haplotypes make many sums of markers equal.
_TIGHT = 0.64
# A blend's parts must gain this much χ² for each extra column, leave the blend less than this z²,
# and explain this share of it. Without the last they fit noise in small samples.
_PART_PRICE = 4.0
_EXPLAINED_AWAY = 3.0
_RESEMBLANCE = 0.6
_MOST_PARTS = 3
# From so many rows it pays to condense them.
_TALL_ROWS = 2000


@dataclass(frozen=True)
class StandInPair:
    """A masked pair that can take the place of a selected column."""

    column: int
    pair: Indices
    fits_better: bool  # by the price of its extra column


def is_tight(design: Design, pair: Indices) -> bool:
    """Tell whether two columns are so alike that little of opposite effects shows in either."""
    first, second = design.x[:, pair].T
    return bool((first @ second) ** 2 > _TIGHT * (first @ first) * (second @ second))


def noise_level(model: Submodel) -> float:
    """Return σ, charging each selected column two degrees of freedom, as it was chosen to fit."""
    design = model.design
    n_rows = len(model.y)
    if model.covariance.random.is_working:
        return model.covariance.sigma
    dof = design.max_rank + len(design.keep) - 2 * len(model.support)
    return float(np.sqrt(model.residual @ model.residual / max(dof, n_rows / 4)))


class PairSearch:
    """Looks for masked pairs at fixed variances."""

    def __init__(self, model: Submodel) -> None:
        n_rows, n_columns = model.design.x.shape
        is_tall = n_rows >= max(_TALL_ROWS, 4 * n_columns)
        #: The data on which ridge regressions are run.
        self._design, self._y, covariance = (
            condensed(model) if is_tall else (model.design, model.y, model.covariance)
        )
        design = self._design
        # Ridge regression is GLS under a V that gives every column a random effect.
        background = Background(
            design.x.gram if design.is_wide else design.x.dense(), design.is_wide
        )
        variance = covariance.sigma**2 / (_RIDGE * design.x.shape[1])
        self._ridge = Covariance(
            replace(covariance.random, background=background),
            replace(covariance.variances, background=variance),
        )

    def best(self, model: Submodel, threshold: float) -> Indices:
        """Return the pair that gains most, if each has z² over ``threshold`` beside the other.

        If the lasso took half of a pair, this is the other half, which must gain a pair's worth.
        """
        tried = self._promising(model)
        z = model.z_if_added() * model.covariance.sigma / noise_level(model)
        pair = tried[:0]
        most = 2 * threshold
        if (single := np.max(z**2)) > most:
            pair = np.argmax(z**2, keepdims=True)
            most = single + threshold
        for j, r in zip(tried, model.correlate(model.columns(tried)), strict=True):
            gains = _gains(z[j], z, r, threshold)
            if gains.max() > most:
                pair = np.array([j, gains.argmax()])
                most = gains.max()
        return pair

    def stand_ins(self, model: Submodel, threshold: float) -> Iterator[StandInPair]:
        """Yield the pairs that fit about as well as a selected column, or better, in its place."""
        design = model.design
        sigma = noise_level(model)
        chosen, directions = _evident(model, threshold)
        ridge = self._ridge_on(model.support)
        # The parts of a column have large coefficients in its ridge regression on the others.
        coefs = np.abs(self._ridge.on_raw(ridge.unique_directions(chosen)).T @ self._design.x)
        for column, own, coef in zip(chosen.tolist(), directions.T, coefs, strict=True):
            tried = _linked(design, _shortlist(model, coef))
            x = model.whitening.columns(tried)
            x = project_out(model.basis, x) + np.outer(own, own @ x)
            x /= np.sqrt(squared_norms(x))
            z = model.response @ x / sigma
            alone = (model.response @ own / sigma) ** 2
            gains = _gains(z[:, None], z, x.T @ x, threshold)
            if (most := gains.max(initial=0)) > max(2 * threshold, alone - _PART_PRICE):
                pair = np.sort(tried[list(np.unravel_index(gains.argmax(), gains.shape))])
                yield StandInPair(column, pair, bool(most > alone + _PART_PRICE))

    def _ridge_on(self, support: Indices) -> Submodel:
        return Submodel(self._design, self._y, support, self._ridge)

    def _promising(self, model: Submodel) -> Indices:
        ridge = self._ridge_on(model.support)
        x = self._design.x
        coef = np.abs(self._ridge.on_raw(ridge.residual) @ x)
        best = _shortlist(model, coef)
        shortlist = x[:, best]
        sizes = np.empty(len(best))
        for block in column_blocks(shortlist):
            sizes[block] = np.sqrt(squared_norms(ridge.transform(shortlist[:, block])))
        return best[np.argsort(-coef[best] / sizes, kind="stable")[:_TRIED]]


def condensed(model: Submodel) -> tuple[Design, Floats, Covariance]:
    """Return a design, a response and a white V of about p rows, in the place of N.

    They have the inner products of the whitened constants, columns and residual. So any regression
    that holds the model's support has the same residual products on them. They are a root of the
    Gram matrix, whose half of the digits is enough to rank columns by.
    """
    design, covariance = model.design, model.covariance
    constants = covariance.whiten(design.submodel(model.support[:0]))
    size = np.linalg.norm(model.residual) / np.sqrt(len(model.y))  # No unit may swamp the columns.
    others = np.column_stack([constants, model.residual / size])
    across = covariance.on_raw(others).T @ design.x
    of_columns = covariance.whitened_gram(design.x.dense(), design.x.gram)
    gram = np.block([[of_columns, across.T], [across, others.T @ others]])
    values, vectors = np.linalg.eigh(gram)
    root = (vectors * np.sqrt(values.clip(min=0))).T

    x, constants, residual = np.hsplit(root, [design.x.shape[1], len(root) - 1])
    small = replace(design, x=Held(x), intercept=None, nuisance=constants)
    rows = np.arange(len(root))
    independent = RandomDesign(
        rows, [Effects.by_level(rows, root[:, :0], len(rows))], Errors(len(rows))
    )
    white = Covariance(independent, Variances(covariance.sigma**2, [np.empty((0, 0))]))
    return small, size * residual[:, 0], white


def _gains(first: Floats, second: Floats, r: Floats, threshold: float) -> Floats:
    """Return the χ² of pairs with these z and correlations, or 0 if they are not masked pairs."""
    apart = np.where((r**2 > _MASKING) & (r**2 < 1 - 1e-8), 1 - r**2, np.inf)
    own = (first - r * second) ** 2 / apart
    partner = (second - r * first) ** 2 / apart
    return (first**2 + partner) * (np.minimum(own, partner) > threshold)


def _shortlist(model: Submodel, coef: Floats) -> Indices:
    outside = np.flatnonzero(model.norms > 0)
    size = min(_SHORTLIST, len(outside))
    return np.sort(outside[np.argpartition(-coef[outside], size - 1)[:size]]) if size else outside


def _linked(design: Design, columns: Indices) -> Indices:
    """Return those that another of them could mask. The rest are not worth whitening."""
    if design.is_wide:
        x = design.x[:, columns]
        gram = x.T @ x
    else:
        gram = design.x.gram[np.ix_(columns, columns)]
    return columns[np.sum(gram**2 > _MASKING * len(design.x) ** 2, axis=0) > 1]


def _evident(model: Submodel, threshold: float) -> tuple[Indices, Floats]:
    """Return the screened single columns with z² over ``threshold``, and their directions."""
    design = model.design
    wide_terms = [j for term in design.terms if len(term.columns) > 1 for j in term.columns]
    chosen = np.setdiff1d(model.support, [*design.keep, *wide_terms])
    directions = model.unique_directions(chosen)
    passing = (model.response @ directions / noise_level(model)) ** 2 > threshold
    return chosen[passing], directions[:, passing]


def blend_parts(model: Submodel, threshold: float) -> Iterator[Indices]:
    """Yield the two or three columns that explain a selected one away, and fit better, or none."""
    design = model.design
    covariance = model.covariance
    sigma = noise_level(model)
    directions = _evident(model, threshold)[1]
    norms = model.norms
    outside = model.norms > 0
    products = model.residual_products / sigma
    for own, shared in zip(directions.T, covariance.on_raw(directions).T @ design.x, strict=True):
        # Parts that explain most of the blend cannot all be nearly orthogonal to it.
        if np.any(outside & (shared**2 > _RESEMBLANCE / 2 / _MOST_PARTS * (norms + shared**2))):
            z = float(model.response @ own) / sigma
            left = np.where(outside, norms + shared**2, 0)
            yield _explain(model, own, z, left, products + z * shared, sigma)


def _explain(
    model: Submodel, own: Floats, z: float, norms: Floats, products: Floats, sigma: float
) -> Indices:
    """Leave out the column whose unique direction is ``own``, and add others greedily.

    Return the first few that explain it away, or none. ``z`` is its statistic. ``norms`` and
    ``products`` are each column's squared norm, and its product with the residual over σ, in the
    model without it.
    """
    x = model.design.x
    covariance = model.covariance
    residual = model.residual / sigma + z * own
    parts = np.empty(0, dtype=np.intp)
    basis = np.empty((len(x), 0))
    least = 1e-8 * norms
    while len(parts) < _MOST_PARTS and np.any(is_open := norms > least):
        k = np.argmax(products**2 / np.where(is_open, norms, np.inf))
        column = covariance.whiten(x[:, k])
        column = project_out(basis, project_out(model.basis, column) + own * (own @ column))
        column /= np.linalg.norm(column)
        parts = np.append(parts, k)
        basis = np.column_stack([basis, column])
        fitted = residual @ basis
        alike = own @ basis
        if (
            len(parts) > 1
            and fitted @ fitted - z**2 > _PART_PRICE * (len(parts) - 1)
            and (z - alike @ fitted) ** 2 < _EXPLAINED_AWAY * (1 - alike @ alike)
            and alike @ alike > _RESEMBLANCE
        ):
            return parts
        shared = (covariance.on_raw(column) @ x) * is_open
        norms = norms - shared**2
        products = products - fitted[-1] * shared
    return parts[:0]
