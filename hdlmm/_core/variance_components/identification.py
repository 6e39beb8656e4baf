"""Find the variance parameters that no response could tell apart on a design."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._utils.memory import require_memory
from ..linalg import Floats, project_out
from ..random_effects import Effects, RandomDesign
from ..random_effects.effects import FEWER_EFFECTS
from .tall import thin_qr

#: A term, and a row and a column of its Ψ.
Place = tuple[int, int, int]
#: The place that stands for σ². The errors' other parameters follow it, as ``error_place`` says.
NOISE = (-1, 0, 0)

# Changes cancel if they leave this share of their size. It is wide enough for a kinship matrix that
# was rounded to four decimals.
_CANCELLED = 5e-4


def error_place(k: int) -> Place:
    """Return the place that stands for the errors' parameter ``k``, counted from 0."""
    return -1, k + 1, k + 1


def unidentified(x: Floats, random: RandomDesign) -> list[Place]:
    """Return the parameters of any change that leaves V the same, once ``x`` is projected out.

    Such a change cancels on every vector, so a few random ones reveal it. Each parameter's ∂V is
    applied to them, and the results are searched for a linear dependence.
    """
    basis, _ = thin_qr(x)
    probes = project_out(basis, np.random.default_rng(0).standard_normal((len(x), 8)))
    changes = covariance_changes(random, probes)
    units = np.empty((len(changes), probes.size))
    for unit, change in zip(units, changes.values(), strict=True):
        unit[:] = project_out(basis, change).ravel() / (np.linalg.norm(change) or 1)
    values, directions = np.linalg.eigh(units @ units.T)
    involved = np.linalg.norm(directions[:, values < _CANCELLED**2], axis=1) > 0.01
    return [place for place, is_involved in zip(changes, involved, strict=True) if is_involved]


def covariance_changes(random: RandomDesign, probes: Floats) -> dict[Place, Floats]:
    """Return ∂V times the (N, k) ``probes``, for each parameter."""
    size = sum(t.q * (t.q + 1) // 2 if t.structure == "unstructured" else t.q for t in random.terms)
    require_memory(
        8.0 * size * (2 * probes.size + 4 * size),
        f"A model with {size:,} variance parameters",
        FEWER_EFFECTS,
    )
    zero = random.diagonal(0.0, np.zeros(len(random.components)))
    errors = random.errors
    changes = {NOISE: random.multiply(replace(zero, scale=1.0, errors=errors.typical), probes)}
    for k, step in enumerate(1e-4 * np.eye(errors.n_parameters)):
        up, down = (tuple(errors.typical + h) for h in (step, -step))
        changes[error_place(k)] = errors.multiply(up, probes) - errors.multiply(down, probes)
    for t, term in enumerate(random.terms):
        for i, j, psi in _free_entries(term):
            covariances = list(zero.covariances)
            covariances[t] = psi
            changes[t, i, j] = random.multiply(replace(zero, covariances=covariances), probes)
    return changes


def _free_entries(term: Effects) -> Iterator[tuple[int, int, Floats]]:
    """Yield the row and the column of each parameter of a term's Ψ, and Ψ's derivative in it."""
    if term.structure == "isotropic" and term.q:
        yield 0, 0, np.eye(term.q)
        return
    for i, j in np.transpose(np.tril_indices(term.q)).tolist():
        with_intercept = term.structure == "any origin" and term.intercept in (i, j)
        if i == j or term.structure == "unstructured" or with_intercept:
            psi = np.zeros((term.q, term.q))
            psi[i, j] = psi[j, i] = 1
            yield i, j, psi
