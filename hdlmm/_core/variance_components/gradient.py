"""The deviance's exact gradient, for a V with many parameters.

A small change dV moves the deviance by tr(G·dV). Here G = V⁻¹ − UUᵀ, where U holds V⁻¹r for the
residual r and, under REML, V⁻¹ times an orthonormal basis of X. V is linear in each Ψ, in the
background and in the entries of σ²R. So one factorisation gives the deviance's slope in all those
``entries``, and the chain rule to θ needs only the entries' derivatives, which cost little.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg import Floats, project_out
from ..random_effects import Covariance, Effects, RandomDesign, Variances
from .tall import thin_qr

# With more parameters of the errors than this, differences of the deviance cost more.
_FEW_PARAMETERS = 3
# V⁻¹ is held only if its blocks have at most so many entries.
_MOST_ENTRIES = 4e7


def pays(random: RandomDesign) -> bool:
    """Tell whether the exact gradient is quicker than differences of the deviance."""
    if random.is_working:
        return False
    if random.has_general_kinship:
        return True
    if random.errors.n_parameters <= _FEW_PARAMETERS:
        return False
    return random.is_dense or len(random.groups) * random.packing.width <= _MOST_ENTRIES


def entries(random: RandomDesign, variances: Variances) -> Floats:
    """Return the numbers in which V is linear, in the order of ``slopes``."""
    errors = random.errors.entries(variances.errors) * (variances.scale / random.mean_weight)
    return np.concatenate([*map(np.ravel, variances.covariances), [variances.background], errors])


def slopes(covariance: Covariance, data: Floats, restricted: bool, stretch: float = 1.0) -> Floats:
    """Return the deviance's derivative in each of ``entries``.

    ``data`` is [X y]. If σ² is profiled out, ``stretch`` is the covariance's σ² over the best one.
    """
    if covariance.inner is not None and covariance.random.rotated:
        rotated = covariance.random.rotated[0].apply(data, transpose=False, inverse=False)
        return slopes(covariance.inner, rotated, restricted, stretch)
    random, sigma = covariance.random, covariance.sigma
    whitened = covariance.whiten(data)
    basis, _ = thin_qr(whitened[:, :-1])
    residual = project_out(basis, whitened[:, -1:]) * (np.sqrt(stretch) / sigma)
    u = covariance.on_raw(np.hstack([basis, residual]) if restricted else residual) / sigma
    precision = covariance.precision()

    related = None if random.kinship is None else random.kinship.matrix
    of_terms = [
        _of_term(term, precision, u, related if t == 0 else None)
        for t, term in enumerate(random.terms)
    ]
    of_background = 0.0
    if background := random.background:
        b = background.matrix
        of_background = np.sum(b * (precision if background.is_gram else precision @ b))
        of_background -= np.sum(u * background.multiply(u))
    rows, columns = random.errors.packing.pairs
    of_errors = np.ravel(precision[rows, columns]) - np.einsum("ij,ij->i", u[rows], u[columns])
    return np.concatenate([*map(np.ravel, of_terms), [of_background], of_errors])


def _of_term(term: Effects, precision: Any, u: Floats, kinship: Floats | None) -> Floats:
    """Return the slope in Ψ: the sum of the (q, q) blocks of ZᵀGZ, weighted by K or by I."""
    q, n_levels = term.q, term.n_levels
    if q == 0:
        return np.empty(0)
    inner = term.z.T @ (term.z.T @ precision).T
    sums = (term.z.T @ u).reshape(n_levels, q, -1)
    if kinship is None:
        cells = sparse.coo_array(inner)
        own = cells.row // q == cells.col // q
        places = cells.row[own] % q * q + cells.col[own] % q
        total = np.bincount(places, cells.data[own], q * q).reshape(q, q)
        return total - np.einsum("lak,lbk->ab", sums, sums)
    total = np.einsum("lamb,lm->ab", inner.reshape(n_levels, q, n_levels, q), kinship)
    return total - np.einsum("lak,lbk->ab", sums, np.tensordot(kinship, sums, 1))


def jacobian(function: Callable[[Floats], Floats], point: Floats, step: float = 1e-5) -> Floats:
    """Return a row of derivatives for each coordinate of ``point``, by central differences."""
    steps = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * step)
