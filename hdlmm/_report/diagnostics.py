"""Checks of the method's conditions, in plain words."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._core.linalg import squared_norms
from .._data.study import Study
from .._hypotheses.inquiry import Inquiry
from .._utils.messages import count, listing, quoted
from .notices import UNCONVERGED, UNSETTLED, boundary_message
from .random_effects import RandomEffects

_FEW = 20
_CONFOUNDED = 0.5
_NEAR_TWIN = 0.95

_Check = tuple[float, bool, str]


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Reasons to distrust a fit. Print it to read them.

    Attributes
    ----------
    table : DataFrame
        One row a check, with its ``value``, whether it is a ``concern``, and a ``message``.
    dominated : list of str
        The columns whose bias allowance exceeds their standard error.
    """

    table: pd.DataFrame
    dominated: list[str]

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(
                f"{'CHECK' if row.concern else 'ok':5} {row.Index}: {row.message}",
                width=79,
                subsequent_indent=" " * 6,
            )
            for row in self.table.itertuples()
        )


def diagnose(study: Study, fit: Fit, inquiry: Inquiry) -> Diagnostics:
    """Run every check. Only the search for near twins needs the data."""
    ratio = inquiry.spread(fit.estimates.total_allowance / fit.estimates.bse)
    dominated = study.labels.names(np.flatnonzero(ratio > 1))
    zero = RandomEffects(fit, study.labels).at_zero()
    checks: dict[str, _Check] = {
        "sparsity": _sparsity(study, fit),
        "groups": _groups(study),
        "replication": _replication(study, fit),
        "zero variance": (
            len(zero),
            bool(zero),
            boundary_message(zero) if zero else "No variance is estimated as zero.",
        ),
        "confounding": _confounding(fit),
        "near twins": _near_twins(study, fit),
        "slopes": _slopes(study, fit),
        "convergence": _convergence(fit),
        "allowance": _allowance(dominated, len(inquiry.family)),
    }
    table = pd.DataFrame(list(checks.values()), list(checks), ["value", "concern", "message"])
    return Diagnostics(table, dominated)


def _sparsity(study: Study, fit: Fit) -> _Check:
    n_groups, q = fit.blups[0].shape
    p = len(study.labels.columns) - len(fit.aliases) - (study.intercept is not None)
    d = len(np.setdiff1d(fit.selected, fit.kept))
    value = float(d**2 * max(q, 1) * np.log(max(p, 1)) / n_groups)
    message = f"d^2 q log(p) / M is {value:.2g}, with d = {d} columns chosen by screening."
    if value > 1:
        message += (
            " The theory needs it to be small, so here the p-values rest on simulation alone. "
            "They fail if many columns have effects too small for screening to find."
        )
    return value, value > 1, message


def _groups(study: Study) -> _Check:
    groups = study.labels.group_labels
    number, noun = (study.nobs, "independent row") if groups is None else (len(groups), "group")
    message = f"There are {count(number, noun)}."
    if number < _FEW:
        message += (
            f" With fewer than {_FEW} the variances are imprecise, and the tests treat them "
            "as known. Distrust borderline p-values of columns that vary between groups."
        )
    return number, number < _FEW, message


def _replication(study: Study, fit: Fit) -> _Check:
    spare = max(study.nobs - len(study.labels.group_labels or []) - len(fit.selected), 0)
    message = f"About {count(spare, 'row')} remain beyond the groups and the selected columns."
    if spare < _FEW:
        message += (
            " The residual variance rests on those alone, and the tests treat it as known, so "
            "p-values may be too small."
        )
    return spare, spare < _FEW, message


def _confounding(fit: Fit) -> _Check:
    message = f"The selected columns can reproduce {fit.confounding:.0%} of a random effect."
    if fit.confounding > _CONFOUNDED:
        message += (
            " They are confounded with it, so its variance may be too small and those columns may "
            "stand in for differences between groups. Distrust their p-values."
        )
    return fit.confounding, fit.confounding > _CONFOUNDED, message


def _near_twins(study: Study, fit: Fit) -> _Check:
    """Screening may choose a signal's near copy, which the allowance does not cover."""
    if study.observations is None:
        return np.nan, False, "Not checked, because remove_data has freed the columns."
    x = study.observations.exog - study.observations.exog.mean(axis=0)
    norms = np.sqrt(squared_norms(x))
    norms[norms == 0] = np.inf
    norms[list(fit.aliases)] = np.inf
    chosen = np.setdiff1d(fit.selected, fit.kept).astype(int)
    correlations = np.abs(x[:, chosen].T @ x) / norms / norms[chosen, None]
    correlations[:, fit.selected] = 0
    names = study.labels.columns
    pairs = [
        f"{names[j]!r} with {names[row.argmax()]!r}"
        for j, row in zip(chosen.tolist(), correlations, strict=True)
        if row.max() > _NEAR_TWIN
    ]
    largest = float(correlations.max(initial=0))
    if not pairs:
        return largest, False, "No selected column has a near copy that was left out."
    message = (
        f"Selected columns correlate above {_NEAR_TWIN} with ones left out: {listing(pairs)}. "
        "The effect may belong to either, however small the p-value, above all under 'ridge'. "
        "Report them together."
    )
    return largest, True, message


def _slopes(study: Study, fit: Fit) -> _Check:
    names = study.labels.names(fit.scrutiny.needs_slope)
    if not names:
        return 0, False, "No discovery seems to need a random slope."
    message = (
        f"The effect of {quoted(names)} seems to differ between groups, which makes p-values too "
        "small. Add a random slope, or pass screen_slopes=True."
    )
    return len(names), True, message


def _convergence(fit: Fit) -> _Check:
    faults = [UNSETTLED] * (not fit.settled) + [UNCONVERGED] * (not fit.variances.converged)
    return len(faults), bool(faults), " ".join(faults) or "Screening settled."


def _allowance(dominated: list[str], n_tested: int) -> _Check:
    if not dominated:
        return 0, False, "No column's bias allowance outweighs its standard error."
    message = (
        f"The bias allowance outweighs the standard error for {len(dominated):,} of "
        f"{count(n_tested, 'column')}: {quoted(dominated)}. They resemble other columns, so their "
        "p-values depend heavily on the bias bound. Test them with their neighbours, as a group."
    )
    return len(dominated), True, message
