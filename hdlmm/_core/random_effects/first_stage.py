"""The stages of W that come before the crossed effects, and what they leave of those."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ..linalg import Floats
from .blocks import Spectral
from .crossed import as_array
from .errors import Values
from .kinship import Rotated
from .random_design import RandomDesign


class FirstStage:
    """Whitens the blocked terms or the kinship, once ``of_errors`` has whitened the errors.

    It does not depend on the variances of the crossed terms.

    Parameters
    ----------
    random : RandomDesign
    roots : list of (q, q) arrays
        A square root of each term's Ψ/σ².
    values : tuple of float
        The parameters of the errors.
    """

    def __init__(self, random: RandomDesign, roots: list[Floats], values: Values) -> None:
        self._random = random
        self._roots = roots
        self._values = values
        self.of_errors = random.errors.stage(values)
        is_independent = random.errors.correlation is None
        self.elimination = random.elimination if is_independent else random.series_elimination
        #: ``z`` holds the (N, n) crossed columns of Z, once the errors are whitened.
        stacks, self.z = (
            random.weighted if self.of_errors is None else self.elimination.under(self.of_errors)
        )
        if random.kinship is None:
            root = roots[0] if len(roots) == 1 else block_diag(*roots)
            self.spectral = self.elimination.blocks.decompose(stacks, root, floor=1e-9)
        else:
            basis = random.kinship.basis
            stage = Rotated if basis.is_square else Spectral
            self.spectral = stage(basis, basis.eigenvalues * roots[0].item() ** 2)

    def serves(self, roots: list[Floats], values: Values) -> bool:
        """Tell whether these variances differ from its own only in the crossed terms."""
        others = (t for t in range(len(roots)) if t not in self.elimination.crossed)
        has_same_roots = all(np.array_equal(roots[t], self._roots[t]) for t in others)
        return values == self._values and has_same_roots

    @cached_property
    def inside(self) -> Any:
        """Uᵀz, the crossed columns' coordinates in the spectral stage's basis."""
        if self._random.kinship is not None:
            return self._random.rotated_crossed
        return self.spectral.basis.coordinates(self.z)

    @cached_property
    def gram(self) -> Any:
        """The (n, n) inner products of the whitened crossed columns. Do not write to it."""
        if self.elimination.is_sparse:  # Nothing is blocked.
            return self.z.T @ self.z
        shrunk = sparse.csr_array(sparse.diags(np.sqrt(self.spectral.shrinkage))) @ self.inside
        gram = as_array(self.z.T @ self.z)
        gram -= as_array(shrunk.T @ shrunk)
        return gram

    def scaled_gram(self, root: sparse.csr_array) -> Any:
        """Return rootᵀ·gram·root as a new matrix."""
        is_diagonal = np.count_nonzero(root.data) == np.count_nonzero(root.diagonal())
        if self.elimination.is_sparse or not is_diagonal:
            return root.T @ (root.T @ self.gram).T
        scaled = self.gram * root.diagonal()
        scaled *= root.diagonal()[:, None]
        return scaled


class RecentStages:
    """The last few first stages of one design, for a search over its variances.

    Central differences give each parameter three values. So with three stages at hand, most of a
    Hessian's evaluations have only the crossed effects to factor.
    """

    def __init__(self, random: RandomDesign) -> None:
        self._random = random
        self._stages: list[FirstStage] = []

    def at(self, roots: list[Floats], values: Values) -> FirstStage:
        """Return the first stage at these variances."""
        for stage in self._stages:
            if stage.serves(roots, values):
                return stage
        stage = FirstStage(self._random, roots, values)
        if stage.elimination.crossed:
            self._stages = [*self._stages[-2:], stage]
        return stage
