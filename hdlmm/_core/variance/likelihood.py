"""REML and ML on the selected model: the bridge to statsmodels' MixedLM.

Only the variances are taken from MixedLM. Its optimisers each miss the optimum on some data,
and can claim convergence when they do, so several are run and their answers compared here.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

from ..._utils.parallel import Runner
from ..covariance import BlockCovariance, Variances
from ..linalg import Floats, project_out
from ..random_design import RandomDesign, rows_by_group
from ..settings import Settings
from .henderson import henderson


@dataclass(frozen=True)
class _Candidate:
    deviance: float
    variances: Variances


def maximise_likelihood(
    x: Floats, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Variances:
    """Return the best of MixedLM's default optimiser, Powell's method and the user's choice."""
    henderson(x, y, random, settings.re_cov)  # Refuses a model whose variances are not identified.
    restricted = settings.vc_method == "reml"
    # Neither step changes the likelihood, and both make the optimiser's task free of units.
    x = np.linalg.qr(x)[0] * np.sqrt(len(y))
    y = project_out(x / np.sqrt(len(y)), y)
    if random.q == 0:
        nothing = Variances.from_components(1.0, np.empty(0), random)
        return _profile(x, y, random, nothing, restricted).variances

    methods: list[list[str] | None] = [None, ["powell"]]
    if settings.method:
        methods.append(list(settings.method))
    tracked = runner.track(methods, len(methods), "Optimisers")
    attempts = [_attempt(x, y / y.std(), random, settings, method) for method in tracked]
    candidates = [_profile(x, y, random, a, restricted) for a in attempts if a is not None]
    if not candidates:
        raise ValueError(
            "MixedLM failed with every optimiser. Use vc_method='henderson', or fewer random "
            "effects."
        )
    best = min(candidates, key=lambda candidate: candidate.deviance)
    converged = any(c.variances.converged and c.deviance < best.deviance + 1e-3 for c in candidates)

    # An optimiser approaches a variance of zero but never reaches it.
    for index in range(len(random.components(settings.re_cov))):
        at_zero = _zeroed(best.variances, index, random, settings)
        boundary = _profile(x, y, random, at_zero, restricted)
        if boundary.deviance <= best.deviance + 1e-7:
            best = boundary
    return replace(best.variances, converged=converged)


def _profile(
    x: Floats, y: Floats, random: RandomDesign, variances: Variances, restricted: bool
) -> _Candidate:
    """Maximise over β and σ² at these ratios to σ²; the deviance omits constants."""
    covariance = BlockCovariance(random, variances)
    basis, triangle = np.linalg.qr(covariance.whiten(x))
    residual = project_out(basis, covariance.whiten(y))
    dof = len(y) - restricted * x.shape[1]
    scale = float(residual @ residual) / dof
    deviance = dof * np.log(scale) + covariance.log_determinant
    if restricted:
        deviance += 2 * np.log(np.abs(np.diag(triangle))).sum()
    ratio = scale / variances.scale
    return _Candidate(
        float(deviance),
        replace(
            variances, scale=scale, cov_re=variances.cov_re * ratio, vcomp=variances.vcomp * ratio
        ),
    )


def _zeroed(
    variances: Variances, index: int, random: RandomDesign, settings: Settings
) -> Variances:
    component = random.components(settings.re_cov)[index]
    retained = ~np.isin(np.arange(random.n_re), component)
    return replace(
        variances,
        cov_re=variances.cov_re * np.outer(retained, retained),
        vcomp=variances.vcomp * [columns != component for columns in random.vc_columns],
    )


def _attempt(
    x: Floats, y: Floats, random: RandomDesign, settings: Settings, method: list[str] | None
) -> Variances | None:
    """Run one optimiser; return None if it breaks down."""
    components = random.components(settings.re_cov)
    sizes = np.array([random.mean_square(c) for c in components])
    z = np.hstack([random.z[:, c] / np.sqrt(s) for c, s in zip(components, sizes, strict=True)])
    groups, restricted = random.groups, settings.vc_method == "reml"
    if x.shape[1] == 0:
        # MixedLM needs a fixed effect. Under REML, one that fits an extra row costs nothing.
        x, y, z = np.eye(len(y) + 1, 1, -len(y)), np.append(y, 0), np.pad(z, ((0, 1), (0, 0)))
        groups, restricted = np.append(groups, 0), True

    # MixedLM's own Ψ is unstructured. Any other is passed as variance components.
    n_free = random.n_re if settings.re_cov == "unstructured" or random.n_re == 1 else 0
    rows = rows_by_group(groups)
    matrices = [[z[r][:, c] for r in rows] for c in components[n_free:]]
    names = [str(c) for c in components[n_free:]]
    labels = [[list(map(str, c))] * len(rows) for c in components[n_free:]]
    options: dict[str, Any] = {"disp": settings.disp, "ftol": 1e-10}
    if settings.maxiter is not None:
        options["maxiter"] = settings.maxiter

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # They concern this attempt, not the fit.
        exog_re = z[:, :n_free] if n_free else None
        model = MixedLM(y, x, groups, exog_re, VCSpec(names, labels, matrices))
        try:
            fit = model.fit(reml=restricted, method=method, **options)
        except (np.linalg.LinAlgError, OverflowError):
            return None
    cov_re, vcomp = np.asarray(fit.cov_re), np.asarray(fit.vcomp) / sizes[n_free:]
    if not (np.isfinite(cov_re).all() and np.isfinite(vcomp).all() and 0 < fit.scale < np.inf):
        return None
    if n_free == 0:
        return Variances.from_components(fit.scale, vcomp, random, bool(fit.converged))
    cov_re = cov_re / np.sqrt(np.outer(sizes[:n_free], sizes[:n_free]))
    return Variances(fit.scale, cov_re, vcomp, bool(fit.converged))
