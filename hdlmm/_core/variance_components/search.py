"""The final fit by REML or ML: where the search starts, and what it holds fixed."""

from dataclasses import replace

import numpy as np

from ..._utils.parallel import Runner
from ..linalg import Floats, Mask
from ..random_effects import RandomDesign, Variances
from ..settings import Settings
from .likelihood import Likelihood
from .mixedlm import fits_well, run_mixedlm


def maximum_likelihood(
    x: Floats, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Variances:
    """Find the optimum, and let MixedLM try to improve on it where MixedLM fits well."""
    likelihood = Likelihood(x, y, random, restricted=settings.vc_method == "reml")
    guess = likelihood.first_guess()
    starts = [guess]
    if random.times is not None:  # Serial correlation and a random intercept compete.
        starts.append(replace(guess, phi=guess.phi**0.1))
        starts.append(replace(guess, phi=-guess.phi if random.links.on_grid else 0.01))
    if settings.free is not None:
        starts = []
    if settings.free is not None or settings.start_params is not None:
        starts.append(_given_start(likelihood, settings))

    held = held_parameters(likelihood, settings)
    found = [
        likelihood.maximise(start, max_steps=settings.maxiter, held=held)
        for start in runner.track(starts, len(starts), "Optimisers")
    ]
    best = min(found, key=likelihood.deviance)
    # MixedLM costs more than all the rest, so one of many responses gets it only at need.
    is_wanted = not settings.is_one_of_many or settings.method or not best.converged
    if settings.free is None and is_wanted and fits_well(x, random):
        for start in [best, None] if settings.method else [best]:
            theirs = run_mixedlm(x, y, random, settings, start)
            if theirs and likelihood.profile(theirs)[0] < likelihood.deviance(best) - 1e-6:
                polished = likelihood.maximise(theirs, max_steps=settings.maxiter)
                best = min(polished, likelihood.profile(theirs)[1], key=likelihood.deviance)
                best = replace(best, converged=polished.converged)
    return best


def held_parameters(likelihood: Likelihood, settings: Settings) -> Mask | None:
    """Mark the entries of θ that MixedLM's ``free`` holds at their start."""
    if settings.free is None:
        return None
    patterns, (cov_re, vcomp) = likelihood.parameters.patterns, settings.free
    held = np.zeros(len(likelihood.parameters.of(_given_start(likelihood, settings))), dtype=bool)
    given = np.concatenate([cov_re[patterns[0]], vcomp]) == 0
    held[: len(given)] = given
    return held


def _given_start(likelihood: Likelihood, settings: Settings) -> Variances:
    """As in MixedLM, starting values are ratios to σ², and are the identity by default."""
    random = likelihood.random
    covariances = [np.eye(term.q) for term in random.terms]
    if settings.start_params is not None:
        cov_re, vcomp = settings.start_params
        covariances[: 1 + len(vcomp)] = [cov_re, *vcomp[:, None, None]]
    return Variances(1.0, covariances, phi=0.4 if random.times is not None else 0.0)
