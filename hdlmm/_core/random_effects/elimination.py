"""Decide which terms are eliminated block by block, and which need a dense factor."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._utils.memory import require_memory
from ..linalg import Floats, Indices
from .blocks import Blocks, block_shapes, find_blocks
from .effects import Effects
from .serial import Serial

# Serial errors join the levels of a series into one block. With more than this many in it, a sparse
# factor is cheaper.
_MOST_JOINED = 12


class Elimination:
    """The columns of Z, parted into blocked and crossed ones.

    ``serial`` has the weights, and the links between rows. With ``kinship`` the first term has a
    stage of its own, and all others are crossed.
    """

    def __init__(self, terms: Sequence[Effects], serial: Serial | None, kinship: bool) -> None:
        self._terms = terms
        self._first_kind = np.cumsum([0, *(term.q for term in terms)])
        self._n_rows = terms[0].z.shape[0]
        candidates = [t for t in range(kinship, len(terms)) if terms[t].q]
        candidates.sort(key=lambda t: -terms[t].z.shape[1])
        blocked: list[int] = []
        labels, work = (np.arange(self._n_rows), np.empty(0, dtype=np.intp)), 0.0
        left = sum(terms[t].z.shape[1] for t in candidates)
        #: Whether every term is crossed, with a sparse factor.
        self.is_sparse = False
        for t in [] if kinship else candidates:
            z, levels, _ = self._columns([*blocked, t])
            joined = find_blocks(z if serial is None else abs(serial.matrix) @ abs(z), levels)
            heights, widths = block_shapes(*joined)
            if serial is not None and t == candidates[0]:
                self.is_sparse = bool(widths.max() > _MOST_JOINED * terms[t].q)
            if self.is_sparse:
                left = 0
                break
            more = float(heights @ widths.astype(float) ** 2) - work
            saved = (left**3 - (left - terms[t].z.shape[1]) ** 3) / 3
            if more <= saved + 16 * self._n_rows * self._first_kind[-1] ** 2:
                blocked.append(t)
                labels, work, left = joined, work + more, left - terms[t].z.shape[1]

        heights, widths = block_shapes(*labels)
        require_memory(
            8.0 * float(6 * heights @ widths + 8 * left**2),
            f"A random-effects design with {left:,} crossed effects, and {widths.max():,} in its "
            "widest block,",
            "Merge the levels of the smaller factors, or use fewer random slopes.",
        )
        self.blocked_z, levels, kinds = self._columns(blocked)
        self.blocks = Blocks(*labels, levels, kinds)
        self.crossed = [t for t in candidates if t not in blocked]
        self.crossed_z, _, self.crossed_kinds = self._columns(self.crossed)

    def _columns(self, chosen: list[int]) -> tuple[sparse.csr_array, Indices, Indices]:
        """Return these terms' Z, with each column's level and kind, numbered across the terms."""
        nothing = np.empty(0, dtype=np.intp)
        parts, levels, kinds = [sparse.csr_array((self._n_rows, 0))], [nothing], [nothing]
        n_levels = 0
        for t in chosen:
            term = self._terms[t]
            level, effect = np.divmod(np.arange(term.z.shape[1]), term.q)
            parts.append(term.z)
            levels.append(n_levels + level)
            kinds.append(self._first_kind[t] + effect)
            n_levels += term.n_levels
        z = parts[-1] if len(parts) <= 2 else sparse.csr_array(sparse.hstack(parts[1:]))
        return z, np.concatenate(levels), np.concatenate(kinds)

    def under(self, serial: Serial | None) -> tuple[list[Floats], sparse.csr_array]:
        """Return the stacks of blocks and the crossed columns, after a serial stage."""
        if serial is None:
            return self.blocks.gather(self.blocked_z), self.crossed_z
        return self.blocks.gather(serial.of_effects(self.blocked_z)), serial.of_effects(
            self.crossed_z
        )
