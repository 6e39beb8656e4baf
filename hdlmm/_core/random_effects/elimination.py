"""Decide which terms are eliminated block by block, and which need a dense factor."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._utils.memory import require_memory
from ..linalg import Floats, Indices
from .blocks import Blocks, block_shapes, find_blocks
from .effects import Effects
from .triangular import Triangular

# Correlated errors join the levels of a series into one block. With more than this many in it, a
# sparse factor is cheaper.
_MOST_JOINED = 12


class Elimination:
    """The columns of Z, parted into blocked and crossed ones.

    Parameters
    ----------
    terms : list of Effects
    errors : Triangular or None
        The stage that whitens the errors. It joins the rows of a series into one block.
    kinship : bool
        Whether the first term has kinship. It then has a stage of its own, and all others are
        crossed.

    Attributes
    ----------
    blocks : Blocks
        The layout of the blocked columns, ``blocked_z``.
    crossed : list of int
        The crossed terms, in the order that their columns have in ``crossed_z``.
    crossed_kinds : (n,) array
        The kind of each of those columns.
    is_sparse : bool
        Whether every term is crossed, with a sparse factor.
    """

    def __init__(self, terms: Sequence[Effects], errors: Triangular | None, kinship: bool) -> None:
        self._terms = terms
        self._first_kind = np.cumsum([0, *(term.q for term in terms)])
        self._n_rows = terms[0].z.shape[0]
        candidates = [t for t in range(1 if kinship else 0, len(terms)) if terms[t].q]
        candidates.sort(key=lambda t: -terms[t].z.shape[1])
        self.is_sparse = False
        if errors is not None and candidates and not kinship:
            _, widths = block_shapes(*self._find_blocks(candidates[:1], errors))
            self.is_sparse = bool(widths.max() > _MOST_JOINED * terms[candidates[0]].q)
        blocked, labels = self._choose_blocked(
            [] if kinship or self.is_sparse else candidates, errors
        )
        self.crossed = [t for t in candidates if t not in blocked]

        heights, widths = block_shapes(*labels)
        n_dense = 0 if self.is_sparse else sum(terms[t].z.shape[1] for t in self.crossed)
        require_memory(
            8.0 * float(6 * heights @ widths + 8 * n_dense**2),
            f"A random-effects design with {n_dense:,} crossed effects, and {widths.max():,} in "
            "its widest block,",
            "Merge the levels of the smaller factors, or use fewer random slopes.",
        )
        self.blocked_z, levels, kinds = self._columns(blocked)
        self.blocks = Blocks(*labels, levels, kinds)
        self.crossed_z, _, self.crossed_kinds = self._columns(self.crossed)

    def _choose_blocked(
        self, candidates: list[int], errors: Triangular | None
    ) -> tuple[list[int], tuple[Indices, Indices]]:
        """Return the terms to block, and the blocks of the rows and of those terms' columns.

        Each candidate in turn is blocked if that costs about as much as it saves, or less. The SVD
        of a block costs height·width², and the Cholesky factor of n crossed columns n³/3.
        """
        blocked: list[int] = []
        labels = np.arange(self._n_rows), np.empty(0, dtype=np.intp)
        cost = 0.0
        negligible = 16 * self._n_rows * self._first_kind[-1] ** 2
        n_crossed = sum(self._terms[t].z.shape[1] for t in candidates)
        for t in candidates:
            new_labels = self._find_blocks([*blocked, t], errors)
            heights, widths = block_shapes(*new_labels)
            new_cost = float(heights @ widths.astype(float) ** 2)
            n_left = n_crossed - self._terms[t].z.shape[1]
            if new_cost - cost <= (n_crossed**3 - n_left**3) / 3 + negligible:
                blocked.append(t)
                labels = new_labels
                cost = new_cost
                n_crossed = n_left
        return blocked, labels

    def _find_blocks(self, chosen: list[int], errors: Triangular | None) -> tuple[Indices, Indices]:
        z, levels, _ = self._columns(chosen)
        return find_blocks(z if errors is None else abs(errors.matrix) @ abs(z), levels)

    def _columns(self, chosen: list[int]) -> tuple[sparse.csr_array, Indices, Indices]:
        """Return these terms' Z, with each column's level and kind, numbered across the terms."""
        if not chosen:
            nothing = np.empty(0, dtype=np.intp)
            return sparse.csr_array((self._n_rows, 0)), nothing, nothing
        parts = []
        levels = []
        kinds = []
        n_levels = 0
        for t in chosen:
            term = self._terms[t]
            level, effect = np.divmod(np.arange(term.z.shape[1]), term.q)
            parts.append(term.z)
            levels.append(n_levels + level)
            kinds.append(self._first_kind[t] + effect)
            n_levels += term.n_levels
        z = parts[0] if len(parts) == 1 else sparse.csr_array(sparse.hstack(parts))
        return z, np.concatenate(levels), np.concatenate(kinds)

    def under(self, errors: Triangular | None) -> tuple[list[Floats], sparse.csr_array]:
        """Return the stacks of blocks and the crossed columns, once the errors are whitened."""
        if errors is None:
            return self.blocks.gather(self.blocked_z), self.crossed_z
        stacks = self.blocks.gather(errors.of_effects(self.blocked_z))
        return stacks, errors.of_effects(self.crossed_z)
