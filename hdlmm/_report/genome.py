"""Lay columns out along the chromosomes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats, Indices
from .._utils.messages import quoted

# The space between chromosomes, as a share of their total length.
_GAP = 0.01
#: The names under which a description of features may place them.
CHROMOSOME = ("chromosome", "chr", "chrom")
POSITION = ("position", "pos", "bp")


def described_as(table: pd.DataFrame, names: tuple[str, ...]) -> pd.Series | None:
    """Return the first column that has one of these names, if it has no gaps."""
    found = [table[name] for name in table if str(name).lower() in names]
    return next((column for column in found if column.notna().all()), None)


def by_column(values: Any, argument: str, drawn: pd.Index, orders: list[pd.Index]) -> pd.Series:
    """Return a value for each ``drawn`` column: by name, or as listed in one of ``orders``."""
    is_named = isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    if is_named or isinstance(values, Mapping):
        values = pd.Series(values).rename(index=str)
        if values.index.has_duplicates:
            repeated = values.index[values.index.duplicated()]
            raise ValueError(f"{argument} lists {quoted(repeated)} twice. Keep one entry for each.")
    else:
        names = next((names for names in orders if len(names) == len(values)), None)
        if names is None:
            raise ValueError(
                f"{argument} has {len(values):,} values, for {len(orders[0]):,} columns. Pass a "
                "Series that is indexed by the columns' names."
            )
        values = pd.Series(list(values), names)
    values = values.reindex(drawn)
    if values.isna().any():
        raise ValueError(
            f"{argument} has no value for {quoted(drawn[values.isna()])}. Add those, or leave "
            "them out with columns."
        )
    return values


def along_genome(
    chromosomes: pd.Series, positions: pd.Series | None
) -> tuple[Floats, Indices, dict[str, float]]:
    """Return each column's place and its chromosome's rank, and the middle of each chromosome."""
    labels = chromosomes.astype(str).str.replace(r"\.0$", "", regex=True)
    names = sorted(labels.unique(), key=_natural)
    ranks = pd.Index(names).get_indexer(labels)
    places = labels.groupby(ranks).cumcount() if positions is None else positions
    spans = places.groupby(ranks).agg(["min", "max"]).to_numpy(dtype=float)
    lengths = spans[:, 1] - spans[:, 0]
    starts = np.concatenate([[0], np.cumsum(lengths + (_GAP * lengths.sum() or 1))[:-1]])
    middles = dict(zip(names, (starts + lengths / 2).tolist(), strict=True))
    return places.to_numpy(dtype=float) + (starts - spans[:, 0])[ranks], ranks, middles


def _natural(name: str) -> list[str]:
    """Sort chr2 before chr10, and numbers before X."""
    return [part.zfill(20) if part.isdigit() else part for part in re.findall(r"\d+|\D", name)]
