"""The options of ``fit`` that decide what it finds. Each is checked and stored here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

import numpy as np

from .._utils.checks import check_choice, check_count, check_number
from .linalg import Floats

EstimatorName = Literal["ridge", "gls", "lasso"]
VarianceMethod = Literal["henderson", "reml", "ml"]
ScreeningRule = Literal["iterated", "onestep"]
CovarianceType = Literal["nonrobust", "cluster"]
#: MixedLM's ``cov_re`` and ``vcomp``.
ByParameter = tuple[Floats, Floats]
StructureName = Literal["isotropic", "diagonal", "unstructured"]
#: "any origin" is diagonal, but for the intercept's covariance with each slope.
Structure = StructureName | Literal["any origin"]

#: The customary level, at which a fit speaks of discoveries, and chooses slopes, unasked.
LEVEL = 0.05

METHOD_NAMES: dict[str | None, str] = {"henderson": "Henderson III", "reml": "REML", "ml": "ML"}
_OPTIMISERS = ("bfgs", "lbfgs", "cg", "powell", "nm", "basinhopping", "minimize")


def _option(read: Callable[[str, Any], Any], default: Any = None) -> Any:
    """Declare an option; ``read`` checks a value other than None, and returns what to store."""
    return field(default=default, metadata={"read": read})


def _one_of(names: Any) -> Callable[[str, Any], str]:
    return lambda option, value: check_choice(option, value, get_args(names))


def _size(option: str, value: Any) -> float:
    return check_number(option, value, low=0)


def _flag(option: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def _optimisers(option: str, value: str | Sequence[str]) -> tuple[str, ...]:
    names = [name.lower() for name in ([value] if isinstance(value, str) else value)]
    for name in set(names).intersection(get_args(VarianceMethod)):
        raise ValueError(f"method names an optimiser. Pass vc_method={name!r}.")
    return tuple(check_choice(option, name, _OPTIMISERS) for name in names)


def _count_or_auto(option: str, value: Any) -> int | str:
    if isinstance(value, str):
        return check_choice(option, value, ["auto"])
    return check_count(option, value, low=0)


def _by_parameter(option: str, value: Any) -> ByParameter:
    cov_re, vcomp = (np.array(part, dtype=float) for part in value)
    if not (np.isfinite(cov_re).all() and np.isfinite(vcomp).all()):
        raise ValueError(f"{option} holds a value that is not finite. Correct it, or leave it out.")
    if min(np.diag(cov_re).min(initial=0), vcomp.min(initial=0)) < 0:
        raise ValueError(f"{option} holds a negative variance. Correct it, or leave it out.")
    return cov_re, vcomp


@dataclass(frozen=True)
class Settings:
    """Options under the names that ``fit`` gives them. None leaves the choice to the design."""

    estimator: EstimatorName | None = _option(_one_of(EstimatorName))
    vc_method: VarianceMethod | None = _option(_one_of(VarianceMethod))
    re_cov: Structure | None = _option(_one_of(StructureName))
    screening: ScreeningRule | None = _option(_one_of(ScreeningRule))
    alpha_lasso: float | None = _option(_size)
    alpha_ridge: float | None = _option(_size)
    eta: float = _option(lambda option, value: check_number(option, value, 0, 0.5), 0.005)
    bias_bound: float | None = _option(_size)
    method: tuple[str, ...] = _option(_optimisers, ())
    maxiter: int | None = _option(check_count)
    disp: bool = _option(lambda _, value: bool(value), False)
    use_t: bool = _option(_flag, False)
    cov_type: CovarianceType = _option(_one_of(CovarianceType), "nonrobust")
    screen_slopes: bool = _option(_flag, False)
    free: ByParameter | None = _option(_by_parameter)
    start_params: ByParameter | None = _option(_by_parameter)
    full_output: bool = _option(_flag, False)
    family: str = _option(lambda _, name: name, "gaussian")  # The model's, and no option.
    is_one_of_many: bool = _option(_flag, False)  # Set by fit_many, and no option either.
    hidden_factors: int | Literal["auto"] | None = _option(_count_or_auto)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        """Refuse options that contradict each other, and add those that they imply."""
        given = dict(given)
        if "alpha_ridge" in given and given.setdefault("estimator", "ridge") != "ridge":
            raise ValueError(
                f"alpha_ridge has no effect on estimator={given['estimator']!r}. Leave it out."
            )
        if given.get("cov_type") == "cluster" and not given.setdefault("use_t", True):
            raise ValueError(
                "cov_type='cluster' cannot be combined with use_t=False: its p-values hold only "
                "with its degrees of freedom. Leave out use_t."
            )
        return cls(**given)


def read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the settings that were given out of the arguments of ``fit``, and check each."""
    given = {
        f.name: f.metadata["read"](f.name, options[f.name])
        for f in fields(Settings)
        if options.get(f.name) is not None
    }
    if options.get("reml") is not None:
        meant = "reml" if _flag("reml", options["reml"]) else "ml"
        if given.setdefault("vc_method", meant) != meant:
            raise ValueError(
                f"reml={options['reml']} contradicts vc_method={given['vc_method']!r}. "
                "Pass only one."
            )
    return given
