"""Read a response and its offsets, and check them against the family."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from numbers import Real

import numpy as np
import pandas as pd

from .._core.families import Family, Response
from .._core.linalg import Floats, Indices, Mask, constant_columns
from .._utils.messages import count, quoted, warn
from ..exceptions import InputWarning
from .containers.columns import is_blank, require_finite

#: The key, beside "offset" and "exposure", of the offsets that a formula has.
IN_FORMULA = "formula"
# No exposure is 1e11 times the typical one, so an offset this far from the median is no logarithm.
_FARTHEST_OFFSET = 25.0
# Offsets with this correlation repeat each other. That takes in rounded copies, and log(t + 1)
# beside log(t). A length and a width are seldom so alike.
_REPEAT_CORRELATION = 0.995


@dataclass(frozen=True)
class Outcome:
    """A response as numbers, with NaN for its gaps."""

    family: Family
    endog: Floats
    trials: Floats | None = None
    event: str | None = None  # as in Study


def family_for(family: Family, n_columns: int) -> Family:
    """Return the family that reads a response with so many columns."""
    if n_columns == 1:
        return family
    if n_columns == 2 and family.of_two_columns is not None:
        return family.of_two_columns
    raise ValueError(
        f"The response has {n_columns} columns. Pass one response, or several to fit_many. Events "
        "and other outcomes, as two columns, need HDMixedGLM with family='binomial'."
    )


def of_counts(family: Family, columns: Floats) -> Outcome:
    """Read one column of numbers, or the events and the other outcomes."""
    trials = columns.sum(axis=1) if family.takes_trials else None
    return Outcome(family, columns[:, 0], trials)


def of_two_values(family: Family, column: pd.Series, name: str, rows: pd.Index) -> Outcome:
    """Code the later of two values as 1, as R does. ``rows`` label the column's."""
    blank = is_blank(column)
    values = column[~blank].unique().tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        values.sort(key=column.cat.categories.get_loc)
    else:
        values.sort(key=lambda v: (0, v, "") if isinstance(v, Real) else (1, 0, str(v).casefold()))
    if len(values) > 2 and all(isinstance(v, Real) and 0 <= float(v) <= 1 for v in values):
        raise _bad_rows(
            f"The response {name!r} has proportions without their trials",
            rows[~blank & ~column.isin([0, 1]).to_numpy()],
            "Give the numbers of events and of other outcomes, as in cbind(events, n - events). "
            "For a measured share, use HDMixedLM.",
        )
    if len(values) != 2:
        remedy = "Check the choice of rows."
        if len(values) > 2:
            remedy = (
                f"Compare it in the formula, as in I({name} == {values[-1]!r}). For counts, pass "
                f"family='negative_binomial'; for events out of n trials, write cbind({name}, n - "
                f"{name}); for a measurement, use HDMixedLM."
            )
        raise ValueError(
            f"The response {name!r} must have two values, but has {len(values):,}: "
            f"{quoted(values)}. {remedy}"
        )
    is_event = column.astype(object).where(~blank, values[0]) == values[1]
    event = int(values[1]) if isinstance(values[1], float) and values[1].is_integer() else values[1]
    return Outcome(
        family, np.where(blank, np.nan, is_event.to_numpy(dtype=float)), event=str(event)
    )


def check_response(response: Response, name: str, rows: pd.Index) -> None:
    """Refuse a response that is not finite, that its family cannot take, or that does not vary."""
    y = response.y
    require_finite(np.column_stack([y, response.trials]), [name, f"the trials of {name}"])
    for is_bad, what, remedy in response.faults():
        if is_bad.any():
            raise _bad_rows(f"The response {name!r} has {what}", rows[is_bad], remedy)
    if response.lacks_an_outcome:
        state = "is zero" if y.sum() == 0 else "has only events"
        raise ValueError(
            f"The response {name!r} {state} in every row, so there is nothing to explain. Check "
            "the column and the choice of rows."
        )
    if constant_columns(np.column_stack([y, response.trials, response.offset])).all():
        raise ValueError(
            f"The response {name!r} is constant, so there is nothing to explain. "
            "Check the column and the choice of rows."
        )
    require_moderate_units(y, name)


def require_moderate_units(values: Floats, name: str) -> None:
    """Refuse values whose squares would overflow or vanish."""
    if not 1e-100 < np.abs(values).max() < 1e100:
        raise ValueError(
            f"The values of {name!r} are too large or too small for floating point. Change their "
            "units so that they lie between 1e-100 and 1e100."
        )


def require_change_within_groups(response: Response, factors: Mapping[str, Indices]) -> None:
    """Refuse an outcome that belongs to the groups. Their variance would be infinite."""
    for name, levels in factors.items():
        if response.is_separated_by(levels):
            raise ValueError(
                f"The outcome is constant within every group of {name!r}, as a diagnosis is, so a "
                "logistic mixed model has no finite variance. Either fit one row for each subject, "
                "with its features averaged; or make the features the responses, as in "
                "hdmixedlm('~ outcome + (1 | subject)', data).fit_many(features)."
            )


def on_link_scale(kind: str, values: Floats, rows: pd.Index) -> Floats:
    """Return what an offset or an exposure adds to the linear predictor. A gap stays NaN."""
    is_bad: Mask = np.isinf(values)
    if kind == "exposure":
        is_bad |= values <= 0
    if is_bad.any():
        what = "zero, negative or infinite" if kind == "exposure" else "infinite"
        raise _bad_rows(
            f"The {'offset' if kind == IN_FORMULA else kind} is {what}",
            rows[is_bad],
            "A row without exposure says nothing of a rate, and its logarithm is infinite. Leave "
            "such rows out with subset, or correct them.",
        )
    return np.log(values) if kind == "exposure" else values


def check_offsets(offsets: Mapping[str, Floats], rows: pd.Index, family: Family) -> None:
    """Refuse offsets that are undefined, or so far apart that no rate could span them."""
    if not offsets:
        return
    total = np.sum(list(offsets.values()), axis=0)
    if np.isnan(total).any():
        raise _bad_rows(
            "The offset is undefined",
            rows[np.isnan(total)],
            "Look for the logarithm of a negative exposure, and correct those rows.",
        )
    is_far = np.abs(total - np.median(total)) > _FARTHEST_OFFSET
    if family.has_link and (is_far.any() or np.abs(total).max() > 4 * _FARTHEST_OFFSET):
        raise _bad_rows(
            "The offset is too large for the scale of logarithms",
            rows[is_far] if is_far.any() else rows,
            "Pass its logarithm, as in offset(log(depth)), or pass it as exposure.",
        )


def warn_of_repeated_sizes(
    arguments: Mapping[str, Floats], terms: Mapping[str, Floats], trials: Floats | None
) -> None:
    """Notice a row's size that is given twice, in any units and to any base.

    ``arguments`` and the formula's ``terms`` are offsets on the link scale, by name.
    """
    others = {f"the {kind}": values for kind, values in arguments.items()}
    used = slice(None) if trials is None else trials > 0
    pairs = list(combinations((others | dict(terms)).items(), 2))
    whole = {" + ".join(terms): np.sum(list(terms.values()), axis=0)} if len(terms) > 1 else {}
    pairs += product(others.items(), whole.items())
    if trials is not None:
        size = "the number of trials", np.log(np.maximum(trials, 1))
        pairs += product((others | dict(terms) | whole).items(), [size])
    for (name, one), (other_name, other) in pairs:
        if _is_repeat(one[used], other[used]):
            warn(
                f"Both {name} and {other_name} seem to give each row's size, so the model counts "
                f"it twice. If so, leave out {name}.",
                InputWarning,
            )
            return


def _is_repeat(one: Floats, other: Floats) -> bool:
    if not one.any():
        return False
    if np.allclose(one, one[0]) or np.allclose(other, other[0]):  # Only equal constants count.
        return bool(np.allclose(one, other))
    return bool(np.corrcoef(one, other)[0, 1] > _REPEAT_CORRELATION)


def _bad_rows(fault: str, rows: Sequence[object] | pd.Index, remedy: str) -> ValueError:
    return ValueError(f"{fault} in {count(len(rows), 'row')}: {quoted(rows)}. {remedy}")
