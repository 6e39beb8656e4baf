"""Read statsmodels' hypothesis syntax into a sparse R and a vector r."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from .._core.linalg import Floats, independent_columns
from .._data.labels import Labels
from .._utils.messages import suggestion

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_PLACEHOLDER = r"\0(\d+)\0"


@dataclass(frozen=True)
class Hypothesis:
    """Rβ = r."""

    matrix: sparse.csr_array  # (k, p)
    null: Floats  # (k,)
    is_marginal: bool = False  # whether it is of marginal means, which no coding changes

    def rank(self) -> int:
        """Count the equations that do not follow from others, and refuse any that contradict."""
        used = np.unique(self.matrix.indices)
        if self.matrix.nnz == len(used):  # No two equations share a column.
            return len(self.null)
        rows = self.matrix[:, used].toarray()
        units = np.abs(rows).max(axis=0)
        rows /= units
        is_independent = independent_columns(rows.T)
        weights = np.linalg.lstsq(rows[is_independent].T, rows.T, rcond=None)[0]
        implied = self.null[is_independent] @ weights
        if np.any(np.abs(implied - self.null) > 1e-6 * np.abs(self.null).max()):
            raise ValueError(
                "The equations of the hypothesis contradict each other, so they cannot all hold. "
                "Correct them, or test each by itself with t_test."
            )
        return int(is_independent.sum())

    def describe(self, labels: Labels) -> list[str]:
        """Write each row as an equation."""
        rows = []
        for i, null in enumerate(self.null):
            span = slice(self.matrix.indptr[i], self.matrix.indptr[i + 1])
            text = ""
            for j, weight in zip(self.matrix.indices[span], self.matrix.data[span], strict=True):
                sign = (" - " if text else "-") if weight < 0 else (" + " if text else "")
                text += (
                    sign + ("" if abs(weight) == 1 else f"{abs(weight):g} * ") + labels.columns[j]
                )
            rows.append(f"{text} = {null + 0:g}")
        return rows


def marginal(matrix: sparse.csr_array) -> Hypothesis:
    """Return the hypothesis that these combinations of marginal means are zero."""
    return Hypothesis(matrix, np.zeros(matrix.shape[0]), is_marginal=True)


def read_hypothesis(spec: Any, labels: Labels) -> Hypothesis:
    """Accept a string, a list of strings, a dict of values, a matrix R or a tuple (R, r)."""
    if isinstance(spec, Hypothesis):
        return spec
    n_columns = len(labels.columns)
    if isinstance(spec, Mapping):
        rows = [(_single_column(name, labels), np.ones(1), value) for name, value in spec.items()]
        matrix, null = _stack(rows, n_columns)
    elif isinstance(spec, str):
        matrix, null = _stack(_parse(spec, labels), n_columns)
    elif isinstance(spec, list | tuple | pd.Index) and all(isinstance(s, str) for s in spec):
        matrix, null = _stack(_parse(",".join(spec), labels), n_columns)
    elif isinstance(spec, tuple) and len(spec) == 2 and len(np.shape(spec[0])):
        matrix = _read_matrix(spec[0], labels)
        null = np.ravel(spec[1]).astype(float)
    else:
        matrix = _read_matrix(spec, labels)
        null = np.zeros(1)

    if len(null) not in (1, matrix.shape[0]):
        raise ValueError(f"R has {matrix.shape[0]} rows but r has {len(null)}. Give one r a row.")
    matrix.eliminate_zeros()
    if matrix.shape[0] == 0 or (np.diff(matrix.indptr) == 0).any():
        raise ValueError("The hypothesis is empty or has a row of zeros, which tests nothing.")
    if not (np.isfinite(matrix.data).all() and np.isfinite(null).all()):
        raise ValueError("The hypothesis holds NaN or infinite values. Use finite numbers.")
    return Hypothesis(matrix, np.broadcast_to(null, matrix.shape[0]))


def _single_column(name: Any, labels: Labels) -> np.ndarray:
    positions = labels.require([name], "The hypothesis")
    if len(positions) != 1:
        raise ValueError(f"{name!r} is a term with several columns. Test it with group_test.")
    return positions


def _read_matrix(values: Any, labels: Labels) -> sparse.csr_array:
    if isinstance(values, pd.Series):
        values = values.to_frame().T
    if isinstance(values, pd.DataFrame) and not isinstance(values.columns, pd.RangeIndex):
        positions = np.concatenate([_single_column(name, labels) for name in values.columns])
        rows = [(positions, row, 0.0) for row in values.to_numpy(dtype=float)]
        return _stack(rows, len(labels.columns))[0]
    matrix = sparse.csr_array(
        values if sparse.issparse(values) else np.atleast_2d(values), dtype=float, copy=True
    )
    if matrix.shape[1] != len(labels.columns):
        raise ValueError(
            f"R has {matrix.shape[1]} columns, but there are {len(labels.columns)} fixed effects. "
            "Give it one column for each entry of params, or write the hypothesis as a string."
        )
    return matrix


def _stack(
    rows: list[tuple[Any, Floats, float]], n_columns: int
) -> tuple[sparse.csr_array, Floats]:
    row = np.repeat(np.arange(len(rows)), [len(columns) for columns, _, _ in rows])
    column = np.array([j for columns, _, _ in rows for j in columns], dtype=np.intp)
    weights = np.array([w for _, values, _ in rows for w in values], dtype=float)
    matrix = sparse.csr_array((weights, (row, column)), shape=(len(rows), n_columns))
    return matrix, np.array([null for _, _, null in rows], dtype=float)


def _parse(text: str, labels: Labels) -> list[tuple[Any, Floats, float]]:
    """Give patsy one equation at a time, with only the names that it uses."""
    rows: list[tuple[Any, Floats, float]] = []
    for equation in filter(str.strip, _mark_names(text, labels).split(",")):
        columns = [int(j) for j in dict.fromkeys(re.findall(_PLACEHOLDER, equation))]
        if not columns:
            raise ValueError(
                f"{equation.strip()!r} names no column. Put a name that is a number in backticks."
            )
        try:
            constraint = patsy.DesignInfo([f"v{j}_" for j in columns]).linear_constraint(
                re.sub(_PLACEHOLDER, r"v\1_", equation)
            )
        except (patsy.PatsyError, RecursionError) as error:
            shown = re.sub(_PLACEHOLDER, lambda match: labels.columns[int(match[1])], equation)
            raise ValueError(
                f"{shown.strip()[:200]!r} is not a linear hypothesis that can be read. Write it "
                "like 'a - 2 * b = 0', or pass a matrix if it is very long."
            ) from error
        rows += zip(
            [columns] * len(constraint.coefs),
            constraint.coefs,
            constraint.constants[:, 0],
            strict=True,
        )
    return rows


def _mark_names(text: str, labels: Labels) -> str:
    """Replace each column name by its position, since names may hold operators and commas."""
    present = [n for n in labels.columns if n and n in text and not re.fullmatch(_NUMBER, n)]
    bare = "|".join(map(re.escape, sorted(present, key=len, reverse=True))) or "(?!)"

    def mark(match: re.Match[str]) -> str:
        return f"\0{_single_column(match[0], labels)[0]}\0"

    quoted = r"`[^`]*`|Q\((?:\"[^\"]*\"|'[^']*')\)"
    marked = re.sub(rf"(?<![\w.])(?:{bare}|{quoted})(?![\w.\[])", mark, text)
    rest = re.sub(rf"(?<![\w.]){_NUMBER}(?![\w.])", " ", marked)
    if word := re.search(r"[^\s,=()*/+\-\0]+", rest):
        raise ValueError(
            f"The hypothesis names {word[0][:100]!r}, which is not a column of the model."
            f"{suggestion(word[0][:100], labels.columns)} To test a whole term, use group_test."
        )
    return marked
