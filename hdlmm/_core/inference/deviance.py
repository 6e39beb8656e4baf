"""Judge the columns of a working model by the change in penalised deviance, at fixed variances."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import null_space

from ..design.standardise import Design
from ..families import Discrete
from ..families.dispersion import MOST_STEPS, working_reml
from ..families.mode import Mode
from ..families.saddlepoint import NEAR_NORMAL, Cumulants
from ..families.separation import separating_columns
from ..linalg import Floats, Indices
from ..random_effects import RandomDesign, Variances
from ..screening.forward import conditional_on
from ..whitened import WhitenedDesign
from .judge import Judge
from .satterthwaite import Sensitivity
from .stand_ins import LISTED, Swaps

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


@dataclass
class _Fitted:
    """The last model that was asked about."""

    model: WhitenedDesign  # without any background
    mode: Mode
    ratios: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class DevianceJudge(Judge):
    """Refits the model wherever its z statistics may be wrong."""

    response: Discrete  # with the dispersion
    variances: Variances
    _last: list[_Fitted] = field(default_factory=list)

    is_exact = False

    def working(self, design: Design, support: Indices) -> tuple[Floats, RandomDesign]:
        """Return the working model at the mode of these columns."""
        mode = self._fitted(design, support).mode
        return mode.working, mode.covariance.random

    def mode(self, model: WhitenedDesign) -> Mode:
        """Return the mode of the model's columns."""
        return self._fitted(model.design, model.support).mode

    def reestimated(
        self, design: Design, support: Indices, variances: Variances, maxiter: int | None
    ) -> tuple[Judge, Variances]:
        """Estimate any dispersion again, with the variances. It does not fall."""
        if self.response.is_binary:
            return self, variances
        near = self._fitted(design, support).mode
        model = conditional_on(design, self.response, support, self.random, near)
        mode = working_reml(model, near, self.response.dispersion > 0, maxiter or MOST_STEPS)
        return DevianceJudge(mode.response, self.random, mode.variances), mode.variances

    def sensitivity(self, model: WhitenedDesign) -> Sensitivity | None:
        """The tests of a binary response are normal, as in glmer."""
        if self.response.is_binary:
            return None
        return Sensitivity(model, at_optimum=False, noise_is_known=not self.response.dispersion)

    def of_scores(self, model: WhitenedDesign, scores: Floats, z: Floats) -> Floats:
        """Fit each score's coefficient alone, which gives a root that is a little too small."""
        return Cumulants(self.mode(model), model.covariance, scores).root(z)

    def of_selected(self, model: WhitenedDesign, columns: Indices) -> Floats:
        """Refit with each coefficient held at zero."""
        fitted = self._fitted(model.design, model.support)
        for j in set(columns.tolist()) - fitted.ratios.keys():
            fitted.ratios[j] = self._ratio(fitted, j)
        return np.array([fitted.ratios[j] for j in columns.tolist()])

    def of_swaps(self, model: WhitenedDesign, swaps: Swaps) -> Swaps:
        """Scale z_{j|k} down with z_j. If z_j was far too small, refit the likeliest swaps."""
        if swaps.column not in model.support:
            return swaps
        ratio = self.of_selected(model, np.array([swaps.column]))[0]
        if ratio < _WALD_FAILS:
            ratio = min(ratio, 1)
            given = swaps.given * ratio
            return replace(swaps, z=swaps.z * ratio, given=given, bse=swaps.bse / ratio)
        return self._refitted_swaps(self._fitted(model.design, model.support), swaps, ratio)

    def root(self, design: Design, support: Indices, column: int) -> float:
        """Return a selected column's root with its sign, or zero if the others reproduce it."""
        fitted = self._fitted(design, design.independent(support))
        test = fitted.model.z_tests(np.array([column]))[column]
        return 0.0 if test is None else test.z * self._ratio(fitted, column)

    def beside(self, model: WhitenedDesign, column: int, added: Indices, z: float) -> float:
        """Refit. The others get a wide prior, or the column would gain what theirs holds back."""
        if column not in model.support:
            return z
        design, support = model.design, model.support
        added = design.independent(np.append(support, np.setdiff1d(added, support)))
        wider = design.adjusted_for(_WIDER * design.x[:, np.setdiff1d(added, support)])
        return min(z, abs(self.root(wider, support, column)))

    def separating(self, model: WhitenedDesign) -> Indices:
        """Look for a direction in which the likelihood rises without end."""
        return separating_columns(model.design, model.support, self.response)

    def allows(self, model: WhitenedDesign, support: Indices) -> bool:
        """Compare the two deviances."""
        mode = self._fitted(model.design, model.support).mode
        return self._mode(model.design, support, mode).penalised < mode.penalised + _ABOUT_AS_WELL

    def _mode(self, design: Design, support: Indices, near: Mode | None) -> Mode:
        model = conditional_on(design, self.response, support, self.random, near)
        return model.mode(self.variances, precision=_PRECISION)

    def _fitted(self, design: Design, support: Indices) -> _Fitted:
        for last in self._last:
            if last.model.design is design and np.array_equal(last.model.support, support):
                return last
        mode = self._mode(design, support, None)
        self._last[:] = [
            _Fitted(WhitenedDesign(design, mode.working, support, mode.covariance), mode)
        ]
        return self._last[0]

    def _held_at_zero(self, fitted: _Fitted, column: int) -> Mode:
        held = _without_coefficient(fitted.model, column)
        start = replace(fitted.mode, eta=(fitted.mode.eta + self.response.start()) / 2)
        return self._mode(held, fitted.model.support[:0], start)

    def _ratio(self, fitted: _Fitted, column: int) -> float:
        model = fitted.model
        test = model.z_tests(np.array([column]))[column]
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
        neither = self._mode(held, support[:0], None)
        null = WhitenedDesign(held, neither.working, support[:0], neither.covariance)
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
            instead = self._mode(held, np.array([k]), neither)
            beside = self._mode(design, np.append(support, k), both)
            fixed_part = held.submodel(np.array([k])) @ instead.coef
            # Where k separates the outcomes without j, only the prior leaves j anything to gain.
            separates = _separates(fixed_part, self.response.sides)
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


def _without_coefficient(model: WhitenedDesign, column: int) -> Design:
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
