"""Henderson's Method III (section 3.2 of the paper), with true ranks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..covariance import Variances
from ..linalg import Floats, orthonormal_basis, project_out
from ..random_design import Component, RandomDesign
from ..settings import Structure


@dataclass(frozen=True)
class _Residual:
    """What least squares on X and some columns of Z leaves.

    E[sum_of_squares] = σ² · dof + Σ_c τ_c² · traces[c].
    """

    sum_of_squares: float
    dof: int
    traces: Floats  # tr(Z_cᵀ(I − P)Z_c) for each component c


class _Reductions:
    """The nested least-squares fits behind each variance."""

    def __init__(self, x: Floats, y: Floats, random: RandomDesign, structure: Structure) -> None:
        self._random, self.components = random, random.components(structure)
        self._residual = cache(lambda c: _least_squares(x, y, random, c, self.components))
        self.full = self._residual(_join(self.components))

    def around(self, component: Component) -> tuple[_Residual, _Residual]:
        """Return the fits without and with a component.

        They adjust for every other component, except one that would absorb it (a nested one).
        """
        residual = self._residual
        others = _join(c for c in self.components if not _spans(self._random, c, component))
        if residual(others).dof == residual(_join([others, component])).dof:
            others = ()
        return residual(others), residual(_join([others, component]))


def degrees_of_freedom(x: Floats, random: RandomDesign, structure: Structure) -> Floats:
    """Return what the columns ``x`` leave for the residual, and for each component."""
    fits = _Reductions(x, np.zeros(len(x)), random, structure)
    pairs = map(fits.around, fits.components)
    return np.array([fits.full.dof, *(before.dof - after.dof for before, after in pairs)])


def henderson(x: Floats, y: Floats, random: RandomDesign, structure: Structure) -> Variances:
    """Match one reduction in sums of squares for each component to its expectation.

    The estimates are unbiased if ``x`` holds the true model, before negative ones are set to
    zero. Ψ is diagonal, unless it is isotropic.
    """
    scale, values = _solve(x, y, random, structure)
    return Variances.from_components(scale, values.clip(min=0), random)


def henderson_at_any_origin(x: Floats, y: Floats, random: RandomDesign) -> Variances:
    """Also estimate each slope's covariance with the intercept, which moves with its origin.

    Where a slope's column is h, the intercept's variance is Ψ₀₀ + 2h·Ψ₀ₖ + h²·Ψₖₖ. So Ψ₀ₖ follows
    from that variance at two origins. The slopes must be centred.
    """
    variances, intercept = henderson(x, y, random, "diagonal"), random.intercept
    z, psi = random.z[:, : random.n_re], variances.cov_re.copy()
    if intercept is None:
        return variances
    covariances = np.zeros(random.n_re)
    for k in np.flatnonzero((np.diag(psi) > 0) & (np.arange(random.n_re) != intercept)):
        h = z[:, k].std() / z[0, intercept]
        step = np.outer(h * z[:, intercept], np.arange(random.n_re) == k)
        above, below = (
            _solve(x, y, random.with_exog_re(z - sign * step), "diagonal")[1][intercept]
            for sign in (1, -1)
        )
        covariances[k] = (above - below) / (4 * h)
    explained = np.sum(covariances**2 / np.where(covariances != 0, np.diag(psi), 1))
    if explained > psi[intercept, intercept]:  # The multiple correlation cannot exceed 1.
        covariances *= np.sqrt(psi[intercept, intercept] / explained)
    psi[intercept] += covariances
    psi[:, intercept] += covariances
    return replace(variances, cov_re=psi)


def _solve(
    x: Floats, y: Floats, random: RandomDesign, structure: Structure
) -> tuple[float, Floats]:
    """Return σ² and each component's variance, which may be negative."""
    fits = _Reductions(x, y, random, structure)
    components = fits.components
    _require_noise(fits.full, x, y, random)
    scale = fits.full.sum_of_squares / fits.full.dof

    expectations = np.empty((len(components), len(components)))
    reductions = np.empty(len(components))
    for i, (before, after) in enumerate(map(fits.around, components)):
        expectations[i] = before.traces - after.traces
        reductions[i] = before.sum_of_squares - after.sum_of_squares
        reductions[i] -= scale * (before.dof - after.dof)

    sizes = np.array([len(y) * random.mean_square(c) for c in components])
    expectations /= sizes
    if components and np.linalg.svd(expectations, compute_uv=False)[-1] < 1e-12:
        raise ValueError(
            "A variance component cannot be estimated: its random effects are reproduced exactly "
            "by the selected and kept columns, or by another component. Remove the grouping "
            "factor, or columns that identify the groups, from the fixed effects; or drop the "
            "repeated random effect."
        )
    return scale, np.linalg.solve(expectations, reductions) / sizes


def _join(components: Iterable[Component]) -> Component:
    return tuple(sorted({column for component in components for column in component}))


def _spans(random: RandomDesign, outer: Component, inner: Component) -> bool:
    return random.basis(_join([outer, inner])).shape[0] == random.basis(outer).shape[0]


def _least_squares(
    x: Floats, y: Floats, random: RandomDesign, columns: Component, components: list[Component]
) -> _Residual:
    """Sweep out Z group by group, and then what is left of X."""
    within = random.basis(columns)
    swept = np.column_stack([x, y])
    swept -= within.T @ (within @ swept)
    basis = orthonormal_basis(swept[:, :-1], np.sqrt(len(y)))
    residual = project_out(basis, swept[:, -1])
    traces = np.zeros(len(components))
    for i, component in enumerate(components):
        if not set(component) <= set(columns):
            zt = random.transpose(component)
            traces[i] = np.sum(zt.data**2) - np.sum((zt @ basis) ** 2)
            if columns:
                traces[i] -= np.sum((zt @ within.T).data ** 2)
    return _Residual(float(residual @ residual), len(y) - within.shape[0] - basis.shape[1], traces)


def _require_noise(full: _Residual, x: Floats, y: Floats, random: RandomDesign) -> None:
    if full.dof <= 0:
        n_random = random.basis(tuple(range(random.q))).shape[0]
        raise ValueError(
            f"No residual degrees of freedom are left: {x.shape[1]} selected or kept columns and "
            f"{n_random} random effects fit all {len(y)} rows exactly. Use fewer random effects "
            "or kept columns, or raise alpha_lasso so that fewer columns are selected."
        )
    if full.sum_of_squares <= 1e-20 * (y @ y):
        raise ValueError(
            "The residual variance is zero: the selected columns and the random effects reproduce "
            "the response exactly. Remove any column that is a copy of the response. If the "
            "response is constant within groups, fit one row a group with groups=None."
        )
