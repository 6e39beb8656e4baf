"""The grouping factor, and variance components given group by group."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg import Floats, Indices
from ..._core.random_design import rows_by_group
from .columns import is_blank, warn_similar_labels
from .frames import to_pandas_or_numpy
from .rows import Rows

SEVERAL_FACTORS = (
    "Only one grouping factor is supported. If h is nested in g, pass groups='g', "
    "re_formula='1', vc_formula={'h': '0 + C(h)'}. Crossed factors cannot both be random: "
    "make one of them a fixed effect, C(h), and name it in keep."
)


def read_groups(groups: Any, rows: Rows) -> pd.Series:
    """Return the labels of the chosen rows."""
    if isinstance(groups, str):
        raise TypeError(
            f"groups={groups!r} is a name, but there is no frame to find it in. Pass the labels "
            "themselves, or use from_formula."
        )
    values = rows.take(groups, "groups")
    if values.ndim == 2:
        if values.shape[1] != 1:
            raise ValueError(f"groups has {values.shape[1]} columns. {SEVERAL_FACTORS}")
        values = pd.DataFrame(values).iloc[:, 0]
    return pd.Series(values)


def number_groups(groups: pd.Series, name: str) -> tuple[Indices, list[Hashable]]:
    """Number the groups in sorted label order, as MixedLM does."""
    codes, labels = _factorize(groups)
    if len(labels) == 1:
        raise ValueError(
            f"{name!r} has only one group, so no variance between groups can be estimated. "
            "Pass groups=None for independent rows."
        )
    if len(labels) == len(codes):
        raise ValueError(
            f"Every group in {name!r} has a single row, so random effects cannot be told from "
            "noise. Check the grouping column, or pass groups=None for independent rows."
        )
    warn_similar_labels(labels, name, "groups")
    return codes, labels


def stack_component(matrices: Sequence[Floats], rows: Sequence[Indices], n_rows: int) -> Floats:
    """Put each group's matrix on its rows, padding the narrower ones with zeros."""
    stacked = np.zeros((n_rows, max(matrix.shape[1] for matrix in matrices)))
    for matrix, positions in zip(matrices, rows, strict=True):
        stacked[positions, : matrix.shape[1]] = matrix
    return stacked


def read_exog_vc(
    exog_vc: Any, groups: pd.Series
) -> dict[str, tuple[Floats, dict[Hashable, list[str]]]]:
    """Read a ``VCSpec``, or a dict of dicts; return each component's rows and column names."""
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
        by_label = {label: list(map(str, n)) for label, n in zip(labels, names, strict=True)}
        if [len(n) for n in by_label.values()] != [matrix.shape[1] for matrix in matrices]:
            raise ValueError(f"exog_vc[{name!r}] must have one name for each of its columns.")
        components[str(name)] = (stack_component(matrices, rows, len(groups)), by_label)
    return components


def _factorize(groups: pd.Series) -> tuple[Indices, list[Hashable]]:
    codes, labels = pd.factorize(groups.astype(object).to_numpy(), sort=True)
    return codes, labels.tolist()
