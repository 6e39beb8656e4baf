"""The bridge to statsmodels' MixedLM, for one grouping factor and what is nested in it.

Only variances are taken from it. Its optimisers can miss the optimum and claim convergence, so its
answers are candidates, to be compared by their likelihood.
"""

import threading
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, VCSpec

from ..._utils.messages import silenced
from ..linalg import Floats, project_out
from ..random_effects import Component, RandomDesign, Variances
from ..random_effects.effects import rows_by_group
from ..settings import Settings

# MixedLM loops over the groups in Python, and holds each group's effects densely.
_MOST_GROUPS = 200
_MOST_EFFECTS = 50
# SciPy's optimisers change the warning filters of the whole process while MixedLM runs them.
_ONE_AT_A_TIME = threading.Lock()


def fits_well(x: Floats, random: RandomDesign) -> bool:
    """Tell whether MixedLM can fit this model, and in reasonable time."""
    return (
        random.has_moment_equations
        and random.errors.is_identity
        and x.shape[1] > 0
        and 1 < random.n_groups <= _MOST_GROUPS
        and all(term.q == 1 for term in random.terms[1:])
        and len(random.components) > 0
        and random.lie_within(random.groups)
        and random.replication[1] <= _MOST_EFFECTS
    )


def run_mixedlm(
    x: Floats, y: Floats, random: RandomDesign, settings: Settings, start: Variances | None
) -> Variances | None:
    """Run its default optimiser from ``start``, or else the user's from its own start.

    ``x``, ``y`` and ``random`` are as in ``Likelihood``. The result is right only up to a multiple,
    since y is rescaled. It is None if MixedLM breaks down.
    """
    # Neither step changes the likelihood, and both make the optimiser's task free of units.
    basis = np.linalg.qr(x)[0]
    x = basis * np.sqrt(len(y))
    y = project_out(basis, y)

    # MixedLM's own Ψ is unstructured. Any other is passed as variance components.
    first = random.terms[0]
    n_free = first.q if first.structure == "unstructured" or first.q == 1 else 0
    others = random.components[n_free:]
    units = np.sqrt(random.mean_squares[:n_free])
    mean_squares = np.array([random.mean_squares[list(c)].sum() for c in others])

    options: dict[str, Any] = {"disp": settings.disp, "method": list(settings.method) or None}
    if settings.maxiter is not None:
        options["maxiter"] = settings.maxiter
    # Warnings concern this attempt, not the fit.
    with _ONE_AT_A_TIME, silenced(), np.errstate(all="ignore"):
        exog_re = first.values / units if n_free else None
        exog_vc = _variance_components(random, others, mean_squares)
        model = MixedLM(y / y.std(), x, random.groups, exog_re, exog_vc)
        try:
            if start is not None:
                ratios = start.times(1 / start.scale).covariances
                by_kind = np.concatenate([np.diag(psi) for psi in ratios])
                options["method"] = ["bfgs"]
                options["start_params"] = MixedLMParams.from_components(
                    np.zeros(x.shape[1]),
                    ratios[0][:n_free, :n_free] * np.outer(units, units),
                    vcomp=by_kind[[c[0] for c in others]] * mean_squares,
                )
            fit = model.fit(reml=settings.vc_method == "reml", **options)
        except (np.linalg.LinAlgError, OverflowError, ValueError):
            return None
    cov_re = np.asarray(fit.cov_re)
    vcomp = np.asarray(fit.vcomp) / mean_squares
    if not (np.isfinite(cov_re).all() and np.isfinite(vcomp).all() and 0 < fit.scale < np.inf):
        return None
    found = random.diagonal(fit.scale, [*np.zeros(n_free), *vcomp])
    if n_free:
        psi = cov_re / np.outer(units, units)
        return replace(found, covariances=[psi, *found.covariances[1:]])
    return found


def _variance_components(
    random: RandomDesign, components: list[Component], mean_squares: Floats
) -> VCSpec:
    """Give MixedLM each group's dense columns of each component, with a mean square of 1."""
    rows = rows_by_group(random.groups)
    matrices = []
    for component, mean_square in zip(components, mean_squares, strict=True):
        parts = (random.spans.columns[component][members] for members in rows)
        matrices.append(
            [z[:, np.unique(z.indices)].toarray() / np.sqrt(mean_square) for z in parts]
        )
    names = [[list(map(str, range(z.shape[1]))) for z in by_group] for by_group in matrices]
    return VCSpec(list(map(str, components)), names, matrices)
