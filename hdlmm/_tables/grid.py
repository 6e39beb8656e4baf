"""The reference grid: every combination of the factors' levels, with numbers at their means.

Each *axis* of the grid is a variable, or a factor that is computed from numbers, such as
I(age > 50). A block of columns depends on few axes, so the whole grid is never built.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats, Indices
from .._data.formula.coding import Block, Coding, block_columns, evaluate, variable_of
from .._data.study import Study
from .._utils.memory import require_memory
from .._utils.messages import quoted, suggestion, warn
from ..exceptions import InputWarning

_NOTHING = Coding([], [], [], [], [])


def blocks_of(study: Study) -> Iterator[tuple[Block, list[int], Indices]]:
    """Yield each block of coded columns, each of its factors' width, and its columns' positions."""
    if study.encoder is None:
        return
    coding, positions = study.encoder.fixed, study.encoder.fixed_positions
    term_ends = np.cumsum(coding.term_widths)
    start = 0
    for block in coding.blocks:
        widths = [0 if contrasts is None else contrasts.shape[1] for _, contrasts in block]
        if any(contrasts is not None and contrasts.size == 0 for _, contrasts in block):
            continue
        for k, (position, contrasts) in enumerate(block):
            if contrasts is None:
                widths[k] = _width(coding, position, start, term_ends)
        size = int(np.prod(widths))
        yield block, widths, positions[start : start + size]
        start += size


def _width(coding: Coding, position: int, start: int, term_ends: Indices) -> int:
    """Count a numeric factor's columns, which patsy names label[0], label[1] and so on."""
    label = re.escape(coding.factors[position].factor.label)
    names = coding.columns[start : term_ends[np.searchsorted(term_ends, start, "right")]]
    numbers = (re.search(rf"(?:^|:){label}\[(\d+)\](?::|$)", name) for name in names)
    return 1 + max((int(number[1]) for number in numbers if number), default=0)


class Grid:
    """The values of each axis, which ``at`` may set. Columns that are not ``kept`` are screened."""

    def __init__(
        self, study: Study, at: Mapping[str, Any] | None, kept: Collection[int] | None
    ) -> None:
        self._study = study
        encoder, labels = study.encoder, study.labels
        self._coding = _NOTHING if encoder is None else encoder.fixed
        #: The numeric columns that are in the model as they are, by name.
        self._plain = dict(labels.position)
        if encoder is not None:
            self._plain = dict(zip(encoder.plain, encoder.plain_positions.tolist(), strict=True))
        self.axes: dict[str, list[Any]] = {} if encoder is None else dict(encoder.typical)
        #: The axes whose values are levels.
        self.factors: set[str] = {n for n, v in self.axes.items() if not isinstance(v[0], float)}
        self._by_label: dict[str, str] = {}
        for coded in self._coding.factors:
            if (name := variable_of(coded)) is not None:
                self.axes[name] = list(coded.categories or [])
                self.factors.add(name)
                self._by_label[coded.factor.label] = name
        if not (at is None or isinstance(at, Mapping)):
            raise TypeError("at must be a dict, such as {'age': 50} or {'dose': [1, 2]}.")
        self._given = {
            name: values for name, values in (at or {}).items() if self._is_variable(name)
        }
        #: The factors that are computed from each number.
        self._computed: dict[str, list[str]] = {}
        for coded in self._coding.factors:
            is_settled = self.factors.union(self._given).issuperset(coded.factor.variables)
            if coded.categories is not None and not is_settled:
                self.axes[coded.factor.label] = list(coded.categories)
                self.factors.add(coded.factor.label)
                for name in set(coded.factor.variables) - self.factors - self._given.keys():
                    self._computed.setdefault(name, []).append(coded.factor.label)
        for name, values in (at or {}).items():
            self._set(self.axis(name, "at"), values)
        #: The share of the rows at each level of a screened factor, by its place in the coding.
        self.shares = {} if kept is None else _shares_of_screened(study, set(kept))
        by_axis = {self._axes_of(position)[0]: shares for position, shares in self.shares.items()}
        #: The same by axis, unless ``at`` has chosen its levels.
        self.weighted = {
            name: shares
            for name, shares in by_axis.items()
            if name in self.factors and name not in self._given
        }
        nested = {} if encoder is None else encoder.nested
        #: As in ``Encoder``, among the factors that are averaged equally.
        self.nested = {
            inner: {outer: occurs for outer, occurs in of.items() if outer not in self.weighted}
            for inner, of in nested.items()
            if inner not in self.weighted
        }

    def _is_variable(self, name: str) -> bool:
        return name in self._plain or name in self._coding.variables

    def axis(self, name: str, argument: str) -> str:
        """Return the axis that a variable's name or a factor's label means."""
        if not isinstance(name, str):
            raise TypeError(f"{argument} takes the names of variables, not {name!r}.")
        spelt = {re.sub(r"\s", "", label): axis for label, axis in self._by_label.items()}
        spelt |= {re.sub(r"\s", "", axis): axis for axis in self.factors}
        if self._is_variable(name):
            return name
        if (axis := spelt.get(re.sub(r"\s", "", name))) is not None:
            return axis
        hint = suggestion(name, [*self.axes, *self._plain])
        factors = f" Its factors are {quoted(sorted(self.factors), 10)}." * bool(self.factors)
        raise ValueError(
            f"{argument} names {name!r}, which is no variable of the fixed effects.{hint}{factors}"
        )

    def _set(self, name: str, values: Any) -> None:
        values = list(dict.fromkeys(values if pd.api.types.is_list_like(values) else [values]))
        if name in self.factors:
            levels = self.axes[name]
            if unknown := [value for value in values if value not in levels] or not values:
                raise ValueError(
                    f"at gives {name!r} the values {unknown!r}. Choose among {levels!r}."
                )
            values = [levels[levels.index(value)] for value in values]
        elif not values or not all(isinstance(v, Real) and np.isfinite(float(v)) for v in values):
            raise ValueError(f"at gives {name!r} the values {values!r}. Pass finite numbers.")
        self.axes[name] = values
        self._given[name] = values

    def levels(self, name: str) -> list[Any]:
        """Return the values of an axis that is shown. A number with two values shows both."""
        if name not in self.factors and name not in self._given:
            column = self._study.labels.position.get(name)
            data = self._study.observations
            values = (
                np.empty(0) if data is None or column is None else np.unique(data.exog[:, column])
            )
            if len(values) != 2:
                raise ValueError(
                    f"{name!r} is a number, and so has no levels. Choose values, as in "
                    f"at={{{name!r}: [0, 1]}}, or write C({name}) in the formula."
                )
            self._set(name, [int(v) if v.is_integer() else v for v in map(float, values)])
        return self.axes[name]

    @property
    def moved(self) -> list[str]:
        """The axes that were given values of their own."""
        return list(self._given)

    def is_set(self, name: str) -> bool:
        """Tell whether an axis was given values of its own."""
        return name in self._given

    def rows(self, shown: Sequence[str]) -> tuple[Indices, Floats]:
        """Return some columns, and their averages in each cell of the ``shown`` axes.

        The last axis varies fastest. Every other column stays at its mean.
        """
        self._warn_of_impossible_cells()
        shape = [len(self.levels(name)) for name in shown]
        columns = [np.empty(0, dtype=np.intp)]
        parts = [np.empty((math.prod(shape), 0))]
        for block, _, positions in blocks_of(self._study):
            names = list(dict.fromkeys(n for position, _ in block for n in self._axes_of(position)))
            columns.append(positions)
            parts.append(self._averaged(self._on_grid(block, names), names, shown))
        for name in sorted(self.factors.union(self._given) & self._plain.keys()):
            columns.append(np.array([self._plain[name]]))
            parts.append(self._averaged(np.array(self.axes[name], float)[:, None], [name], shown))
        return np.concatenate(columns), np.hstack(parts)

    def _averaged(self, values: Floats, names: list[str], shown: Sequence[str]) -> Floats:
        """Average over the axes that are not shown, and repeat along those not in ``names``."""
        related = [n for inner, outers in self.nested.items() for n in (inner, *outers)]
        axes = list(dict.fromkeys([*names, *(related if set(related) & set(names) else [])]))
        own = [name for name in shown if name in axes]
        places = [axes.index(name) for name in own]
        weights = self._weights(axes)
        # Where the shown levels cannot occur together, the plain average has no estimate either.
        hidden = tuple(k for k in range(len(axes)) if k not in places)
        weights = np.where(weights.sum(axis=hidden, keepdims=True) > 0, weights, 1)
        weights /= weights.sum(axis=hidden, keepdims=True)
        last = len(axes)
        operands: list[Any] = [weights, list(range(last)), values, [*range(len(names)), last]]
        values = np.einsum(*operands, [*places, last])
        values = np.expand_dims(values, [k for k, name in enumerate(shown) if name not in own])
        shape = [len(self.axes[name]) for name in shown]
        return np.broadcast_to(values, [*shape, values.shape[-1]]).reshape(-1, values.shape[-1])

    def _weights(self, axes: list[str]) -> Floats:
        """Weigh each cell of these axes. A nested factor shares out its outer cell's weight."""
        shape = [len(self._values(name)) for name in axes]
        size = math.prod(shape)
        require_memory(24.0 * size, f"A grid of {size:,} cells", "Set some with at.")
        weights = np.ones(shape)
        index = dict(zip(axes, np.indices(shape, sparse=True), strict=True))
        for name in axes:
            if name in self.weighted:
                weights = weights * self.weighted[name][index[name]]
            occurs: Any = np.ones(index[name].shape, dtype=bool)
            for outer, pairs in self.nested.get(name, {}).items():
                codes = tuple(self._codes(axis)[index[axis]] for axis in (name, outer))
                occurs = occurs & pairs[codes]
            weights = weights * occurs / occurs.sum(axes.index(name), keepdims=True).clip(min=1)
        return weights

    def _codes(self, name: str) -> Indices:
        """Return the positions of an axis's values among all the levels of its factor."""
        levels = next(c.categories for c in self._coding.factors if variable_of(c) == name) or []
        return np.array([levels.index(value) for value in self.axes[name]])

    def _warn_of_impossible_cells(self) -> None:
        for name, labels in sorted(self._computed.items()):
            if sum(len(self.axes[label]) > 1 for label in labels) > 1:
                warn(
                    f"{quoted(labels)} are all made from {name!r}, and the grid has every "
                    "combination of their levels, even one that no value can give. Choose values "
                    f"with at={{{name!r}: [...]}}, or fit one factor from pd.cut in their place.",
                    InputWarning,
                )

    def held(self, position: int) -> Floats:
        """Return the columns of a numeric factor of the coding, averaged over the grid."""
        values = self._on_grid([(position, None)], self._axes_of(position))
        return values.reshape(-1, values.shape[-1]).mean(axis=0)

    def _axes_of(self, position: int) -> list[str]:
        factor = self._coding.factors[position].factor
        return [factor.label] if factor.label in self.factors else list(factor.variables)

    def _values(self, name: str) -> list[Any]:
        """A result from before 0.4 knows only the means of the variables that are columns."""
        if name in self.axes:
            return self.axes[name]
        if (column := self._study.labels.position.get(name)) is None:
            raise ValueError(
                f"The model knows no typical value of {name!r}. Give one, as in at={{{name!r}: …}}."
            )
        return [float(self._study.column_means[column])]

    def _on_grid(self, block: Block, names: list[str]) -> Floats:
        """Return a block's columns, with one leading dimension for each of its axes."""
        assert self._study.encoder is not None
        shape = [len(self._values(name)) for name in names]
        size = int(np.prod(shape))
        require_memory(100.0 * size * len(names), f"A grid of {size:,} cells", "Set some with at.")
        cells = zip(*product(*map(self._values, names)), strict=True)
        data = {name: pd.Series(values) for name, values in zip(names, cells, strict=True)}
        values = {}
        for position, _ in block:
            coded = self._coding.factors[position]
            label = coded.factor.label
            if label in self.factors and coded.categories is not None:
                values[position] = np.array([coded.categories.index(v) for v in data[label]])
            elif label in self._study.encoder.row_dependent:
                raise ValueError(
                    f"The value of {label} depends on the other rows, so it has none on a grid. "
                    "Use center() or standardize(), or compute the column beforehand."
                )
            else:
                values[position] = evaluate(
                    coded, data, self._study.encoder.whole_scope(), size, False
                )
        columns = block_columns(block, values, size)
        if not np.isfinite(columns).all():
            raise ValueError(f"The formula is undefined at the grid's {quoted(names)}. Set at.")
        return columns.reshape(*shape, -1)


def _shares_of_screened(study: Study, kept: set[int]) -> dict[int, Floats]:
    """Recover the levels' shares from the means of the columns, for each factor in no kept term."""
    blocks = list(blocks_of(study))
    in_kept = {p for block, _, columns in blocks if kept.intersection(columns) for p, _ in block}
    shares = {}
    for block, _, columns in blocks:
        position, contrasts = block[0] if len(block) == 1 else (-1, None)
        if contrasts is not None and position not in in_kept:
            equations = np.column_stack([contrasts, np.ones(len(contrasts))]).T
            means = np.append(study.column_means[columns], 1)
            shares[position] = np.linalg.lstsq(equations, means, rcond=None)[0].clip(min=0)
    return shares
