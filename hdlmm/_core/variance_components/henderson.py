"""Henderson's Method III (section 3.2 of the paper), with true ranks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import compress

import numpy as np

from ..linalg import Floats, orthonormal_basis, project_out
from ..random_effects import Component, RandomDesign, Variances


class UnidentifiedError(ValueError):
    """Henderson's equations are singular in the ``kinds`` of effect."""

    def __init__(self, kinds: Iterable[int] = ()) -> None:
        super().__init__("A variance component cannot be estimated.")
        self.kinds = list(kinds)


@dataclass(frozen=True)
class _Residual:
    """What least squares on X and some columns of Z leaves.

    E[sum_of_squares] = σ² · dof + Σ_c τ_c² · traces[c].
    """

    sum_of_squares: float
    dof: int
    traces: Floats  # tr(Z_cᵀ(I − P)Z_c) for each component c


class _Reductions:
    """The nested least-squares fits behind each variance, on weighted rows."""

    def __init__(self, x: Floats, y: Floats, random: RandomDesign) -> None:
        self._random = random
        data = np.column_stack([x, y]) * np.sqrt(random.relative_weights)[:, None]
        self._residual = cache(lambda kinds: _least_squares(data, random, kinds))
        self.full = self._residual(_join(random.components))

    def around(self, component: Component) -> tuple[_Residual, _Residual]:
        """Return the fits without and with a component.

        They adjust for every other component, except one that would absorb it (a nested one).
        """
        residual, random = self._residual, self._random
        others = _join(c for c in random.components if not _spans(random, c, component))
        if residual(others).dof == residual(_join([others, component])).dof:
            others = ()
        return residual(others), residual(_join([others, component]))


def degrees_of_freedom(x: Floats, random: RandomDesign) -> Floats:
    """Return what the columns ``x`` leave for the residual, and for each component."""
    fits = _Reductions(x, np.zeros(len(x)), random)
    pairs = map(fits.around, random.components)
    return np.array([fits.full.dof, *(before.dof - after.dof for before, after in pairs)])


def henderson(x: Floats, y: Floats, random: RandomDesign) -> Variances:
    """Match one reduction in sums of squares for each component to its expectation.

    The estimates are unbiased if ``x`` holds the true model, before negative ones are set to
    zero. Each Ψ is diagonal, unless it is isotropic.
    """
    scale, values = _solve(x, y, random)
    return random.diagonal(scale, values.clip(min=0))


def henderson_at_any_origin(x: Floats, y: Floats, random: RandomDesign) -> Variances:
    """Also estimate each slope's covariance with its intercept, which moves with the origin.

    Where a slope's column is h, the intercept's variance is Ψ₀₀ + 2h·Ψ₀ₖ + h²·Ψₖₖ. So Ψ₀ₖ follows
    from that variance at two origins. The slopes must be centred.
    """
    variances = henderson(x, y, random)  # No one else holds it yet.
    for t, (term, psi) in enumerate(zip(random.terms, variances.covariances, strict=True)):
        if term.structure != "any origin" or (zero := term.intercept) is None:
            continue
        place, covariances = random.components.index((random.kinds[t][zero],)), np.zeros(term.q)
        for k in np.flatnonzero((np.diag(psi) > 0) & (np.arange(term.q) != zero)):
            h = term.values[:, k].std() / term.values[0, zero]
            for sign in (1, -1):
                basis, terms = np.eye(term.q), list(random.terms)
                basis[zero, k] = -sign * h
                terms[t] = term.in_basis(basis)
                covariances[k] += sign * _solve(x, y, random.with_terms(terms))[1][place] / (4 * h)
        explained = np.sum(covariances**2 / np.where(covariances != 0, np.diag(psi), 1))
        if explained > psi[zero, zero]:  # The multiple correlation cannot exceed 1.
            covariances *= np.sqrt(psi[zero, zero] / explained)
        psi[zero] += covariances
        psi[:, zero] += covariances
    return variances


def _solve(x: Floats, y: Floats, random: RandomDesign) -> tuple[float, Floats]:
    """Return σ² and each component's variance, which may be negative."""
    fits, components = _Reductions(x, y, random), random.components
    _require_noise(fits.full, x, y, random)
    scale = fits.full.sum_of_squares / fits.full.dof

    expectations = np.empty((len(components), len(components)))
    reductions = np.empty(len(components))
    for i, (before, after) in enumerate(map(fits.around, components)):
        expectations[i] = before.traces - after.traces
        reductions[i] = before.sum_of_squares - after.sum_of_squares
        reductions[i] -= scale * (before.dof - after.dof)

    sizes = np.array([len(y) * random.mean_squares[list(c)].sum() or 1 for c in components])
    expectations /= sizes
    if components:
        _, values, directions = np.linalg.svd(expectations)
        if values[-1] < 1e-12:
            involved = np.linalg.norm(directions[values < 1e-12], axis=0) > 1e-6
            raise UnidentifiedError(c[0] for c in compress(components, involved))
    return scale, np.linalg.solve(expectations, reductions) / sizes


def _join(components: Iterable[Component]) -> Component:
    return tuple(sorted({kind for component in components for kind in component}))


def _spans(random: RandomDesign, outer: Component, inner: Component) -> bool:
    return random.spans.of(_join([outer, inner])).rank == random.spans.of(outer).rank


def _least_squares(data: Floats, random: RandomDesign, kinds: Component) -> _Residual:
    """Sweep these kinds of Z out of [X y], and then what is left of X."""
    span = random.spans.of(kinds)
    swept = span.residual(data)
    basis = orthonormal_basis(swept[:, :-1], np.sqrt(len(data)))
    residual = project_out(basis, swept[:, -1])
    traces = np.zeros(len(random.components))
    for i, component in enumerate(random.components):
        if not set(component) <= set(kinds):
            traces[i] = random.spans.unexplained(component, kinds)
            traces[i] -= np.sum((random.spans.columns[component].T @ basis) ** 2)
    return _Residual(float(residual @ residual), len(data) - span.rank - basis.shape[1], traces)


def _require_noise(full: _Residual, x: Floats, y: Floats, random: RandomDesign) -> None:
    if full.dof <= 0:
        raise ValueError(
            f"No residual degrees of freedom are left: {x.shape[1]} selected or kept columns and "
            f"{random.spans.of(_join(random.components)).rank} random effects fit all {len(y)} "
            "rows exactly. Use fewer random effects or kept columns, or raise alpha_lasso so that "
            "fewer columns are selected."
        )
    if full.sum_of_squares <= 1e-20 * (y @ y):
        raise ValueError(
            "The residual variance is zero: the selected columns and the random effects reproduce "
            "the response exactly. Remove any column that is a copy of the response. If the "
            "response is constant within groups, fit one row a group with groups=None."
        )
