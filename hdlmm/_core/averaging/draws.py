"""Draw the effects that the chains integrated out, given their states.

A draw from the prior is turned into one from the posterior by regressing on it what it leaves of
the data (Bhattacharya, Chakraborty and Mallick 2016). The background's effects need only products
with X, so all states share three passes over the columns.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ..columns import Columns
from ..linalg import Floats, Indices, project_out, solve_lower
from .chain import Sampler, State
from .spectrum import Spectrum


@dataclass(frozen=True)
class Draws:
    """Each array has a column for each draw, and then one for the mean given the states."""

    screened: Floats  # (p, D + 1) the effects of the design's columns; zero for the kept ones
    flat: Floats  # (k, D + 1) the effects of the columns with flat priors
    fitted: Floats  # (N, D + 1) X times ``screened``
    of_signals: Floats  # (N, D + 1) the part of that which is not the background's
    outliers: Floats  # (N, D + 1) what the outliers add
    sigmas: Floats  # (D,)


def draw_effects(
    sampler: Sampler,
    states: list[State],
    x: Columns,
    keep: Indices,
    noise: float,
    rng: np.random.Generator,
) -> Draws:
    """Make one draw for each of the D ``states``. ``noise`` is as in ``Setup``."""
    data, candidates = sampler.data, sampler.data.candidates
    n_rows, n_draws, n_columns = len(x), len(states), len(candidates.columns)
    deviation = np.sqrt(noise / data.n_screened)  # of a background effect, at h = σ = 1
    screened = np.zeros((x.shape[1], n_draws + 1))
    screened[:, :-1] = rng.standard_normal((x.shape[1], n_draws), dtype=np.float32)
    screened[keep] = 0
    prior_fits = deviation * (x @ screened)

    duals = np.zeros((n_rows, n_draws + 1))  # Xᵀ times these gives the background's regression.
    working = np.zeros((candidates.size, n_draws + 1))
    sigmas = np.empty(n_draws)
    projections = []
    for _, run in groupby(range(n_draws), lambda d: states[d].theta.tobytes()):
        numbers = list(run)
        spectrum = sampler.spectrum(states[numbers[0]].theta)
        covariance = spectrum.covariance()
        used = np.unique(candidates.brought_by([c for d in numbers for c in states[d].held]))
        whitened = covariance.whiten(
            np.hstack([data.working[:, [*used, -1]], prior_fits[:, numbers]])
        )
        columns, y, fits = np.hsplit(
            project_out(spectrum.basis, whitened), [len(used), len(used) + 1]
        )
        for d, fit in zip(numbers, fits.T, strict=True):
            state = states[d]
            brought = candidates.brought_by(state.held)
            scales = state.deviations(candidates)[brought]
            f = columns[:, np.searchsorted(used, brought)] * scales
            solved, effects, sigmas[d] = _given_state(spectrum, state.background, f, y, fit, rng)
            shares = np.array([1, 1 / n_draws])  # The second column goes into the mean.
            duals[:, [d, -1]] += covariance.on_raw(solved) * (state.background * shares)
            for column, effect in zip([d, -1], effects.T * shares[:, None] * scales, strict=True):
                working[:, column] += np.bincount(brought, effect, candidates.size)
            screened[:, d] *= deviation * np.sqrt(state.background) * sigmas[d]
        # These weights give the flat columns' coefficients by generalised least squares.
        inverse = solve_lower(spectrum.triangle.T, np.eye(len(spectrum.triangle)))
        projections.append((numbers, covariance.on_raw(spectrum.basis @ inverse), inverse))

    screened += ((deviation**2 * duals.T) @ x).T
    screened[keep] = 0
    screened[candidates.columns] += np.sqrt(noise) * working[:n_columns]
    fitted = x @ screened
    outliers = data.working[:, n_columns:-1] @ working[n_columns:]
    left = data.working[:, -1:] - fitted - outliers
    flat = np.zeros((data.fixed.shape[1], n_draws + 1))
    for numbers, weights, inverse in projections:
        errors = inverse.T @ rng.standard_normal((len(flat), len(numbers)))
        flat[:, numbers] = weights.T @ left[:, numbers] + errors * sigmas[numbers]
        flat[:, -1] += weights.T @ left[:, -1] * len(numbers) / n_draws
    of_signals = data.working[:, :n_columns] @ working[:n_columns]
    return Draws(screened, flat, fitted, of_signals, outliers, sigmas)


def _given_state(
    spectrum: Spectrum,
    background: float,
    f: Floats,
    y: Floats,
    fit: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, float]:
    """Return V⁻¹ times what is left of y, the effects of the whitened columns ``f``, and σ.

    The first two have a column for a draw and one for the mean. ``fit`` is a prior draw of the
    background at h = σ = 1.
    """
    prior = rng.standard_normal(int(f.shape[1]))
    errors = project_out(spectrum.basis, rng.standard_normal(len(f)))
    made_up = np.sqrt(background) * fit + f @ prior + errors
    solved = spectrum.solve(background, np.column_stack([f, y, made_up]))
    of_columns, solved = np.hsplit(solved, [f.shape[1]])
    solved = solved - of_columns @ np.linalg.solve(
        np.eye(len(prior)) + f.T @ of_columns, f.T @ solved
    )
    squares = max(float(y[:, 0] @ solved[:, 0]), 0.0)
    sigma = float(np.sqrt(squares / rng.chisquare(spectrum.df)))
    solved = np.column_stack([solved[:, 0] - sigma * solved[:, 1], solved[:, 0]])
    return solved, f.T @ solved + np.outer(prior, [sigma, 0]), sigma
