"""What V is made of, apart from its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices
from .blocks import find_blocks
from .compressed import Compressed
from .effects import Effects, repeated
from .elimination import Elimination
from .errors import Errors
from .kinship import Kinship
from .kronecker import SubjectRotation, matching_rows
from .packing import Packing
from .spans import Component, Spans
from .triangular import Triangular
from .unstructured import Unstructured
from .variances import Variances


@dataclass(frozen=True, eq=False)
class Background:
    """Small effects of every column, which share one variance h and add h·BBᵀ to V."""

    matrix: Floats  # B, or BBᵀ if that is smaller
    is_gram: bool
    floor: float = 1.0  # the least h, over σ²

    def multiply(self, x: Floats) -> Floats:
        """Return BBᵀx."""
        return self.matrix @ (x if self.is_gram else self.matrix.T @ x)


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """The random effects and the errors' structure. The first term is that of ``groups``."""

    groups: Indices  # (N,) numbered from 0 without gaps
    terms: list[Effects]
    errors: Errors
    kinship: Kinship | None = None  # relates the levels of the first term, whose G is then K ⊗ Ψ
    further: dict[int, Indices] = field(default_factory=dict)  # other factors' levels, by term
    background: Background | None = None
    is_working: bool = False  # whether the weights are a working response's, so that σ² = 1
    known_elimination: Elimination | None = None  # of these terms, from a design with other weights

    @cached_property
    def n_groups(self) -> int:
        """M."""
        return int(self.groups.max()) + 1

    @property
    def factors(self) -> dict[int, Indices]:
        """Each row's level in every grouping factor, by the position of the factor's term."""
        return {0: self.groups, **self.further}

    @cached_property
    def outermost(self) -> Indices | None:
        """The finest factor whose levels are independent of each other, if there is one."""
        independent = [levels for levels in self.factors.values() if self.lie_within(levels)]
        return max(independent, key=lambda levels: len(np.unique(levels)), default=None)

    @property
    def has_moment_equations(self) -> bool:
        """Whether Henderson's method can estimate it."""
        return self.errors.n_parameters == 0 and self.kinship is None and self.background is None

    @cached_property
    def compressed(self) -> Compressed | None:
        """A quicker form of V for the likelihood, if the effects are few and the errors plain."""
        n_effects = sum(term.z.shape[1] for term in self.terms)
        most = 300 if self.further else 60  # With one factor, whitening by blocks is quick too.
        is_small = 0 < n_effects <= most and n_effects * len(self.groups) < 5e6
        is_plain = self.has_moment_equations and self.errors.is_identity
        return Compressed(self.terms) if is_small and is_plain else None

    @cached_property
    def kinds(self) -> list[Component]:
        """The kinds of each term."""
        ends = np.cumsum([term.q for term in self.terms]).tolist()
        return [tuple(range(end - t.q, end)) for t, end in zip(self.terms, ends, strict=True)]

    @cached_property
    def components(self) -> list[Component]:
        """The variances of independent effects, taking each Ψ as diagonal or isotropic."""
        found: list[Component] = []
        for t, (term, kinds) in enumerate(zip(self.terms, self.kinds, strict=True)):
            if t == 0 and self.kinship is not None:  # Its effects are not independent.
                continue
            if term.structure == "isotropic" and kinds:
                found.append(kinds)
            else:
                found.extend((kind,) for kind in kinds)
        return found

    @cached_property
    def mean_squares(self) -> Floats:
        """What each kind adds to the average weighted row, if its variance is 1."""
        return self.mean_squares_under(self.relative_weights)

    def mean_squares_under(self, precisions: Floats) -> Floats:
        """Return the same for rows that have these (N,) precisions."""
        squares = []
        for t, term in enumerate(self.terms):
            weights = precisions * self._own_kinship if t == 0 else precisions
            squares.append((weights @ term.z.power(2)).reshape(term.n_levels, term.q).sum(axis=0))
        return np.concatenate(squares) / len(self.groups)

    @property
    def _own_kinship(self) -> Floats | float:
        return 1.0 if self.kinship is None else np.diag(self.kinship.matrix)[self.groups]

    def by_row(self, variances: Variances) -> Floats:
        """Return the (terms, N) variance that each term adds to each row."""
        parts = np.zeros((len(self.terms), len(self.groups)))
        for part, term, psi in zip(parts, self.terms, variances.covariances, strict=True):
            if term.q:
                squares = (term.z @ repeated(psi, term.n_levels)).multiply(term.z)
                part[:] = np.ravel(squares.sum(axis=1))
        parts[0] *= self._own_kinship
        return parts

    def by_term(self, variances: Variances) -> Floats:
        """Return what each term adds to the variance of the average row."""
        by_kind = np.concatenate([np.diag(psi) for psi in variances.covariances])
        by_kind = by_kind * self.mean_squares
        return np.array([by_kind[list(kinds)].sum() for kinds in self.kinds])

    def diagonal(self, scale: float, values: Sequence[float] | Floats) -> Variances:
        """Arrange one variance for each component. ``scale`` is σ² at the average weight."""
        by_kind = np.zeros(len(self.mean_squares))
        for component, value in zip(self.components, values, strict=True):
            by_kind[list(component)] = value
        return Variances(scale * self.mean_weight, [np.diag(by_kind[list(k)]) for k in self.kinds])

    @property
    def mean_weight(self) -> float:
        """The mean of the weights. V is computed from the relative ones, and σ² divided by this."""
        return self.errors.mean_weight

    @property
    def relative_weights(self) -> Floats:
        """The weights, with a mean of 1."""
        return self.errors.relative_weights

    @cached_property
    def elimination(self) -> Elimination:
        """Where each term is eliminated, if the errors are independent."""
        return self.known_elimination or Elimination(self.terms, None, self.kinship is not None)

    @cached_property
    def series_elimination(self) -> Elimination:
        """Where each term is eliminated once whitening the errors has mixed a series' rows."""
        pattern = self.errors.pattern
        ones = np.ones(len(pattern.order)), np.ones(len(pattern.later))  # Only the places matter.
        return Elimination(self.terms, Triangular(pattern, *ones), kinship=False)

    @cached_property
    def weighted(self) -> tuple[list[Floats], sparse.csr_array]:
        """The stacks of blocks and the crossed columns of Z, with weighted rows."""
        return self.elimination.under(self.errors.stage())

    @cached_property
    def rotated_crossed(self) -> Floats:
        """Those crossed columns in the kinship's eigenvectors, which no variance changes."""
        assert self.kinship is not None
        return self.kinship.basis.coordinates(self.weighted[1])

    @cached_property
    def spans(self) -> Spans:
        """Least squares on the weighted columns of the components."""
        weighting = self.errors.stage()
        columns = {}
        for term, kinds in zip(self.terms, self.kinds, strict=True):
            for component in (c for c in self.components if c[0] in kinds):
                z = term.z if component == kinds else term.z[:, kinds.index(component[0]) :: term.q]
                columns[component] = z if weighting is None else weighting.matrix @ z
        return Spans(self.elimination, self.weighted, self.mean_squares, columns)

    @cached_property
    def replication(self) -> tuple[int, float]:
        """The paper's M and q: the independent units, and the most effects that one of them has.

        Where factors are crossed, the largest one gives M, and q counts every kind.
        """
        effects = [t for t in self.terms if t.q]
        if not effects or self.kinship is not None:
            return self.n_groups, 1
        if (units := self.outermost) is not None and np.ptp(units):
            owners = np.concatenate([self._owners(t, units) for t in effects])
            return len(np.unique(units)), int(np.bincount(owners[owners >= 0]).max())
        return max(t.n_levels for t in effects), sum(t.q for t in effects)

    def lie_within(self, units: Indices) -> bool:
        """Tell whether rows of different ``units`` are independent."""
        links = self.errors.pattern
        if self.kinship is not None or np.any(units[links.later] != units[links.earlier]):
            return False
        for term in self.terms:
            entries = term.z.tocoo()
            if np.any(self._owners(term, units)[entries.col] != units[entries.row]):
                return False
        return True

    @staticmethod
    def _owners(term: Effects, units: Indices) -> Indices:
        """Give each column the unit of one of its level's rows, or −1 if it has none."""
        entries = term.z.tocoo()
        owners = np.full(term.n_levels, -1)
        owners[entries.col // max(term.q, 1)] = units[entries.row]
        return np.repeat(owners, term.q)

    @cached_property
    def independent_groups(self) -> tuple[Indices, Indices]:
        """Labels of the rows and of the effects, between which V is zero, kinship aside."""
        terms = list(self.terms)
        if self.errors.correlation:  # It ties the rows of a series together too.
            terms.append(self._series_intercept())
        sizes = np.repeat([term.q for term in terms], [term.n_levels for term in terms])
        levels = np.repeat(np.arange(len(sizes)), sizes)
        of_rows, of_effects = find_blocks(sparse.hstack([term.z for term in terms]), levels)
        return of_rows, of_effects[: sum(term.z.shape[1] for term in self.terms)]

    @cached_property
    def packing(self) -> Packing:
        """The blocks outside which V is zero."""
        is_whole = self.kinship is not None or self.background is not None
        return Packing(np.zeros_like(self.groups) if is_whole else self.independent_groups[0])

    def _series_intercept(self) -> Effects:
        assert self.errors.correlation is not None
        series = self.errors.correlation.series
        return Effects.by_level(series, np.ones((len(series), 1)), series.max() + 1, "diagonal")

    def with_absorbed_intercept(self) -> "RandomDesign":
        """Give back the subjects' intercept that unstructured errors absorb, to count its df."""
        if not isinstance(self.errors.correlation, Unstructured):
            return self
        return self.with_terms([*self.terms, self._series_intercept()])

    def with_terms(self, terms: list[Effects]) -> "RandomDesign":
        """Return the design with other random effects."""
        return replace(self, terms=terms, known_elimination=None)

    def with_background(self, background: Background | None) -> "RandomDesign":
        """Return the design with this background. If it has that already, its work is kept."""
        return self if background is self.background else replace(self, background=background)

    def with_errors(self, errors: Errors) -> "RandomDesign":
        """Return the design with other errors."""
        kinship = self.kinship
        if kinship and errors.weights is not self.errors.weights:
            kinship = replace(kinship, weights=errors.weights)
        return replace(self, errors=errors, kinship=kinship)

    def reweighted(self, weights: Floats) -> "RandomDesign":
        """Return the design of a working response that has these precisions."""
        errors = Errors(len(weights), weights)
        return replace(self, errors=errors, is_working=True, known_elimination=self.elimination)

    @property
    def is_dense(self) -> bool:
        """Whether V is best factored whole, since no one rotation serves all its variances."""
        if self.background is not None and self.background.is_gram:
            return True
        return self.has_general_kinship and self.rotated is None

    @cached_property
    def has_general_kinship(self) -> bool:
        """Whether it has a kinship beyond that of intercepts beside errors of known shape."""
        if self.kinship is None:
            return False
        is_intercept = self.terms[0].q == 1 and bool(np.all(self.terms[0].values == 1))
        return self.is_working or self.errors.n_parameters > 0 or not is_intercept

    @cached_property
    def rotated(self) -> "tuple[SubjectRotation, RandomDesign] | None":
        """A rotation that makes related subjects independent, and the design that it leaves."""
        first, *others = self.terms
        is_alone = self.background is None and not any(term.q for term in others)
        if self.kinship is None or self.is_working or not (self.has_general_kinship and is_alone):
            return None
        if (rows := matching_rows(self.groups, first, self.errors)) is None:
            return None
        rotation = SubjectRotation(self.kinship, rows)
        values = first.values * np.sqrt(rotation.eigenvalues)[self.groups, None]
        scaled = Effects.by_level(self.groups, values, self.n_groups, first.structure)
        return rotation, RandomDesign(self.groups, [scaled, *others], self.errors)

    @cached_property
    def _transposed(self) -> list[sparse.csc_array]:
        return [term.z.T for term in self.terms]

    def effects_given(self, variances: Variances, x: Floats) -> list[Floats]:
        """Return (I ⊗ Ψ)Zᵀx for each term, level by level: the BLUPs, if x = V⁻¹r.

        An x of shape (N,) or (N, k) gives arrays of shape (L·q,) or (L·q, k).
        """
        found = []
        for term, zt, psi in zip(self.terms, self._transposed, variances.covariances, strict=True):
            sums = (zt @ x).reshape(term.n_levels, term.q, x.size // len(x))
            found.append((psi @ sums).reshape(term.z.shape[1], *x.shape[1:]))
        if self.kinship is not None:
            found[0] = self.kinship.times(found[0])
        return found

    def multiply(self, variances: Variances, x: Floats) -> Floats:
        """Return V·x."""
        result = self.errors.multiply(variances.errors, x) * (variances.scale / self.mean_weight)
        for term, effects in zip(self.terms, self.effects_given(variances, x), strict=True):
            result += term.z @ effects
        if self.background is not None:
            result += variances.background * self.background.multiply(x)
        return result

    def matrix(self, variances: Variances) -> Floats:
        """Return the (N, N) V."""
        size = len(self.groups)
        noise = variances.scale / self.mean_weight
        if self.background is None:
            v = np.zeros((size, size))
        else:
            b = self.background.matrix
            v = variances.background * (b if self.background.is_gram else b @ b.T)
        if self.errors.n_parameters == 0:
            v.flat[:: size + 1] += noise / self.relative_weights
        else:
            v[self.errors.packing.pairs] += noise * self.errors.entries(variances.errors)
        for t, (term, psi) in enumerate(zip(self.terms, variances.covariances, strict=True)):
            if t == 0 and self.kinship is not None:
                v += (term.values @ psi @ term.values.T) * self.kinship.by_row
            elif term.q:
                part = (term.z @ repeated(psi, term.n_levels) @ term.z.T).tocoo()
                v[part.row, part.col] += part.data
        return v
