"""Check the options of ``fit`` and of the tests."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any, get_args

from ._core.settings import (
    EstimatorName,
    ScreeningRule,
    Settings,
    Structure,
    StructureName,
    VarianceMethod,
)
from ._utils.messages import check_choice, suggestion
from ._utils.parallel import Runner
from ._utils.progress import progress_display

_OPTIMISERS = ("bfgs", "lbfgs", "cg", "powell", "nm", "basinhopping", "minimize")


def check_number(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Refuse anything but a number with low ≤ value < high."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        limit = "" if high == math.inf else f" and below {high}"
        raise ValueError(f"{name} must be a finite number of at least {low}{limit}, not {value!r}.")


def check_count(name: str, value: Any, low: int = 1) -> None:
    """Refuse anything but a whole number of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}, not {value!r}.")


def check_level(alpha: Any) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, but is {alpha!r}.")


def check_draws(n_draws: Any, seed: Any) -> None:
    """Check the arguments of a simulated p-value."""
    check_count("n_draws", n_draws)
    check_count("seed", seed, low=0)


def refuse_unknown(function: str, unknown: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a misspelt keyword, with the nearest right one."""
    for name in unknown:
        raise TypeError(f"{function} has no option {name!r}.{suggestion(name, known)}")


def make_runner(n_jobs: int | None, progress: bool | None) -> Runner:
    """Check the options that decide how a fit runs, and not what it finds."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if progress not in (None, True, False):
        raise ValueError(f"progress must be True, False or None, not {progress!r}.")
    return Runner(n_jobs, progress_display(progress))


def make_settings(
    *,
    implied_structure: Structure | None,
    estimator: EstimatorName | None,
    vc_method: VarianceMethod | None,
    reml: bool | None,
    re_cov: Structure | None,
    screening: ScreeningRule | None,
    alpha_lasso: float | None,
    alpha_ridge: float | None,
    eta: float,
    bias_bound: float | None,
    method: str | Sequence[str] | None,
    maxiter: int | None,
    disp: bool,
) -> Settings:
    """Check the options and fill in the defaults that depend on one another."""
    if estimator is not None:
        check_choice("estimator", estimator, get_args(EstimatorName))
    elif alpha_ridge is not None:
        estimator = "ridge"
    if screening is not None:
        check_choice("screening", screening, get_args(ScreeningRule))
    penalties = {"alpha_lasso": alpha_lasso, "alpha_ridge": alpha_ridge, "bias_bound": bias_bound}
    for name, value in penalties.items():
        if value is not None:
            check_number(name, value, low=0)
    if alpha_ridge is not None and estimator != "ridge":
        raise ValueError(f"alpha_ridge has no effect on estimator={estimator!r}. Leave it out.")
    check_number("eta", eta, low=0, high=0.5)
    if maxiter is not None:
        check_count("maxiter", maxiter)
    methods = [method] if isinstance(method, str) else list(method or ())
    for name in methods:
        if name.lower() in get_args(VarianceMethod):
            raise ValueError(f"method names an optimiser. Pass vc_method={name.lower()!r}.")
        check_choice("method", name.lower(), _OPTIMISERS)

    vc_method, re_cov = _variance_model(vc_method, reml, re_cov, implied_structure)
    return Settings(
        estimator=estimator,
        vc_method=vc_method,
        re_cov=re_cov,
        screening=screening,
        alpha_lasso=None if alpha_lasso is None else float(alpha_lasso),
        alpha_ridge=None if alpha_ridge is None else float(alpha_ridge),
        eta=float(eta),
        bias_bound=None if bias_bound is None else float(bias_bound),
        method=tuple(name.lower() for name in methods),
        maxiter=maxiter,
        disp=bool(disp),
    )


def _variance_model(
    vc_method: VarianceMethod | None,
    reml: bool | None,
    re_cov: Structure | None,
    implied: Structure | None,
) -> tuple[VarianceMethod, Structure]:
    if vc_method is not None:
        check_choice("vc_method", vc_method, get_args(VarianceMethod))
    if re_cov is not None:
        check_choice("re_cov", re_cov, get_args(StructureName))
    if reml is not None:
        if reml not in (True, False):
            raise ValueError(f"reml must be True or False, not {reml!r}.")
        meant: VarianceMethod = "reml" if reml else "ml"
        if vc_method not in (None, meant):
            raise ValueError(f"reml={reml} contradicts vc_method={vc_method!r}. Pass only one.")
        vc_method = meant

    re_cov = re_cov or implied
    if vc_method is None:
        vc_method = "reml" if re_cov == implied == "unstructured" else "henderson"
    if vc_method == "henderson" and re_cov == "unstructured":
        raise ValueError(
            "Henderson's method cannot estimate an unstructured covariance of the random effects. "
            "Pass vc_method='reml', or re_cov='diagonal' for uncorrelated ones."
        )
    return vc_method, re_cov or ("any origin" if vc_method == "henderson" else "unstructured")
