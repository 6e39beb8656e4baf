"""Signal sets: columns of which at least one matters, found by a stepwise search from Ŝ.

V gains a background h·XXᵀ/p for the signals that the search misses. Without it, a null column that
resembles their sum would pass for a signal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import count
from typing import Any

import numpy as np
from scipy.special import ndtri, softmax, stdtr, stdtrit

from ..._utils.parallel import Runner
from ..design.standardise import Design
from ..design.terms import Term, higher_order, with_whole_terms
from ..diagnostics.influence import Fragile, find_fragile, owed_to_factors
from ..inference.imputed import indicators, suspect_rows
from ..inference.judge import Judge
from ..inference.stand_ins import Swaps, weigh_swaps
from ..inference.term_swaps import resembling_terms, with_term_swaps
from ..linalg import Floats, Indices, blocks, squared_norms
from ..random_effects import Background, Covariance, Variances
from ..screening.stepwise import best_outside, without_weakest
from ..variance_components.likelihood import Likelihood
from ..whitened import WhitenedDesign
from .set_effects import Effect, Found, estimate_effect, with_strongest_level_first, with_terms

#: A column stays in the model down to this share of the squared Bonferroni threshold, so
#: that a borderline signal is not left to bias its neighbours.
_STAYS = 0.8
#: Column k is in j's set if j would not stay beside it, unless z²_{j|k} still reaches this:
#: the data is then a thousand times as likely with j as with k.
_DECISIVE = 14.0
# With fewer columns outside Ŝ, h would follow single signals and hide the rest.
_FEW_OUTSIDE = 20
# Columns with this r² to a selected one share its weight in the background. At 0.64, false sets
# became commoner among genes.
_ALIKE = 0.75
# A selected column that is in no set is reported if its p-value without the background is so small.
_OVERWHELMING = 1e-12


@dataclass(frozen=True)
class SignalSet:
    """Columns, by position in the user's matrix, that can take one another's place."""

    members: list[int]  # the lead first, and then by |z|
    z: list[float]  # each one's statistic in the lead's place
    pvalue: float  # the lead's, by Bonferroni
    hidden: bool  # whether the lead misses its level beside the hidden factors
    fragile: Fragile | None  # what the lead vanishes without
    effect: Effect
    widths: list[int]  # how many members each one's term has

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
    capped: bool = False  # whether it turned a column away, as the model had half of the rows
    #: Selected columns with overwhelming evidence, which the background explains away.
    unplaced: list[int] = field(default_factory=list)


def find_signal_sets(
    design: Design,
    judge: Judge,
    support: Indices,
    variances: Variances,
    alpha: float,
    omitted: Floats,
    runner: Runner,
) -> FoundSets:
    """Search the columns that are not kept, starting from ``support`` and ``variances``.

    ``omitted`` are the hidden factors that the design lacks.
    """
    n_tests = design.x.shape[1] - len(design.keep)
    terms = design.terms
    if n_tests == 0:
        return FoundSets([])
    selected = support
    design = replace(design, terms=[])  # A term's recoded columns compete one by one.
    has_background = design.x.shape[1] - len(support) >= _FEW_OUTSIDE
    weights = _background_weights(design, np.setdiff1d(support, design.keep))
    background = _background(design, weights) if has_background else None
    with_background = lru_cache(1)(lambda random: replace(random, background=background))
    search = _Search(judge, float(ndtri(alpha / 2 / n_tests)) ** 2)
    deleted = support[:0]
    for _ in runner.track(count(), 0, "Signal sets"):
        y, random = judge.working(design, support)
        random = with_background(random)
        variances = Likelihood(design.submodel(support), y, random, True).approach(variances)
        start = WhitenedDesign(design, y, support, Covariance(random, variances))
        model = search.run(start)
        support = model.support
        if model is start:
            suspects = [suspect_rows(design, support, swap.column) for swap in search.swaps]
            rows = np.setdiff1d(np.concatenate([deleted, *suspects]), deleted)
            if len(rows) == 0 or len(rows) + len(support) > design.max_rank - _FEW_OUTSIDE:
                break
            design = design.adjusted_for(indicators(len(y), rows))
            deleted = np.append(deleted, rows)
            support = np.sort(
                design.independent(np.append(design.keep, np.setdiff1d(support, design.keep)))
            )

    swaps, threshold = search.swaps, search.threshold
    leads = np.array([swap.column for swap in swaps], dtype=np.intp)
    resembling = resembling_terms(model, terms, leads)
    swaps = [
        with_term_swaps(model, judge, one, resembling[one.column], as_members=True) for one in swaps
    ]
    ratios = judge.of_selected(model, leads)
    directions = model.unique_directions(leads)
    df = np.full(len(leads), np.inf)
    if len(leads) and (sensitivity := judge.sensitivity(model)):
        df = sensitivity.df(directions)
    wald = np.abs(model.response @ directions) / model.covariance.sigma
    roots = ratios * wald
    pvalues = np.minimum(n_tests * 2 * stdtr(df, -roots), 1)
    thresholds = -stdtrit(df, alpha / 2 / n_tests) / ratios
    hidden = owed_to_factors(model, leads, ratios, omitted, alpha / n_tests)
    heirs = _heirs(model.support, swaps, terms)
    inherited = np.array([heirs.get(j, j) for j in model.support], dtype=np.intp)
    whole = with_terms(model, judge, inherited, terms)
    tested = whole.on(model.support).unique_directions(leads)
    separating = design.columns[judge.separating(whole)]
    widths = _widths(design, terms)
    margins = wald - thresholds
    limit = min(_STAYS * threshold, _DECISIVE)
    sets: list[SignalSet] = []
    for i in np.argsort(pvalues, kind="stable")[: np.count_nonzero(pvalues <= alpha)]:
        crowd = _crowd(model, int(leads[i]), directions[:, i], roots[i], weights, limit)
        z = _members(swaps[i], heirs.get(leads[i]), limit, crowd, design, terms)
        members = with_strongest_level_first(whole, list(z))
        if all(other.members[0] != members[0] for other in sets):  # One set for each term.
            how = Found(tested[:, i], margins[i], float(df[i]), pvalues[i], n_tests)
            effect = estimate_effect(whole, judge, members, how)
            found = SignalSet(
                members,
                z=[z[j] for j in members],
                pvalue=float(pvalues[i]),
                hidden=leads[i] in hidden,
                fragile=_fragile(model, judge, int(leads[i]), float(margins[i] / wald[i])),
                effect=replace(effect, is_unbounded=members[0] in separating),
                widths=[widths.get(j, 1) for j in members],
            )
            sets.append(found)
    members = [j for one in sets for j in one.members]
    significant = model.on(np.setdiff1d(support, leads[pvalues > alpha]))
    unplaced = np.setdiff1d(design.columns[_unexplained(significant, selected)], members)
    return FoundSets(sets, search.capped or len(rows) > 0, unplaced.tolist())


def _unexplained(model: WhitenedDesign, selected: Indices) -> Indices:
    """Return the columns that have overwhelming evidence beside the leads, without a background."""
    design, covariance = model.design, model.covariance
    if covariance.random.background is None:
        return selected[:0]
    others = np.setdiff1d(selected, model.support)
    plain = Covariance(replace(covariance.random, background=None), covariance.variances)
    model = WhitenedDesign(design, model.y, model.support, plain)
    units = model.transform(design.x[:, others])
    units /= np.sqrt(squared_norms(units)).clip(min=np.finfo(float).tiny)
    explained = (model.residual @ units) ** 2
    df = design.max_rank - len(model.support) - 1
    t = np.sqrt(df * explained / (model.residual @ model.residual - explained).clip(min=1e-300))
    return others[2 * stdtr(df, -t) < _OVERWHELMING]


def _heirs(support: Indices, swaps: list[Swaps], terms: list[Term]) -> dict[int, int]:
    """Give a lead's place to a stand-in that the model must hold, since it has its interaction.

    Side by side the two would split one effect, and neither coefficient would mean anything.
    """
    heirs: dict[int, int] = {}
    for swap in swaps if terms else []:
        rest = [heirs.get(j, j) for j in support if j != swap.column]
        needed = with_whole_terms(np.array(rest, dtype=np.intp), terms)
        options = np.intersect1d(np.setdiff1d(needed, rest), swap.stand_ins().columns)
        options = options[swap.given[options] ** 2 < _DECISIVE]
        if len(options) and swap.column not in needed:
            heirs[swap.column] = int(options[swap.given[options].argmin()])
    return heirs


def _widths(design: Design, terms: list[Term]) -> dict[int, int]:
    """Count the columns of each column's term. An exact copy has the count of what it copies."""
    widths = {int(design.columns[j]): len(term.columns) for term in terms for j in term.columns}
    copies = design.exact_copies
    return {copy: width for j, width in widths.items() for copy in copies.get(j, [])} | widths


def _fragile(model: WhitenedDesign, judge: Judge, lead: int, slack: float) -> Fragile | None:
    """Examine a lead as a fit does its discoveries."""
    evidence = model.z_tests(np.array([lead]))[lead]
    if evidence is None:
        return None
    score = model.unit_scores([evidence])[:, 0]
    case = find_fragile(model, int(model.design.columns[lead]), evidence, score, slack, judge)
    return case if case is not None and case.is_suspect else None


def _background(design: Design, weights: Floats) -> Background:
    """Return the background XXᵀ/p, for which the likelihood keeps h ≥ σ².

    With fewer columns than rows, screening misses less, and that floor would hide clear signals.
    So it is lowered by (p/N)².
    """
    n_rows, n_columns = design.x.shape
    if design.is_wide:
        gram = design.x.gram - design.x.outer(np.sqrt(1 - weights))
        return Background(gram / n_columns, is_gram=True)
    return Background(design.x.dense() * (np.sqrt(weights * n_columns) / n_rows), is_gram=False)


def _background_weights(design: Design, selected: Indices) -> Floats:
    """Return each column's weight in the background, which is 1 unless it has many near copies.

    The small effects of many copies add up to a large one, which would explain any signal among
    them. So a selected column and those that resemble it share a limited weight: at h = σ², they
    add as much variance to its coefficient as the noise does.
    """
    n_rows, n_columns = design.x.shape
    most = _crowd_size(design)
    weights = np.ones(n_columns)
    for block in blocks(len(selected), 16):
        for r in design.x[:, selected[block]].T @ design.x / n_rows:
            alike = r**2 > _ALIKE
            weights[alike] = np.minimum(weights[alike], most / np.sum(r[alike] ** 2))
    return weights


def _crowd(
    model: WhitenedDesign, lead: int, score: Floats, z: float, weights: Floats, limit: float
) -> Indices:
    """Return the columns like the lead, if their small effects together could take its place.

    They could if its z² would fall below ``limit`` with their full weight in the background.
    """
    x, covariance = model.design.x, model.covariance
    if weights.min() == 1:
        return model.support[:0]
    r, on_score = np.array([x[:, lead] / len(x), covariance.on_raw(score)]) @ x
    alike = np.setdiff1d(np.flatnonzero(r**2 > _ALIKE), model.support)
    each = covariance.variances.background / (len(x) * _crowd_size(model.design))
    added = each * (1 - weights[alike]) @ on_score[alike] ** 2 / covariance.sigma**2
    return alike if z**2 / (1 + added) < limit else alike[:0]


def _crowd_size(design: Design) -> float:
    """Count the copies whose background adds as much variance to a coefficient as the noise."""
    n_rows, n_columns = design.x.shape
    return max(n_columns / n_rows, n_rows / n_columns)


class _Search:
    """Moves columns while the variances are held. No swap or addition revisits a model."""

    def __init__(self, judge: Judge, threshold: float) -> None:
        self.threshold = threshold
        self.capped = False
        #: Those of each searched column in the last model.
        self.swaps: list[Swaps] = []
        self._judge = judge
        self._seen: set[bytes] = set()

    def run(self, start: WhitenedDesign) -> WhitenedDesign:
        """Drop weak columns or, if there are none, make every other move. Or return ``start``.

        A working response serves for one move only.
        """
        model = self._prune(start)
        if model is not start:
            return model
        while (support := self._better(model)) is not None:
            if not self._judge.is_exact:
                return model.on(support)
            model = self._prune(model.on(support))
        return model

    def _prune(self, model: WhitenedDesign) -> WhitenedDesign:
        while True:
            self._seen.add(model.support.tobytes())
            support = without_weakest(model, _STAYS * self.threshold, self._judge.of_selected)
            if support is None:
                return model
            model = model.on(support)
            if not self._judge.is_exact:
                return model

    def _better(self, model: WhitenedDesign) -> Indices | None:
        """Make the best swap, or else add the best column."""
        design, support = model.design, model.support
        by_wald = weigh_swaps(model, np.setdiff1d(support, design.keep))
        self.swaps = [self._judge.of_swaps(model, swap) for swap in by_wald]
        options = []
        for swap in self.swaps:
            gains = np.where(np.isfinite(swap.given), (swap.coef / swap.bse) ** 2 - swap.z**2, 0)
            if gains.max() > 1e-6:
                options.append((gains.max(), [*support[support != swap.column], gains.argmax()]))
        options.sort(key=lambda option: -option[0])
        options[:0] = [(0.0, new) for new in _merges(model, self.threshold)]
        best = self._best_addition(model)
        self.capped = best is not None and len(support) >= design.max_rank / 2
        if best is not None and not self.capped:
            options.append((0.0, [*support, best]))
        supports = (np.sort(columns) for _, columns in options)
        unseen = (new for new in supports if new.tobytes() not in self._seen)
        return next((new for new in unseen if self._judge.allows(model, new)), None)

    def _best_addition(self, model: WhitenedDesign) -> int | None:
        """Return the column to add. A near copy of a lead must gain more than a merge loses."""
        x = model.design.x
        root = partial(self._judge.of_scores, model)
        leads = x[:, np.setdiff1d(model.support, model.design.keep)].T / len(x)
        best = best_outside(model, self.threshold, root)
        if best is None or not np.any((leads @ x[:, best]) ** 2 > _ALIKE):
            return best
        price = _price_of_pair(model.design, best, self.threshold)
        if (best := best_outside(model, price, root)) is not None:
            return best
        copies = np.flatnonzero(np.any((leads @ x) ** 2 > _ALIKE, axis=0))
        return best_outside(model, self.threshold, root, copies)


def _price_of_pair(design: Design, column: int, threshold: float) -> float:
    """Return the χ² that a second near copy must add, which grows with the number of copies.

    Among many copies, the difference of some two fits the noise well by chance.
    """
    n_copies = np.count_nonzero((design.x[:, column] @ design.x / len(design.x)) ** 2 > _ALIKE)
    return 2 * threshold + 4 * float(np.log(max(n_copies / 2, 1)))


def _merges(model: WhitenedDesign, threshold: float) -> Iterator[list[Any]]:
    """Yield the models in which one column replaces two near copies, and loses little.

    Two noisy copies of a signal each add to the other, so neither could be dropped or swapped.
    """
    searched = np.setdiff1d(model.support, model.design.keep)
    x = model.design.x[:, searched]
    for pair in np.argwhere(np.triu((x.T @ x / len(x)) ** 2 > _ALIKE, 1)):
        rest = model.on(np.setdiff1d(model.support, searched[pair]))
        gains = len(x) * rest.correlate(rest.residual) ** 2
        lost = rest.residual @ rest.residual - model.residual @ model.residual - gains.max()
        price = _price_of_pair(model.design, searched[pair[0]], threshold)
        if lost < price * model.covariance.sigma**2:
            yield [*rest.support, gains.argmax()]


def _members(
    swap: Swaps, heir: int | None, limit: float, crowd: Indices, design: Design, terms: list[Term]
) -> dict[int, float]:
    """List the lead and its stand-ins, each with the rest of its term and its exact copies.

    The lead's own interactions and powers are none, since they cannot be in a model without it.
    """
    others = np.union1d(np.flatnonzero(swap.given**2 < limit), crowd)
    others = np.setdiff1d(others, higher_order([swap.column], terms))
    z = swap.coef[others] / swap.bse[others]
    order = np.argsort(-np.abs(z), kind="stable")
    whole = {j: term.columns for term in terms for j in term.columns}
    members: dict[int, float] = {}
    ranked = list(zip([swap.column, *others[order]], [swap.z, *z[order]], strict=True))
    if heir is not None:
        ranked.insert(0, (heir, swap.coef[heir] / swap.bse[heir]))
    for j, value in ranked:
        for column in design.columns[whole.get(j, [j])].tolist():
            for member in (column, *design.exact_copies.get(column, [])):
                members.setdefault(member, abs(float(value)))
    return members
