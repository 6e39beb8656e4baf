"""Find the columns that define groups, which "." must not take as covariates."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.messages import quoted
from ..containers.frames import as_text, own_index
from ..containers.groups import SEVERAL_FACTORS, joint_labels, read_groups
from ..containers.rows import rows_of
from ..containers.subjects import Subjects
from .algebra import Term
from .encoder import require_columns
from .factors import Factors
from .parse import Formulas, Grouping, factor_columns


def choose_groupings(
    groups: Any, formulas: Formulas, frame: pd.DataFrame, related: set[str] | None, has_series: bool
) -> list[Grouping]:
    """Return every grouping factor. The first is the model's groups.

    ``related`` are the labels of a kinship matrix. Only it and correlated errors can need
    ``groups`` beside the formula's own factors.
    """
    if isinstance(groups, list | tuple) and len(groups) != len(frame):
        if len(groups) == 1:
            groups = groups[0]
        elif groups and all(isinstance(name, str) and name in frame for name in groups):
            raise ValueError(f"groups names {quoted(groups)}. {SEVERAL_FACTORS}")
    bars = formulas.bars
    columns = [groups] if isinstance(groups, str) else []
    require_columns(frame, [*columns, *(name for bar in bars for name in bar.columns)])
    if groups is None and related is not None and len(bars) > 1:
        columns = _related_factor(bars, frame, related).columns
    elif groups is None:
        return bars
    if any(bar.columns == columns for bar in bars):
        return sorted(bars, key=lambda bar: bar.columns != columns)
    if bars and related is None and not has_series:
        raise ValueError(
            f"The formula already groups by {':'.join(bars[0].columns)!r}. Leave out groups, and "
            "write each factor as (1 | name)."
        )
    default: list[Term] = [] if formulas.components and related is None else [()]
    return [Grouping(columns, default if formulas.random is None else formulas.random), *bars]


def possible_subjects(
    formula: str, groups: Any, data: pd.DataFrame, table: pd.DataFrame
) -> list[Subjects]:
    """Return the grouping factors of the data, any of which may label the rows of ``table``.

    The features are not yet joined. A factor that cannot be read is left for later steps to report.
    """
    if isinstance(groups, list | tuple) and len(groups) == 1:
        groups = groups[0]
    named = [[groups]] if isinstance(groups, str) else []
    found = []
    with suppress(ValueError, TypeError):
        named += factor_columns(formula, data.columns.tolist())
        if groups is not None and not isinstance(groups, str):
            values = read_groups(groups, rows_of(data))
            found.append(Subjects(copies_of_groups(data, values)[:1], values, table))
    for columns in named:
        if set(columns) <= set(data.columns) and all(columns != f.columns for f in found):
            found.append(Subjects(columns, joint_labels(data, columns), table))
    return found


def index_is_related(
    formulas: Formulas, frame: pd.DataFrame, related: set[str], has_features: bool
) -> bool:
    """Tell whether a kinship matrix's labels are those of the index, and not of a factor."""
    require_columns(frame, [name for bar in formulas.bars for name in bar.columns])
    levels = [_levels(bar, frame) for bar in formulas.bars]
    index = set(map(as_text, frame.index))
    if related in levels or 2 * len(index & related) <= len(index):
        return False
    return has_features or index == related or not any(map(related.issuperset, levels))


def is_related_by_position(
    formulas: Formulas, frame: pd.DataFrame, kinship: pd.DataFrame, related: set[str]
) -> bool:
    """Tell whether the matrix or the data has no index, and no factor has the matrix's labels."""
    if len(kinship) != len(frame):
        return False
    require_columns(frame, [name for bar in formulas.bars for name in bar.columns])
    levels = [_levels(bar, frame) for bar in formulas.bars]
    if own_index(kinship) is None:
        return related not in levels
    return own_index(frame) is None and not any(map(related.issuperset, levels))


def _levels(bar: Grouping, frame: pd.DataFrame) -> set[str]:
    return set(map(as_text, joint_labels(frame, bar.columns).dropna().unique()))


def _related_factor(bars: list[Grouping], frame: pd.DataFrame, related: set[str]) -> Grouping:
    """Find the factor with a kinship matrix's labels, or else the only one with no others."""
    levels = [_levels(bar, frame) for bar in bars]
    for matches in (related.__eq__, related.issuperset):
        found = [bar for bar, labels in zip(bars, levels, strict=True) if matches(labels)]
        if len(found) == 1:
            return found[0]
    raise ValueError(
        "kinship's labels do not single out one of the formula's factors. Name it in groups."
    )


def subgroup_columns(formulas: Formulas, factors: Factors, frame: pd.DataFrame) -> set[str]:
    """Name the categorical variables of ``vc_formula``, which are grouping factors too."""
    return {
        name
        for terms in formulas.components.values()
        for factor in (factors[key] for term in terms for key in term)
        for name in factor.variables
        if factor.is_categorical_call or (factor.column and frame[name].dtype.kind == "O")
    }


def copies_of_groups(frame: pd.DataFrame, groups: pd.Series) -> list[str]:
    """Name the columns that hold the group labels, when those were passed as values."""
    present = np.flatnonzero(groups.notna())
    if len(present) == 0:
        return []
    labels = groups.iloc[present].tolist()
    first = zip(frame.columns.tolist(), frame.iloc[present[0]].tolist(), strict=True)
    suspects = [
        name
        for name, value in first
        if str(value) == str(labels[0]) or _equal_numbers(value, labels[0])
    ]
    return [name for name in suspects if frame[name].iloc[present].dropna().tolist() == labels]


def _equal_numbers(a: Any, b: Any) -> bool:
    return isinstance(a, Real) and isinstance(b, Real) and a == b
