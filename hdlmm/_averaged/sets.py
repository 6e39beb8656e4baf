"""The signal sets of an average, with names."""

import textwrap

import numpy as np
import pandas as pd

from .._core.averaging.posterior import Posterior, PosteriorSet
from .._core.averaging.sets import LEAST_PROBABILITY
from .._data.study import Study
from .._hypotheses.descriptions import FrameOfLists, described
from .._utils.checks import check_number
from .._utils.messages import count, listing

# Beyond the fewest members that reach the probability, a set lists any other with this chance.
_WORTH_LISTING = 0.005
_COLUMNS = {
    "lead": object,
    "members": object,
    "set_probability": float,
    "probability": object,
    "coef": float,
    "std_err": float,
    "ci_lower": float,
    "ci_upper": float,
    "coef_per_sd": float,
    "hidden_factor": bool,
    "note": object,
}
WHAT_AN_EFFECT_IS = (
    "A set's effect is that of whichever member is the signal, in the lead's units. It can include "
    "the small effects of columns that move with that member."
)
_HIDDEN = (
    "The lead loses most of its evidence beside the leading principal components of the columns, "
    "so an unrecorded batch may explain it. Compare with fit_averaged(hidden_factors='auto')."
)


class AveragedSets(FrameOfLists):
    """A frame that prints its members in full. What is derived from it prints as any frame does."""

    def __repr__(self) -> str:
        if not set(_COLUMNS) <= set(self.columns):
            return super().__repr__()
        if self.empty:
            return "No signal set was found."
        lines = [f"{count(len(self), 'signal set')}, each with the probability that it holds one."]
        for number, row in zip(self.index, self.itertuples(), strict=True):
            text = (
                f"{number}: {members_in_words(row.members, row.probability)} (probability "
                f"{row.set_probability:.2f}). Effect {row.coef:.3g}, interval {row.ci_lower:.3g} "
                f"to {row.ci_upper:.3g}. {row.note}"
            )
            lines += textwrap.wrap(text, 79, subsequent_indent="   ", break_on_hyphens=False)
        return "\n".join([*lines, *textwrap.wrap(WHAT_AN_EFFECT_IS, 79)])


def members_in_words(members: list[str], chances: list[float], most: int = 20) -> str:
    """List a set's members, each with its probability if there are several."""
    if len(members) == 1:
        return members[0]
    return listing([f"{m} [{c:.0%}]" for m, c in zip(members, chances, strict=True)], most)


def signal_sets(
    study: Study, posterior: Posterior, probability: float, alpha: float, long: bool
) -> pd.DataFrame:
    """Tabulate the sets that reach ``probability``."""
    check_number("probability", probability, LEAST_PROBABILITY, 1)
    reached = (one for one in posterior.sets if one.chances.sum() >= probability)
    rows = [_row(one, study, posterior, probability, alpha) for one in reached]
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    if not long:
        sets = AveragedSets(described(table, study, table["lead"]))
        sets.attrs["hdlmm.alpha"] = alpha
        return sets
    table = table.explode(["members", "probability"]).rename(columns={"members": "member"})
    table = table.astype({"probability": float}).rename_axis("set").reset_index()
    return described(table, study, table["member"])


def _row(
    found: PosteriorSet, study: Study, posterior: Posterior, probability: float, alpha: float
) -> list[object]:
    chances = found.chances
    is_member = (np.cumsum(chances) - chances < probability) | (chances >= _WORTH_LISTING)
    members: dict[int, float] = {}
    for place in np.flatnonzero(is_member):
        option = found.options[place]
        for column in option:  # The columns of a term share its chance.
            members[column] = members.get(column, 0.0) + float(chances[place]) / len(option)
    names, lead = study.labels.names(members), found.options[0][0]
    coef = float(found.effects.mean())
    width = len(found.options[0])
    notes = [f"The lead is one of a term's {width} columns, which enter together."] * (width > 1)
    return [
        names[0],
        names,
        min(sum(members.values()), 1.0),
        list(members.values()),
        coef,
        found.effects.std(),
        *np.quantile(found.effects, [alpha / 2, 1 - alpha / 2]),
        coef * posterior.deviations[lead],
        found.hidden,
        " ".join(notes + [_HIDDEN] * found.hidden),
    ]
