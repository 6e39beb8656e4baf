"""Find numbers that the user computed from other variables, such as week2 from week.

A marginal mean holds such a number at its mean while the variable that it follows varies. The cell
then describes rows that cannot exist.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._core.fit import Fit
from .._core.linalg import Floats, Mask, orthonormal_basis, project_out, squared_norms
from .._data.formula.coding import variable_of
from .._data.study import Study
from .grid import blocks_of

# This many rows are enough to tell a function from a coincidence.
_MOST_ROWS = 2000
# With up to this many values, a variable may be a visit or a dose, and any function of it counts.
_FEW_VALUES = 12
# Otherwise the function must be smooth: it may turn this often, as a cubic or a season does.
_MOST_TURNS = 3
# A product may have been rounded by this share of its standard deviation.
_ROUNDING = 1e-3
# ``remove_data`` examines at most this many of the kept and selected variables.
_MOST_REMEMBERED = 50


def derived_from(study: Study, fit: Fit, variables: Collection[str]) -> dict[str, list[str]]:
    """Return each number of the selected model that follows any of these variables, with those."""
    encoder = study.encoder
    known = (study.derived, {} if encoder is None else encoder.told_by)
    pairs = [(number, v) for told in known for number in told for v in told[number]]
    if study.observations is not None:
        pairs += _in_the_data(study, fit, variables)
    nested = {} if encoder is None else encoder.nested  # The grid already follows those.
    found: dict[str, list[str]] = {}
    for number, variable in dict.fromkeys(pairs):
        is_nested = number in nested.get(variable, {}) or variable in nested.get(number, {})
        if variable in variables and not is_nested:
            found.setdefault(number, []).append(variable)
    return found


def remember_derived(study: Study, fit: Fit) -> Study:
    """Record the same for the selected model's variables, before the data is freed."""
    if study.observations is None:
        return study
    columns, _ = _main_effects(study, fit, ())
    return replace(study, derived=derived_from(study, fit, list(columns)[:_MOST_REMEMBERED]))


def _main_effects(
    study: Study, fit: Fit, also: Collection[str]
) -> tuple[dict[str, list[int]], set[str]]:
    """Return the columns that each variable gives by itself, and the variables that are factors."""
    encoder = study.encoder
    plain = dict(study.labels.position)
    columns: dict[str, list[int]] = {}
    factors: set[str] = set()
    if encoder is not None:
        plain = dict(zip(encoder.plain, encoder.plain_positions.tolist(), strict=True))
        for block, _, positions in blocks_of(study):
            coded = [encoder.fixed.factors[position] for position, _ in block]
            if len(coded) == 1 and len(names := coded[0].factor.variables) == 1:
                columns.setdefault(names[0], []).extend(positions.tolist())
                factors.update(filter(None, [variable_of(coded[0])]))
    columns |= {name: [j] for name, j in plain.items()}
    kept, selected = set(fit.design.kept), set(fit.screening.selected.tolist())
    used = [name for name, own in columns.items() if name in also or selected.intersection(own)]
    used.sort(key=lambda name: kept.isdisjoint(columns[name]))
    return {name: columns[name] for name in used}, factors


def _in_the_data(study: Study, fit: Fit, variables: Collection[str]) -> list[tuple[str, str]]:
    columns, factors = _main_effects(study, fit, variables)
    rows = np.arange(study.nobs)
    if study.nobs > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    values = {name: study.data.exog[:, own][rows] for name, own in columns.items()}
    values = {name: (x - x.mean(0)) / x.std(0) for name, x in values.items() if np.ptp(x, 0).all()}
    # A factor of two levels, such as a boolean, is held between them as a number would be.
    numbers = [name for name, own in values.items() if name not in factors or own.shape[1] == 1]
    if not numbers:
        return []
    x = np.column_stack([values[name][:, 0] for name in numbers])
    spans = {name: _span(own) for name, own in values.items()}
    pairs = []
    for variable in filter(values.__contains__, variables):
        follows = _are_functions(x, values[variable], variable in factors)
        for other in values.keys() - {variable}:
            follows |= _are_products(x, spans[variable], spans[other])
        pairs += [(numbers[k], variable) for k in np.flatnonzero(follows) if numbers[k] != variable]
    return pairs


def _are_functions(x: Floats, own: Floats, is_factor: bool) -> Mask:
    """Mark the columns of x whose value in each row is told by one variable's ``own`` columns."""
    _, first, levels = np.unique(own.round(9), axis=0, return_index=True, return_inverse=True)
    is_told = np.all(np.abs(x - x[first][levels.ravel()]) < 1e-9, axis=0)
    if is_factor or len(first) <= min(_FEW_VALUES, len(x) / 2):
        return is_told
    for k in np.flatnonzero(is_told):
        steps = np.diff(x[first, k])  # In the order of the variable's first column.
        n_turns = np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 1e-9])))
        is_told[k] = n_turns <= min(_MOST_TURNS, len(first) / 10)
    return is_told


def _span(own: Floats) -> Floats:
    """Return columns for any function of a variable with few values, or else its own columns."""
    levels = np.unique(own.round(9), axis=0, return_inverse=True)[1].ravel()
    return own if levels.max() >= _FEW_VALUES else np.eye(levels.max() + 1)[levels, 1:]


def _are_products(x: Floats, first: Floats, second: Floats) -> Mask:
    """Mark the columns that two variables reproduce with their product, and not without it."""
    plain = np.column_stack([np.ones(len(x)), first, second])
    if 2 * first.shape[1] * second.shape[1] + 2 * plain.shape[1] > len(x):
        return np.zeros(x.shape[1], dtype=bool)
    products = (first[:, :, None] * second[:, None, :]).reshape(len(x), -1)
    without, with_products = (
        squared_norms(project_out(orthonormal_basis(columns, np.sqrt(len(x))), x)) / len(x)
        for columns in (plain, np.hstack([plain, products]))
    )
    return (with_products < _ROUNDING**2) & (without > 100 * _ROUNDING**2)
