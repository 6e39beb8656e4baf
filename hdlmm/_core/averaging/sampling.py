"""Run several chains until they agree."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from ..._utils.parallel import Runner
from ..linalg import Floats
from .chain import SWEEPS_PER_ROUND, Chain, Round, Sampler, Snapshot, State

#: The chains agree once no probability has a larger Monte Carlo standard error.
TOLERANCE = 0.03
# They are first compared after so many rounds, and then whenever they have grown by half.
_FIRST_ROUNDS = 6
# This share of each chain is its warm-up, which is discarded.
_WARM_UP = 0.3

_Position = tuple[State, np.random.Generator]


@dataclass(frozen=True)
class Sample:
    """The rounds that each chain made after its warm-up."""

    chains: list[list[Round]]
    n_sweeps: int  # of each chain, with the warm-up

    @property
    def rounds(self) -> list[Round]:
        """The rounds of all the chains."""
        return [one for chain in self.chains for one in chain]

    @property
    def states(self) -> list[State]:
        """The state after each sweep."""
        return [state for one in self.rounds for state in one.states]

    @property
    def probabilities(self) -> Floats:
        """Each unit's posterior probability of being in a slot."""
        return np.mean([one.probabilities for one in self.rounds], axis=0).clip(max=1)

    def snapshots(self, most: int) -> list[Snapshot]:
        """Return at most so many, evenly spaced."""
        found = [snapshot for one in self.rounds for snapshot in one.snapshots]
        places = np.linspace(0, len(found) - 1, min(most, len(found))).round().astype(int)
        return [found[place] for place in places]

    @property
    def error(self) -> float:
        """The largest standard error of a probability, or of the background's share h / (1 + h).

        It is estimated from the two halves of every chain, so a chain that drifts raises it, and so
        does one that is stuck apart from the others.
        """

        def values(one: Round) -> Floats:
            share = np.mean([state.background / (1 + state.background) for state in one.states])
            return np.append(one.probabilities, share)

        halves = [
            half.mean(axis=0)
            for chain in self.chains
            for half in np.array_split(np.array([values(one) for one in chain]), 2)
        ]
        return float(np.std(halves, axis=0, ddof=1).max() / np.sqrt(len(halves)))


def sample(
    sampler: Sampler, starts: list[State], seed: int, most_sweeps: int, runner: Runner
) -> Sample:
    """Lengthen a chain from each start until they agree, or have made ``most_sweeps`` each."""
    seeds = np.random.SeedSequence(seed).spawn(len(starts))
    positions = dict(enumerate(zip(starts, map(np.random.default_rng, seeds), strict=True)))
    chains: list[list[Round]] = [[] for _ in starts]
    most_rounds = max(most_sweeps // SWEEPS_PER_ROUND, 2)
    workers = Runner(runner.n_jobs)  # One bar counts the comparisons, in place of one for each.
    for _ in runner.track(count(), 0, "Averaging"):
        done = len(chains[0])
        length = min(max(_FIRST_ROUNDS, int(1.5 * done)), most_rounds)
        shared, tasks = (sampler, length - done), list(positions.items())
        for (number, _), (rounds, position) in workers.map(
            _advance, shared, tasks, "", "processes"
        ):
            chains[number] += rounds
            positions[number] = position
        kept = [chain[int(_WARM_UP * length) :] for chain in chains]
        found = Sample(kept, length * SWEEPS_PER_ROUND)
        if length == most_rounds or found.error <= TOLERANCE:
            break
    return found


def _advance(
    sampler: Sampler, n_rounds: int, task: tuple[int, _Position]
) -> tuple[list[Round], _Position]:
    state, rng = task[1]
    chain = Chain(sampler, state, rng)
    rounds = [chain.round() for _ in range(n_rounds)]
    return rounds, (chain.state, rng)
