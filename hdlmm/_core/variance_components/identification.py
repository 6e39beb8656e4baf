"""Find the variance parameters that no response could tell apart on a design."""

from dataclasses import replace

import numpy as np

from ..linalg import Floats, project_out
from ..random_effects import RandomDesign

#: A term, and a row and a column of its Ψ.
Place = tuple[int, int, int]
#: The places that stand for σ² and φ.
NOISE, PHI = (-1, 0, 0), (-1, 1, 1)


def unidentified(x: Floats, random: RandomDesign) -> list[Place]:
    """Return the parameters of any change that leaves V the same, once ``x`` is projected out.

    Such a change cancels on every vector, so a few random ones reveal it.
    """
    basis = np.linalg.qr(x)[0]
    probes = project_out(basis, np.random.default_rng(0).standard_normal((len(x), 8)))
    zero = random.diagonal(0.0, np.zeros(len(random.components)))
    noise = replace(zero, scale=1.0, phi=0.5 * (random.times is not None))
    changes = {NOISE: random.multiply(noise, probes)}
    if random.times is not None:
        changes[PHI] = random.multiply(replace(noise, phi=0.5001), probes) - changes[NOISE]
    for t, term in enumerate(random.terms):
        for i, j in np.transpose(np.tril_indices(term.q)).tolist():
            psi = np.zeros((term.q, term.q))
            psi[i, j] = psi[j, i] = 1
            if term.structure == "isotropic":
                psi = np.eye(term.q) * (i == 0)
            with_intercept = term.structure == "any origin" and term.intercept in (i, j)
            if psi.any() and (i == j or term.structure == "unstructured" or with_intercept):
                covariances = [*zero.covariances[:t], psi, *zero.covariances[t + 1 :]]
                changes[t, i, j] = random.multiply(replace(zero, covariances=covariances), probes)

    units = [project_out(basis, d).ravel() / (np.linalg.norm(d) or 1) for d in changes.values()]
    _, values, directions = np.linalg.svd(np.column_stack(units), full_matrices=False)
    # Wide enough for a kinship matrix that was rounded to four decimals.
    involved = np.linalg.norm(directions[values < 5e-4], axis=0) > 0.01
    return [place for place, is_involved in zip(changes, involved, strict=True) if is_involved]
