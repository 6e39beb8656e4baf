"""Scores for a group G of columns, adjusted for the columns O outside it and not for each other.

Z = (X̃_O·X̃_Oᵀ + |O|·I)⁻¹X̃_G is what a ridge regression on O leaves of G. One eigendecomposition of
X̃X̃ᵀ serves every group, since leaving G out changes that matrix by the rank of G.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices, blocks, project_out, squared_norms
from ..submodel import Submodel

#: In a larger group, only this many of the best members compete for the maximum.
MOST_CANDIDATES = 128
# A larger group's leakage is ranked by this many random combinations of its scores.
_SKETCH = 64

#: Given (N, k) unit scores and their z, returns what each z must be multiplied by to be normal.
Calibration = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Scores:
    """A group's scores, orthogonal to its null model. z is in units of σ."""

    n_members: int  # those that the null model does not reproduce
    root: Floats  # (N, m) R with RRᵀ = ZZᵀ. It is Z itself, unless Z is wider than tall.
    sum_ratio: float  # what calibration multiplies ‖Zᵀr‖² by
    candidates: Indices  # (k,) the members with the largest calibrated |z|
    units: Floats  # (N, k) their unit scores
    ratios: Floats  # (k,) what calibration multiplies their z by
    sizes: Floats  # (k,) their ‖z_j‖²
    sketch: Floats  # (N, s) random combinations of Z's columns, if some are no candidates


@dataclass(frozen=True)
class Leakage:
    """What an effect of 1 on one column of X̃_O can do to a group's scores."""

    into_units: Floats  # (k,) the most that it adds to each candidate's z
    worst: Floats  # (N,) the column of X̃_O that adds most to ‖Zᵀr‖², or zeros if O is empty


class Scorer:
    """The decomposition of X̃X̃ᵀ, for a model whose support is the columns that are never tested."""

    def __init__(self, base: Submodel) -> None:
        self._base = base
        self._n_columns = int(np.count_nonzero(base.norms))
        if base.design.is_wide:
            values, self._vectors = np.linalg.eigh(base.gram())
        else:
            self._vectors, singular, _ = np.linalg.svd(base.columns(slice(None)), False)
            values = singular**2
        self._values = values.clip(min=0)

    def scores(
        self, groups: Sequence[Indices], null: Submodel, calibrate: Calibration
    ) -> list[Scores]:
        """Compute the scores of several groups of the design's columns that share a null model."""
        groups = [members[self._base.norms[members] > 0] for members in groups]
        narrow = [members for members in groups if len(members) <= len(null.y)]
        of_narrow = iter(self._narrow(narrow, null) if narrow else [])
        found = []
        for members in groups:
            if len(members) <= len(null.y):
                root = next(of_narrow)
                parts = iter([(members, root)])
            else:
                root, parts = self._wide(members, null)
            found.append(_summarised(root, parts, null, calibrate, len(members) > MOST_CANDIDATES))
        return found

    def _penalty(self, members: Indices) -> int:
        return self._n_columns - len(members)

    def _narrow(self, groups: list[Indices], null: Submodel) -> list[Floats]:
        """Return each group's Z, times the penalty λ.

        With A = X̃X̃ᵀ + λI and S = A^(−½)·X̃_G, Woodbury's identity gives Z = A^(−½)·S·(I − SᵀS)⁻¹.
        """
        ends = np.cumsum(list(map(len, groups)))[:-1]
        rotated = np.hsplit(self._vectors.T @ self._base.columns(np.concatenate(groups)), ends)
        for k, members in enumerate(groups):
            if penalty := self._penalty(members):
                half = 1 / np.sqrt(self._values + penalty)[:, None]
                s = half * rotated[k]
                rotated[k] = penalty * half * np.linalg.solve(np.eye(len(members)) - s.T @ s, s.T).T
        return np.hsplit(self._beside(null, self._vectors @ np.hstack(rotated)), ends)

    def _wide(
        self, members: Indices, null: Submodel
    ) -> tuple[Floats, Iterator[tuple[Indices, Floats]]]:
        """Return a root of ZZᵀ, and the members block by block with their columns of Z.

        Here Z = A^(−½)·(I − SSᵀ)⁻¹·S, which is one N × N map of each member.
        """
        base = self._base
        identity = np.eye(len(null.y))
        gram = base.gram(members)
        ridge = project_out(base.basis, identity)
        if penalty := self._penalty(members):
            half = self._vectors / np.sqrt(self._values + penalty)
            inner = identity - half.T @ gram @ half
            ridge = penalty * half @ np.linalg.solve(inner, half.T @ ridge)
        ridge = self._beside(null, ridge)
        values, vectors = np.linalg.eigh(ridge @ gram @ ridge.T)
        root = vectors * np.sqrt(values.clip(min=0))
        x = base.design.x
        on_raw: np.ndarray = base.covariance.on_raw(ridge.T).astype(x.precision)
        parts = (members[block] for block in blocks(len(members), max(2**20 // len(gram), 256)))
        return root, ((j, (x.read(j, x.precision).T @ on_raw).T * base.rescaling[j]) for j in parts)

    def _beside(self, null: Submodel, scores: Floats) -> Floats:
        """Project the null model out. A working model has weights of its own to whiten by."""
        if null.covariance is self._base.covariance:
            return project_out(null.basis, scores)
        return null.transform(self._base.covariance.unwhiten(scores))


def _summarised(
    root: Floats,
    parts: Iterator[tuple[Indices, Floats]],
    null: Submodel,
    calibrate: Calibration,
    is_large: bool,
) -> Scores:
    """Calibrate Z block by block, and keep what the tests need of it."""
    residual = null.residual / null.covariance.sigma
    rng = np.random.default_rng(0)
    best = _Best(np.empty(0, dtype=np.intp), root[:, :0], *np.empty((3, 0)))
    sketch = np.zeros((len(root), _SKETCH * is_large))
    n_members = 0
    plain_sum = 0.0
    calibrated_sum = 0.0
    for columns, scores in parts:
        sizes = squared_norms(scores)
        is_left = sizes > 1e-12 * len(root)
        units = scores[:, is_left] / np.sqrt(sizes[is_left])
        z = residual @ units
        ratios = calibrate(units, z)
        n_members += len(z)
        plain_sum += float(sizes[is_left] @ z**2)
        calibrated_sum += float(sizes[is_left] @ (z * ratios) ** 2)
        best = best.joined(
            _Best(columns[is_left], units, ratios, sizes[is_left], np.abs(z) * ratios)
        )
        if is_large:
            sketch += scores @ rng.standard_normal((len(columns), _SKETCH))
    sum_ratio = calibrated_sum / plain_sum if plain_sum else 1.0
    return Scores(
        n_members, root, sum_ratio, best.columns, best.units, best.ratios, best.sizes, sketch
    )


@dataclass(frozen=True)
class _Best:
    """The members with the largest calibrated |z| so far."""

    columns: Indices
    units: Floats
    ratios: Floats
    sizes: Floats
    evidence: Floats

    def joined(self, other: "_Best") -> "_Best":
        order = np.argsort(-np.append(self.evidence, other.evidence), kind="stable")
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Best(*(np.hstack(pair)[..., order[:MOST_CANDIDATES]] for pair in pairs))


def leakages(base: Submodel, groups: Sequence[Indices], scores: Sequence[Scores]) -> list[Leakage]:
    """Find the leakage into several groups, none without candidates, in one pass over X̃.

    Each block of columns is multiplied by every group's unit scores, or by its sketch. That gives
    each score's largest product with an outside column, and each block's worst column for the sum.
    A sketch only ranks those, so the best few of them are then weighed exactly.

    Parameters
    ----------
    base : Submodel
        Its support is the columns that are never tested.
    groups : list of arrays
        Each group's positions in the design, which do not count as outside it.
    scores : list of Scores
        One for each group.
    """
    design, covariance = base.design, base.covariance
    probes = covariance.on_raw(
        np.hstack([part for one in scores for part in (one.units, one.sketch)])
    )
    # ‖Zᵀx‖² is a weighted sum over the unit scores, or nearly a multiple of that over the sketch.
    weights = [
        np.append(one.sizes * (one.sketch.size == 0), np.ones(one.sketch.shape[1]))
        for one in scores
    ]
    counts = list(map(len, weights))
    starts = np.cumsum(counts) - counts
    places = np.repeat(np.arange(len(groups)), list(map(len, groups))), np.concatenate(groups)
    inside = sparse.csc_array((np.ones(len(places[0])), places), (len(groups), len(base.norms)))

    weight: np.ndarray = np.concatenate(weights)[:, None].astype(design.x.precision)
    probes = probes.astype(design.x.precision)

    def of_block(block: Floats, index: Indices) -> tuple[Floats, Indices, Floats]:
        scales = base.rescaling[index] * (inside[:, index].toarray() == 0)
        products = (probes.T @ block * np.repeat(scales.astype(block.dtype), counts, axis=0)) ** 2
        squares = np.add.reduceat(weight * products, starts)
        return products.max(axis=1), index[squares.argmax(axis=1)], squares.max(axis=1)

    results = design.x.map(of_block, "Allowances", dtype=design.x.precision)
    maxima, suspects, sizes = zip(*results, strict=True)
    largest = np.max(maxima, axis=0)

    tried = []
    for one, of_blocks, columns in zip(
        scores, np.transpose(sizes), np.transpose(suspects), strict=True
    ):
        n_tried = min(max(one.sketch.shape[1], 1), np.count_nonzero(of_blocks))
        tried.append(columns[np.argsort(-of_blocks, kind="stable")[:n_tried]])
    ends = np.cumsum(list(map(len, tried)))[:-1]
    whitened = np.hsplit(base.columns(np.concatenate(tried)), ends)
    by_group = np.split(np.sqrt(largest), starts[1:])
    found = []
    for one, x, into_own in zip(scores, whitened, by_group, strict=True):
        worst = x[:, squared_norms(one.root.T @ x).argmax()] if x.size else np.zeros(len(x))
        found.append(Leakage(into_own[: len(one.candidates)], worst))
    return found
