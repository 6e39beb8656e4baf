"""One Markov chain over the contents of the slots and the variances."""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg import Floats, Indices
from ..random_effects import Covariance
from .candidates import OUTLIERS, SIGNALS, Candidates
from .evidence import Evidence, Products
from .prior import OUTLIER_VARIANCE, Slots, log_prior
from .spectrum import Data, Spectrum, log_likelihood

#: θ moves once in a *round* of so many sweeps, since each move needs a new eigendecomposition.
SWEEPS_PER_ROUND = 15
_SWEEPS_PER_SNAPSHOT = 3
# The numbers of Metropolis steps for h and s in a sweep, and for an entry of θ in a round.
_STEPS = 2
_STEPS_OF_THETA = 3
# A snapshot leaves out the units with a smaller share of the odds.
_NEGLIGIBLE = 5e-4


@dataclass(frozen=True)
class State:
    """One model, with its variances."""

    held: list[int]  # the candidates in the slots
    background: float  # h
    size: float  # s
    theta: Floats

    def deviations(self, candidates: Candidates) -> Floats:
        """Return each working column's prior standard deviation, if a slot holds it."""
        variances = candidates.shares * (self.size * (1 + self.background))
        variances[len(candidates.columns) :] = OUTLIER_VARIANCE
        return np.sqrt(variances)


@dataclass(frozen=True)
class Alternatives:
    """The posterior odds of adding each unit to a model, scaled with those of adding none."""

    removed: int  # the unit that was first taken out of the state, or −1
    units: Indices
    shares: Floats
    none: float


@dataclass(frozen=True)
class Snapshot:
    """A state, with what could join it and what could take the place of each of its signals."""

    state: State
    alternatives: list[Alternatives]


@dataclass(frozen=True)
class Round:
    """What the sweeps of one round saw."""

    probabilities: Floats  # each unit's, as the mean of its chances, which is steadier than draws
    states: list[State]
    snapshots: list[Snapshot]


@dataclass(frozen=True, eq=False)
class Sampler:
    """What all chains share."""

    data: Data
    slots: tuple[Slots, Slots]  # for signals and for outliers
    #: Pairs of sets of units that may replace each other at once, as no single change could do.
    jumps: list[tuple[frozenset[int], frozenset[int]]]
    n_ratios: int  # the entries of θ, from the first, that belong to the random effects
    centre: Floats  # of θ's prior
    steps: Floats  # turns standard normal draws into a proposal for θ
    held_spectrum: Spectrum | None  # if θ is not sampled

    def spectrum(self, theta: Floats) -> Spectrum:
        """Return the data's coordinates at θ."""
        return self.held_spectrum or Spectrum(self.data, theta)


class Chain:
    """Moves a ``state``. Its own random numbers decide each move, wherever it runs."""

    def __init__(self, sampler: Sampler, state: State, rng: np.random.Generator) -> None:
        self._sampler = sampler
        self._candidates = sampler.data.candidates
        self.state = state
        self._rng = rng

    def round(self) -> Round:
        """Move θ, and then sweep."""
        if self._sampler.held_spectrum is None:
            self._move_theta()
        spectrum = self._sampler.spectrum(self.state.theta)
        total = np.zeros(self._candidates.n_units)
        states, snapshots = [], []
        for number in range(1, SWEEPS_PER_ROUND + 1):
            self._move_variances_and_jump(spectrum)
            state, candidates = self.state, self._candidates
            deviations = state.deviations(candidates)
            evidence = Evidence(spectrum, candidates, state.background, deviations, state.held)
            signals, chances = self._sweep(evidence, SIGNALS)
            self.state = replace(state, held=signals + self._sweep(evidence, OUTLIERS)[0])
            total += chances
            states.append(self.state)
            if number % _SWEEPS_PER_SNAPSHOT == 0:
                snapshots.append(self._snapshot(evidence))
        return Round(total / SWEEPS_PER_ROUND, states, snapshots)

    def _held(self, kind: int) -> list[int]:
        return [c for c in self.state.held if (c >= self._candidates.n_units) == kind]

    def _chances(
        self, evidence: Evidence, kind: int, products: Products, others: list[int], log_odds: float
    ) -> tuple[Floats, float]:
        """Return each candidate's chance of filling an empty slot, and that of staying empty."""
        logs = evidence.log_bayes_factors(kind, products)
        logs[others] = -np.inf
        largest = max(float(logs.max()), -log_odds)
        odds = np.exp(np.maximum(logs - largest, -700))
        none = float(np.exp(max(-log_odds - largest, -700)))
        total = none + odds.sum()
        return odds / total, none / total

    def _sweep(self, evidence: Evidence, kind: int) -> tuple[list[int], Floats]:
        """Draw each slot's content in turn. Return the contents, and the sum of the chances."""
        numbers, n_slots = self._candidates.of_kind(kind), self._sampler.slots[kind].number
        first, log_odds = numbers.start, self._sampler.slots[kind].log_odds
        held = [c - first for c in self._held(kind)]
        contents = self._rng.permutation([*held, *[-1] * (n_slots - len(held))])
        total = np.zeros(numbers.stop - first)
        # Empty slots all have the same chances, until something changes.
        of_empty: tuple[Floats, float] | None = None
        n_empty = 0
        for old, uniform in zip(contents.tolist(), self._rng.random(n_slots).tolist(), strict=True):
            products = evidence.products
            if old < 0:
                of_empty = of_empty or self._chances(
                    evidence, kind, products, held, log_odds[len(held)]
                )
                chances, none = of_empty
                n_empty += 1
            else:
                held.remove(old)
                products = evidence.without(old + first)
                chances, none = self._chances(evidence, kind, products, held, log_odds[len(held)])
                total += chances
            new = -1
            if uniform > none:
                cumulative = chances.cumsum()
                new = int(cumulative.searchsorted(cumulative[-1] * (uniform - none) / (1 - none)))
                held.append(new)
            if new == old:
                continue
            if old >= 0:
                evidence.remove(old + first, products)
            if new >= 0:
                evidence.add(new + first)
            if of_empty:
                total += n_empty * of_empty[0]
            of_empty, n_empty = None, 0
        return [c + first for c in held], total + (n_empty * of_empty[0] if of_empty else 0)

    def _snapshot(self, evidence: Evidence) -> Snapshot:
        held = self._held(SIGNALS)
        found = []
        for removed in [-1, *held]:
            others = [c for c in held if c != removed]
            products = evidence.products if removed < 0 else evidence.without(removed)
            log_odds = self._sampler.slots[SIGNALS].log_odds_of_joining(len(others))
            shares, none = self._chances(evidence, SIGNALS, products, others, log_odds)
            units = np.flatnonzero(shares > _NEGLIGIBLE)
            found.append(Alternatives(removed, units, shares[units], none))
        return Snapshot(self.state, found)

    def _accepts(self, gain: float) -> bool:
        return bool(gain > -self._rng.standard_exponential())

    def _move_variances_and_jump(self, spectrum: Spectrum) -> None:
        """Make Metropolis steps in log h and log s, and try each jump that applies."""
        candidates, slots = self._candidates, self._sampler.slots[SIGNALS]

        def log_posterior(state: State) -> float:
            n_signals = sum(c < candidates.n_units for c in state.held)
            prior = log_prior(state.background, state.size, spectrum.df)
            prior += slots.log_prior(n_signals)
            if prior == -np.inf:
                return prior
            columns, deviations = candidates.brought_by(state.held), state.deviations(candidates)
            return prior + spectrum.log_likelihood(state.background, columns, deviations)

        current = log_posterior(self.state)

        def consider(proposal: State) -> None:
            nonlocal current
            if self._accepts((value := log_posterior(proposal)) - current):
                self.state, current = proposal, value

        for long, short in np.exp(self._rng.standard_normal((_STEPS, 2)) * [1.3, 0.7]).tolist():
            # h moves at a fixed variance of the signals, which the data knows better than s.
            h, s = self.state.background, self.state.size
            consider(replace(self.state, background=h * long, size=s * (1 + h) / (1 + h * long)))
            consider(replace(self.state, size=self.state.size * short))
        for first, second in self._sampler.jumps:
            held = set(self.state.held)
            if held & (first | second) in (first, second):
                consider(replace(self.state, held=sorted(held ^ first ^ second)))

    def _move_theta(self) -> None:
        """Make Metropolis steps in θ, whose prior is the hyperbolic secant in each entry.

        For a random effect, that is a half-Cauchy prior on its standard deviation over σ.
        """
        sampler, data, state = self._sampler, self._sampler.data, self.state
        columns = self._candidates.brought_by(state.held)
        x, n_flat = np.hstack([data.fixed, data.working[:, [*columns, -1]]]), data.fixed.shape[1]
        random = data.random.with_background(data.background)

        is_ratio = np.arange(len(state.theta)) < sampler.n_ratios

        def log_posterior(theta: Floats, h: float) -> float:
            prior = (
                log_prior(h, state.size, data.df) - np.log(np.cosh(theta - sampler.centre)).sum()
            )
            if prior == -np.inf:
                return float(prior)
            deviations = replace(state, background=h).deviations(self._candidates)[columns]
            covariance = Covariance(random, replace(data.parameters.variances(theta), background=h))
            whitened = covariance.whiten(x) * np.concatenate([np.ones(n_flat), deviations, [1]])
            value = log_likelihood(whitened, n_flat, data.df) - covariance.log_determinant / 2
            return float(value + prior)

        theta, h = state.theta, state.background
        current = log_posterior(theta, h)
        n_steps = _STEPS_OF_THETA * min(len(theta), 4)
        for step in self._rng.standard_normal((n_steps, len(theta))) @ sampler.steps.T:
            if self._accepts((value := log_posterior(theta + step, h)) - current):
                theta, current = theta + step, value
            # The data often tells only the sum of the noise and the background. So h also moves
            # with the random effects' variances held in proportion to that sum.
            other = h * float(np.exp(2 * self._rng.standard_normal()))
            stretch = np.where(is_ratio, np.sqrt((1 + other) / (1 + h)), 1)
            moved = np.arcsinh(stretch * np.sinh(theta))
            jacobian = np.log(stretch * np.cosh(theta) / np.cosh(moved)).sum()
            if self._accepts((value := log_posterior(moved, other)) + jacobian - current):
                theta, h, current = moved, other, value
        self.state = replace(state, theta=theta, background=h)
