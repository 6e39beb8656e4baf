"""A signal set's effect: a coefficient of the user's, where the search saw recoded columns."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ..design.terms import Term, higher_order, with_whole_terms
from ..inference.judge import Judge
from ..inference.selective import selective_interval
from ..linalg import RANK_TOLERANCE, Floats, Indices
from ..random_effects import Covariance
from ..whitened import WhitenedDesign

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


def with_terms(
    model: WhitenedDesign, judge: Judge, support: Indices, terms: list[Term]
) -> WhitenedDesign:
    """Complete the leads' terms, without which the user's coefficients do not exist."""
    if not terms:
        return model
    design = replace(model.design, terms=terms)
    added = np.setdiff1d(with_whole_terms(support, terms), support)
    support = np.sort(design.independent(np.append(support, added)))
    if judge.is_exact:
        return model.on(support, design)
    y, random = judge.working(design, support)
    random = replace(random, background=model.covariance.random.background)
    return WhitenedDesign(design, y, support, Covariance(random, model.covariance.variances))


def with_strongest_level_first(model: WhitenedDesign, members: list[int]) -> list[int]:
    """If the first member's term has several columns, let the one with the largest |z| lead."""
    design = model.design
    first = int(np.searchsorted(design.columns, members[0]))
    lead = int(design.columns[strongest_of_term(model, first)])
    return [lead, *(j for j in members if j != lead)]


def strongest_of_term(model: WhitenedDesign, column: int) -> int:
    """Return the user's coefficient with the largest |z| in the term of a recoded column.

    A recoded column mixes all the levels of its factor, so its own position names none of them.
    """
    levels = next((term.columns for term in model.design.terms if column in term.columns), [])
    if len(levels) < 2:
        return column
    z = {j: abs(test.z) if test else 0 for j, test in model.z_tests(np.array(levels)).items()}
    return max(z, key=z.__getitem__)


def estimate_effect(
    model: WhitenedDesign, judge: Judge, members: list[int], found: Found
) -> Effect:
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

    own_term = next((term.columns for term in design.terms if lead[0] in term.columns), [])
    is_confined = bool(np.isin(higher_order(lead, design.terms), model.support).any())
    own_pvalue = None
    if is_confined or own_term:
        root = abs(coef) / bse * judge.of_selected(model, lead)[0]
        own = found.n_tests * 2 * stdtr(found.df, -root)
        own_pvalue = float(np.clip(own, found.pvalue, 1))
    return Effect(
        coef, bse, allowance, threshold, found.df, max(len(own_term), 1), is_confined, own_pvalue
    )
