"""Read and check what shapes the covariance: factors, weights, times, kinship and clusters."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats, Indices
from .._core.random_effects import Effects
from .._core.random_effects.autoregressive import predecessors
from .._utils.memory import require_memory
from .._utils.messages import count, quoted, suggestion, warn
from ..exceptions import InputWarning
from .containers.columns import (
    holds_dates,
    is_blank,
    numeric_matrix,
    require_finite,
    require_numbers,
)
from .containers.frames import as_text, own_index, to_pandas_or_numpy
from .containers.groups import Numbered, number_groups, read_groups, require_replication
from .containers.rows import Rows
from .labels import Labels

# What rounding to four decimals can do to a kinship matrix, as a share of its diagonal.
_ROUNDING = 1e-4
# Gaps in genotypes give many small negative eigenvalues. A kinship matrix is wrong in some other
# way if one is below minus this share of its diagonal, or if their mean over all groups is below a
# third of that.
_REPAIRABLE = 0.5


def read_column(
    given: Any, argument: str, rows: Rows, named: Mapping[str, Any] | None
) -> pd.Series:
    """Return the chosen rows of some values, or of the column of ``named`` that is named."""
    if not isinstance(given, str):
        return read_groups(given, rows, argument).rename(argument)
    if named is None:
        raise ValueError(
            f"{argument} names {given!r}, but a copied or loaded model no longer has the data's "
            "other columns. Pass the values themselves."
        )
    if given not in named:
        raise ValueError(
            f"{argument} names {given!r}, which is not a column of the data."
            f"{suggestion(given, named)} Correct the name, or pass the values themselves."
        )
    return read_groups(pd.Series(named[given], rows.index), rows, argument).rename(given)


def read_numbers(
    given: Any, argument: str, rows: Rows, named: Mapping[str, Any]
) -> pd.Series | None:
    """The same, for an optional argument that takes numbers."""
    if given is None:
        return None
    column = read_column(given, argument, rows, named)
    numbers = require_numbers(column, str(column.name), f"{argument} takes numbers.")
    return pd.Series(numbers, name=column.name)


def read_offsets(
    given: Mapping[str, Any], rows: Rows, named: Mapping[str, Any]
) -> dict[str, pd.Series]:
    """Read ``offset`` and ``exposure``. One number serves for every row."""
    found = {}
    for kind, values in given.items():
        values = np.full(rows.total, values) if isinstance(values, Real) else values
        if (numbers := read_numbers(values, kind, rows, named)) is not None:
            found[kind] = numbers
    return found


def read_times(given: Any, rows: Rows, named: Mapping[str, Any]) -> pd.Series | None:
    """Read ``ar1``. Dates and durations become days, and ``attrs["unit"]`` says so."""
    if given is None:
        return None
    column = read_column(given, "ar1", rows, named)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    unit = "day"
    if kind == "period":
        periods = pd.PeriodIndex(column)
        unit = "period"
        numbers = np.where(periods.isna(), np.nan, periods.asi8)
    elif kind.startswith(("date", "timedelta")):
        spans = pd.to_datetime(column, utc=True) if "date" in kind else pd.to_timedelta(column)
        numbers = ((spans - spans.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    elif holds_dates(column):
        raise ValueError(
            f"ar1 has dates as text in {column.name!r}. Convert them with pd.to_datetime."
        )
    else:
        remedy = "ar1 takes numbers, dates or durations."
        numbers = require_numbers(column, str(column.name), remedy)
        unit = ""
    times = pd.Series(numbers, name=column.name)
    times.attrs["unit"] = unit
    return times


def series_factor(
    times: pd.Series, factors: Mapping[str, Numbered], named: str | None, kind: str
) -> str:
    """Name the factor within which errors are correlated: the user's, or else the innermost."""
    if named is not None:
        return named
    codes = {
        name: factors[name][0] for name in sorted(factors, key=lambda n: (-len(factors[n][1]), n))
    }
    distinct = [n for n in codes if predecessors(codes[n], times.to_numpy())[2].all()]
    first, *others = distinct or codes
    n_levels = len(factors[first][1])
    crossing = [n for n in others if len(set(zip(codes[first], codes[n], strict=True))) > n_levels]
    if distinct and crossing:
        warn(
            f"{kind} errors follow {first!r}, which has the most levels, and not "
            f"{quoted(crossing)}, which cross it. Name the factor of the series in groups.",
            InputWarning,
        )
    return first


def check_factors(
    labels: Labels,
    factors: Mapping[str, Numbered],
    effects: Sequence[Effects],
    kinship: bool,
    has_series: bool,
    single_rows: bool,
) -> None:
    """Refuse grouping factors whose variances cannot be estimated.

    A level for each row can be, under kinship or if the family allows ``single_rows``.
    """
    if not factors:
        return
    if not has_series and not any(term.q for term in effects):
        raise ValueError("The model has no random effects. Add one, or pass groups=None.")

    own = ["Intercept" if name == labels.group_name else name for name in labels.re_names]
    of_factor = dict(zip(factors, [own, *(f.effects for f in labels.factors)], strict=True))
    for place, (name, (codes, _)) in enumerate(factors.items()):
        # MixedLM's idiom for crossed factors has a single group, without effects of its own.
        if of_factor[name] or codes.any():
            require_replication(codes, name, single_rows or (kinship and place == 0))
    for a, b in combinations(list(factors)[kinship:], 2):
        same = np.array_equal(*(pd.factorize(factors[name][0])[0] for name in (a, b)))
        if same and set(of_factor[a]) & set(of_factor[b]):
            raise ValueError(
                f"The factor {b!r} repeats {a!r}: both divide the rows in the same way, so their "
                "variances cannot be told apart. Leave one out."
            )


def check_related_effects(term: Effects, has_ar1: bool, takes_slopes: bool) -> None:
    """Refuse a kinship that has nothing to relate, or more than the model can fit."""
    if has_ar1:
        raise ValueError(
            "kinship cannot be combined with ar1. Leave one of them out, or pass the times as "
            "unstructured if subjects share a few visits."
        )
    if term.q == 0 or not (takes_slopes or (term.q == 1 and np.all(term.values == 1))):
        raise ValueError(
            "kinship relates the groups' random intercepts and, in a linear model alone, their "
            "random slopes. Give the groups an intercept alone, as re_formula='1' does."
        )


def read_if_given(
    given: Any, argument: str, rows: Rows, named: Mapping[str, Any]
) -> pd.Series | None:
    """Read an optional argument that has a label or a number for each row."""
    return None if given is None else read_column(given, argument, rows, named)


def check_weights(weights: pd.Series) -> Floats:
    """Refuse weights that are not positive and finite."""
    values = weights.to_numpy(copy=True)
    if n_bad := int(np.sum((values <= 0) | np.isinf(values))):
        raise ValueError(
            f"weights must be positive and finite, and are not in {count(n_bad, 'row')}. A row's "
            "error has variance σ² / weight. To leave rows out, use subset."
        )
    return values


def check_times(times: pd.Series, series: Numbered) -> Floats:
    """Refuse times that are infinite, or repeated within a series."""
    values = times.to_numpy(copy=True)
    (groups, labels) = series
    require_finite(values[:, None], [str(times.name)])
    later, _, lags = predecessors(groups, values)
    for row in later[lags == 0]:
        shown = "a time" if times.attrs["unit"] else f"{values[row]:g}"
        raise ValueError(
            f"ar1 has repeated times: group {str(labels[groups[row]])!r} has {shown} more "
            "than once. Average such rows, or make the groups the series that were followed."
        )
    return values


def kinship_labels(kinship: Any) -> list[str]:
    """Return the labels of its rows as text, since a file's header loses their type."""
    if not isinstance(kinship, pd.DataFrame):
        raise TypeError(
            "kinship must be a DataFrame labelled by group, so that its order cannot be mistaken. "
            "Pass pd.DataFrame(K, index=labels, columns=labels)."
        )
    rows, columns = (list(map(as_text, labels)) for labels in kinship.axes)
    if repeated := [
        x for side in (rows, columns) for x, times in Counter(side).items() if times > 1
    ]:
        raise ValueError(
            f"kinship has repeated labels: {quoted(dict.fromkeys(repeated))}. Give it one row and "
            "one column for each group."
        )
    if lone := sorted(set(rows) ^ set(columns)):
        raise ValueError(
            f"kinship must be square, with the same labels on its rows and columns, but "
            f"{quoted(lone)} are missing from one. Read its file with index_col=0."
        )
    return rows


def read_kinship(kinship: Any, groups: Indices, labels: Sequence[Hashable]) -> Floats:
    """Return the groups' part of the matrix, in their order and positive semi-definite."""
    rows = pd.Index(kinship_labels(kinship))
    wanted = list(map(as_text, labels))
    if absent := [label for label in wanted if label not in rows]:
        raise ValueError(
            f"kinship is missing the labels of {count(len(absent), 'group')}: {quoted(absent)}. "
            "Add them, or leave their rows out with subset."
        )
    what = f"A kinship matrix of {len(wanted):,} groups"
    require_memory(6 * 8.0 * len(wanted) ** 2, what, "Use fewer groups.")
    columns = pd.Index(list(map(as_text, kinship.columns)))
    part = to_pandas_or_numpy(kinship).iloc[rows.get_indexer(wanted), columns.get_indexer(wanted)]
    k = numeric_matrix(part, wanted, "kinship holds numbers.")
    if not np.isfinite(k).all() or not k.any():
        raise ValueError("kinship has missing or infinite values, or only zeros. Compute it again.")
    size = np.abs(np.diag(k)).mean()
    asymmetry = k.T - k
    if np.abs(asymmetry).max() > _ROUNDING * size:
        raise ValueError(
            "kinship is not symmetric. If it holds only one triangle, copy that to the other."
        )
    k, identity = k + asymmetry / 2, np.eye(len(k))
    if len(k) == len(groups) and np.abs(k - size * identity).max() <= _ROUNDING * size:
        raise ValueError(
            "kinship relates no groups, and each has one row, so it cannot be told from noise. "
            "Leave out kinship and groups."
        )
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(k + 1e-10 * size * identity)
        return k
    values, vectors = np.linalg.eigh(k)
    if min(values[0], 3 * values.clip(max=0).mean()) < -_REPAIRABLE * size:
        raise ValueError(
            f"kinship is indefinite: it has the eigenvalue {values[0]:.3g}, and must be nearly "
            "positive semi-definite. Check that it holds relationships, and not distances."
        )
    if values[0] < -_ROUNDING * size * np.sqrt(len(k)):
        warn(
            f"kinship is slightly indefinite, as when genotypes have gaps: its least eigenvalue is "
            f"{values[0]:.3g}. The negative ones were set to zero.",
            InputWarning,
        )
    return vectors * values.clip(min=0) @ vectors.T


def read_relatives(
    kinship: pd.DataFrame, labels: Sequence[Hashable]
) -> tuple[list[str], Floats, Floats]:
    """Return the matrix's subjects beyond the groups, their kinship with those, and their own."""
    rows, columns = (pd.Index(list(map(as_text, side))) for side in kinship.axes)
    wanted = list(map(as_text, labels))
    others = np.flatnonzero(~rows.isin(wanted))
    part = to_pandas_or_numpy(kinship).iloc[others, columns.get_indexer(wanted)]
    own = [
        kinship.iat[i, j] for i, j in zip(others, columns.get_indexer(rows[others]), strict=True)
    ]
    shared = numeric_matrix(part, wanted, "kinship holds numbers.")
    return rows[others].tolist(), shared, pd.to_numeric(own, errors="coerce").astype(float)


def read_clusters(cov_kwds: Any, rows: Rows, named: Mapping[str, Any] | None) -> Indices:
    """Number the clusters of robust errors."""
    if not isinstance(cov_kwds, Mapping) or set(cov_kwds) != {"groups"}:
        raise ValueError("cov_kwds takes only the clusters. Pass cov_kwds={'groups': labels}.")
    given = cov_kwds["groups"]
    if own_index(given) is None and np.shape(given) == rows.positions.shape != (rows.total,):
        rows = Rows.all(None, len(rows.positions))  # One label for each row that was fitted.
    clusters = read_column(given, "cov_kwds['groups']", rows, named)
    if is_blank(clusters).any():
        raise ValueError("cov_kwds['groups'] has missing labels. Give every row a cluster.")
    return number_groups(clusters)[0]
