"""Henderson's Method III (section 3.2 of the paper), with true ranks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..linalg import Floats
from ..random_effects import Component, RandomDesign, Variances
from .tall import ColumnSpace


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

    sum_of_squares: Floats  # one for each response
    dof: int
    traces: Floats  # tr(Z_cᵀ(I − P)Z_c) for each component c


class _Reductions:
    """The least-squares fits behind each variance, on weighted rows.

    Each fit is on the (N, k) ``x`` and on some kinds of Z's columns. Those are swept out first.
    """

    def __init__(self, x: Floats, random: RandomDesign) -> None:
        self._random = random
        self._row_scales = np.sqrt(random.relative_weights)
        self._x = x if random.errors.weights is None else x * self._row_scales[:, None]
        self._swept: dict[Component, ColumnSpace] = {}
        #: Every kind that has a component.
        self.all_kinds = _join(random.components)

    def _swept_x(self, kinds: Component) -> ColumnSpace:
        if kinds not in self._swept:
            swept = self._random.spans.of(kinds).residual(self._x) if kinds else self._x
            self._swept[kinds] = ColumnSpace(swept, np.sqrt(len(swept)))
        return self._swept[kinds]

    def dof(self, kinds: Component) -> int:
        """Return the residual degrees of freedom of the fit with these kinds."""
        return len(self._x) - self._random.spans.of(kinds).rank - self._swept_x(kinds).rank

    def residual(self, y: Floats, kinds: Component) -> _Residual:
        """Return what the fit with these kinds leaves of the (N, B) responses ``y``."""
        spans = self._random.spans
        swept_x = self._swept_x(kinds)
        residual = swept_x.residual(spans.of(kinds).residual(y * self._row_scales[:, None]))
        traces = np.zeros(len(self._random.components))
        for i, component in enumerate(self._random.components):
            if not set(component) <= set(kinds):
                traces[i] = spans.unexplained(component, kinds)
                traces[i] -= swept_x.explained(spans.columns[component])
        return _Residual(np.sum(residual**2, axis=0), self.dof(kinds), traces)

    def around(self, component: Component) -> tuple[Component, Component]:
        """Return the kinds of the fits without and with a component.

        They adjust for every other component, except one that would absorb it (a nested one).
        """
        random = self._random
        others = _join(c for c in random.components if not random.spans.absorbs(c, component))
        if self.dof(others) == self.dof(_join([others, component])):
            others = ()
        return others, _join([others, component])


def residual_dof(x: Floats, random: RandomDesign) -> int:
    """Return the first of ``degrees_of_freedom``, which needs only one fit."""
    fits = _Reductions(x, random)
    return fits.dof(fits.all_kinds)


def degrees_of_freedom(x: Floats, random: RandomDesign) -> Floats:
    """Return what the (N, k) columns ``x`` leave for the residual, and for each component."""
    fits = _Reductions(x, random)
    pairs = map(fits.around, random.components)
    by_component = [fits.dof(before) - fits.dof(after) for before, after in pairs]
    return np.array([fits.dof(fits.all_kinds), *by_component])


def henderson(x: Floats, y: Floats, random: RandomDesign) -> Variances:
    """Match one reduction in sums of squares for each component to its expectation.

    The estimates are unbiased if ``x`` holds the true model, before negative ones are set to
    zero. Each Ψ is diagonal, unless it is isotropic.

    Parameters
    ----------
    x : (N, k) array
        The model's standardised columns, with the intercept.
    y : (N,) array
    random : RandomDesign
    """
    scale, values = _solve(x, y, random)
    return random.diagonal(scale, values.clip(min=0))


def henderson_of_many(x: Floats, y: Floats, random: RandomDesign) -> tuple[Floats, Floats] | None:
    """Return the (B,) σ² and the (components, B) variances of (N, B) responses, or else None.

    σ² refers to the mean weight. A response that is fitted exactly has NaN.
    """
    fits = _Reductions(x, random)
    full = fits.residual(y, fits.all_kinds)
    if full.dof <= 0:
        return None
    try:
        scale, values = _equate(fits, full, y, random)
    except UnidentifiedError:
        return None
    return np.where(full.sum_of_squares > 1e-16 * np.sum(y**2, axis=0), scale, np.nan), values


def henderson_at_any_origin(x: Floats, y: Floats, random: RandomDesign) -> Variances:
    """Also estimate each slope's covariance with its intercept, which moves with the origin.

    Where a slope's column is h, the intercept's variance is Ψ₀₀ + 2h·Ψ₀ₖ + h²·Ψₖₖ. So Ψ₀ₖ follows
    from that variance at two origins. The slopes must be centred.
    """
    variances = henderson(x, y, random)
    covariances = list(variances.covariances)
    for t, term in enumerate(random.terms):
        if term.structure == "any origin" and (intercept := term.intercept) is not None:
            covariances[t] = _with_intercept_covariances(x, y, random, t, intercept, covariances[t])
    return replace(variances, covariances=covariances)


def _with_intercept_covariances(
    x: Floats, y: Floats, random: RandomDesign, t: int, intercept: int, diagonal: Floats
) -> Floats:
    """Return term ``t``'s (q, q) Ψ, given its ``diagonal`` one and its intercept's position."""
    term = random.terms[t]
    component = random.components.index((random.kinds[t][intercept],))

    def intercept_variance(slope: int, origin: float) -> float:
        basis = np.eye(term.q)
        basis[intercept, slope] = -origin
        terms = list(random.terms)
        terms[t] = term.in_basis(basis)
        _, values = _solve(x, y, random.with_terms(terms))
        return float(values[component])

    covariances = np.zeros(term.q)
    for k in range(term.q):
        if k != intercept and diagonal[k, k] > 0:
            h = term.values[:, k].std() / term.values[0, intercept]
            covariances[k] = (intercept_variance(k, h) - intercept_variance(k, -h)) / (4 * h)
    explained = np.sum(covariances**2 / np.where(covariances != 0, np.diag(diagonal), 1))
    if explained > diagonal[intercept, intercept]:  # The multiple correlation cannot exceed 1.
        covariances *= np.sqrt(diagonal[intercept, intercept] / explained)
    psi = diagonal.copy()
    psi[intercept] += covariances
    psi[:, intercept] += covariances
    return psi


def _solve(x: Floats, y: Floats, random: RandomDesign) -> tuple[float, Floats]:
    """Return σ² and each component's variance, which may be negative."""
    fits = _Reductions(x, random)
    full = fits.residual(y[:, None], fits.all_kinds)
    _require_noise(full, x, y, random)
    scale, values = _equate(fits, full, y[:, None], random)
    return float(scale[0]), values[:, 0]


def _equate(
    fits: _Reductions, full: _Residual, y: Floats, random: RandomDesign
) -> tuple[Floats, Floats]:
    """Solve Henderson's equations for (N, B) responses, given their fit on ``full`` Z.

    Equation i sets the fall in the sum of squares that component i brings, less the noise's part
    in it, to Σ_c τ_c² times the fall in the trace of c.
    """
    components = random.components
    scale = full.sum_of_squares / full.dof

    expectations = np.empty((len(components), len(components)))
    reductions = np.empty((len(components), y.shape[1]))
    for i, (without, including) in enumerate(map(fits.around, components)):
        before = fits.residual(y, without)
        after = full if including == fits.all_kinds else fits.residual(y, including)
        expectations[i] = before.traces - after.traces
        reductions[i] = before.sum_of_squares - after.sum_of_squares
        reductions[i] -= scale * (before.dof - after.dof)

    # Each component's ‖Z_c‖² frees the equations of its units.
    units = np.array([len(y) * random.mean_squares[list(c)].sum() or 1 for c in components])
    expectations /= units
    if components:
        _, values, directions = np.linalg.svd(expectations)
        if values[-1] < 1e-12:
            involved = np.linalg.norm(directions[values < 1e-12], axis=0) > 1e-6
            raise UnidentifiedError(c[0] for c in compress(components, involved))
    return scale, np.linalg.solve(expectations, reductions) / units[:, None]


def _join(components: Iterable[Component]) -> Component:
    return tuple(sorted({kind for component in components for kind in component}))


def _require_noise(full: _Residual, x: Floats, y: Floats, random: RandomDesign) -> None:
    if full.dof <= 0:
        is_saturated = random.spans.of(_join(random.components)).rank >= len(y)
        if is_saturated and any(term.q > 1 for term in random.terms) and not random.is_working:
            raise ValueError(
                f"No residual degrees of freedom are left: the random effects fit all {len(y)} "
                "rows exactly. Use fewer random effects. For any covariance between a subject's "
                "visits, pass groups='subject' and unstructured='visit' in the place of "
                "(0 + visit | subject)."
            )
        raise ValueError(
            f"No residual degrees of freedom are left: {x.shape[1]} selected or kept columns and "
            f"{random.spans.of(_join(random.components)).rank} random effects fit all {len(y)} "
            "rows exactly. Use fewer random effects or kept columns, or raise alpha_lasso so that "
            "fewer columns are selected."
        )
    if full.sum_of_squares[0] <= 1e-20 * (y @ y):
        raise ValueError(
            "The residual variance is zero: the selected columns and the random effects reproduce "
            "the response exactly. Remove any column that is a copy of the response. If the "
            "response is constant within groups, fit one row a group with groups=None."
        )
