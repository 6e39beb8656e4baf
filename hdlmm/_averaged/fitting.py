"""Run the averaging for a study, and say what the user must know about it."""

from collections.abc import Iterator

import numpy as np

from .._concerns import Concern, checks
from .._core.analyses.averaged import Chains, fit_averaged
from .._core.analyses.problem import Plan
from .._core.averaging.posterior import Posterior
from .._core.averaging.sampling import TOLERANCE
from .._core.fit import Fit
from .._data.study import Study
from .._labelled.random_effects import RandomEffects
from .._utils.parallel import Runner

# The slots limit the signals if over this share of them is full.
_CROWDED = 0.8


def average(study: Study, plan: Plan, chains: Chains, runner: Runner) -> tuple[Fit, Posterior]:
    """Return the model at the posterior means, and the posterior."""
    problem = study.data.problem(plan, runner)
    if problem.is_whole:
        raise ValueError(
            "This model screens nothing, so there are no sets of columns to average over: all of "
            "its columns are kept, as those of a small model are. Use fit(), or build it with "
            "keep=[] or with keep naming only the columns to adjust for."
        )

    def list_variances(fit: Fit) -> list[float]:
        parameters = RandomEffects(fit, study.labels).with_errors("ar1" in study.structures)
        return [parameter.value for parameter in parameters]

    return fit_averaged(problem, study.response, chains, runner, list_variances)


def concerns_of(study: Study, fit: Fit, posterior: Posterior) -> Iterator[Concern]:
    """Run those checks of a fit that bear on an average, and check the chains."""
    for check in (checks.redundant_columns, checks.intercept, checks.response, checks.variances):
        yield from check(study, fit)
    yield from checks.unrelated_visits(study) if any(study.columns.terms) else ()
    yield from checks.covariance_of_classes(fit, can_be_robust=False)
    if posterior.error > TOLERANCE:
        yield Concern("chains disagree", value=posterior)
    if not posterior.is_shortlist_settled:
        yield Concern("shortlist unsettled")
    if np.mean(posterior.n_signals) > _CROWDED * posterior.n_slots:
        yield Concern("slots full", value=posterior.n_slots)
