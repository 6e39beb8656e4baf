"""Whether a table of features has one row for each sample, or for each level of a factor.

1. The data's index comes first, by the rule of ``matching.py``.
2. Where that cannot pair the tables, a grouping factor does. It is the one that the features' index
   is named after, or that the data is indexed by. Otherwise it is the only one that has any of the
   labels, or the only one that has exactly those, and no other column may have as many of them.
3. Labels that may agree by chance must be named, or else be exactly the factor's levels. Those are
   small whole numbers, labels that miss half the levels, and as many labels as the data has rows.
   Row numbers never label a factor.
4. If the index can pair the tables, but the labels point to a factor that pairs them otherwise, the
   input is refused. Two indexes of the same name settle that for the index.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._core.linalg import Indices
from ..._utils.messages import count, quoted, warn
from ...exceptions import MissingDataWarning
from .columns import is_blank
from .frames import as_text, own_index
from .groups import joint_labels
from .matching import column_of_labels, feature_rows, has_labels


@dataclass(frozen=True)
class Subjects:
    """A grouping factor of the data, beside a table whose rows may be its levels."""

    columns: list[str]  # those of the data that hold it; none if it is only passed as values
    values: pd.Series  # its label in each of the data's rows
    table: pd.DataFrame

    @property
    def name(self) -> str:
        """What the user calls the factor."""
        return ":".join(self.columns) or "groups"

    @property
    def is_named(self) -> bool:
        """Whether the table's index is named after the factor."""
        names = self.table.index.names
        is_own = names[0] is not None and names[0] in (self.name, self.values.name)
        return (is_own and len(names) == 1) or set(names) == set(self.columns)

    @cached_property
    def labels(self) -> list[str]:
        """The table's labels as text, with those of an interaction written as "a:b"."""
        index = self.table.index
        if index.nlevels > 1 and self.is_named:
            index = joint_labels(index.to_frame(index=False), self.columns)
        return list(map(as_text, index.tolist()))

    @cached_property
    def _coded(self) -> tuple[Indices, list[str]]:
        codes, levels = pd.factorize(self.values.astype(object).mask(is_blank(self.values)))
        return codes, list(map(as_text, levels.tolist()))

    @property
    def levels(self) -> list[str]:
        """The factor's levels, as text."""
        return self._coded[1]

    @cached_property
    def shared(self) -> set[str]:
        """The levels that the table has."""
        return set(self.levels).intersection(self.labels)

    @property
    def is_exact(self) -> bool:
        """Whether the table has every level, and nothing else."""
        return set(self.levels) == set(self.labels)

    @cached_property
    def rows(self) -> Indices:
        """The table's row for each of the data's, or −1."""
        places = {label: row for row, label in enumerate(self.labels)}
        of_levels = [*(places.get(level, -1) for level in self.levels), -1]
        return np.array(of_levels, dtype=np.intp)[self._coded[0]]

    def report_unmatched(self) -> None:
        """Count the levels that are in only one of the tables, and the rows without a level."""
        parts = []
        for side, labels in (("data", self.levels), ("features", self.labels)):
            if alone := [label for label in labels if label not in self.shared]:
                levels = f"{count(len(alone), 'level')} of {self.name!r}"
                parts.append(f"{levels} only in {side} ({quoted(alone, 3)})")
        if blank := int(np.sum(self._coded[0] < 0)):
            parts.append(f"{count(blank, 'row')} without {self.name!r}")
        if parts:
            warn(
                f"Left out {' and '.join(parts)}. If both should have them, check their labels.",
                MissingDataWarning,
            )


def pair_features(
    data: pd.DataFrame, table: pd.DataFrame, factors: Sequence[Subjects], is_fitted: bool = False
) -> tuple[Indices, Subjects | None]:
    """Return each sample's row in the table or −1, and the factor that found it, if one did.

    With ``is_fitted``, the factor is the one that a model's own features were matched to.
    """
    if own_index(table) is None:
        factors = []
    try:
        rows = feature_rows(data, table)
    except ValueError as error:
        factor = _labelled_factor(data, factors, is_fitted)
        if factor is not None:
            _require_one_row_each(factor)
            return factor.rows, factor
        if likely := sorted((f for f in factors if f.shared), key=lambda f: -len(f.shared)):
            raise ValueError(f"{error} {_way_to_name(likely)}") from None
        raise
    if table.index.name is None or table.index.name != data.index.name:
        for factor in factors:
            if _contradicts(factor, data, rows, is_fitted):
                raise _ambiguous(factor, data)
    return rows, None


def _labelled_factor(
    data: pd.DataFrame, factors: Sequence[Subjects], is_fitted: bool
) -> Subjects | None:
    """Find the factor whose levels label the table, if that is beyond doubt."""
    for factor in factors:
        if factor.is_named:
            return factor
    sharing = [
        f for f in factors if f.shared and (has_labels(f.table) or not _may_be_counts(f, data))
    ]
    for factor in sharing:
        if has_labels(data) and _pairs_alike(factor, data.index.to_series()):
            return factor
    if len(sharing) > 1:
        sharing = [factor for factor in sharing if factor.is_exact]
    if len(sharing) != 1:
        return None
    factor = sharing[0]
    # Samples such as "s10" can share their labels with a few groups by chance.
    has_few = 2 * len(factor.shared) <= len(factor.levels)
    is_doubtful = has_few or len(factor.table) == len(data) or _may_be_counts(factor, data)
    if is_doubtful and not (factor.is_exact or is_fitted):
        return None
    return None if _has_rival(factor, data, is_fitted) else factor


def _may_be_counts(factor: Subjects, data: pd.DataFrame) -> bool:
    """Tell whether a shared label is a number so small that it could count rows or levels."""
    most = max(len(data), len(factor.table))
    return any(label.isdecimal() and int(label) <= most for label in factor.shared)


def _pairs_alike(factor: Subjects, values: pd.Series) -> bool:
    return np.array_equal(factor.rows, Subjects([], values, factor.table).rows)


def _has_rival(factor: Subjects, data: pd.DataFrame, is_fitted: bool) -> bool:
    """Tell whether the index or a column has as good a claim, and gives other rows."""
    index = factor.table.index
    names = [name for name in (index.name, column_of_labels(data, index)) if name in data.columns]
    rivals = [data[name] for name in names]
    others = [] if is_fitted else [column for _, column in data.items()]
    others += [data.index.to_series()] if has_labels(data) else []
    rivals += [v for v in others if len(Subjects([], v, factor.table).shared) >= len(factor.shared)]
    return not all(_pairs_alike(factor, values) for values in rivals)


def _contradicts(factor: Subjects, data: pd.DataFrame, rows: Indices, is_fitted: bool) -> bool:
    """Tell whether the labels point to a factor that gives other ``rows`` than the index did."""
    if not factor.shared or not factor.table.index.is_unique or np.array_equal(factor.rows, rows):
        return False
    if factor.is_named:
        return True
    if own_index(data) is None:
        has_all = len(factor.shared) == len(factor.levels) and not _may_be_counts(factor, data)
        is_claimed = has_all or (is_fitted and has_labels(factor.table))
        return is_claimed and not _has_rival(factor, data, is_fitted)
    gain = int(np.sum(factor.rows >= 0)) - int(np.sum(rows >= 0))
    return bool(gain >= 0 if is_fitted else gain > 0 and 2 * len(factor.shared) > len(factor.table))


def _require_one_row_each(factor: Subjects) -> None:
    labels = pd.Index(factor.labels)
    if labels.has_duplicates:
        raise ValueError(
            f"features repeats levels of {factor.name!r}: "
            f"{quoted(labels[labels.duplicated()].unique())}. Keep one row of each. If it has a "
            "row for each of the data's, in their order, pass values.set_axis(data.index)."
        )
    if not factor.shared:
        raise ValueError(
            f"No level of {factor.name!r} ({quoted(factor.levels[:3])}, …) is in the index of "
            f"features ({quoted(labels[:3])}, …). Labels are compared as text, so write them alike."
        )


def _way_to_name(factors: Sequence[Subjects]) -> str:
    factor = factors[0]
    which = " or ".join(repr(one.name) for one in factors)
    way = f"name its index after that factor, as in rename_axis({factor.name!r})"
    if has_labels(factor.table) and len(factor.columns) == 1:
        way += f", or pass data.set_index({factor.name!r}, drop=False)"
    return f"If features has one row for each level of {which} instead, {way}."


def _ambiguous(factor: Subjects, data: pd.DataFrame) -> ValueError:
    convert = "" if own_index(data) is not None else " on pandas frames"
    key = repr(factor.name) if len(factor.columns) == 1 else str(factor.columns or "groups")
    naming = "" if factor.is_named else f" and features.rename_axis({factor.name!r})"
    return ValueError(
        f"The labels of features could be those of the data's rows or of {factor.name!r}, which "
        f"pair the tables differently. For one row a level, use data.set_index({key}, drop=False)"
        f"{naming}{convert}. For one row a sample, name both indexes with rename_axis('sample')."
    )
