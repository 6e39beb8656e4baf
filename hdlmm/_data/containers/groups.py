"""Grouping factors, and variance components given group by group."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg import Floats, Indices, Mask
from ..._core.random_effects import Effects
from ..._core.random_effects.effects import rows_by_group
from .columns import is_blank, warn_similar_labels
from .frames import as_text, to_pandas_or_numpy
from .rows import Rows

SEVERAL_FACTORS = "Write several grouping factors in a formula, as in 'y ~ x + (1 | a) + (1 | b)'."

#: Each row's level, and the levels' labels in sorted order.
Numbered = tuple[Indices, list[Hashable]]


def read_groups(groups: Any, rows: Rows, argument: str = "groups") -> pd.Series:
    """Return the labels of the chosen rows."""
    if isinstance(groups, str):
        raise TypeError(
            f"groups={groups!r} is a name, but there is no frame to find it in. Pass the labels "
            "themselves, or use from_formula."
        )
    values = rows.take(groups, argument)
    if values.ndim == 2:
        if values.shape[1] != 1:
            remedy = SEVERAL_FACTORS if argument == "groups" else "Pass one."
            raise ValueError(f"{argument} has {values.shape[1]} columns. {remedy}")
        values = pd.DataFrame(values).iloc[:, 0]
    return pd.Series(values)


def joint_labels(frame: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """Return one column's labels, or those of an interaction in lme4's form, "a:b"."""
    if len(names) == 1:
        return frame[names[0]]
    parts = [[as_text(label) for label in frame[name].tolist()] for name in names]
    joined = [":".join(repr(x) if ":" in x else x for x in row) for row in zip(*parts, strict=True)]
    blank = np.any([is_blank(frame[name]) for name in names], axis=0)
    return pd.Series(joined, frame.index, dtype=object, name=":".join(names)).mask(blank)


def number_groups(groups: pd.Series) -> Numbered:
    """Number the groups in sorted label order, as MixedLM does."""
    codes, labels = _factorize(groups)
    warn_similar_labels(labels, str(groups.name), "groups")
    return codes, labels


def require_replication(codes: Indices, name: str, single_rows: bool = False) -> None:
    """Refuse a single group, and unless they are allowed, groups that all have ``single_rows``."""
    n_groups = len(np.unique(codes))
    if n_groups == 1:
        raise ValueError(
            f"{name!r} has only one group, so no variance between groups can be estimated. "
            "Leave out its random effects; groups=None gives independent rows."
        )
    if n_groups == len(codes) and not single_rows:
        raise ValueError(
            f"Every group in {name!r} has a single row, so random effects cannot be told from "
            "noise. Check the grouping column, or leave it out; groups=None gives independent rows."
        )


@dataclass(frozen=True)
class GivenComponent:
    """One entry of ``exog_vc``: each group's rows, matrix and column names, by its label."""

    by_label: dict[Hashable, tuple[Indices, Floats, list[str]]]

    def gaps(self, n_rows: int) -> Mask:
        """Mark the rows with a missing value, as one column."""
        mask = np.zeros((n_rows, 1), dtype=bool)
        for rows, matrix, _ in self.by_label.values():
            mask[rows, 0] = np.isnan(matrix).any(axis=1)
        return mask

    def on(self, complete: Mask, groups: Numbered) -> tuple[Effects, list[list[str]]]:
        """Return the effects on the complete rows, and their names by group."""
        parts = [self.by_label[label] for label in groups[1]]
        matrices = [matrix[complete[rows]] for rows, matrix, _ in parts]
        effects = Effects.by_group(matrices, rows_by_group(groups[0]), len(groups[0]))
        return effects, [names for _, _, names in parts]


def read_exog_vc(exog_vc: Any, groups: pd.Series) -> dict[str, GivenComponent]:
    """Read a ``VCSpec``, or a dict of dicts."""
    labelled = np.flatnonzero(~is_blank(groups))
    codes, labels = _factorize(groups.iloc[labelled])
    rows = [labelled[positions] for positions in rows_by_group(codes)]
    if isinstance(exog_vc, Mapping):
        given = [
            (name, [exog_vc[name].get(label) for label in labels], None) for name in sorted(exog_vc)
        ]
    elif hasattr(exog_vc, "mats"):
        given = list(zip(exog_vc.names, exog_vc.mats, exog_vc.colnames, strict=True))
    else:
        raise TypeError("exog_vc must be a statsmodels VCSpec, or a dict of dicts of matrices.")

    components = {}
    for name, matrices, names in given:
        matrices = [to_pandas_or_numpy(matrix) for matrix in matrices]
        if [m.shape[:1] for m in matrices] != [positions.shape for positions in rows]:
            raise ValueError(
                f"exog_vc[{name!r}] must hold one matrix for each of the {len(labels)} groups, in "
                "sorted label order, with one row for each row of that group."
            )
        matrices = [np.asarray(m, dtype=float).reshape(len(m), -1) for m in matrices]
        names = names or [range(matrix.shape[1]) for matrix in matrices]
        as_given = [list(map(str, of_group)) for of_group in names]
        if list(map(len, as_given)) != [matrix.shape[1] for matrix in matrices]:
            raise ValueError(f"exog_vc[{name!r}] must have one name for each of its columns.")
        parts = zip(rows, matrices, as_given, strict=True)
        components[str(name)] = GivenComponent(dict(zip(labels, parts, strict=True)))
    return components


def _factorize(groups: pd.Series) -> Numbered:
    codes, labels = pd.factorize(groups.astype(object).to_numpy(), sort=True)
    return codes, labels.tolist()
