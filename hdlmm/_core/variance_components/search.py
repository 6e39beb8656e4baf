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
    """Find the optimum from each start, and let MixedLM try to improve on the best.

    ``x``, ``y`` and ``random`` are as in ``Likelihood``.
    """
    likelihood = Likelihood(x, y, random, restricted=settings.vc_method == "reml")
    starts = _starts(likelihood, settings)
    held = held_parameters(likelihood, settings)
    found = [
        likelihood.maximise(start, max_steps=settings.maxiter, held=held)
        for start in runner.track(starts, len(starts), "Optimisers")
    ]
    best = min(found, key=likelihood.deviance)
    # MixedLM costs more than all the rest. With many responses, it runs only if the user named an
    # optimiser or the search has failed.
    is_wanted = not settings.is_one_of_many or settings.method or not best.converged
    if settings.free is None and is_wanted and fits_well(x, random):
        best = _challenged(best, likelihood, settings, start=best)
        if settings.method:
            best = _challenged(best, likelihood, settings, start=None)
    return best


def _starts(likelihood: Likelihood, settings: Settings) -> list[Variances]:
    guess = likelihood.first_guess()  # It also refuses variances that are not identified.
    if settings.free is not None:
        return [_given_start(likelihood, settings)]
    starts = [replace(guess, errors=values) for values in likelihood.error_starts]
    if settings.start_params is not None:
        starts.append(_given_start(likelihood, settings))
    return starts


def _challenged(
    best: Variances, likelihood: Likelihood, settings: Settings, start: Variances | None
) -> Variances:
    """Return ``best``, unless MixedLM finds a lower deviance from ``start``."""
    theirs = run_mixedlm(likelihood.x, likelihood.y, likelihood.random, settings, start)
    if theirs is None:
        return best
    deviance, rescaled = likelihood.profile(theirs)
    if deviance < likelihood.deviance(best) - 1e-6:
        polished = likelihood.maximise(theirs, max_steps=settings.maxiter)
        better = min(polished, rescaled, key=likelihood.deviance)
        return replace(better, converged=polished.converged)
    return best


def held_parameters(likelihood: Likelihood, settings: Settings) -> Mask | None:
    """Mark the entries of θ that MixedLM's ``free`` holds at their start."""
    if settings.free is None:
        return None
    parameters = likelihood.parameters
    cov_re, vcomp = settings.free
    held = np.zeros(len(parameters.squared), dtype=bool)
    given = np.concatenate([cov_re[parameters.patterns[0]], vcomp]) == 0
    held[: len(given)] = given
    return held


def _given_start(likelihood: Likelihood, settings: Settings) -> Variances:
    """As in MixedLM, starting values are ratios to σ², and are the identity by default."""
    random = likelihood.random
    covariances = [np.eye(term.q) for term in random.terms]
    if settings.start_params is not None:
        cov_re, vcomp = settings.start_params
        covariances[: 1 + len(vcomp)] = [cov_re, *vcomp[:, None, None]]
    return Variances(1.0, covariances, likelihood.error_starts[0])
