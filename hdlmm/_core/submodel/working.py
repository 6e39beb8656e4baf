"""The submodel of events or counts: the linear model that approximates theirs at its mode.

There z² only approximates the deviance that a column removes, and fails at both ends. It is far too
large for a rare column, and far too small for one that separates the outcomes. So wherever z may be
wrong, the model is fitted again at the same variances, which gives the column's root.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..design.standardise import Design
from ..families import Discrete
from ..families.dispersion import MOST_STEPS, working_reml
from ..families.mode import PRIOR_SD, Conditional, Mode
from ..families.saddlepoint import NEAR_NORMAL, Cumulants
from ..families.separation import separating_columns
from ..linalg import Floats, Indices
from ..random_effects import Covariance, RandomDesign, Variances
from .gaussian import Submodel, row_indicators
from .swaps import LISTED, Swaps

# Wald's z is right to a few per cent if dropping the column moves no linear predictor by this much.
_SMALL_MOVE = 0.5
# Once the root is this many times z, the working model says too little of a column's stand-ins.
_WALD_FAILS = 1.25
# The search for stand-ins ends after so many in a row that are none.
_PATIENCE = 3
# A swap may raise the deviance by this much, which the background of signal sets can make up.
_ABOUT_AS_WELL = 4.0
# Columns that are so many times as large have a prior that is as many times as wide.
_WIDER = 20.0
_PRECISION = 1e-6


def conditional_on(
    design: Design,
    response: Discrete,
    support: Indices,
    random: RandomDesign,
    near: Mode | None = None,
) -> Conditional:
    """Return the model of these columns, with a prior on all but the intercept."""
    x = design.submodel(support)
    prior = (np.arange(x.shape[1]) >= (design.intercept is not None)) / PRIOR_SD**2
    return Conditional(x, response, random, prior, None if near is None else near.eta)


@dataclass
class _Fitted:
    """A mode, the linear model there, and the ratios of root to z that have been computed."""

    model: Submodel  # without any background
    mode: Mode
    ratios: dict[int, float] = field(default_factory=dict)


class Modes:
    """Finds the mode of any columns at fixed variances, and remembers the last one asked for."""

    def __init__(self, response: Discrete, random: RandomDesign, variances: Variances) -> None:
        self.response = response
        self.random = random
        self.variances = variances
        self._last: _Fitted | None = None

    def find(self, design: Design, support: Indices, near: Mode | None = None) -> Mode:
        """Search for the mode of these columns, starting from that of a similar model."""
        model = conditional_on(design, self.response, support, self.random, near)
        return model.mode(self.variances, precision=_PRECISION)

    def fitted(self, design: Design, support: Indices) -> _Fitted:
        """Return the mode with its linear model."""
        last = self._last
        if last and last.model.design is design and np.array_equal(last.model.support, support):
            return last
        return self.remember(design, support, self.find(design, support))

    def remember(self, design: Design, support: Indices, mode: Mode) -> _Fitted:
        """Take this as the mode of these columns."""
        self._last = _Fitted(Submodel(design, mode.working, support, mode.covariance), mode)
        return self._last

    def submodel(self, design: Design, support: Indices) -> "WorkingSubmodel":
        """Return the submodel of these columns."""
        mode = self.fitted(design, support).mode
        return WorkingSubmodel(self, design, mode.working, support, mode.covariance)


class WorkingSubmodel(Submodel):
    """A ``Submodel`` of a working response, which refits the model wherever z may be wrong."""

    most_moves = 1
    needs_roots = True

    def __init__(self, modes: Modes, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.modes = modes

    def like(self, *arguments: Any) -> Submodel:
        """Share the modes."""
        return WorkingSubmodel(self.modes, *arguments)

    @property
    def _fitted(self) -> _Fitted:
        return self.modes.fitted(self.design, self.support)

    @property
    def mode(self) -> Mode:
        """The mode of the model's own columns."""
        return self._fitted.mode

    def linearised(self, design: Design, support: Indices) -> tuple[Floats, RandomDesign]:
        """Return the working model at the mode of these columns."""
        mode = self.modes.fitted(design, support).mode
        return mode.working, mode.covariance.random.with_background(
            self.covariance.random.background
        )

    def refit(self, support: Indices, design: Design | None = None) -> Submodel:
        """Find the mode of the other columns."""
        design = design or self.design
        y, random = self.linearised(design, support)
        return self.like(design, y, support, Covariance(random, self.covariance.variances))

    def reestimated(self, support: Indices, maxiter: int | None) -> Submodel:
        """Estimate the variances again, and any dispersion, which may rise but not fall."""
        modes, design = self.modes, self.design
        if modes.response.is_binary:
            return self.refit(support)
        near = modes.fitted(design, support).mode
        model = conditional_on(design, modes.response, support, modes.random, near)
        mode = working_reml(model, near, not self.is_noise_known, maxiter or MOST_STEPS)
        return Modes(mode.response, modes.random, mode.variances).submodel(design, support)

    @property
    def has_t_tests(self) -> bool:
        """The tests of a binary response are normal, as in glmer."""
        return not self.modes.response.is_binary

    @property
    def is_noise_known(self) -> bool:
        """It is, unless there is a dispersion."""
        return not self.modes.response.dispersion

    def roots_of_scores(self, scores: Floats, z: Floats) -> Floats:
        """Fit each score's coefficient alone, which gives a root that is a little too small."""
        return Cumulants(self.mode, self.covariance, scores).root(z)

    def root_ratios(self, columns: Indices) -> Floats:
        """Refit with each coefficient held at zero."""
        fitted = self._fitted
        for j in set(columns.tolist()) - fitted.ratios.keys():
            fitted.ratios[j] = self._ratio(fitted, j)
        return np.array([fitted.ratios[j] for j in columns.tolist()])

    def with_roots(self, swaps: Swaps) -> Swaps:
        """Scale z_{j|k} down with z_j. If z_j was far too small, refit the likeliest swaps."""
        if swaps.column not in self.support:
            return swaps
        ratio = self.root_ratios(np.array([swaps.column]))[0]
        if ratio < _WALD_FAILS:
            ratio = min(ratio, 1)
            given = swaps.given * ratio
            return replace(swaps, z=swaps.z * ratio, given=given, bse=swaps.bse / ratio)
        return self._refitted_swaps(self._fitted, swaps, ratio)

    def root_beside(self, column: int, added: Indices, z: float) -> float:
        """Refit. The added columns get a wide prior, so that they can take all that they fit."""
        design, support = self.design, self.support
        if column not in support:
            return z
        added = design.independent(np.append(support, np.setdiff1d(added, support)))
        wider = design.adjusted_for(_WIDER * design.x[:, np.setdiff1d(added, support)])
        return min(z, abs(self._signed_root(self.modes, wider, column)))

    def lost_on_refit(self, column: int, row: int) -> float:
        """One huge count raises the working response of every row that shares its column."""
        modes = Modes(self.modes.response, self.modes.random, self.covariance.variances)
        without = self.design.adjusted_for(row_indicators(len(self.y), np.array([row])))
        before, after = (self._signed_root(modes, one, column) for one in (self.design, without))
        return 1 - after / before if before else 0.0

    def separating(self) -> Indices:
        """Look for a direction in which the likelihood rises without end."""
        return separating_columns(self.design, self.support, self.modes.response)

    def fits_about_as_well(self, support: Indices) -> bool:
        """Compare the two deviances."""
        mode = self.mode
        other = self.modes.find(self.design, support, mode)
        return other.penalised < mode.penalised + _ABOUT_AS_WELL

    def _signed_root(self, modes: Modes, design: Design, column: int) -> float:
        """Return a selected column's root in another design, or zero if that reproduces it."""
        model = modes.submodel(design, design.independent(self.support))
        test = model.z_test(column)
        return 0.0 if test is None else test.z * model.root_ratios(np.array([column]))[0]

    def _held_at_zero(self, fitted: _Fitted, column: int) -> Mode:
        held = _without_coefficient(fitted.model, column)
        start = replace(fitted.mode, eta=(fitted.mode.eta + self.modes.response.start()) / 2)
        return self.modes.find(held, fitted.model.support[:0], start)

    def _ratio(self, fitted: _Fitted, column: int) -> float:
        model = fitted.model
        test = model.z_test(column)
        if test is None or len(test.added):
            return 1.0
        cumulants = Cumulants(fitted.mode, model.covariance, model.unit_scores([test]))
        if np.abs(test.z * cumulants.directions).max() < _SMALL_MOVE:
            return 1.0
        lost = self._held_at_zero(fitted, column).penalised - fitted.mode.penalised
        root = np.sqrt(max(lost, 0))
        return float(root / abs(test.z)) if max(root, abs(test.z)) > NEAR_NORMAL else 1.0

    def _refitted_swaps(self, fitted: _Fitted, swaps: Swaps, ratio: float) -> Swaps:
        """z²_{j|k} is the deviance with k in j's place, less that with both.

        The columns are tried in the order of their score statistics in the model without j.
        """
        design, support = fitted.model.design, fitted.model.support
        both = fitted.mode
        held = _without_coefficient(fitted.model, swaps.column)
        neither = self.modes.find(held, support[:0])
        null = Submodel(held, neither.working, support[:0], neither.covariance)
        sizes = np.where(np.isfinite(swaps.given), np.abs(null.correlate(null.residual)), -1)
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 0)]
        # A background takes the same share from every root as it takes from z_j.
        root = np.sqrt(max(neither.penalised - both.penalised, 1e-12))
        share = min(abs(swaps.z) * ratio / root, 1)

        given = swaps.given.copy()
        coef = swaps.coef.copy()
        bse = swaps.bse.copy()
        n_tried = misses = 0
        while misses < _PATIENCE and n_tried < len(order):
            k = order[n_tried]
            instead = self.modes.find(held, np.array([k]), neither)
            beside = self.modes.find(design, np.append(support, k), both)
            fixed_part = held.submodel(np.array([k])) @ instead.coef
            # Where k separates the outcomes without j, only the prior leaves j anything to gain.
            separates = _separates(fixed_part, self.modes.response.sides)
            lost = 0.0 if separates else max(instead.penalised - beside.penalised, 0)
            given[k] = share * np.sqrt(lost)
            coef[k] = instead.coef[-1]
            gained = max(neither.penalised - instead.penalised, 1e-12)
            bse[k] = abs(coef[k]) / (share * np.sqrt(gained))
            misses = misses + 1 if given[k] > min(LISTED, share * root / np.sqrt(2)) else 0
            n_tried += 1
        if n_tried < len(order):
            untried = order[n_tried:]
            given[untried] = given[order[n_tried - _PATIENCE : n_tried]].min()
            coef[untried] = 0
        return Swaps(swaps.column, swaps.z * ratio, given, coef, bse)


def _without_coefficient(model: Submodel, column: int) -> Design:
    """Return a design whose nuisance is the model with one of the user's coefficients at zero.

    In a recoded term, that coefficient is a combination of the model's.
    """
    free = null_space(model.design.decoding(np.array([column]), model.support))
    return model.design.adjusted_for(model.design.x[:, model.support] @ free)


def _separates(values: Floats, sides: Floats) -> bool:
    """Tell whether a threshold on these values predicts every outcome."""
    if not sides.all():
        return False
    return bool(values[sides > 0].min(initial=np.inf) > values[sides < 0].max(initial=-np.inf))
