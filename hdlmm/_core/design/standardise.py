"""Standardise the fixed-effects design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._utils.parallel import Runner
from ..columns import Columns, Held, Matrix
from ..columns.matrix import is_streamed
from ..columns.streamed import Streamed
from ..linalg import (
    Floats,
    Indices,
    Mask,
    independent_columns,
)
from .aliasing import Aliases, aliases_within_terms, collinear_columns, find_aliases
from .terms import Term, column_classes, recode, renumber, with_whole_terms


@dataclass(frozen=True)
class Design:
    """The estimable columns: centred if there is an intercept, with ‖x_j‖² = N, and recoded."""

    x: Columns  # (N, p)
    columns: Indices  # (p,) positions in the user's matrix
    mean: Floats  # (p,) what was subtracted
    spread: Floats  # (p,) what was divided by
    keep: Indices  # positions in x that are never penalised
    intercept: int | None  # position in the user's matrix
    intercept_value: float  # the constant in that column
    aliases: Aliases  # by position in the user's matrix
    collinear: list[int]  # likewise; collinear, but still in the model
    exact_copies: dict[int, list[int]]  # likewise; the aliases whose effect a column may hold
    terms: list[Term]  # by position in x
    recoding: sparse.csr_array  # (p, p) turns coefficients of x into those of the user's columns
    nuisance: Floats  # (N, k) what every model adjusts for besides the intercept; never tested
    gaps: sparse.csr_array  # (p, N) the rows in which each column's value was filled in
    split_terms: list[int]  # the user's first column of each term that is too wide to select whole

    @property
    def is_wide(self) -> bool:
        """Whether there are more columns than rows."""
        return self.x.shape[1] > len(self.x)

    @property
    def max_rank(self) -> int:
        """Centring removes one dimension, and so does each nuisance column."""
        return len(self.x) - (self.intercept is not None) - self.nuisance.shape[1]

    @property
    def classes(self) -> dict[tuple[int, ...], Indices]:
        """The screened columns by class, as ``column_classes`` sorts them."""
        return column_classes(np.delete(np.arange(self.x.shape[1]), self.keep), self.terms)

    def adjusted_for(self, columns: Floats) -> "Design":
        """Return the design with more nuisance columns."""
        return replace(self, nuisance=np.hstack([self.nuisance, columns]))

    def independent(self, columns: Indices) -> Indices:
        """Leave out the columns that the intercept, the nuisance and earlier ones reproduce."""
        x = self.submodel(columns)
        return columns[independent_columns(x)[x.shape[1] - len(columns) :]]

    def decoding(self, columns: Indices, model: Indices) -> Floats:
        """Return rows of weights that give users' coefficients from those of ``model``."""
        if not self.terms:
            return (columns[:, None] == model).astype(float)
        if len(self.columns) < 100:  # Sparse indexing would take longer than a small fit.
            return self.recoding.toarray()[columns][:, model]
        return self.recoding[columns][:, model].toarray()

    def unrecoded(self, columns: Indices) -> Floats:
        """Return these columns as they were before their terms were recoded: only standardised."""
        if set(columns.tolist()).isdisjoint(j for term in self.terms for j in term.columns):
            return self.x[:, columns]
        whole = with_whole_terms(columns, self.terms)
        inverse = np.linalg.inv(self.recoding[whole][:, whole].toarray())
        return self.x[:, whole] @ inverse[:, np.searchsorted(whole, columns)]

    def submodel(self, columns: Indices, rows: Indices | slice = slice(None)) -> Floats:
        """Return the intercept, if there is one, the nuisance and the given columns of ``x``."""
        ones = np.ones((len(self.x), int(self.intercept is not None)))
        return np.hstack([ones[rows], self.nuisance[rows], self.x[:, columns][rows]])


def standardise(
    exog: Matrix,
    intercept: int | None,
    keep: Indices,
    terms: Sequence[Term] = (),
    gaps: sparse.csr_array | None = None,
    runner: Runner = Columns.runner,
) -> Design:
    """Centre and scale the user's matrix, set aside what cannot be estimated, and recode its terms.

    Parameters
    ----------
    exog : (N, p)
        The other arguments give positions in it.
    intercept : int or None
        Without one, nothing is centred.
    keep : (k,)
        The columns that are never screened. Of two copies, a kept one stays.
    terms : list of Term
        The columns that belong together.
    gaps : (p, N) or None
        The values that were filled in.
    runner : Runner
        Spreads the passes over a matrix that is too large to hold.
    """
    n_rows, n_columns = exog.shape
    centred = intercept is not None
    constant = exog.summary.is_constant & (centred | (exog.summary.high == 0))
    x, mean, spread = scaled_columns(exog, centred, constant, runner)

    # A term that could not be selected whole is screened column by column.
    kept = set(keep.tolist())
    split = [
        t
        for t in terms
        if t.columns[0] not in kept and 2 * len(t.columns + t.lower_order) >= n_rows
    ]
    terms = [t for t in terms if t not in split]
    unused: Aliases = dict.fromkeys(np.flatnonzero(constant).tolist(), ())
    within = aliases_within_terms(x, terms, unused)
    varying = np.flatnonzero(~constant)
    aliases = find_aliases(x, varying[~np.isin(varying, list(within))], keep, n_rows - centred)
    dense = collinear_columns(x, aliases, keep)
    collinear = sorted({k for j in dense for k in (j, *aliases.pop(j))})
    aliases |= within

    exact_copies: dict[int, list[int]] = {}
    for j, others in aliases.items():
        for k in others:
            # A user who keeps a column credits it with the effect, rather than its screened copy.
            if j in kept or k not in kept:
                exact_copies.setdefault(k, []).append(j)
    estimable = ~constant
    estimable[list(aliases)] = False
    aliases |= {j: () if intercept is None else (intercept,) for j in unused if j != intercept}
    columns = np.flatnonzero(estimable)
    if len(columns) == 0 and not centred and n_columns:
        raise ValueError("Every column is zero, so there is nothing to test. Add a covariate.")
    terms = renumber(terms, columns)
    recoded, recoding = recode(x.select(columns), terms)
    return Design(
        x=recoded,
        columns=columns,
        mean=mean[columns],
        spread=spread[columns],
        keep=np.flatnonzero(np.isin(columns, keep)),
        intercept=intercept,
        intercept_value=1.0 if intercept is None else float(exog[:, intercept][0]),
        aliases=dict(sorted(aliases.items())),
        collinear=collinear,
        exact_copies=exact_copies,
        terms=terms,
        recoding=recoding,
        nuisance=np.empty((n_rows, 0)),
        gaps=sparse.csr_array(recoded.shape[::-1], dtype=bool) if gaps is None else gaps[columns],
        split_terms=[t.columns[0] for t in split],
    )


def scaled_columns(
    exog: Matrix, centred: bool, constant: Mask, runner: Runner
) -> tuple[Held | Streamed, Floats, Floats]:
    """Return the columns with a mean square of 1, with their means and spreads."""
    summary = exog.summary
    mean = summary.mean if centred else np.zeros(exog.shape[1])
    with np.errstate(over="ignore"):
        spread = np.sqrt(summary.variance + (summary.mean - mean) ** 2)
    spread[constant] = 1
    if not np.all(np.isfinite(spread) & (spread > 0)):
        raise ValueError(
            "A column's values are too large or too small to square in floating point. "
            "Change its units so that they lie between 1e-100 and 1e100."
        )
    if is_streamed(*exog.shape):
        return Streamed.of(exog, mean, spread, runner), mean, spread
    values = np.subtract(exog.dense(), mean, order="C")
    values /= spread
    return Held(values), mean, spread
