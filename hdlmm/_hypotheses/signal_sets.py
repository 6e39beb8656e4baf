"""Signal sets, with names."""

import textwrap
import zlib
from collections.abc import Hashable, Iterator
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from .._concerns import Concern, message_of
from .._core.analyses.set_effects import Effect
from .._core.analyses.signal_sets import SignalSet
from .._core.design.terms import higher_order
from .._core.families import FAMILIES
from .._core.fit import Fit
from .._data.study import Study
from .._utils.messages import count, listing, untypeset
from .._utils.parallel import Runner
from .descriptions import MOST_DESCRIBED, FrameOfLists, described, in_words
from .refitting import Refitting
from .tester import Tester

_ENDS = ["", "_lower", "_upper"]
_OWN_COLUMNS = [
    *["lead", "members", "pvalue", "z", "discovery", "hidden_factor", "note"],
    *["coef", "std_err", "ci_lower", "ci_upper", "probability"],
    *(family.ratio_column + end for family in FAMILIES.values() if family.ratio for end in _ENDS),
]
#: The keys in ``attrs`` for the level of the intervals, each lead's ``Effect``, and their fit.
_ALPHA = "hdlmm.alpha"
_EFFECTS = "hdlmm.effects"
_ORIGIN = "hdlmm.origin"


class SignalSets(FrameOfLists):
    """A frame that prints its members in full. What is derived from it prints as any frame does."""

    def __repr__(self) -> str:
        if not {"lead", "members", "pvalue"} <= set(self.columns):
            return super().__repr__()
        if self.empty:
            return "No signal set was found."
        lines = [f"{count(len(self), 'signal set')}. In each, one member probably matters."]
        for number, row in zip(self.index, self.itertuples(), strict=True):
            text = f"{number}: {_members_in_words(row)} (adjusted p = {row.pvalue:.2g})"
            lines += textwrap.wrap(text, 79, subsequent_indent="   ", break_on_hyphens=False)
            about = lead_description(self, number)
            note = f"Lead: {', '.join(about[:MOST_DESCRIBED])}. " * bool(about)
            for text in (effect_in_words(self, number), note + getattr(row, "note", "")):
                lines += textwrap.wrap(
                    text, 79, initial_indent="   ", subsequent_indent="   ", break_on_hyphens=False
                )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table = pd.DataFrame(self).drop(columns=["z", "probability"], errors="ignore")
        if "members" in table:
            table["members"] = [_members_in_words(row) for row in self.itertuples()]
        with pd.option_context("display.max_colwidth", None):
            html = table.to_html(formatters={"pvalue": "{:.2g}".format})
        return untypeset(html)


def _members_in_words(row: Any) -> str:
    """List a set's members, each with its probability if there are several."""
    if len(row.members) == 1 or not hasattr(row, "probability"):
        return listing(row.members, 20)
    pairs = zip(row.members, row.probability, strict=True)
    return listing([f"{name} [{chance:.0%}]" for name, chance in pairs], 20)


def ratio_in(sets: pd.DataFrame) -> str:
    """Name the kind of ratio that a table of sets has, if it has one."""
    return next((f.ratio for f in FAMILIES.values() if f.ratio and f.ratio_column in sets), "")


def effect_in_words(sets: pd.DataFrame, number: Hashable) -> str:
    """Word one set's effect and interval, or nothing if the table has lost them."""
    name = "Effect"
    columns = ["coef", "ci_lower", "ci_upper"]
    if ratio := ratio_in(sets):
        name = ratio.capitalize()
        columns = [ratio.replace(" ", "_") + end for end in _ENDS]
    if not set(columns) <= set(sets.columns):
        return ""
    effect, lower, upper = sets.loc[number, columns]
    level = f"{100 * (1 - sets.attrs[_ALPHA]):g}% " if _ALPHA in sets.attrs else ""
    return f"{name} {effect:.3g}, {level}interval {lower:.3g} to {upper:.3g}."


def require_own_sets(sets: pd.DataFrame, fit: Fit) -> None:
    """Refuse the sets of another fit, which would be shown under this one's response and size."""
    if sets.empty:
        raise ValueError(
            "There are no sets to show, and a table needs a row. Leave this model out."
        )
    if sets.attrs.get(_ORIGIN, _fingerprint(fit)) != _fingerprint(fit):
        raise ValueError(
            "These sets are another result's. Call excerpt on the one that found them."
        )


def _fingerprint(fit: Fit) -> int:
    return zlib.crc32(fit.screening.refit_coef.tobytes())


def effects_table(sets: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return the sets as rows of ``summary_frame``, with intervals at level 1 − ``alpha``."""
    known = sets.attrs.get(_EFFECTS, {})
    if not {"lead", "members", "pvalue"} <= set(sets.columns) or set(sets["lead"]) - set(known):
        raise ValueError(
            "The table is not one of signal sets. Pass result.signal_sets(), or rows of it."
        )
    rows = {}
    for row in sets.itertuples():
        effect = Effect(*known[row.lead])
        name = row.lead + f" (set of {len(row.members)})" * (len(row.members) > 1)
        pvalue = row.pvalue if effect.own_pvalue is None else effect.own_pvalue
        numbers = [effect.coef, effect.bse, effect.coef / effect.bse, effect.allowance, pvalue]
        rows[name] = [*numbers, *effect.limits(alpha)]
    columns = ["coef", "std_err", "z", "bias_allowance", "pvalue", "ci_lower", "ci_upper"]
    return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)


def lead_description(sets: pd.DataFrame, number: Hashable) -> list[str]:
    """Word the description of one set's lead."""
    values = sets.loc[number, sets.columns.difference(_OWN_COLUMNS, sort=False)]
    return [f"{name} {text}" for name, value in values.items() if (text := in_words(value))]


def signal_sets(
    study: Study, fit: Fit, tester: Tester, alpha: float, runner: Runner
) -> tuple[pd.DataFrame, list[Concern]]:
    """Search the screened columns, or all of a model held whole. Also return what to warn of."""
    concerns = [Concern("sets not robust")] * (fit.settings.cov_type == "cluster")
    kept = np.union1d([] if fit.is_whole else fit.design.kept, fit.design.covariates).astype(
        np.intp
    )
    outcome = Refitting.of(study, fit, kept, runner).signal_sets(alpha, runner)
    found = outcome.sets
    if len(outcome.in_no_set):
        concerns.append(Concern("signal in no set", list(outcome.in_no_set)))
    if outcome.capped:
        concerns.append(Concern("capped sets"))
    if fragile := [one.members[0] for one in found if one.fragile]:
        concerns.append(Concern("fragile sets", fragile))
    members = [study.labels.names(one.members) for one in found]
    in_sets = {j for one in found for j in one.members}
    notes = [
        message_of(_concerns(one, in_sets, study, fit, tester, alpha), study, fit) for one in found
    ]
    table = {
        "lead": pd.Series([names[0] for names in members], dtype=object),
        "members": pd.Series(members, dtype=object),
        "pvalue": pd.Series([one.pvalue for one in found], dtype=float),
        "z": pd.Series([one.z for one in found], dtype=object),
        "discovery": pd.Series([tester.holm[one.members[0]] <= alpha for one in found], dtype=bool),
        "hidden_factor": pd.Series([one.hidden for one in found], dtype=bool),
        "note": pd.Series(notes, dtype=object),
    }
    effects = np.reshape(
        [(one.effect.coef, one.effect.bse, *one.effect.limits(alpha)) for one in found], (-1, 4)
    )
    table |= zip(["coef", "std_err", "ci_lower", "ci_upper"], effects.T, strict=True)
    table["probability"] = pd.Series([one.probabilities for one in found], dtype=object)
    if fit.family.ratio:
        ratios = np.exp(np.where(effects > 700, np.inf, effects))[:, [0, 2, 3]]
        table |= zip([fit.family.ratio_column + end for end in _ENDS], ratios.T, strict=True)
    sets = SignalSets(described(pd.DataFrame(table), study, table["lead"]))
    sets.attrs[_ALPHA] = alpha
    sets.attrs[_ORIGIN] = _fingerprint(fit)
    sets.attrs[_EFFECTS] = {
        names[0]: astuple(one.effect) for names, one in zip(members, found, strict=True)
    }
    return sets, concerns


def interval_concerns(
    lead: int, coef: float, limits: tuple[float, float], tester: Tester, alpha: float
) -> Iterator[Concern]:
    """Explain a set's interval if it is lopsided, or if it disagrees with its lead's own."""
    lower, upper = limits
    inner, outer = (coef - lower, upper - coef) if coef > 0 else (upper - coef, coef - lower)
    if outer < inner * (0.9 if lower <= 0 <= upper else 0.5):
        yield Concern("interval after selection")
    if tester.slots[lead] >= 0:
        low, high = tester.take(np.array([lead])).coefficients.limits(alpha)[0]
        if (low <= 0 <= high) != (lower <= 0 <= upper) or not low <= coef <= high:
            yield Concern("interval differs")


def _concerns(
    found: SignalSet, in_sets: set[int], study: Study, fit: Fit, tester: Tester, alpha: float
) -> Iterator[Concern]:
    """Yield what the note of one set says. ``in_sets`` holds the members of all sets."""
    lead = found.members[0]
    own_pvalue = found.effect.own_pvalue
    yield _as_discovery(found, tester, alpha)
    if pair := fit.checks.stand_in_pairs.get(lead):
        yield Concern("lead replaced by pair", pair)
    if found.widths[0] > 1:
        yield Concern("lead in term", value=found.widths[0])
    # The search sees only one of several identical columns, but any of them may have an
    # interaction that is in a set.
    copies = {lead, *(j for j, original in tester.originals.items() if original == lead)}
    if found.effect.is_confined or in_sets.intersection(higher_order(copies, study.columns.terms)):
        pvalue = found.pvalue if own_pvalue is None else own_pvalue
        yield Concern("lead in interaction", value=pvalue)
    elif own_pvalue is not None and own_pvalue > alpha:
        yield Concern("lead is weak", value=own_pvalue)
    yield from interval_concerns(lead, found.effect.coef, found.effect.limits(alpha), tester, alpha)
    if found.fragile:
        yield Concern("fragile set", rows=[found.fragile])
    if found.effect.is_unbounded:
        yield Concern("lead separates")
    if found.hidden:
        yield Concern("set from hidden factor")


def _as_discovery(found: SignalSet, tester: Tester, alpha: float) -> Concern:
    """Find whether a set's lead is significant by itself, and if it is not, why."""
    lead = found.members[0]
    if tester.holm[lead] <= alpha:
        return Concern("lead is discovery")
    if found.effect.own_pvalue is not None and found.effect.own_pvalue > alpha:
        # Its coefficient is not significant even beside the leads alone, so it needs no reason.
        return Concern("lead is no discovery")
    stand_ins = tester.stand_ins.of(lead, alpha)
    if len(stand_ins) and not np.isin(stand_ins, found.members).any():
        return Concern("lead replaced from outside", list(stand_ins))
    return Concern("lead explained", value=tester.why_no_discovery(lead, alpha))
