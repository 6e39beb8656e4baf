"""Standardise the fixed-effects design."""

from dataclasses import dataclass

import numpy as np

from .aliasing import Aliases, crowded_columns, find_aliases
from .linalg import Floats, Indices, Mask, squared_norms


@dataclass(frozen=True)
class Design:
    """The estimable columns, centred if there is an intercept, and scaled to ‖x_j‖² = N."""

    x: Floats  # (N, p)
    columns: Indices  # (p,) positions in the user's matrix
    mean: Floats  # (p,) what was subtracted
    spread: Floats  # (p,) what was divided by
    keep: Indices  # positions in x that are never penalised
    intercept: int | None  # position in the user's matrix
    intercept_value: float  # the constant in that column
    aliases: Aliases  # by position in the user's matrix
    crowded: list[int]  # likewise; collinear, but still in the model

    @property
    def max_rank(self) -> int:
        """Centring removes one dimension."""
        return len(self.x) - (self.intercept is not None)

    def submodel(self, columns: Indices) -> Floats:
        """Return the intercept, if there is one, and then the given columns of ``x``."""
        ones = np.ones((len(self.x), int(self.intercept is not None)))
        return np.hstack([ones, self.x[:, columns]])


def constant_columns(x: Floats) -> Mask:
    """Mark the columns that vary by no more than rounding error."""
    high, low = x.max(axis=0), x.min(axis=0)
    return high - low <= 1e-13 * np.abs(high)


def find_intercept(exog: Floats) -> int | None:
    """Return the first column of ones, or else the first constant column that is not zero."""
    constant = np.flatnonzero(constant_columns(exog) & (exog[0] != 0))
    ones = constant[exog[0, constant] == 1]
    return int(np.concatenate([ones, constant])[0]) if len(constant) else None


def standardise(exog: Floats, intercept: int | None, keep: Indices) -> Design:
    """Prepare the user's matrix; ``intercept`` and ``keep`` are positions in it."""
    n_rows, n_columns = exog.shape
    centred = intercept is not None
    constant = constant_columns(exog) & (centred | (exog[0] == 0))
    mean = exog.mean(axis=0) if centred else np.zeros(n_columns)
    x = np.subtract(exog, mean, order="C")
    spread = np.sqrt(squared_norms(x) / n_rows)
    spread[constant] = 1
    if not np.all(np.isfinite(spread) & (spread > 0)):
        raise ValueError(
            "A column's values are too large or too small to square in floating point. "
            "Change its units so that they lie between 1e-100 and 1e100."
        )
    x /= spread

    aliases = find_aliases(x, np.flatnonzero(~constant), keep, n_rows - centred)
    crowded = crowded_columns(x, aliases, keep, centred)
    for j in crowded:
        del aliases[j]
    estimable = ~constant
    estimable[list(aliases)] = False
    for j in np.flatnonzero(constant).tolist():
        if j != intercept:
            aliases[j] = () if intercept is None else (intercept,)
    columns = np.flatnonzero(estimable)
    if len(columns) == 0:
        raise ValueError("No column varies, so there is nothing to test. Add a covariate.")
    return Design(
        x=x if estimable.all() else x.take(columns, axis=1),
        columns=columns,
        mean=mean[columns],
        spread=spread[columns],
        keep=np.flatnonzero(np.isin(columns, keep)),
        intercept=intercept,
        intercept_value=1.0 if intercept is None else float(exog[0, intercept]),
        aliases=dict(sorted(aliases.items())),
        crowded=crowded,
    )
