"""Let patsy choose how terms are coded, and keep its choices as plain data.

patsy's own designs cannot be pickled. A ``Coding`` can, and holds none of the rows.
"""

import math
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._core.linalg import Floats, Mask
from ..._utils.memory import require_memory
from ..._utils.messages import quoted, silenced
from .factors import DEFAULTS, Factor

#: Categories and interactions may expand to this many columns.
MAX_CODED_COLUMNS = 50_000
#: Columns that are a row-wise product of factors, each given as (position, contrasts).
Block = list[tuple[int, Floats | None]]


@dataclass(frozen=True)
class CodedFactor:
    """A factor, with what was learnt from the data."""

    factor: Factor
    categories: list[Any] | None  # None if it is numeric
    transforms: dict[str, dict[str, Any]]  # the state of each center(), bs() and the like


@dataclass(frozen=True)
class Coding:
    """The recipe for a design matrix."""

    columns: list[str]
    factors: list[CodedFactor]
    blocks: list[Block]
    term_widths: list[int]  # for each term asked for, in the order of ``term_order``
    term_order: list[int]

    @property
    def variables(self) -> list[str]:
        """The data columns that it reads."""
        return list(dict.fromkeys(v for coded in self.factors for v in coded.factor.variables))


def variable_of(coded: CodedFactor) -> str | None:
    """Name the variable whose values are a factor's levels, as those of dose are in C(dose)."""
    factor = coded.factor
    if coded.categories is None or factor.column is not None:
        return factor.column if coded.categories is not None else None
    for name in factor.variables:
        spellings = "|".join(map(re.escape, [name, f"Q({name!r})", f'Q("{name}")']))
        if re.match(rf"(C|factor)\(({spellings})\s*[,)]", factor.label):
            return name
    return None


class _Column(patsy.LookupFactor):
    """A column under its label, looked up by a key that cannot shadow a function such as C."""

    def __init__(self, factor: Factor) -> None:
        super().__init__(f"\0{factor.column}")
        self._label = factor.label

    def name(self) -> str:
        return self._label


def learn_coding(
    terms: Sequence[Sequence[Factor]], data: Mapping[str, Any], scope: Mapping[str, Any]
) -> Coding:
    """Code ``terms``, where the empty term is the intercept."""
    as_patsy = {factor: _to_patsy(factor) for term in terms for factor in term}
    order = {patsy.Term([as_patsy[f] for f in term]): i for i, term in enumerate(terms)}
    visible = _visible(as_patsy, data)
    try:
        with np.errstate(all="ignore"):
            _refuse_too_many_columns(terms, data, scope)
            (info,) = patsy.design_matrix_builders(
                [list(order)], lambda: iter([visible]), _environment(scope)
            )
    except patsy.PatsyError as error:
        raise ValueError(f"The formula could not be evaluated. {error.message}") from error

    factors = []
    for factor, converted in as_patsy.items():
        learnt = info.factor_infos[converted]
        categories = list(learnt.categories) if learnt.type == "categorical" else None
        transforms = {name: _state(t) for name, t in learnt.state.get("transforms", {}).items()}
        factors.append(CodedFactor(factor, categories, transforms))
    position = {converted: i for i, converted in enumerate(as_patsy.values())}
    blocks = [
        [(position[f], getattr(sub.contrast_matrices.get(f), "matrix", None)) for f in sub.factors]
        for subterms in info.term_codings.values()
        for sub in subterms
    ]
    widths = [span.stop - span.start for span in info.term_slices.values()]
    return Coding(info.column_names, factors, blocks, widths, [order[t] for t in info.terms])


def _state(transform: Any) -> dict[str, Any]:
    """patsy accumulates in a long double, which cannot be saved for another machine."""
    return {
        name: value.astype(float)
        if getattr(value, "dtype", "") == np.dtype(np.longdouble)
        else value
        for name, value in vars(transform).items()
    }


def apply_coding(
    coding: Coding,
    data: Mapping[str, Any],
    scope: Mapping[str, Any],
    n_rows: int,
    *,
    zero_unseen: bool = False,
) -> Floats:
    """Build the matrix. An unseen category is an error, or with ``zero_unseen`` gives zeros."""
    values = [evaluate(coded, data, scope, n_rows, zero_unseen) for coded in coding.factors]
    blocks = (block_columns(block, values, n_rows) for block in coding.blocks)
    return np.hstack([np.empty((n_rows, 0)), *blocks])


def block_columns(block: Block, values: Any, n_rows: int) -> Floats:
    """Multiply a block's factors, given what ``evaluate`` returns for each, by its position."""
    product = np.ones((n_rows, 1))
    for position, contrasts in block:
        columns = values[position]
        if contrasts is not None:
            columns = contrasts[columns] * (columns >= 0)[:, None]
        # As in patsy and R, the first factor varies fastest.
        with np.errstate(invalid="ignore"):
            product = (columns[:, :, None] * product[:, None, :]).reshape(n_rows, -1)
    return product


def depends_on_other_rows(
    coded: CodedFactor, data: Mapping[str, Any], scope: Mapping[str, Any], n_rows: int
) -> bool:
    """Tell whether a factor changes when it is evaluated on a few rows alone."""
    whole = evaluate(coded, data, scope, n_rows, zero_unseen=True)
    by_value = np.argsort(whole.reshape(n_rows, -1)[:, 0], kind="stable")
    for rows in (by_value[:2], by_value[-2:], by_value[[n_rows // 2]]):
        try:
            with silenced():
                part = evaluate(coded, select_rows(data, rows), scope, len(rows), zero_unseen=True)
        except ValueError:
            continue  # Then predict fails too, and misleads no one.
        if part.shape != whole[rows].shape or not np.allclose(part, whole[rows], 1e-9, 1e-12):
            return bool(np.isfinite(whole).all())
    return False


def select_rows(data: Mapping[str, Any], rows: Mask | np.ndarray) -> dict[str, Any]:
    """Take the same rows of every variable, as patsy needs them: plain dtypes, no spare levels."""
    return {name: _plain(values, rows) for name, values in data.items()}


def _plain(values: Any, rows: np.ndarray) -> Any:
    if not isinstance(values, pd.Series):
        return values[rows] if isinstance(values, np.ndarray) else values.iloc[rows]
    column = values.iloc[rows].reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind in "Mm":
        return column
    # Narrow types are widened, because I(x**2) would overflow them silently.
    widest = {"i": np.int64, "u": np.int64, "f": np.float64, "b": np.bool_}
    if column.dtype.kind in widest:
        return column.astype(widest[column.dtype.kind])
    return column.astype(bool if pd.api.types.infer_dtype(column) == "boolean" else object)


def _to_patsy(factor: Factor) -> Any:
    return patsy.EvalFactor(factor.label) if factor.column is None else _Column(factor)


def _visible(factors: Iterable[Factor], data: Mapping[str, Any]) -> dict[str, Any]:
    return {v if f.column is None else f"\0{v}": data[v] for f in factors for v in f.variables}


def _environment(scope: Mapping[str, Any]) -> patsy.EvalEnvironment:
    return patsy.EvalEnvironment([ChainMap({}, scope, DEFAULTS)])  # type: ignore[arg-type]


def evaluate(
    coded: CodedFactor,
    data: Mapping[str, Any],
    scope: Mapping[str, Any],
    n_rows: int,
    zero_unseen: bool,
) -> np.ndarray:
    """Return a numeric factor's columns, or a categorical one's codes."""
    label = coded.factor.label
    factor = _to_patsy(coded.factor)
    state: dict[str, Any] = {}
    factor.memorize_passes_needed(state, _environment(scope))
    for name, transform in state.get("transforms", {}).items():
        vars(transform).update(coded.transforms[name])
    try:
        with np.errstate(all="ignore"):
            value = factor.eval(state, _visible([coded.factor], data))
    except patsy.PatsyError as error:
        raise ValueError(f"{label} could not be evaluated. {error.message}") from error

    value = value.data if hasattr(value, "contrast") else value  # what C() wraps
    if np.shape(value)[:1] != (n_rows,):
        raise ValueError(
            f"{label} does not give one value for each of the {n_rows} rows in use. "
            "Make it a column of the data."
        )
    if coded.categories is None:
        return np.asarray(value, dtype=float).reshape(n_rows, -1)
    levels = {category: code for code, category in enumerate(coded.categories)}
    observed = pd.Series(value).tolist()
    unseen = [level for level in dict.fromkeys(observed) if level not in levels]
    if unseen and not zero_unseen:
        raise ValueError(
            f"{label} has categories that the model was not built with: {quoted(unseen)}. "
            f"Recode or drop those rows; the known ones are {quoted(coded.categories)}."
        )
    return np.array([levels.get(level, -1) for level in observed], dtype=np.intp)


def _size(factor: Factor, data: Mapping[str, Any], scope: Mapping[str, Any]) -> tuple[int, bool]:
    """Return a factor's number of columns or levels, and whether they are levels.

    patsy knows these only after it has built every contrast matrix and named every column.
    """
    evaluator = _to_patsy(factor)
    visible = _visible([factor], data)
    state: dict[str, Any] = {}
    for step in range(evaluator.memorize_passes_needed(state, _environment(scope))):
        evaluator.memorize_chunk(state, step, visible)
        evaluator.memorize_finish(state, step)
    value = evaluator.eval(state, visible)
    if getattr(value, "levels", None) is not None:  # C(x, levels=…)
        return len(value.levels), True
    is_wrapped = hasattr(value, "contrast")
    value = value.data if is_wrapped else value
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return len(value.dtype.categories), True
    if is_wrapped or np.asarray(value).dtype.kind not in "fiu":
        return len(pd.unique(np.asarray(value).ravel())), True
    return int(np.prod(np.shape(value)[1:])), False


def _refuse_too_many_columns(
    terms: Sequence[Sequence[Factor]], data: Mapping[str, Any], scope: Mapping[str, Any]
) -> None:
    sizes = {factor: _size(factor, data, scope) for factor in {f for term in terms for f in term}}
    present = set(map(frozenset, terms))
    widths = [
        # A factor loses its reference level where the model has the term without it.
        math.prod(sizes[f][0] - (sizes[f][1] and frozenset(term) - {f} in present) for f in term)
        for term in terms
    ]
    if sum(widths) > MAX_CODED_COLUMNS:
        widest = ":".join(factor.label for factor in terms[widths.index(max(widths))])
        raise ValueError(
            f"Categories, splines and interactions expand to about {sum(widths):,} columns, over "
            f"the limit of {MAX_CODED_COLUMNS:,}; the widest term is {widest}. Merge categories, "
            "or convert boolean columns with .astype(float)."
        )
    n_rows = max(map(len, data.values()), default=0)
    require_memory(
        8.0 * (3 * n_rows * sum(widths) + 3 * max((n for n, _ in sizes.values()), default=0) ** 2),
        f"Coding {sum(widths):,} columns of categories and interactions",
        "Use fewer interactions or categories.",
    )
