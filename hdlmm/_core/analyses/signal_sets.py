"""Signal sets: groups of similar columns, of which at least one has an effect.

If two columns are nearly the same, neither is significant beside the other, although one of them
plainly matters. A signal set reports them together. It is found in three steps:

1. A stepwise search (``set_search.py``) finds a small model in which every column is needed. Its
   columns are the *leads*.
2. Each lead is tested beside the other leads, with Bonferroni's correction for all the columns that
   were searched. A lead that is significant gets a set.
3. Each other column is added to that model in turn, and the lead is tested again. The columns that
   leave it too little evidence are its *stand-ins*, and they are the other members of its set.

Here a stand-in is judged by the z² that it leaves the lead, which must be below 14 and below 0.8 of
the significant one. ``stand_ins.py``, which guards single discoveries, asks instead that it remove
half of z². Ŝ is the set of columns that screening selected. The *background* is a small random
effect of every column, which ``background.py`` explains.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri, softmax, stdtr, stdtrit

from ..._utils.parallel import Runner
from ..diagnostics.influence import Fragile, fragile_column, owed_to_factors
from ..inference.satterthwaite import Sensitivity
from ..inference.stand_ins import StandIns
from ..inference.term_swaps import swaps_with_terms
from ..linalg import Floats, Indices
from ..submodel import Submodel, Units
from ..submodel.swaps import Swaps
from .background import WeightedBackground, explained_away
from .set_effects import Effect, Found, estimate_effect
from .set_search import STAYS, LeadSearch

# A column is no member if the lead's z² beside it reaches this, however many columns there are.
# The data is then a thousand times as likely with the lead as with that column in its place.
_DECISIVE = 14.0
# With fewer columns outside Ŝ there is no background, since its variance would follow single
# signals and hide the rest.
_FEW_OUTSIDE = 20


@dataclass(frozen=True)
class SignalSet:
    """Columns, by position in the user's matrix, that can take one another's place."""

    members: list[int]  # the lead first, and then by |z|
    z: list[float]  # each one's statistic in the lead's place
    pvalue: float  # the lead's, by Bonferroni
    hidden: bool  # whether the lead misses its level beside the hidden factors
    fragile: Fragile | None  # the row or group whose removal ends the lead's significance
    effect: Effect
    widths: list[int]  # how many columns each member's term has

    @property
    def probabilities(self) -> list[float]:
        """Each member's chance of being the one that matters, if one does and all began equal.

        The columns of one term share that term's chance.
        """
        return softmax(np.square(self.z) / 2 - np.log(self.widths)).tolist()


@dataclass(frozen=True)
class FoundSets:
    """The sets, and what the search had to leave out."""

    sets: list[SignalSet]
    capped: bool = False  # as in LeadSearch
    #: Selected columns with overwhelming evidence, which the background explains away.
    in_no_set: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class _LeadTests:
    """The test of each lead beside the others."""

    scores: Floats  # (N, k) unit vectors, whose product with the whitened response is σ·z
    z: Floats  # Wald's |z|
    root_ratios: Floats  # the signed root of the likelihood ratio, over Wald's z
    df: Floats
    pvalues: Floats  # by Bonferroni
    margins: Floats  # by how much each z exceeds the least that is significant


def find_signal_sets(
    selected: Submodel, alpha: float, omitted: Floats, runner: Runner
) -> FoundSets:
    """Search the columns that are not kept, starting from the ``selected`` model.

    ``omitted`` are the hidden factors that its design lacks, against which each set is checked.
    """
    n_columns = selected.design.x.shape[1]
    n_tests = n_columns - len(selected.design.keep)
    if n_tests == 0:
        return FoundSets([])
    units = Units(selected.design)
    design = replace(selected.design, terms=[])  # A term's recoded columns compete one by one.
    background = WeightedBackground(design, selected.screened)
    has_background = n_columns - len(selected.support) >= _FEW_OUTSIDE
    search = LeadSearch(float(ndtri(alpha / 2 / n_tests)) ** 2)
    model = search.run(selected, design, background.term() if has_background else None, runner)

    tests = _test_leads(model, alpha, n_tests)
    builder = _SetBuilder(model, units, search, tests, background, n_tests)
    hidden = owed_to_factors(model, model.screened, tests.root_ratios, omitted, alpha / n_tests)
    sets: dict[int, SignalSet] = {}
    for i in np.argsort(tests.pvalues, kind="stable")[: np.count_nonzero(tests.pvalues <= alpha)]:
        members = builder.members(i)
        if (lead := next(iter(members))) not in sets:  # Each term has one set at most.
            sets[lead] = builder.describe(i, members, model.screened[i] in hidden)

    significant = model.drop(model.screened[tests.pvalues > alpha])
    in_no_set = design.columns[explained_away(significant, selected.support)]
    in_no_set = np.setdiff1d(in_no_set, [j for one in sets.values() for j in one.members])
    return FoundSets(list(sets.values()), search.capped, in_no_set.tolist())


def _test_leads(model: Submodel, alpha: float, n_tests: int) -> _LeadTests:
    leads = model.screened
    ratios = model.root_ratios(leads)
    scores = model.unique_directions(leads)
    df = np.full(len(leads), np.inf)
    if len(leads) and (sensitivity := Sensitivity.of(model)):
        df = sensitivity.df(scores)
    z = np.abs(model.response @ scores) / model.covariance.sigma
    pvalues = np.minimum(n_tests * 2 * stdtr(df, -ratios * z), 1)
    return _LeadTests(scores, z, ratios, df, pvalues, z + stdtrit(df, alpha / 2 / n_tests) / ratios)


class _SetBuilder:
    """Turns the i-th lead of the search's model into a set of the user's columns."""

    def __init__(
        self,
        model: Submodel,
        units: Units,
        search: LeadSearch,
        tests: _LeadTests,
        background: WeightedBackground,
        n_tests: int,
    ) -> None:
        self._model = model
        self._units = units
        self._tests = tests
        self._background = background
        self._n_tests = n_tests
        self._limit = min(STAYS * search.threshold, _DECISIVE)
        self._swaps = list(
            swaps_with_terms(model, units, search.swaps, model.screened, as_members=True)
        )
        self._substitutes = _substitutes(model.support, self._swaps, units)
        leads = np.array([self._substitutes.get(j, j) for j in model.support], dtype=np.intp)
        #: The model with the leads' whole terms, in which the user's coefficients exist.
        self._whole = _with_whole_terms(model, leads, units)
        self._scores = self._whole.on(model.support).unique_directions(model.screened)
        self._separating = self._whole.separating()

    def members(self, i: int) -> dict[int, float]:
        """Return each member with its |z| in the lead's place. The one to report comes first.

        A stand-in brings the rest of its term and its exact copies. The lead's own interactions
        and powers are no stand-ins, since they cannot be in a model without it.
        """
        swaps, tests, design = self._swaps[i], self._tests, self._model.design
        root = tests.z[i] * tests.root_ratios[i]
        # Many near copies can explain the effect together, though none of them does alone.
        rivals = self._background.rivals(
            self._model, swaps.column, tests.scores[:, i], root, self._limit
        )
        others = np.union1d(np.flatnonzero(swaps.given**2 < self._limit), rivals)
        others = np.setdiff1d(others, self._units.above(swaps.column))
        z = swaps.coef[others] / swaps.bse[others]
        order = np.argsort(-np.abs(z), kind="stable")
        ranked = list(zip([swaps.column, *others[order]], [swaps.z, *z[order]], strict=True))
        if (substitute := self._substitutes.get(swaps.column)) is not None:
            ranked.insert(0, (substitute, swaps.coef[substitute] / swaps.bse[substitute]))
        members: dict[int, float] = {}
        for column, value in ranked:
            for member in self._units.members(column):
                members.setdefault(member, abs(float(value)))
        lead = int(design.columns[self._whole.strongest_of(self._units[ranked[0][0]].columns)])
        return {lead: members[lead]} | members

    def describe(self, i: int, members: dict[int, float], is_hidden: bool) -> SignalSet:
        """Add the set's effect, and check whether it rests on one row or one group."""
        tests = self._tests
        pvalue, margin = float(tests.pvalues[i]), float(tests.margins[i])
        df = float(tests.df[i])
        found = Found(self._scores[:, i], margin, df, pvalue, self._n_tests, self._separating)
        fragile = fragile_column(self._model, self._swaps[i].column, margin / tests.z[i])
        return SignalSet(
            list(members),
            list(members.values()),
            pvalue,
            is_hidden,
            fragile if fragile and fragile.is_suspect else None,
            estimate_effect(self._whole, self._units, list(members), found),
            [self._units.widths.get(j, 1) for j in members],
        )


def _substitutes(support: Indices, all_swaps: list[Swaps], units: Units) -> dict[int, int]:
    """Return the stand-in that takes a lead's place, for each lead that must give way to one.

    Suppose that a is a lead, its near copy b is not, and the interaction b:arm is another lead. The
    model must then hold b too. Side by side, a and b would split one effect, so b replaces a.
    """
    substitutes: dict[int, int] = {}
    for swaps in all_swaps if units.terms else []:
        rest = [substitutes.get(j, j) for j in support if j != swaps.column]
        needed = units.completed(rest)
        options = np.intersect1d(np.setdiff1d(needed, rest), StandIns.of(swaps).columns)
        options = options[swaps.given[options] ** 2 < _DECISIVE]
        if len(options) and swaps.column not in needed:
            substitutes[swaps.column] = int(options[swaps.given[options].argmin()])
    return substitutes


def _with_whole_terms(model: Submodel, leads: Indices, units: Units) -> Submodel:
    if not units.terms:
        return model
    design = replace(model.design, terms=units.terms)
    added = np.setdiff1d(units.completed(leads), leads)
    return model.refit(np.sort(design.independent(np.append(leads, added))), design)
