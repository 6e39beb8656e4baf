"""Henderson's Method III (section 3.2 of the paper), with true ranks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..covariance import Variances
from ..linalg import Floats, orthonormal_basis, project_out
from ..random_design import Component, RandomDesign
from ..settings import Settings


@dataclass(frozen=True)
class _Residual:
    """What least squares on X and some columns of Z leaves.

    E[sum_of_squares] = σ² · dof + Σ_c τ_c² · traces[c].
    """

    sum_of_squares: float
    dof: int
    traces: Floats  # tr(Z_cᵀ(I − P)Z_c) for each component c


def henderson(x: Floats, y: Floats, random: RandomDesign, settings: Settings) -> Variances:
    """Match one reduction in sums of squares for each component to its expectation.

    The estimates are unbiased if ``x`` holds the true model, before negative ones are set to
    zero. An unstructured Ψ is treated as diagonal.
    """
    components = random.components(settings.re_cov)

    @cache
    def residual(columns: Component) -> _Residual:
        return _least_squares(x, y, random, columns, components)

    full = residual(_join(components))
    _require_noise(full, x, y, random)
    scale = full.sum_of_squares / full.dof

    expectations = np.empty((len(components), len(components)))
    reductions = np.empty(len(components))
    for i, component in enumerate(components):
        # Adjust for every other component, except one that would absorb this one (a nested one).
        others = _join(c for c in components if not _spans(random, c, component))
        if residual(others).dof == residual(_join([others, component])).dof:
            others = ()
        before, after = residual(others), residual(_join([others, component]))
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
    values = np.linalg.solve(expectations, reductions) / sizes
    return Variances.from_components(scale, values.clip(min=0), random)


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
