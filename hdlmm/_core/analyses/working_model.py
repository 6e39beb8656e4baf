"""The logistic mixed model."""

from typing import Any

import numpy as np

from ..._utils.messages import count
from ..._utils.parallel import Runner
from ..columns import Matrix
from ..design.standardise import Design
from ..families.laplace import Mode
from ..families.separation import separating_columns
from ..inference.deviance import DevianceJudge
from ..inference.judge import Judge
from ..linalg import Floats
from ..random_effects.random_design import RandomDesign
from ..random_effects.variances import Variances
from ..screening.forward import logistic_on, select_forward
from ..whitened import WhitenedDesign
from .problem import Problem
from .scan import Scanned, scan_logistic
from .selection import Selection

# Fewer rows of the rarer outcome than this for each kept column are refused: the columns would
# nearly always separate them.
_LEAST_EVENTS = 2
# Levels this small on average say too little of their effects for Laplace's approximation, which
# then shrinks the variance and every coefficient. Coverage failed with two rows, and held with
# five.
_SMALL_GROUPS = 3
# With rare events in small groups, Laplace's likelihood has a false maximum at a variance of tens.
# The estimate at the joint mode does not follow it there.
_HUGE_VARIANCE = 9.0
_RUNAWAY = 4.0


class _AtMaximum(WhitenedDesign):
    """The working model of a fit whose coefficients maximise Laplace's likelihood instead."""

    def __init__(self, design: Design, mode: Mode, cov: Floats) -> None:
        super().__init__(design, mode.working, design.keep, mode.covariance)
        self._coef, self._cov = mode.coef, cov

    def fitted(self) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(self._cov)
        return self._coef, self.basis @ (vectors * np.sqrt(np.abs(values))).T


class Binomial:
    """0/1 responses with the logit link. The working response has σ² = 1."""

    def select(self, problem: Problem, endog: Floats, runner: Runner) -> Selection:
        """Select forward or, in a model held whole, maximise the likelihood as glmer does."""
        design, random, settings = problem.design, problem.random, problem.settings
        n_rarer, max_steps = (
            int(min(endog.sum(), len(endog) - endog.sum())),
            settings.maxiter or 200,
        )
        if n_rarer < _LEAST_EVENTS * max(len(design.keep), 2):
            remedy = (
                "Keep fewer, or screen them with keep=[]"
                if n_rarer >= 2 * _LEAST_EVENTS
                else "More events are needed"
            )
            raise ValueError(
                f"There are too few events: the rarer outcome has {count(n_rarer, 'row')}, for "
                f"{count(len(design.keep), 'kept column')}. {remedy}."
            )
        screening, mode = select_forward(design, endog, random, max_steps, runner)
        separating = separating_columns(design, screening.support, endog)
        record: dict[str, Any] = {
            "n_events": int(endog.sum()),
            "separating": design.columns[separating].tolist(),
        }
        restricted = mode.covariance.variances
        if not problem.is_whole or problem.plan.is_null_model:
            whitened = WhitenedDesign(design, mode.working, screening.support, mode.covariance)
            record["small_groups"] = _small_groups(random, restricted)
            judge = self.judge(endog, random, restricted)
            return Selection(whitened, judge, screening, settings, 0.0, record)

        model = logistic_on(design, endog, design.keep, random, mode)
        model.prior *= len(separating) > 0
        mode, cov = model.maximise(mode, max_steps)
        record["log_likelihood"] = float(model.prior @ mode.coef**2 - mode.deviance) / 2
        record["n_parameters"] = len(cov) + len(model.parameters.squared)
        record["runaway"] = _runaway(random, mode.covariance.variances, restricted)
        judge = self.judge(endog, random, restricted) if len(separating) else Judge(endog, random)
        return Selection(_AtMaximum(design, mode, cov), judge, screening, settings, 0.0, record)

    def judge(self, endog: Floats, random: RandomDesign, variances: Variances) -> Judge:
        """Weigh columns by the deviance."""
        return DevianceJudge(endog, random, variances)

    def scan(self, null: Selection, exog: Matrix, scanned: Scanned, runner: Runner) -> Floats:
        """Test single columns."""
        return scan_logistic(null.whitened, null.judge, exog, scanned, runner)


def _by_term(random: RandomDesign, variances: Variances) -> Floats:
    """Return what each term adds to the variance of the average row's log odds."""
    by_kind = np.concatenate([np.diag(psi) for psi in variances.covariances]) * random.mean_squares
    return np.array([by_kind[list(kinds)].sum() for kinds in random.kinds])


def _runaway(random: RandomDesign, variances: Variances, restricted: Variances) -> list[int]:
    """Return the terms whose variance is huge, and far above its estimate at the joint mode."""
    bound = np.maximum(_RUNAWAY * _by_term(random, restricted), _HUGE_VARIANCE)
    return np.flatnonzero(_by_term(random, variances) > bound).tolist()


def _small_groups(random: RandomDesign, variances: Variances) -> list[int]:
    """Return the terms of factors with few rows a level and a variance that is not negligible."""
    by_term = _by_term(random, variances)
    return [
        t
        for t, levels in random.factors.items()
        if len(levels) < _SMALL_GROUPS * len(np.unique(levels))
        and by_term[t] > 0.5
        and (t > 0 or random.kinship is None)
    ]
