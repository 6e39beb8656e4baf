"""A signal set's effect: a coefficient of the user's, where the search saw recoded columns."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ..inference.selective import selective_interval
from ..linalg import RANK_TOLERANCE, Floats, Indices
from ..submodel import Submodel, Units

# A set's interval allows for a missed signal of this z on any one column outside it.
_MISSED_Z = 0.5


@dataclass(frozen=True)
class Effect:
    """A lead's coefficient beside the other leads, in the data's units."""

    coef: float
    bse: float
    allowance: float  # for what missed signals can add to it
    threshold: float  # the |coef| / bse that it had to pass, on the normal scale
    df: float
    n_choices: int = 1  # the columns of its term, of which it is the strongest
    is_confined: bool = False  # whether an interaction or power of it is in the model
    #: The coefficient's own adjusted p-value, if the set's is that of another contrast.
    own_pvalue: float | None = None
    is_unbounded: bool = False  # whether the lead separates the outcomes, so no size is too large

    def limits(self, alpha: float) -> tuple[float, float]:
        """Return an interval that allows for the lead's selection, and for that bias."""
        alpha /= self.n_choices
        bse = self.bse * stdtrit(self.df, alpha / 2) / ndtri(alpha / 2)
        lower, upper = selective_interval(self.coef / bse, self.threshold * self.bse / bse, alpha)
        # Just above the threshold the limits would both lie below the estimate.
        lower = min(lower * bse, self.coef)
        upper = max(upper * bse, self.coef)
        lower = lower - self.allowance
        upper = upper + self.allowance
        if self.is_unbounded:
            return (lower, np.inf) if self.coef > 0 else (-np.inf, upper)
        return lower, upper


@dataclass(frozen=True)
class Found:
    """How the search found a set."""

    score: Floats  # (N,) the unit score that it tested
    margin: float  # by which that z passed its threshold
    df: float
    pvalue: float  # by Bonferroni, for ``n_tests``
    n_tests: int
    separating: Indices  # the columns whose coefficients the likelihood does not bound


def estimate_effect(model: Submodel, units: Units, members: list[int], found: Found) -> Effect:
    """Estimate the first member's coefficient. Its allowance is for columns outside the set.

    In a factor, or beside an interaction, the search tested another contrast than the coefficient.
    If their correlation is ρ, the set would have been missed had the coefficient's z been lower by
    margin / ρ, which gives its threshold.
    """
    design = model.design
    sigma = model.covariance.sigma
    lead = np.searchsorted(design.columns, members[:1])
    weights = design.decoding(lead, model.support)[0] / design.spread[lead]
    score = model.scores()[:, model.n_constant :] @ weights
    coef = float(model.response @ score)
    bse = sigma * float(np.linalg.norm(score))
    correlation = max(abs(float(found.score @ score)) * sigma / bse, RANK_TOLERANCE)
    threshold = max(abs(coef) / bse - found.margin / correlation, 0)

    others = ~np.isin(design.columns, members) & (model.norms > 0)
    sizes = np.sqrt(model.whitening.norms[others])
    leakage = np.abs(model.covariance.on_raw(score) @ design.x)[others] / sizes
    allowance = _MISSED_Z * sigma * float(leakage.max(initial=0))

    unit = units[lead[0]]
    is_confined = bool(np.isin(units.above(lead[0]), model.support).any())
    own_pvalue = None
    if is_confined or len(unit.columns + unit.lower_order) > 1:
        root = abs(coef) / bse * model.root_ratios(lead)[0]
        own = found.n_tests * 2 * stdtr(found.df, -root)
        own_pvalue = float(np.clip(own, found.pvalue, 1))
    return Effect(
        coef,
        bse,
        allowance,
        threshold,
        found.df,
        len(unit.columns),
        is_confined,
        own_pvalue,
        is_unbounded=lead[0] in found.separating,
    )
