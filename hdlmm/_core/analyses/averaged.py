"""Average over the sets of columns, and record the outcome in the user's units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

from ..._utils.parallel import Runner
from ..averaging.candidates import Candidates
from ..averaging.chain import Sampler, State
from ..averaging.draws import Draws, draw_effects
from ..averaging.posterior import Posterior, PosteriorSet
from ..averaging.sampling import Sample, sample
from ..averaging.sets import UnitSet, find_sets
from ..averaging.setup import MOST_ROWS_FOR_THETA, Setup
from ..design.standardise import Design
from ..diagnostics.covariance import check_covariance
from ..diagnostics.findings import Checks
from ..diagnostics.intercept import lacks_intercept
from ..families import Response
from ..fit import Fit
from ..inference.estimates import Estimates
from ..linalg import Floats, Indices, blocks
from ..random_effects import Covariance, Variances
from ..submodel import Submodel
from .fitted_errors import with_fitted_errors
from .linear_model import select_linear
from .problem import Problem
from .recording import assemble, refit
from .selection import Selection

# So many draws of the coefficients are kept, as far as they fit in ``_MOST_DRAWN`` values.
_MOST_DRAWS, _FEWEST_DRAWS = 1000, 200
_MOST_DRAWN = 5_000_000
_MOST_SNAPSHOTS = 500
# The shortlist is renewed, at most so often, while a column outside it has this probability.
_RENEWALS = 2
_MISSED = 0.1


@dataclass(frozen=True)
class Chains:
    """The user's choices."""

    seed: int
    number: int
    most_sweeps: int


def fit_averaged(
    problem: Problem,
    response: Response,
    chains: Chains,
    runner: Runner,
    list_variances: Callable[[Fit], list[float]],
) -> tuple[Fit, Posterior]:
    """Return the model at the posterior means, and the posterior.

    ``list_variances`` gives the variance parameters of a fit, in the order that they are shown.
    """
    selection = select_linear(problem, response, runner)
    setup = Setup(selection.model, selection.screening.stand_in_pairs)
    sampler, found, outside = _sample(setup, selection.model.screened, chains, runner)
    design, candidates = problem.design, sampler.data.candidates
    is_settled = bool(outside.max() < _MISSED)

    n_draws = int(np.clip(_MOST_DRAWN // design.x.shape[1], _FEWEST_DRAWS, _MOST_DRAWS))
    snapshots = found.snapshots(_MOST_SNAPSHOTS)
    sources = np.linspace(0, len(snapshots) - 1, n_draws).round().astype(np.intp)
    states = [snapshots[source].state for source in sources]
    effects = _Effects(problem, setup, sampler, states, selection.centre, chains.seed)
    parameters = sampler.data.parameters
    variances = [
        parameters.variances(s.theta, sigma)
        for s, sigma in zip(states, effects.sigmas, strict=True)
    ]
    fit, model = _mean_model(problem, selection, response, effects, variances)

    unit_sets = find_sets(sampler.data, found.probabilities, snapshots)
    hidden = _owed_to_factors(problem, model, selection.model.y, candidates, unit_sets)
    if sampler.held_spectrum:  # The variances' intervals still allow for the error in θ.
        errors = np.random.default_rng([chains.seed, 2]).normal(
            size=(n_draws, len(states[0].theta))
        )
        thetas = states[0].theta + errors @ setup.theta_errors.T
        variances = list(map(parameters.variances, thetas, effects.sigmas))
    listed = [list_variances(_at_variances(fit, model, one)) for one in variances]
    return fit, Posterior(
        probabilities=_probabilities(design, candidates, found, outside, len(effects.mean)),
        draws=effects.standardised,
        deviations=np.sqrt(problem.summary.variance),
        factor_coef=effects.factor_coef,
        factor_draws=effects.factor_draws,
        centre_draws=effects.centre_draws,
        held=_held(design, candidates, found.states, len(effects.mean)),
        n_signals=np.array([sum(c < candidates.n_units for c in s.held) for s in found.states]),
        sets=[
            _in_users_columns(one, design, candidates, effects, sources, number in hidden)
            for number, one in enumerate(unit_sets)
        ],
        variances=np.column_stack([listed, effects.variances]),
        n_chains=chains.number,
        n_sweeps=found.n_sweeps,
        error=found.error,
        n_slots=sampler.slots[0].number,
        is_theta_held=len(design.x) > MOST_ROWS_FOR_THETA and len(states[0].theta) > 0,
        n_shortlisted=len(candidates.columns) * setup.has_shortlist,
        is_shortlist_settled=is_settled,
    )


def _sample(
    setup: Setup, selected: Indices, chains: Chains, runner: Runner
) -> tuple[Sampler, Sample, Floats]:
    """Run the chains. Also return the probability of each column that they did not see."""
    heads = setup.shortlist(selected)
    outside = np.zeros(setup.design.x.shape[1])
    for _ in range(1 + _RENEWALS):
        sampler = setup.sampler(heads)
        starts = setup.starts(sampler, chains.number)
        found = sample(sampler, starts, chains.seed, chains.most_sweeps, runner)
        if not setup.has_shortlist:
            break
        candidates = sampler.data.candidates
        outside = setup.outside(candidates, found)
        outside[[*candidates.columns, *setup.design.keep]] = 0
        if outside.max() < _MISSED:
            break
        likely = candidates.heads[found.probabilities > 0.5]
        missed = setup.heads_of(np.flatnonzero(outside > _MISSED / 10))
        heads = np.unique(np.concatenate([heads, missed, setup.shortlist(likely)]))
    return sampler, found, outside


class _Effects:
    """Draws of the effects in the user's units, made in batches that bound the memory."""

    def __init__(
        self,
        problem: Problem,
        setup: Setup,
        sampler: Sampler,
        states: list[State],
        centre: float,
        seed: int,
    ) -> None:
        self._design = design = problem.design
        self._size = len(problem.summary.mean)
        rng = np.random.default_rng([seed, 1])
        n_ones = int(design.intercept is not None)
        hidden = slice(n_ones, n_ones + design.nuisance.shape[1])
        self.mean = np.zeros(self._size)
        #: The mean of what the screened columns and the outliers add to each row.
        self.explained = np.zeros(len(design.x))
        #: The mean coefficients of the screened columns alone, with their part in the intercept.
        self.of_screened = np.zeros(self._size)
        self.standardised = np.empty((self._size, len(states)), dtype=np.float32)
        sigmas, factors, variances, centres = [], [], [], []
        first = np.zeros((self._size, 1))  # Subtracting a rough mean keeps digits in float32.
        for batch in blocks(len(states), max(_MOST_DRAWN // self._size, 1)):
            draws = draw_effects(sampler, states[batch], design.x, design.keep, setup.noise, rng)
            share = len(draws.sigmas) / len(states)
            self.of_screened += share * self.decoded(draws.screened[:, -1:])[:, 0]
            self.explained += share * (draws.fitted[:, -1] + draws.outliers[:, -1])
            coef = self._with_flat(draws, hidden.stop, centre)
            self.mean += share * coef[:, -1]
            first = coef[:, -1:].copy() if batch.start == 0 else first
            self.standardised[:, batch] = coef[:, :-1] - first
            centres.append(problem.summary.mean @ (coef[:, :-1] - first))
            sigmas.append(draws.sigmas)
            factors.append(draws.flat[hidden, :-1])
            parts = draws.of_signals, draws.fitted - draws.of_signals
            variances.append(np.column_stack([part[:, :-1].var(axis=0) for part in parts]))
        self.standardised += first - self.mean[:, None]
        self.bse = np.sqrt(
            np.einsum("ij,ij->i", *[self.standardised] * 2, dtype=float) / len(states)
        )
        self.standardised /= np.where(self.bse > 0, self.bse, 1)[:, None]
        self.centre_draws = np.concatenate(centres) - np.concatenate(centres).mean()
        self.sigmas = np.concatenate(sigmas)
        self.variances = np.vstack(variances)
        self.factor_coef = self.decoded(problem.hidden.weights)
        self.factor_draws = np.hstack(factors) - np.hstack(factors).mean(axis=1, keepdims=True)

    def decoded(self, effects: Floats) -> Floats:
        """Turn (p, k) effects of the design's columns into coefficients of the user's."""
        design = self._design
        coef = np.zeros((self._size, effects.shape[1]))
        coef[design.columns] = own = design.recoding @ effects / design.spread[:, None]
        if design.intercept is not None:
            coef[design.intercept] = -design.mean @ own / design.intercept_value
        return coef

    def _with_flat(self, draws: Draws, n_constant: int, centre: float) -> Floats:
        design = self._design
        draws.screened[design.keep] = draws.flat[n_constant:]
        coef = self.decoded(draws.screened)
        if design.intercept is not None:
            coef[design.intercept] += (draws.flat[0] + centre) / design.intercept_value
        return coef

    def of(self, column: int, draw: int) -> float:
        """Return one draw of one coefficient."""
        return float(self.mean[column] + self.bse[column] * self.standardised[column, draw])


def _mean_model(
    problem: Problem,
    selection: Selection,
    response: Response,
    effects: _Effects,
    variances: list[Variances],
) -> tuple[Fit, Submodel]:
    """Record the posterior means as a fit, whose ``refit_coef`` and random effects predict."""
    design, selected = problem.design, selection.model
    mean = Variances(
        float(np.mean([one.scale for one in variances])),
        [np.mean(psi, axis=0) for psi in zip(*(v.covariances for v in variances), strict=True)],
        tuple(np.mean([one.errors for one in variances], axis=0).tolist()),
    )
    covariance = Covariance(selected.covariance.random, mean)
    model = Submodel(design, selected.y - effects.explained, design.keep, covariance)
    fitted = selection.response
    if design.intercept is None:
        is_lacking = lacks_intercept(problem.summary, design.x[:, design.keep], response)
        fitted = replace(fitted, lacks_intercept=is_lacking)
    screening = replace(selection.screening, support=design.keep, settled=True, capped=False)
    selection = replace(selection, model=model, screening=screening, response=fitted)
    refitted = refit(problem, selection)
    refitted = replace(refitted, coef=refitted.coef + effects.of_screened)
    columns = np.append(design.columns, [] if design.intercept is None else design.intercept)
    columns = columns.astype(np.intp)
    nothing = np.zeros((0, len(columns))), np.zeros(len(columns))
    estimates = Estimates(columns, effects.mean[columns], *nothing, effects.bse[columns], df=None)
    checks = Checks(covariance=check_covariance(selected))
    return assemble(problem, selection, refitted, estimates, checks), model


def _at_variances(fit: Fit, model: Submodel, variances: Variances) -> Fit:
    random = model.covariance.random
    covariances = variances.from_bases([term.basis for term in random.terms]).covariances
    pairs = zip(fit.random.terms, covariances, strict=True)
    fitted = replace(fit.random, terms=[replace(term, covariance=psi) for term, psi in pairs])
    return replace(fit, random=with_fitted_errors(fitted, random.errors, variances))


def _copies(design: Design, columns: Indices) -> list[list[int]]:
    """Return the user's columns for some of the design's, and then each exact copy of them all."""
    own = design.columns[columns].tolist()
    each = [[j, *design.exact_copies.get(j, [])] for j in own]
    return [[one[k % len(one)] for one in each] for k in range(max(map(len, each)))]


def _probabilities(
    design: Design, candidates: Candidates, found: Sample, outside: Floats, size: int
) -> Floats:
    """A main effect is also in the model while one of its interactions is."""
    by_column = outside.copy()
    of_units, states = found.probabilities, found.states
    for own, probability in zip(candidates.own, of_units, strict=True):
        by_column[candidates.columns[own]] = probability
    if any(len(a) > len(b) for a, b in zip(candidates.members, candidates.own, strict=False)):
        for state in states:
            units = [c for c in state.held if c < candidates.n_units]
            held = [j for c in units for j in candidates.own[c]]
            only_brought = np.setdiff1d(candidates.brought_by(units), held)
            by_column[candidates.columns[only_brought]] += 1 / len(states)
        for members, probability in zip(candidates.members, of_units, strict=False):
            columns = candidates.columns[members]
            by_column[columns] = np.maximum(by_column[columns], probability)
    by_column[design.keep] = np.nan
    probabilities = np.full(size, np.nan)
    probabilities[design.columns] = by_column.clip(max=1)
    for j, copies in design.exact_copies.items():
        probabilities[[j, *copies]] = probabilities[j] / (1 + len(copies))
    return probabilities


def _held(
    design: Design, candidates: Candidates, states: list[State], size: int
) -> sparse.csr_array:
    """Mark the signals of each state. Exact copies take turns."""

    def of_state(number: int) -> Iterator[int]:
        for unit in (c for c in states[number].held if c < candidates.n_units):
            options = _copies(design, candidates.columns[candidates.members[unit]])
            yield from options[number % len(options)]

    rows = [sorted(set(of_state(number))) for number in range(len(states))]
    ends = np.cumsum([0, *map(len, rows)])
    columns = np.array([j for row in rows for j in row], dtype=np.intp)
    return sparse.csr_array((np.ones(len(columns), dtype=bool), columns, ends), (len(rows), size))


def _in_users_columns(
    found: UnitSet,
    design: Design,
    candidates: Candidates,
    effects: _Effects,
    sources: Indices,
    is_hidden: bool,
) -> PosteriorSet:
    """Name a set's members, and draw the effect of whichever one carries the signal.

    That effect is put in the lead's units and direction. ``sources`` has each draw's snapshot.
    """
    own = {unit: candidates.columns[candidates.own[unit]] for unit in found.units.tolist()}
    first = own[int(found.units[0])]
    names = design.columns[first]
    place = int(np.argmax(np.abs(effects.mean[names]) / effects.bse[names].clip(min=1e-300)))
    lead = first[place]
    draws = np.zeros(len(sources))

    @cache
    def in_leads_place(unit: int) -> tuple[int, float]:
        """Return the unit's column that is most like the lead, and what turns its units."""
        columns = candidates.columns[candidates.members[unit]]
        r = design.x[:, lead] @ design.x[:, columns]
        column = int(columns[np.abs(r).argmax()])
        ratio = np.sign(r[np.abs(r).argmax()]) * design.spread[column] / design.spread[lead]
        return int(design.columns[column]), float(ratio)

    for number, source in enumerate(sources.tolist()):
        carriers = dict(map(in_leads_place, found.carriers[source] or [int(found.units[0])]))
        draws[number] = sum(ratio * effects.of(j, number) for j, ratio in carriers.items())
    options: list[list[int]] = []
    chances: list[float] = []
    # An interaction that brings the lead along counts for the lead.
    with_lead = np.array([lead in candidates.columns[candidates.members[u]] for u in found.units])
    pooled = np.append(found.chances[with_lead].sum(), found.chances[~with_lead])
    units = [np.roll(first, -place), *(own[unit] for unit in found.units[~with_lead].tolist())]
    for columns, chance in zip(units, pooled, strict=True):
        copies = _copies(design, columns)
        options += copies
        chances += [chance / len(copies)] * len(copies)
    return PosteriorSet(options, np.array(chances), draws, is_hidden)


def _owed_to_factors(
    problem: Problem, mean: Submodel, y: Floats, candidates: Candidates, sets: list[UnitSet]
) -> set[int]:
    """Number the likely sets whose lead loses over half of its z² beside the hidden factors."""
    design = problem.design
    leads = {
        k: int(candidates.heads[s.units[0]]) for k, s in enumerate(sets) if s.chances.sum() > 0.5
    }
    if not leads or (factors := problem.omitted_factors).size == 0:
        return set()
    columns = np.array(list(dict.fromkeys(leads.values())))
    support = np.sort(design.independent(np.append(design.keep, columns)))
    model = Submodel(replace(design, terms=[]), y, support, mean.covariance)
    before, after = (m.z_tests(columns) for m in (model, model.adjusted_for(factors)))
    squares = [{j: t.z**2 if t else 0.0 for j, t in tests.items()} for tests in (before, after)]
    return {k for k, j in leads.items() if squares[1][j] < squares[0][j] / 2}
