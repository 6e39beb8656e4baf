"""Checks of the method's conditions, in plain words. A concern ends in what to do about it."""

import textwrap
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from .._core.diagnostics.findings import FEW_DF
from .._core.fit import Fit
from .._core.inference.stand_ins import NEAR_COPY
from .._data.study import Study
from .._hypotheses.tester import Tester
from .._utils.messages import count, listing, quoted
from . import notices
from .random_effects import RandomEffects

# Columns that take over half of a random effect may only reflect the groups.
_CONFOUNDED = 0.5
# Counting the dominated columns needs every allowance, so beyond this many it waits to be asked.
_MOST_COUNTED = 20_000
_INFORMATION = ("sparsity", "allowance")

#: A value, whether it is a concern, and a message.
_Check = tuple[float, bool, str]


class Diagnostics:
    """Reasons to distrust a fit. Print it to read them.

    Attributes
    ----------
    table : DataFrame
        One row a check, with its ``value``, whether it is a ``concern``, and a ``message``.
    """

    def __init__(self, table: pd.DataFrame, dominated: Callable[[], list[str]]) -> None:
        self.table = table
        self._dominated = dominated

    @property
    def dominated(self) -> list[str]:
        """The columns whose bias allowance exceeds their standard error."""
        return self._dominated()

    def __reduce__(self) -> tuple[type, tuple[pd.DataFrame, Callable[[], list[str]]]]:
        return type(self), (self.table, partial(list, self.dominated))

    def __repr__(self) -> str:
        lines = []
        for name, _, concern, message in self.table.sort_values(
            "concern", ascending=False, kind="stable"
        ).itertuples():
            verdict = "CHECK" if concern else "info" if name in _INFORMATION else "ok"
            lines += textwrap.wrap(f"{verdict:5} {name}: {message}", 79, subsequent_indent=" " * 6)
        return "\n".join(lines)


def concerns(study: Study, fit: Fit) -> dict[str, str]:
    """Return the message of each check that fails. None needs the data, or every allowance."""
    return {name: message for name, (_, failed, message) in _checks(study, fit).items() if failed}


def diagnose(study: Study, fit: Fit, tester: Tester) -> Diagnostics:
    """Run every check, and add the figures that are only information."""

    @cache
    def dominated() -> list[str]:
        ratio = tester.spread(fit.estimates.total_allowance / fit.estimates.bse)
        return study.labels.names(np.flatnonzero(ratio > 1))

    checks = {"sparsity": _sparsity(study, fit), **_checks(study, fit)}
    checks["allowance"] = _allowance(dominated, len(tester.family))
    table = pd.DataFrame(list(checks.values()), list(checks), ["value", "concern", "message"])
    return Diagnostics(table, dominated)


def _checks(study: Study, fit: Fit) -> dict[str, _Check]:
    labels = study.labels
    zero = RandomEffects(fit, labels).at_zero()
    unreliable = [notices.UNRELIABLE_LASSO] * notices.lasso_is_unreliable(fit)
    unsettled = [notice.message for notice in notices.convergence_notices(fit)]
    response = [notice.message for notice in notices.response_notices(fit, study)]
    variances = [notice.message for notice in notices.variance_notices(fit, labels)]
    return {
        "groups": _groups(study, fit),
        "replication": _replication(study, fit),
        "zero variance": _faults(variances, "No variance is at its limit.", len(zero)),
        "confounding": _confounding(fit),
        "near twins": _near_twins(study, fit),
        "masked pairs": _faults(
            [notices.pairs_message(fit, labels)] * bool(fit.checks.paired),
            "No two similar columns were found that can replace a discovery.",
            len(fit.checks.paired),
        ),
        "fragile": _fragile(study, fit),
        "hidden factors": _faults(
            [notices.hidden_message(fit, labels)] * bool(fit.checks.hidden),
            "No discovery seems to owe to a hidden factor.",
            len(fit.checks.hidden),
        ),
        "slopes": _slopes(study, fit),
        "response": _faults(response, "It suits the model's family."),
        "estimator": _faults(unreliable, "Nothing speaks against the estimator."),
        "convergence": _faults(unsettled, "The fit converged."),
    }


def _faults(messages: list[str], otherwise: str, value: int | None = None) -> _Check:
    value = len(messages) if value is None else value
    return value, bool(messages), " ".join(messages) or otherwise


def _groups(study: Study, fit: Fit) -> _Check:
    sizes = study.labels.n_levels
    number, noun = (min(sizes), "group") if sizes else (study.nobs, "independent row")
    message = f"The data has {count(number, noun)}."
    if fit.settings.use_t:
        return number, False, f"{message} The t tests allow for that."
    if few := study.labels.names(fit.checks.few_df):
        return number, True, f"Few degrees of freedom lie behind {quoted(few, 3)}. Pass use_t=True."
    if 1 < number < FEW_DF:
        message += " Variances from so few are imprecise." + notices.advise_t(fit)
    return number, 1 < number < FEW_DF, message


def _replication(study: Study, fit: Fit) -> _Check:
    if not (fit.family.is_linear or fit.response.is_dispersion_estimated):
        return np.nan, False, "This model has no noise to estimate."
    n_groups = max(study.labels.n_levels["kinship" in study.structures :], default=0)
    spare = max(study.nobs - n_groups - len(fit.screening.selected), 0)
    message = f"The noise is estimated from about {count(spare, 'spare row')}."
    failed = spare < FEW_DF and not fit.settings.use_t
    return spare, failed, message + " P-values may be too small. Pass use_t=True." * failed


def _confounding(fit: Fit) -> _Check:
    share = fit.screening.confounding
    message = (
        f"The selected columns could explain up to {share:.0%} of the differences between groups."
    )
    failed = fit.screening.confounding > _CONFOUNDED
    if failed:
        message += (
            " They may only reflect the groups. Use fewer columns that are constant in groups."
        )
    return fit.screening.confounding, failed, message


def _near_twins(study: Study, fit: Fit) -> _Check:
    names = study.labels.columns
    twins = fit.checks.near_copies
    if not twins and len(fit.screening.selected) > len(fit.design.kept):
        return np.nan, False, "Not checked, because version 0.1 saved this result without its data."
    largest = max((r for _, r in twins.values()), default=0.0)
    pairs = [f"{names[j]!r} and {names[k]!r}" for j, (k, r) in twins.items() if r > NEAR_COPY]
    if not pairs:
        return largest, False, "No selected column has a near copy that was left out."
    return largest, True, f"Nearly alike: {listing(pairs, 2)}. Use signal_sets()."


def _fragile(study: Study, fit: Fit) -> _Check:
    if fit.checks.fragile:
        return len(fit.checks.fragile), True, notices.fragile_message(fit, study.labels)
    if names := study.labels.names(case.column for case in fit.checks.on_one_group):
        message = (
            f"Most of the evidence for {quoted(names)} lies in one group. The other groups say too "
            "little to confirm it, and do not contradict it."
        )
        return 0, False, message
    return 0, False, "No discovery rests on one row or one group."


def _slopes(study: Study, fit: Fit) -> _Check:
    names = study.labels.names(fit.checks.needs_slope)
    if not names:
        return 0, False, "No discovery seems to need a random slope."
    message = f"The effect of {quoted(names)} seems to differ between groups"
    if fit.settings.cov_type == "cluster":
        return len(names), False, f"{message}, which the robust errors allow for."
    is_screenable = set(fit.checks.screenable) >= set(fit.checks.needs_slope)
    remedies = ["pass screen_slopes=True"] * (is_screenable and not fit.settings.screen_slopes)
    remedies += ["add a random slope"] * ("kinship" not in study.structures)
    remedy = " or ".join(remedies) or "treat its p-value as too small"
    return len(names), True, f"{message}. {remedy[0].upper()}{remedy[1:]}."


def _sparsity(study: Study, fit: Fit) -> _Check:
    n_groups, q = max(term.predictions.shape for term in fit.random.terms)
    p = len(study.labels.columns) - len(fit.design.aliases) - (study.intercept is not None)
    d = len(np.setdiff1d(fit.screening.selected, fit.design.kept))
    message = "Nothing was screened."
    if not fit.is_whole:
        message = (
            f"Screening chose {d:,} of {count(p, 'column')}. The p-values assume that few columns "
            "matter. If you expect many small effects, use signal_sets()."
        )
    return float(d**2 * max(q, 1) * np.log(max(p, 1)) / max(n_groups, 1)), False, message


def _allowance(dominated: Callable[[], list[str]], n_tested: int) -> _Check:
    if n_tested > _MOST_COUNTED:
        message = (
            "For the columns whose bias allowance exceeds their standard error, read dominated."
        )
        return np.nan, False, message
    if not dominated():
        return 0, False, "No column's bias allowance exceeds its standard error."
    message = (
        f"The bias allowance exceeds the standard error for {len(dominated()):,} of "
        f"{count(n_tested, 'column')}, which costs power and does no other harm. To test similar "
        "columns together, use group_test or signal_sets()."
    )
    return len(dominated()), False, message
