"""Prepare the chains from the model that screening selected."""

from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import expit

from ..._utils.memory import require_memory
from ..linalg import Floats, Indices
from ..random_effects import Background, Covariance
from ..screening.pairs import StandInPair
from ..submodel import Submodel, Units
from ..submodel.gaussian import row_indicators
from ..variance_components.likelihood import Likelihood
from .candidates import Candidates, unit_heads
from .chain import Sampler, State
from .prior import OUTLIER_VARIANCE, Slots
from .sampling import Sample
from .spectrum import Data, Spectrum

#: With more rows than this, θ is held at its REML estimate, since each move costs N³.
MOST_ROWS_FOR_THETA = 500
# Only the rows with the largest residuals may be outliers: a fifth of them, and at most so many.
_SUSPECT_ROWS = 100
# The chains see a shortlist of the columns if a wide table has more values than this.
_MOST_VALUES = 4_000_000
_SHORTLIST = 1_500
# Selected columns with this |r| may be the parts of a blend, and with the second a masked pair.
_PART, _MASKED = 0.3, 0.7
_MOST_PARTS = 4
_SD_PER_MAD = 1.4826


class Setup:
    """The starts, the candidates and the units of the prior, given the ``selected`` model."""

    def __init__(self, selected: Submodel, stand_in_pairs: list[StandInPair]) -> None:
        self._selected = selected
        self._pairs = stand_in_pairs
        self.design = design = selected.design
        self._units = Units(design)
        self.heads = unit_heads(design)
        n_rows, n_columns = design.x.shape
        self._n_screened = n_columns - len(design.keep)
        self.has_shortlist = design.is_wide and n_rows * n_columns > _MOST_VALUES
        n_working = 3 * _SHORTLIST if self.has_shortlist else n_columns + _SUSPECT_ROWS
        require_memory(
            8.0 * n_rows * (8 * min(n_rows, n_columns) + 6 * n_working),
            f"Averaging over models of {n_rows:,} rows and {n_columns:,} columns",
            "Use fewer rows, or use scan(), which needs less.",
        )
        random, variances = selected.covariance.random, selected.covariance.variances
        self._likelihood = Likelihood(design.submodel(selected.support), selected.y, random, True)
        self._row_variances = random.errors.diagonal(variances.errors)
        #: h and s are relative to the noise of a typical row, which is this multiple of σ².
        self.noise = 1 / float(np.mean(1 / self._row_variances))
        scale = self.noise / self._n_screened
        matrix = design.x.gram * scale if design.is_wide else design.x.dense() * np.sqrt(scale)
        self._background = Background(matrix, design.is_wide, floor=0.0)

    @cached_property
    def _with_background(self) -> Submodel:
        """The selected model, with the variances that REML finds beside a background."""
        selected = self._selected
        random = selected.covariance.random.with_background(self._background)
        likelihood = Likelihood(self._likelihood.x, selected.y, random, restricted=True)
        variances = likelihood.approach(selected.covariance.variances)
        return Submodel(self.design, selected.y, selected.support, Covariance(random, variances))

    @cached_property
    def _theta(self) -> Floats:
        is_held = len(self.design.x) > MOST_ROWS_FOR_THETA
        model = self._with_background if is_held else self._selected
        return self._likelihood.parameters.of(model.covariance.variances, 0.0 if is_held else 0.2)

    def heads_of(self, columns: Indices) -> Indices:
        """Return the first column of each screened unit that has one of these."""
        return np.intersect1d([self._units[j].columns[0] for j in columns.tolist()], self.heads)

    def shortlist(self, support: Indices) -> Indices:
        """Return the units with most evidence alone, beside ``support``, or in a member's place."""
        if not self.has_shortlist:
            return self.heads
        model, x = self._with_background, self.design.x
        support = self.design.independent(np.append(self.design.keep, support))
        scores = np.maximum(*(model.on(s).z_if_added() ** 2 for s in (self.design.keep, support)))
        model = model.on(np.sort(support))
        z = model.response @ model.unique_directions(model.screened) / model.covariance.sigma
        for square, r in zip(z**2, x[:, model.screened].T @ x / len(x), strict=True):
            scores = np.maximum(scores, square * r**2 * (r**2 > 0.25))
        return self.heads_of(np.append(np.argsort(-scores)[:_SHORTLIST], support))

    def outside(self, candidates: Candidates, found: Sample) -> Floats:
        """Approximate each column's probability by its Bayes factor beside the likely signals."""
        likely = candidates.brought_by(np.flatnonzero(found.probabilities > 0.5).tolist())
        columns = np.append(self.design.keep, np.unique(candidates.columns[likely]))
        model = self._with_background.on(np.sort(self.design.independent(columns)))
        variance = np.median([state.size * (1 + state.background) for state in found.states])
        a = variance * self.noise * model.norms
        sizes = [sum(c < candidates.n_units for c in state.held) for state in found.states]
        slots = Slots.for_signals(self.design.max_rank - len(self.design.keep), len(self.heads))
        log_odds = slots.log_odds_of_joining(int(np.median(sizes)))
        return expit(log_odds + (model.z_if_added() ** 2 * a / (1 + a) - np.log1p(a)) / 2)

    def sampler(self, heads: Indices) -> Sampler:
        """Return what chains over these units share."""
        design, selected, parameters = self.design, self._selected, self._likelihood.parameters
        n_rows = len(design.x)
        # Screening may have fitted an outlier by a column, which the kept columns alone do not do.
        models = selected, selected.on(design.keep)
        by_row = (m.covariance.by_row(m.residual) for m in models)
        residuals = (np.abs(r - np.median(r)) for r in by_row)
        sizes = np.max([r / (_SD_PER_MAD * np.median(r) or np.inf) for r in residuals], axis=0)
        rows = np.sort(np.argsort(-sizes, kind="stable")[: min(n_rows // 5 + 1, _SUSPECT_ROWS)])
        candidates = Candidates(design, heads, rows)
        x = design.x[:, candidates.columns] * np.sqrt(self.noise)
        indicators = row_indicators(n_rows, rows) * np.sqrt(self._row_variances[rows] / n_rows)
        # A gross error needs a wider prior, or it would still spoil the rest. It is generous, since
        # the error has also inflated the residuals that measure it.
        indicators *= np.clip(sizes[rows] ** 2 / OUTLIER_VARIANCE, 1, 1e4)
        data = Data(
            design.submodel(design.keep),
            np.column_stack([x, indicators, selected.y]),
            candidates,
            selected.covariance.random,
            self._background,
            self._n_screened,
            parameters,
        )
        slots = Slots.for_signals(data.df, len(self.heads)), Slots.for_outliers(n_rows)
        theta = self._theta
        is_held = n_rows > MOST_ROWS_FOR_THETA or len(theta) == 0
        # The prior of the errors' parameters is centred on their estimate, which frees it of units.
        n_ratios = sum(map(np.count_nonzero, parameters.patterns))
        centre = np.where(np.arange(len(theta)) < n_ratios, 0, theta)
        steps = self.theta_errors * 2.4 / np.sqrt(max(len(theta), 1))
        held = Spectrum(data, theta) if is_held else None
        return Sampler(data, slots, self._jumps(candidates), n_ratios, centre, steps, held)

    @cached_property
    def theta_errors(self) -> Floats:
        """A Cholesky factor of θ's posterior covariance, as its information and prior suggest."""
        covariance = self._selected.covariance
        variances = self._likelihood.parameters.variances(self._theta, covariance.sigma)
        information = self._likelihood.information_at(Covariance(covariance.random, variances))
        spread = np.linalg.inv(information + np.eye(len(information)))[:-1, :-1]
        return np.asarray(np.linalg.cholesky(spread))

    def _numbers(self, candidates: Candidates, columns: Indices) -> list[int]:
        return np.flatnonzero(np.isin(candidates.heads, self.heads_of(columns))).tolist()

    def _jumps(self, candidates: Candidates) -> list[tuple[frozenset[int], frozenset[int]]]:
        """List the changes of several units that screening has reason to try.

        A column may stand for the sum of some others, and two similar columns with opposite effects
        show only together.
        """
        chosen = self._selected.screened
        x = self.design.x[:, chosen]
        r = np.abs(x.T @ x) / len(x) - np.eye(len(chosen))
        moves = [(np.array([one.column]), one.pair) for one in self._pairs]
        for k, row in enumerate(r):
            parts = [j for j in np.argsort(-row)[:_MOST_PARTS] if row[j] > _PART]
            moves += [(chosen[[k]], chosen[parts[:n]]) for n in range(2, len(parts) + 1)]
        pairs = combinations(range(len(chosen)), 2)
        moves += [(chosen[:0], chosen[[i, j]]) for i, j in pairs if r[i, j] > _MASKED]
        sets = [[frozenset(self._numbers(candidates, side)) for side in move] for move in moves]
        return [(first, second) for first, second in sets if second and not first & second]

    def starts(self, sampler: Sampler, n_chains: int) -> list[State]:
        """Start every other chain from the selected model, and the rest from nothing."""
        held = self._numbers(sampler.data.candidates, self._selected.screened)
        model = self._selected
        coef = model.fitted()[0][model.n_constant :][np.isin(model.support, model.screened)]
        size = np.sum(coef**2) / max(len(coef), 1) / model.covariance.sigma**2 / self.noise
        selected = State(held[: sampler.slots[0].number], 0.1, np.clip(size, 1, 1e6), self._theta)
        nothing = replace(selected, held=[], background=1.0)
        return [nothing if number % 2 else selected for number in range(n_chains)]
