"""Notice a wrong V by what it does to a whole class of screened columns.

If subjects differ in their slopes and the model omits that, every product with time has a variance
that is too small. One column cannot show it, but a hundred can. ``screening/excess.py`` measures
each class's *ratio* of the true variance to the claimed one. Here we test it and seek its cause.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..linalg import Floats, blocks, orthonormal_basis, project_out, squared_norms
from ..screening.excess import MOST_ENTRIES, Excess, white_ratio, without_doubtful
from ..screening.slopes import varies_within
from ..submodel import Submodel

#: A smaller ratio than this does little harm, however sure we are of it.
HARMFUL = 1.15
# This is the chance of a false alarm, which a fit's classes and grouping factors share.
_LEVEL = 0.01
_DRAWS = 1000
# So many draws are enough if none of them comes half way from their median to the statistic.
_FEWEST_DRAWS = 250


@dataclass(frozen=True)
class ClassCheck:
    """What was found of one class. Columns are positions in the user's matrix."""

    modifiers: list[int]  # what its columns are products with, or nothing for the plain columns
    ratio: float
    is_wrong: bool = False
    factor: int = 0  # the term of the grouping factor whose levels show the excess
    in_rows: bool = False  # whether errors of unequal variance account for most of the excess
    slopes: list[int] = field(default_factory=list)  # the modifiers that could have a random slope


def check_covariance(selected: Submodel) -> list[ClassCheck]:
    """Check each class of a fit's screened columns. Clear signals stay in the model for that."""
    if not can_check(selected):
        return []
    design = selected.design
    classes = design.classes
    checks = []
    for modifiers, columns in classes.items():
        model, x, found = without_doubtful(selected, columns)
        values = design.unrecoded(np.array(modifiers, dtype=np.intp))
        named = dict(zip(design.columns[list(modifiers)].tolist(), values.T, strict=True))
        if found:
            checks.append(check_class(model, x, found, named, len(classes)))
    return checks


def can_check(model: Submodel) -> bool:
    """Tell whether the model is linear.

    The residuals of events and of low counts cannot stand in for each other, as the draws need.
    The check then raised a false alarm in about four sound logistic fits in ten.
    """
    return not model.covariance.random.is_working


def check_class(
    model: Submodel, x: Floats, found: list[Excess], modifiers: Mapping[int, Floats], n_classes: int
) -> ClassCheck:
    """Decide whether the excess that was ``found`` in the unit columns ``x`` is harmful and sure.

    ``modifiers`` has the (N,) values of each column that the class's columns are products with.
    """
    by_row = model.covariance.by_row
    residual = model.residual / np.linalg.norm(model.residual)
    level = _LEVEL / (n_classes * len(found))
    # Subjects' own slopes also show in the sites that hold them, so the finer factor comes first.
    factors = model.covariance.random.factors
    for one in sorted(found, key=lambda one: -factors[one.factor].max()):
        if one.ratio > HARMFUL and _exceeds_noise(one, residual, model.basis, level):
            row_ratio = white_ratio(by_row(x), None, by_row(residual), by_row(model.basis))
            in_rows = row_ratio - 1 > (one.ratio - 1) / 2
            slopes = [j for j, v in modifiers.items() if _lacks_slope(model, v, one.factor)]
            return ClassCheck(list(modifiers), one.ratio, True, one.factor, in_rows, slopes)
    return ClassCheck(list(modifiers), found[0].ratio)


def _exceeds_noise(excess: Excess, residual: Floats, basis: Floats, level: float) -> bool:
    """Tell whether the statistic is significant, among those of shuffled residuals.

    The draws put the residual's own entries in a random order, with random signs. Unlike normal
    draws they have its outliers, so heavy tails alone raise no alarm.
    """
    rng = np.random.default_rng(0)
    observed = excess.statistic(residual[:, None]).item()
    drawn = np.empty(0)
    for block in blocks(_DRAWS, min(50, max(MOST_ENTRIES // len(residual), 1))):
        draws = rng.permuted(np.tile(residual, (len(range(_DRAWS)[block]), 1)), axis=1).T
        draws = project_out(basis, draws * rng.choice([-1.0, 1.0], draws.shape))
        lengths = np.sqrt(squared_norms(draws)).clip(min=1e-100)
        drawn = np.append(drawn, excess.statistic(draws / lengths))
        if np.sum(drawn >= observed) > level * _DRAWS:
            return False
        if len(drawn) >= _FEWEST_DRAWS and drawn.max() < (np.median(drawn) + observed) / 2:
            break
    return True


def _lacks_slope(model: Submodel, values: Floats, factor: int) -> bool:
    """Tell whether a variable varies within the factor's levels, and has no random slope there."""
    random = model.covariance.random
    centred = (values - values.mean())[:, None] / values.std()
    present = np.column_stack([np.ones(len(values)), random.terms[factor].values])
    present /= np.sqrt(squared_norms(present)).clip(min=1e-100)
    left = project_out(orthonormal_basis(present, 1.0), centred)
    return bool(varies_within(centred, random.factors[factor])[0] and np.mean(left**2) > 1e-8)
