"""Standardise the fixed-effects design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .aliasing import Aliases, aliases_within_terms, entangled_columns, find_aliases
from .linalg import Floats, Indices, Mask, squared_norms
from .terms import Term, recode, renumber


@dataclass(frozen=True)
class Design:
    """The estimable columns: centred if there is an intercept, with ‖x_j‖² = N, and recoded."""

    x: Floats  # (N, p)
    columns: Indices  # (p,) positions in the user's matrix
    mean: Floats  # (p,) what was subtracted
    spread: Floats  # (p,) what was divided by
    keep: Indices  # positions in x that are never penalised
    intercept: int | None  # position in the user's matrix
    intercept_value: float  # the constant in that column
    aliases: Aliases  # by position in the user's matrix
    entangled: list[int]  # likewise; collinear, but still in the model
    exact_rivals: dict[int, list[int]]  # likewise; the aliases whose effect a column may hold
    terms: list[Term]  # by position in x
    recoding: sparse.csr_array  # (p, p) turns coefficients of x into those of the user's columns

    @property
    def max_rank(self) -> int:
        """Centring removes one dimension."""
        return len(self.x) - (self.intercept is not None)

    def coefficient(self, column: int, model: Indices) -> Floats:
        """Return the weights that give a user's coefficient from those of the columns ``model``."""
        if not self.terms:
            return (model == column).astype(float)
        return self.recoding[[column]][:, model].toarray()[0]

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


def standardise(
    exog: Floats, intercept: int | None, keep: Indices, terms: Sequence[Term] = ()
) -> Design:
    """Prepare the user's matrix, in which the other arguments give positions."""
    n_rows, n_columns = exog.shape
    centred = intercept is not None
    constant = constant_columns(exog) & (centred | (exog[0] == 0))
    x = np.array(exog, order="C")  # First, so that rounding does not depend on the memory layout.
    mean = x.mean(axis=0) if centred else np.zeros(n_columns)
    x -= mean
    spread = np.sqrt(squared_norms(x) / n_rows)
    spread[constant] = 1
    if not np.all(np.isfinite(spread) & (spread > 0)):
        raise ValueError(
            "A column's values are too large or too small to square in floating point. "
            "Change its units so that they lie between 1e-100 and 1e100."
        )
    x /= spread

    # A term that could not be selected whole is screened column by column.
    kept = set(keep.tolist())
    terms = [t for t in terms if t.columns[0] in kept or 2 * len(t.columns + t.margins) < n_rows]
    unused: Aliases = dict.fromkeys(np.flatnonzero(constant).tolist(), ())
    within = aliases_within_terms(x, terms, unused)
    varying = np.flatnonzero(~constant)
    aliases = find_aliases(x, varying[~np.isin(varying, list(within))], keep, n_rows - centred)
    dense = entangled_columns(x, aliases, keep)
    entangled = sorted({k for j in dense for k in (j, *aliases.pop(j))})
    aliases |= within

    exact_rivals: dict[int, list[int]] = {}
    for j, others in aliases.items():
        for k in others:
            if j in kept or k not in kept:  # To keep a column is to prefer it.
                exact_rivals.setdefault(k, []).append(j)
    estimable = ~constant
    estimable[list(aliases)] = False
    aliases |= {j: () if intercept is None else (intercept,) for j in unused if j != intercept}
    columns = np.flatnonzero(estimable)
    if len(columns) == 0 and not centred:
        raise ValueError("Every column is zero, so there is nothing to test. Add a covariate.")
    x, terms = x if estimable.all() else x.take(columns, axis=1), renumber(terms, columns)
    return Design(
        x=x,
        columns=columns,
        mean=mean[columns],
        spread=spread[columns],
        keep=np.flatnonzero(np.isin(columns, keep)),
        intercept=intercept,
        intercept_value=1.0 if intercept is None else float(exog[0, intercept]),
        aliases=dict(sorted(aliases.items())),
        entangled=entangled,
        exact_rivals=exact_rivals,
        terms=terms,
        recoding=recode(x, terms),
    )
