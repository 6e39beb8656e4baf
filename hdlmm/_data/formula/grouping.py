"""Find the columns that define groups, which "." must not take as covariates."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.messages import quoted
from ..tables.groups import SEVERAL_FACTORS
from .encoder import require_columns
from .factors import Factors
from .parse import Formulas


def named_group_column(groups: Any, formulas: Formulas, frame: pd.DataFrame) -> str | None:
    """Return the column that ``groups`` names, if it names one."""
    if isinstance(groups, list | tuple) and len(groups) != len(frame):
        if len(groups) == 1:
            groups = groups[0]
        elif groups and all(isinstance(name, str) and name in frame for name in groups):
            raise ValueError(f"groups names {quoted(groups)}. {SEVERAL_FACTORS}")
    named = formulas.group_column
    if named and groups is not None and not (isinstance(groups, str) and groups == named):
        raise ValueError(f"The formula already groups by {named!r}. Leave out groups.")
    if isinstance(groups, str):
        require_columns(frame, [groups])
        return groups
    return named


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
