"""All that the rest of the package may know about a family."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from ..settings import Settings
from .response import Discrete, Response


@dataclass(frozen=True)
class Family:
    """A distribution with its link, the options that it takes, and the words for its results."""

    name: str  # as it is saved
    response: type[Response]  # its link, likelihood and valid values
    form: Literal["numbers", "two values", "two counts"]  # what the user passes as the response
    title: str  # as in "Mixed Logistic Model"
    mean: str  # what the inverse link gives
    ratio: str = ""  # what exp(coefficient) is, if it has a name
    #: Whether the errors have a variance σ² of their own, which does not follow from the mean.
    has_scale: bool = False
    #: Whether the linear predictor is on another scale than the mean.
    has_link: bool = True
    #: Whether the residuals should look normal, one by one.
    has_normal_residuals: bool = False
    #: The words for rows whose response is at an end of its range.
    extreme_rows: str = "without any event"
    #: What the dispersion means, or nothing if the family cannot have any.
    dispersion: str = ""
    #: Whether a model held whole estimates that. Every other model does.
    estimates_dispersion: bool = False
    #: How to fit more variance than the family has.
    if_overdispersed: str = ""
    #: Whether a model held whole has t tests unless it is told otherwise.
    prefers_t: bool = False
    #: The family that takes its place if the response has two columns.
    of_two_columns: "Family | None" = None
    fixed_options: Mapping[str, str] = field(default_factory=dict)
    refused_options: Mapping[str, str] = field(default_factory=dict)  # each with the reason

    @property
    def is_linear(self) -> bool:
        """Whether the response is its own working response, with a σ² to estimate."""
        return not issubclass(self.response, Discrete)

    @property
    def takes_labels(self) -> bool:
        """Whether the response may be text or categories, of which one is the event."""
        return self.form == "two values"

    @property
    def takes_trials(self) -> bool:
        """Whether the response's columns add up to each row's number of trials."""
        return self.form == "two counts"

    @property
    def ratio_column(self) -> str:
        """The name of the ratio in a table."""
        return self.ratio.replace(" ", "_")

    def settings(self, given: Mapping[str, Any]) -> Settings:
        """Refuse the options that have no meaning here, and add those that leave no choice."""
        for name, reason in self.refused_options.items():
            allowed = self.fixed_options.get(name, getattr(Settings, name))
            if name in given and given[name] != allowed:
                shown = "reml=True or vc_method" if given[name] == "reml" else name
                value = f"={given[name]!r}" * isinstance(given[name], str | bool | float)
                raise ValueError(
                    f"HDMixedGLM does not take {shown}{value}: {reason}. Leave it out."
                )
        return Settings.of({**given, **self.fixed_options, "family": self.name})


#: The options of every family that is fitted by Laplace's approximation.
LAPLACE_FIXES = {"estimator": "gls", "vc_method": "ml"}
LAPLACE_REFUSES = {
    "estimator": "only 'gls' has been validated for it",
    "vc_method": "its variances come from Laplace's approximation to the likelihood",
    **dict.fromkeys(
        ["screening", "alpha_lasso"],
        "it screens by forward selection, and keep says what is spared",
    ),
    **dict.fromkeys(["alpha_ridge", "eta"], "that belongs to estimator='ridge', and it uses 'gls'"),
    **dict.fromkeys(
        ["method", "free", "start_params", "disp"], "that steers MixedLM, which it does not use"
    ),
    "cov_type": "robust errors have not been validated for it. Model the groups as random effects",
    "screen_slopes": "that has not been validated for it. Write the slopes, as in (1 + x | g)",
}
