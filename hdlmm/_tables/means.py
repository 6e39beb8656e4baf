"""Marginal means, and the differences between them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._concerns.phrases import WHY_INESTIMABLE
from .._core.fit import Fit
from .._core.inference.estimates import Estimates
from .._core.inference.joint_tests import holm
from .._core.inference.simultaneous import Maximum, dunnett, tukey
from .._core.linalg import Floats, Indices, Mask
from .._data.extrapolation import warn_of_extrapolation
from .._data.study import Study
from .._hypotheses.tester import Tester
from .._labelled.estimate_table import EstimateTable
from .._utils.checks import check_choice
from .._utils.memory import require_memory
from .._utils.messages import listing, quoted, warn
from ..exceptions import AliasWarning, EstimatorWarning, InputWarning
from .derived import derived_from
from .estimable import on_estimated, that_matter, unseen_parts
from .grid import Grid
from .noted import noted
from .notes import about_scale, about_tests
from .transformed import Logarithm, logarithm_in

#: The key in ``attrs`` of a table's factors, its ``by``, the name of its means, and its level.
LAYOUT = "hdlmm.means"
_OWN_COLUMNS = {
    *["contrast", "coef", "std_err", "z", "df", "ci_lower", "ci_upper", "pvalue"],
    *["pvalue_adjusted", "bias_allowance", "probability", "rate", "odds_ratio", "rate_ratio"],
}
_ADJUSTMENTS = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method",
    "holm": "Holm's method, and intervals by Bonferroni's",
    "bonferroni": "Bonferroni's method",
    "none": "",
}

Names = str | Sequence[str]


@dataclass(frozen=True)
class _Rows:
    """Estimates of the rows that have one."""

    estimates: Estimates | None
    is_estimable: Mask

    def columns(self, alpha: float | Floats) -> dict[str, Floats]:
        """Return the table's numbers, with NaN in the other rows."""
        found = None if self.estimates is None else self.estimates.coefficients
        table = EstimateTable.of_some_rows(found, self.is_estimable).columns(alpha, always_df=True)
        table["pvalue"] = table.pop("pvalue")  # It goes last, beside the adjusted one.
        return table


class Means:
    """The cells of some factors, within each cell of ``by``."""

    def __init__(
        self,
        study: Study,
        fit: Fit,
        tester: Tester,
        factor: Names,
        by: Names | None,
        at: Mapping[str, Any] | None,
    ) -> None:
        self._study = study
        self._fit = fit
        self._tester = tester
        self._grid = grid = Grid(study, at, None if fit.is_whole else fit.design.kept)
        self._factors = [grid.axis(name, "factor") for name in _listed(factor)]
        self._by = [grid.axis(name, "by") for name in _listed(by)]
        shown = self._by + self._factors
        if not self._factors or len(set(shown)) < len(shown):
            raise ValueError(
                "factor and by must name different variables, and factor at least one."
            )
        self._require_room(math.prod(len(grid.levels(name)) for name in shown), "means")
        self._columns, self._rows = grid.rows(shown)
        self._report_derived(shown)
        warn_of_extrapolation(study, self._rows, self._columns)
        self._levels = list(product(*map(grid.levels, self._factors)))
        self._strata = list(product(*map(grid.levels, self._by)))

    def table(self, alpha: float, which: str) -> pd.DataFrame:
        """Return the means."""
        cells = list(product(self._strata, self._levels))
        rows = self._means()
        self._report(rows, "means", [_label(level + stratum) for stratum, level in cells])
        table = self._labelled(self._factors + self._by, [level + by for by, level in cells])
        numbers = rows.columns(alpha)
        del numbers["z"], numbers["pvalue"]
        family = self._fit.family
        name = family.mean if which == "mean" and family.has_link else "coef"
        log = self._logarithm(which)
        back = log.back if log else None if name == "coef" else family.response.inverse_link
        table = table.assign(**self._on_scale(numbers, name, back))
        table = noted(
            table,
            self._about_grid(),
            about_scale(self._study, name == "coef"),
            f"The means are turned back to the scale of {log.of}, where they are geometric means."
            if log
            else "",
            about_tests(self._fit),
        )
        table.attrs[LAYOUT] = {
            "factors": list(table.columns[: len(self._factors)]),
            "by": list(table.columns[len(self._factors) :][: len(self._by)]),
            "means": name,
            "response": log.of if log else self._study.labels.response,
            "is_on_link_scale": name == "coef" and family.has_link,
            "alpha": alpha,
        }
        return table

    def contrasts(
        self, reference: Any, adjust: str | None, alpha: float, which: str
    ) -> pd.DataFrame:
        """Return the differences, adjusted within each cell of ``by``."""
        method = _method(adjust, reference)
        log = self._logarithm(which)
        if log and log.shift:
            raise ValueError(
                f"A difference in {self._study.labels.response} is no ratio of {log.of}, because "
                "of the constant that is added. Leave out which, or use marginal_means."
            )
        n_pairs = math.comb(len(self._levels), 2) if reference is None else len(self._levels)
        self._require_room(n_pairs * len(self._strata), "contrasts")
        later, earlier = self._pairs(reference)
        cells = self._rows.reshape(len(self._strata), len(self._levels), -1)
        differences = (cells[:, later] - cells[:, earlier]).reshape(-1, cells.shape[-1])
        differences[np.abs(differences) < 1e-12 * np.abs(self._rows).max(axis=0)] = 0
        rows = self._estimate(self._columns, differences, as_tests=True)

        family = self._fit.family
        name = family.ratio_column if which == "mean" and family.ratio else "coef"
        back = log.back if log else None if name == "coef" else np.exp
        sign = " - " if back is None else " / "
        labels = [
            _label(self._levels[a]) + sign + _label(self._levels[b])
            for a, b in zip(later, earlier, strict=True)
        ]
        names = [(label, *stratum) for stratum, label in product(self._strata, labels)]
        self._report(rows, "contrasts", list(map(_label, names)))
        self._report_lost_power(rows, differences)
        adjusted, levels = _adjusted(rows, later, earlier, method, alpha)
        numbers = self._on_scale(rows.columns(levels[rows.is_estimable]), name, back)
        table = self._labelled(self._by, [name[1:] for name in names])
        table.insert(0, "contrast", [name[0] for name in names])
        within = f", within each {listing(self._by)}" * bool(self._by)
        how = f"pvalue_adjusted and the intervals are adjusted by {_ADJUSTMENTS[method]}{within}."
        return noted(
            table.assign(**numbers, pvalue_adjusted=adjusted),
            self._about_grid(),
            "Nothing is adjusted." if method == "none" else how,
            f"Each coef is a ratio of geometric means of {log.of}." if log else "",
            about_scale(self._study, name == "coef"),
            about_tests(self._fit),
        )

    def _logarithm(self, which: str) -> Logarithm | None:
        is_wanted = which == "mean" and not self._fit.family.has_link
        return logarithm_in(self._study) if is_wanted else None

    def _require_room(self, n_rows: int, noun: str) -> None:
        """Refuse a table too large for memory. Each row holds labels, weights and covariances."""
        encoder = self._study.encoder
        n_columns = 0 if encoder is None else len(encoder.fixed.columns)
        n_columns = len(self._study.labels.columns) if self._fit.is_whole else n_columns
        require_memory(
            n_rows * (1000.0 + 40 * n_columns + 32 * len(self._fit.estimates.factor)),
            f"A table of {n_rows:,} {noun}",
            "Name fewer factors, or choose some of their levels with at.",
        )

    def _report_derived(self, shown: list[str]) -> None:
        moved = list(dict.fromkeys([*shown, *self._grid.moved]))
        for name, variables in derived_from(self._study, self._fit, moved).items():
            if name not in moved:
                warn(
                    f"{name!r} is held at its mean, though each level of {quoted(variables)} seems "
                    "to determine it. So these cells may not "
                    "exist. Compute it in the formula, as in I(x**2) or a:b. Or set it with "
                    f"at={{{name!r}: ...}}, and use only the cells in which it has that value.",
                    InputWarning,
                )

    def _pairs(self, reference: Any) -> tuple[Indices, Indices]:
        size = len(self._levels)
        if size < 2:
            raise ValueError(f"{quoted(self._factors)} has one level here. Give at two or more.")
        if reference is None:
            later, earlier = np.tril_indices(size, -1)
            return later, earlier
        level = tuple(reference) if isinstance(reference, list | tuple) else (reference,)
        if level not in self._levels:
            known = [own[0] if len(own) == 1 else own for own in self._levels]
            raise ValueError(f"reference={reference!r} is no level. Choose from {known!r}.")
        place = self._levels.index(level)
        return np.delete(np.arange(size), place), np.full(size - 1, place)

    def _means(self) -> _Rows:
        """Estimate each cell's mean.

        A screened model's intercept is not de-biased. So it starts from the prediction where every
        column is at its mean, and adds the contrast between that point and the cell.
        """
        means = self._study.column_means
        centre = self._fit.centre
        if self._fit.is_whole:
            whole = np.tile(means, (len(self._rows), 1))
            whole[:, self._columns] = self._rows
            return self._estimate(np.arange(len(means)), whole)
        if centre is None:
            raise ValueError(
                "A screened result from before version 0.4 lacks what its means need. Fit the "
                "model again, or use marginal_contrasts."
            )
        shifts = self._rows - means[self._columns]
        shifts[np.abs(shifts) < 1e-10 * np.abs(self._rows).max(axis=0)] = 0
        rows = self._estimate(self._columns, shifts)
        is_estimable = rows.is_estimable | ~shifts.any(axis=1)
        values = np.full(len(shifts), centre.value)
        factor = np.tile(centre.factor[:, None], len(shifts))
        allowance = np.zeros(len(shifts))
        if rows.estimates is not None:
            values[rows.is_estimable] += rows.estimates.values
            factor[:, rows.is_estimable] += rows.estimates.factor[:, :]
            allowance[rows.is_estimable] = rows.estimates.total_allowance
        errors = self._fit.estimates.errors
        found = Estimates.of(np.arange(len(shifts)), values, factor, allowance, errors)
        return _Rows(found.take(np.flatnonzero(is_estimable)), is_estimable)

    def _estimate(self, columns: Indices, rows: Floats, as_tests: bool = False) -> _Rows:
        aliases = self._fit.design.aliases
        relevant = that_matter(self._study, aliases, self._fit.is_whole)
        relevant |= {j: aliases[j] for j in columns.tolist() if j in aliases}
        is_estimable = ~unseen_parts(self._study, relevant, columns, rows).any(axis=1)
        matrix = on_estimated(self._study, aliases, columns, rows)
        is_estimable &= np.diff(matrix.indptr) > 0
        chosen = np.flatnonzero(is_estimable)
        return _Rows(
            self._tester.rows(matrix[chosen], as_tests) if len(chosen) else None, is_estimable
        )

    def _report(self, rows: _Rows, noun: str, names: list[str]) -> None:
        if lost := [name for name, has in zip(names, rows.is_estimable, strict=True) if not has]:
            warn(
                f"The {noun} {quoted(lost)} cannot be estimated, and are NaN: {WHY_INESTIMABLE}. "
                "Pass by or at to keep to the cells that have rows.",
                AliasWarning,
            )

    def _report_lost_power(self, rows: _Rows, differences: Floats) -> None:
        """Warn where a screened model's contrasts are valid, but far weaker than they could be."""
        found = rows.estimates
        if self._fit.is_whole or found is None:
            return
        used = self._columns[differences.any(axis=0)]
        if len(used) > 1 and np.isin(used, self._fit.response.separating).any():
            warn(
                "Under separation, a screened model has the deviance only for a level against the "
                "reference. Other contrasts get Wald's test, whose p-value is then far too large. "
                "Compare the levels in a small model, or fit again with another reference level.",
                EstimatorWarning,
            )
        screened = np.setdiff1d(used, self._fit.design.kept)
        if len(screened) >= len(self._levels) and np.any(found.total_allowance > found.bse):
            warn(
                f"These contrasts hold {len(screened):,} screened columns, whose allowances add up "
                "to more than a standard error, so they have little power. Compare the levels in a "
                "model without the screened interactions.",
                EstimatorWarning,
            )

    def _labelled(self, names: list[str], cells: list[tuple[Any, ...]]) -> pd.DataFrame:
        names = [f"{name}_level" if name in _OWN_COLUMNS else name for name in names]
        return pd.DataFrame(cells, columns=names, index=range(len(cells)))

    def _on_scale(self, numbers: dict[str, Floats], name: str, back: Any) -> dict[str, Floats]:
        """Turn the estimates and their limits ``back`` by a function, if there is one."""
        if self._fit.is_whole or back is not None:
            del numbers["bias_allowance"]
        if back is None:
            return numbers
        coef = numbers.pop("coef")
        with np.errstate(over="ignore", invalid="ignore"):
            numbers["std_err"] *= (back(coef + 1e-5) - back(coef - 1e-5)) / 2e-5
            limits = {end: back(numbers[end]) for end in ("ci_lower", "ci_upper")}
            return {name: back(coef)} | numbers | limits

    def _about_grid(self) -> str:
        grid = self._grid
        others = [name for name in grid.axes if name not in self._factors + self._by]
        averaged = [n for n in others if len(grid.axes[n]) > 1 and n not in grid.weighted]
        nested = [
            f"{inner} is nested in {listing(list(outers))}, so only the pairs that occur count. "
            for inner, outers in grid.nested.items()
            if outers
        ]
        held = [f"{n} = {grid.axes[n][0]}" for n in others if grid.is_set(n) and n not in averaged]
        return (
            f"Averaged equally over {listing(averaged)}. " * bool(averaged)
            + "".join(nested)
            + "Screened factors are weighted by their rows. " * bool(grid.weighted)
            + f"At {listing(held)}. " * bool(held)
            + "Other numbers are at their means."
        )


def _listed(names: Names | None) -> list[str]:
    if names is None:
        return []
    return (
        list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [str(names)]
    )


def _label(levels: tuple[Any, ...]) -> str:
    return ", ".join(map(str, levels))


def _method(adjust: str | None, reference: Any) -> str:
    """The default is the exact method for the comparisons that were asked for."""
    adjust = "none" if adjust is None else adjust.lower() if isinstance(adjust, str) else adjust
    check_choice("adjust", adjust, list(_ADJUSTMENTS))
    if adjust == "dunnett" and reference is None:
        raise ValueError("Dunnett's method compares each level with one. Name it in reference.")
    return "dunnett" if adjust == "tukey" and reference is not None else adjust


def _adjusted(
    rows: _Rows, later: Indices, earlier: Indices, method: str, alpha: float
) -> tuple[Floats, Floats]:
    """Return each row's adjusted p-value, and the level of its interval.

    Each run of as many rows as there are pairs is one family, in which only estimable ones count.
    """
    numbers = rows.columns(alpha)
    adjusted = numbers["pvalue"].copy()
    levels = np.full(len(adjusted), alpha)
    if rows.estimates is None or method == "none":
        return adjusted, levels
    places = np.cumsum(rows.is_estimable) - 1
    for family in np.arange(len(adjusted)).reshape(-1, len(later)):
        present = rows.is_estimable[family]
        family = family[present]
        maximum = Maximum(len(family))
        if method == "tukey" and len(family) > 1:
            n_means = len(np.union1d(later[present], earlier[present]))
            maximum = replace(tukey(n_means), size=len(family))
        if method == "dunnett" and len(family) > 1:
            maximum = dunnett(rows.estimates.factor[:, places[family]])
        level = cache(maximum.level)
        for row in family:
            adjusted[row] = maximum.pvalue(adjusted[row], numbers["df"][row])
            levels[row] = level(alpha, float(f"{numbers['df'][row]:.6g}"))
        if method == "holm":
            adjusted[family] = holm(numbers["pvalue"][family])
    return adjusted, levels
