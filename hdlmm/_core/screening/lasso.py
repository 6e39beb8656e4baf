"""The lasso and the scaled lasso, by scikit-learn's coordinate descent on a working set."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path

from ..._utils.messages import silenced
from ..linalg import Floats, Indices, product_blocks

# Relative slack in the optimality conditions, so that rounding cannot add a column.
_SLACK = 1e-9
# A shortlist grows by so many columns at a time.
_ADMITTED = 1500


class LassoDesign(Protocol):
    """A design that can give some of its columns, and every column's product with a vector."""

    def columns(self, index: Indices) -> Floats:
        """Return X[:, index]."""

    def correlate(self, residual: Floats) -> Floats:
        """Return Xᵀr / N."""


def largest(values: Floats, number: int) -> Indices:
    """Return the positions of the ``number`` largest values, in order. Ties go to the first."""
    candidates = np.arange(len(values))
    if 0 < number < len(values):  # Only the values that can be among them are sorted.
        bar = -np.partition(-values, number - 1)[number - 1]
        candidates = np.flatnonzero(~(values < bar))
    return candidates[np.argsort(-values[candidates], kind="stable")[:number]]


class Shortlist:
    """The likeliest columns of a design, held densely. The others seem to have no correlation.

    A solution on it is the whole design's if no other column correlates with any residual that was
    asked about more than the best column here does.
    """

    def __init__(self, x: LassoDesign, y: Floats) -> None:
        self._x = x
        sizes = np.abs(x.correlate(y))
        self._n_columns = len(sizes)
        self._members = np.empty(0, dtype=np.intp)
        self._values = np.empty((len(y), 0))
        self._residuals: list[Floats] = []
        self._admit(sizes)

    def _admit(self, sizes: Floats) -> None:
        sizes[self._members] = 0
        best = largest(sizes, min(_ADMITTED, int(np.count_nonzero(sizes))))
        members = np.append(self._members, best)
        order = np.argsort(members)
        self._members = members[order]
        self._values = np.hstack([self._values, self._x.columns(best)])[:, order]

    def columns(self, index: Indices) -> Floats:
        """Return X[:, index], for members."""
        return self._values[:, np.searchsorted(self._members, index)]

    def correlate(self, residual: Floats) -> Floats:
        """Return Xᵀr / N for the members, and zero elsewhere."""
        self._residuals.append(residual)
        found = np.zeros(self._n_columns)
        found[self._members] = residual @ self._values / len(residual)
        return found

    def confirm(self) -> bool:
        """Check the residuals so far against every column. If any fails, admit more columns."""
        residuals = self._residuals
        self._residuals = []
        shares = np.zeros(self._n_columns)
        for block in product_blocks(len(residuals), self._n_columns):
            sizes = np.abs(self._x.correlate(np.column_stack(residuals[block])))
            best = sizes[:, self._members].max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
            shares = np.maximum(shares, (sizes / best).max(axis=0))
        if shares.max() <= 1:
            return True
        self._admit(shares)
        return False


@dataclass(frozen=True)
class LassoFit:
    """A solution of the lasso."""

    support: Indices  # (s,) sorted
    coef: Floats  # (s,)
    residual: Floats  # (N,)
    correlations: Floats | None = None  # (p,) Xᵀr / N, which saves a later start its first pass


def lasso(
    x: LassoDesign,
    y: Floats,
    penalty: float,
    start: LassoFit | None = None,
    exclude: int | None = None,
) -> LassoFit:
    """Minimise ‖y − Xβ‖² / (2N) + penalty · ‖β‖₁, without the column ``exclude``.

    Solve on a few columns, add those that break the optimality conditions, and repeat. A
    ``start`` must be a solution on the same ``x`` and ``y``.
    """
    fit = start or LassoFit(np.empty(0, dtype=np.intp), np.empty(0), y)
    working = fit.support
    solved = len(working) == 0
    while True:
        correlations = x.correlate(fit.residual) if fit.correlations is None else fit.correlations
        gradient = np.abs(correlations)
        gradient[working] = 0
        if exclude is not None:
            gradient[exclude] = 0
        entering = np.flatnonzero(gradient > penalty * (1 + _SLACK))
        if solved and len(entering) == 0:
            return replace(fit, correlations=correlations)
        room = max(30, len(working))
        if len(entering) > room:
            entering = entering[np.argpartition(gradient[entering], -room)[-room:]]
        working = np.sort(np.concatenate([working, entering]))
        coef = np.zeros(len(working))
        coef[np.searchsorted(working, fit.support)] = fit.coef
        columns = x.columns(working)
        coef = _solve(columns, y, penalty, coef)
        fit = LassoFit(working[coef != 0], coef[coef != 0], y - columns @ coef)
        solved = True


def scaled_lasso(x: LassoDesign, y: Floats, level: float, dof: int) -> tuple[LassoFit, float]:
    """Find the σ at which the lasso with penalty σ · level leaves ‖r‖² = σ² · dof.

    With dof = N this minimises ‖y − Xβ‖² / (2Nσ) + σ/2 + level · ‖β‖₁ (Sun and Zhang, 2012).
    """
    null_sigma = float(np.linalg.norm(y) / np.sqrt(dof))
    sigma = null_sigma
    low = 0.0
    high = null_sigma
    fit = None
    for _ in range(200):
        fit = lasso(x, y, sigma * level, fit)
        step = float(np.linalg.norm(fit.residual) / np.sqrt(dof))
        if abs(step - sigma) <= 1e-9 * sigma or step <= 1e-9 * null_sigma:
            break
        low, high = (low, step) if step < sigma else (step, high)
        guess = max(_fixed_point(x.columns(fit.support), fit.residual, sigma, dof), high / 2)
        sigma = guess if low <= guess <= high else (low + high) / 2
    assert fit is not None
    return fit, step


def _fixed_point(active: Floats, residual: Floats, sigma: float, dof: int) -> float:
    """Solve for σ as if the support and signs stayed: the shrinkage in r is then linear in σ."""
    shrinkage = np.sum((np.linalg.qr(active)[0].T @ residual) ** 2)
    remaining = dof - shrinkage / sigma**2
    if remaining <= 0:
        return 0.0
    return float(np.sqrt(max(residual @ residual - shrinkage, 0) / remaining))


def _solve(x: Floats, y: Floats, penalty: float, coef: Floats) -> Floats:
    """Descend until the support and signs are found, and then solve for the values exactly."""
    gram = x.T @ x
    products = x.T @ y
    threshold = penalty * len(y)
    for tolerance in (1e-4, 1e-7, 1e-10, 1e-13):
        # The optimality conditions below are the test of convergence.
        with silenced(ConvergenceWarning), config_context(skip_parameter_validation=True):
            coef = enet_path(
                np.asfortranarray(x),
                y,
                l1_ratio=1.0,
                alphas=[penalty],
                precompute=False,
                coef_init=coef,
                check_input=False,
                tol=tolerance,
                max_iter=20_000,
            )[1][:, 0]
        exact = _solve_given_signs(gram, products, threshold, np.sign(coef))
        if exact is not None:
            return exact
    return coef  # Collinear columns: the solution is not unique, and this is one of them.


def _solve_given_signs(
    gram: Floats, products: Floats, threshold: float, signs: Floats
) -> Floats | None:
    """Return the lasso's solution if it has these signs."""
    active = np.flatnonzero(signs)
    coef = np.zeros(len(signs))
    try:
        coef[active] = np.linalg.solve(
            gram[active][:, active], products[active] - threshold * signs[active]
        )
    except np.linalg.LinAlgError:
        return None
    optimal = (np.abs(products - gram @ coef) <= threshold * (1 + _SLACK)).all()
    return coef if optimal and (np.sign(coef) == signs).all() else None
