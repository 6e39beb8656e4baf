"""V at given variances, as a chain of stages whose product W has W·V·Wᵀ = σ²I."""

from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from ..linalg import Floats, blocks, column_blocks, squared_norms, triangular_factor
from .crossed import Crossed
from .dense import Dense
from .effects import repeated
from .first_stage import FirstStage, RecentStages
from .kinship import KinshipBasis, Rotated
from .random_design import RandomDesign
from .variances import Variances, square_root


class Stage(Protocol):
    """One factor of W."""

    log_determinant: float  # of the covariance that it whitens

    def apply(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Multiply by the stage's matrix, or by its transpose or inverse."""


class Covariance:
    """Whitens the errors, then the blocks or the kinship, then whatever crosses them.

    W is not symmetric in general. Every method takes an (N,) vector or an (N, k) matrix, and
    returns a new one. W₁ is the spectral stage, with the basis U. B and L are as in ``Crossed``.

    Parameters
    ----------
    random : RandomDesign
    variances : Variances
    recent : RecentStages, optional
        Work on the same design at other variances, to be reused where it can be.
    """

    def __init__(
        self, random: RandomDesign, variances: Variances, recent: RecentStages | None = None
    ) -> None:
        self.random = random
        self.variances = variances
        self.sigma = float(np.sqrt(variances.scale / random.mean_weight))
        self._stages: list[Stage] = []
        #: Whether the first stage is spectral, and at most a crossed one follows.
        self._is_plain = random.errors.is_identity and not (random.background or random.rotated)
        #: The covariance of the rotated rows, if a rotation makes related subjects independent.
        self.inner: Covariance | None = None
        if random.rotated:
            rotation, independent = random.rotated
            self.inner = Covariance(independent, variances)
            self._stages = [rotation, *self.inner._stages]
            return
        if random.is_dense:
            self._stages.append(Dense(random.matrix(variances.times(self.sigma**-2))))
            return
        roots = [square_root(psi) / self.sigma for psi in variances.covariances]
        first = (recent or RecentStages(random)).at(roots, variances.errors)
        if first.of_errors is not None:
            self._stages.append(first.of_errors)
        self._first = first.spectral
        self._stages.append(self._first)
        if first.elimination.crossed:
            self._add_crossed(first, roots)
        if random.background is not None:
            b = self.whiten(random.background.matrix)
            b *= np.sqrt(variances.background) / self.sigma
            self._stages.append(Crossed(b.T @ b, b.__matmul__, b.T.__matmul__))

    def _add_crossed(self, first: FirstStage, roots: list[Floats]) -> None:
        """Add the stage for I + BBᵀ, where B is the whitened crossed columns times their roots."""
        terms = self.random.terms
        parts = [repeated(roots[t], terms[t].n_levels) for t in first.elimination.crossed]
        root = sparse.csr_array(sparse.block_diag(parts))
        spectral = first.spectral
        # The functions below must not refer to self: a cycle would delay freeing the factor.
        z = self._z = first.z @ root
        self._inside = (root.T @ first.inside.T).T
        if isinstance(spectral, Rotated):
            b = self._inside / np.sqrt(1 + spectral.excess)[:, None]
            self._crossed = Crossed(b.T @ b, b.__matmul__, b.T.__matmul__)
        else:
            self._crossed = Crossed(
                first.scaled_gram(root),
                lambda effects: spectral.apply(z @ effects, transpose=False, inverse=False),
                lambda x: z.T @ spectral.apply(x, transpose=False, inverse=False),
            )
        self._stages.append(self._crossed)

    @property
    def log_determinant(self) -> float:
        """log |V/σ²|."""
        return sum(stage.log_determinant for stage in self._stages)

    @cached_property
    def largest_eigenvalue(self) -> float:
        """ν_max(V)."""
        if self._is_plain and len(self._stages) == 1:
            return self.sigma**2 * (1 + float(self._first.excess.max(initial=0)))
        size = len(self.random.groups)
        relative = self.variances.times(self.sigma**-2)
        v = LinearOperator((size, size), lambda x: self.random.multiply(relative, x), dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        return self.sigma**2 * float(eigsh(v, 1, which="LA", v0=start, tol=1e-10)[0][0])

    @property
    def rotation(self) -> KinshipBasis | None:
        """A kinship matrix's eigenvectors, if whitening starts from the coordinates in them."""
        kinship = self.random.kinship
        is_first = self._is_plain and not self.random.is_dense
        return kinship.basis if kinship is not None and is_first else None

    @property
    def is_costly(self) -> bool:
        """Whether whitening a column takes a product with a dense matrix of about N × N."""
        random = self.random
        return random.is_dense or (
            random.kinship is not None and 2 * random.n_groups > len(random.groups)
        )

    def whiten(self, x: Floats) -> Floats:
        """Return W·x, whose noise is independent with variance σ²."""
        return self._through(x, transpose=False, inverse=False)

    def whiten_rotated(self, x: Floats, coordinates: Floats) -> Floats:
        """Return W·x, given its coordinates in ``rotation``."""
        first = self._first
        if not isinstance(first, Rotated):
            return self.whiten(x)
        part = coordinates / np.sqrt(1 + first.excess)[:, None]
        return self._crossed.apply(part, False, False) if len(self._stages) > 1 else part

    def by_row(self, whitened: Floats) -> Floats:
        """Undo any rotation, so that each entry of whitened data belongs mostly to its own row."""
        if self.random.rotated:
            return self.random.rotated[0].apply(whitened, transpose=True, inverse=False)
        rotations = [stage.basis for stage in self._stages if isinstance(stage, Rotated)]
        return rotations[0].expand(whitened) if rotations else whitened

    def unwhiten(self, x: Floats) -> Floats:
        """Return W⁻¹x."""
        return self._through(x, transpose=False, inverse=True)

    def on_raw(self, score: Floats) -> Floats:
        """Return Wᵀf: the weights on y that the weights f on W·y amount to."""
        return self._through(score, transpose=True, inverse=False)

    def on_whitened(self, weights: Floats) -> Floats:
        """Return W⁻ᵀf: the weights on W·y that the weights f on y amount to."""
        return self._through(weights, transpose=True, inverse=True)

    def _through(self, x: Floats, transpose: bool, inverse: bool) -> Floats:
        """Apply the stages: in order for W and W⁻ᵀ, and in reverse for Wᵀ and W⁻¹."""
        for stage in self._stages if transpose == inverse else reversed(self._stages):
            x = stage.apply(x, transpose, inverse)
        return x

    def whitened_norms(self, x: Floats, coordinates: Floats | None = None) -> Floats:
        """Return ‖W·x_j‖² for each column, without whitening it if that is cheaper.

        ``coordinates`` are those of x in ``rotation``, if they are known.
        """
        if not self._is_plain or self.random.is_dense:
            return squared_norms(self.whiten(x))
        if coordinates is None:
            coordinates = self._first.basis.coordinates(x)
        shrinkage = self._first.shrinkage
        norms = squared_norms(x) - np.einsum("ij,ij,i->j", coordinates, coordinates, shrinkage)
        for block in column_blocks(x) if self.random.elimination.crossed else ():
            norms[block] -= squared_norms(self._across(x[:, block], coordinates[:, block]))
        return norms

    def whitened_gram(self, x: Floats, gram: Floats) -> Floats:
        """Return (W·x)ᵀ(W·x), given the ``gram`` xᵀx, without whitening if that is cheaper."""
        if not self._is_plain or self.random.is_dense or self.random.elimination.crossed:
            whitened = self.whiten(x)
            return whitened.T @ whitened
        shrunk = self._first.basis.coordinates(x) * np.sqrt(self._first.shrinkage)[:, None]
        return gram - shrunk.T @ shrunk

    def whitened_triangle(self, x: Floats, coordinates: Floats | None = None) -> Floats:
        """Return the R of W·x = QR.

        ``coordinates`` are those of x in ``rotation``, if they are known. The Gram matrix needs no
        more than them, which saves M² for each column.
        """
        if coordinates is not None:
            first = self._first
            gram = x.T @ x - coordinates.T @ coordinates
            gram += coordinates.T / (1 + first.excess) @ coordinates
            if self.random.elimination.crossed:
                across = self._across(x, coordinates)
                gram -= across.T @ across
            with suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(gram).T.astype(float)
        return triangular_factor(self.whiten(x))

    def _across(self, x: Floats, coordinates: Floats) -> Floats:
        """Return the (n, k) L⁻¹BᵀW₁x, given Uᵀx. ‖W·x‖² is ‖W₁x‖² less its squares."""
        shrunk = coordinates * self._first.shrinkage[:, None]
        return self._crossed.solve(self._z.T @ x - self._inside.T @ shrunk, False)

    def solve(self, x: Floats) -> Floats:
        """Return V⁻¹x."""
        return self.on_raw(self.whiten(x)) / self.sigma**2

    def precision(self) -> Any:
        """Return V⁻¹, as a sparse matrix if the rows fall into independent blocks."""
        if isinstance(stage := self._stages[0], Dense):
            return stage.inverse() / self.sigma**2
        packing = self.random.packing
        solved = self.solve(packing.probes)
        if packing.width == len(solved):
            return solved
        return sparse.csr_array((packing.entries(solved), packing.pairs))

    def precision_diagonal(self) -> Floats:
        """Return the (N,) diagonal of V⁻¹, for a working response.

        It is that of the first stage's inverse, less the squares of W₁ᵀB·L⁻ᵀ along each row.
        """
        size = len(self.random.groups)
        if self.random.is_dense:
            return squared_norms(self.whiten(np.eye(size))) / self.sigma**2
        first = self._first
        diagonal = 1 - first.basis.leverages(first.shrinkage)
        if self.random.elimination.crossed:
            root = self._crossed.solve(np.eye(self._z.shape[1]), True)
            for block in blocks(len(root), 256):
                whitened = first.apply(self._z @ root[:, block], transpose=False, inverse=False)
                solved = first.apply(whitened, transpose=True, inverse=False)
                diagonal -= np.sum(solved**2, axis=1)
        return diagonal * self.random.relative_weights / self.sigma**2

    def blups(self, residual: Floats) -> list[Floats]:
        """Return each term's (L, q) predicted effects; a singular Ψ is allowed."""
        effects = self.random.effects_given(self.variances, self.solve(residual))
        pairs = zip(effects, self.random.terms, strict=True)
        return [e.reshape(term.n_levels or self.random.n_groups, term.q) for e, term in pairs]
