"""Variance beyond the family's own: estimate it, and test for it.

The estimate is REML's on the working response, whose noise is linear in the dispersion. It rests on
the squared residuals alone, and so suits counts that are not negative binomial too.
"""

import numpy as np
from scipy.special import chdtrc

from ..linalg import Floats
from ..random_effects import Variances
from ..variance_components.optimise import newton, to_boundary
from ..variance_components.parameters import Parameters
from .mode import LEAST_WEIGHT, Conditional, Mode

#: Of each search for the variances, unless ``maxiter`` says otherwise.
MOST_STEPS = 200
# The round that gains less than this is the last. It leaves the variances a small fraction of a
# standard error from where they would settle.
_SETTLED = 0.5
# Later rounds go only half way, which ends any swing between two working responses.
_FULL_ROUNDS = 6
_MOST_ROUNDS = 60
# Overdispersion counts only from this ratio of Pearson's statistic to its mean.
_LEAST_RATIO = 1.15


class Coordinates:
    """The variances, and then the dispersion if it is free, as a vector θ without units or bounds.

    Parameters
    ----------
    near : Mode
        Its noise is the unit of the variances, unless that exceeds 1.
    floor : float
        The dispersion, or the least that it may be.
    with_dispersion : bool
        Whether it is free.
    """

    def __init__(self, near: Mode, floor: float, with_dispersion: bool) -> None:
        self._parameters = Parameters(near.random)
        self._noise = min(1 / float(near.weights.mean()), 1.0)
        self._floor = floor
        self._is_free = with_dispersion
        # At this dispersion the typical row has twice its own variance.
        self._unit = 1 / max(float(near.response.excess(near.eta).mean()), 1.0)

    def read(self, theta: Floats) -> tuple[Variances, float]:
        """Return the variances and the dispersion."""
        relative = self._parameters.variances(theta[: len(theta) - self._is_free])
        variances = Variances(1.0, [psi * self._noise for psi in relative.covariances])
        if not self._is_free:
            return variances, self._floor
        extra = self._unit * float(np.sinh(min(abs(theta[-1]), 25))) ** 2
        return variances, self._floor + extra

    def of(self, mode: Mode, least: float) -> Floats:
        """Return θ. ``least`` keeps it off zero, where the likelihood is flat."""
        theta = self._parameters.of(Variances(self._noise, mode.variances.covariances), least)
        if not self._is_free:
            return theta
        extra = max(mode.response.dispersion - self._floor, 0)
        return np.append(theta, max(np.arcsinh(np.sqrt(extra / self._unit)), least))


def working_reml(
    model: Conditional,
    near: Mode | None,
    with_dispersion: bool,
    max_steps: int,
    precision: float = _SETTLED,
) -> Mode:
    """Alternate between the mode and REML on its working response (penalised quasi-likelihood).

    The dispersion, if it is free, is at least that of the model's response. The search ends when
    REML on a new working response lowers its deviance by less than ``precision``.
    """
    floor = model.response.dispersion
    if near is None:
        parameters = Parameters(model.random)
        nothing = Variances(1.0, [np.zeros((term.q, term.q)) for term in model.random.terms])
        variances = parameters.variances(parameters.of(nothing, least=0.5))
        mode = model.mode(variances, floor + 0.2 * with_dispersion, precision=1e-3)
    else:
        mode = model.mode(near.variances, near.response.dispersion, precision=1e-3)
    for done in range(_MOST_ROUNDS):
        coordinates = Coordinates(mode, floor, with_dispersion)
        deviance = _WorkingDeviance(model, mode, coordinates)
        before = coordinates.of(mode, least=0.0)
        theta, converged = newton(
            deviance, coordinates.of(mode, least=0.2), precision / 10, max_steps
        )
        theta = to_boundary(deviance, theta, 1e-3)
        is_settled = deviance(before) - deviance(theta) < precision
        variances, dispersion = coordinates.read(theta)
        if done >= _FULL_ROUNDS and not is_settled:
            pairs = zip(variances.covariances, mode.variances.covariances, strict=True)
            variances = Variances(1.0, [(new + old) / 2 for new, old in pairs])
            dispersion = (dispersion + mode.response.dispersion) / 2
        mode = model.mode(variances, dispersion, precision=1e-7 if is_settled else 1e-3)
        if is_settled:
            return mode.reporting(converged)
    return mode.reporting(False)


class _WorkingDeviance:
    """−2 times the restricted log-likelihood of one working response, as a function of θ."""

    def __init__(self, model: Conditional, mode: Mode, coordinates: Coordinates) -> None:
        self._model = model
        self._coordinates = coordinates
        self._data = np.column_stack([model.x, mode.working - model.x @ mode.coef])
        self._coef = mode.coef
        self._excess = mode.response.excess(mode.eta)
        self._plain = mode.response.dispersed(0.0).weights(mode.eta)

    def __call__(self, theta: Floats) -> float:
        variances, dispersion = self._coordinates.read(theta)
        weights = np.maximum(self._plain / (1 + self._excess * dispersion), LEAST_WEIGHT)
        factored = self._model.covariances.at(variances)(weights)
        products = self._data.T @ factored.solve(self._data)
        information = products[:-1, :-1] + np.diag(self._model.prior)
        pull = products[:-1, -1] - self._model.prior * self._coef
        squares = products[-1, -1] - pull @ np.linalg.solve(information, pull)
        determinants = factored.log_determinant + np.linalg.slogdet(information)[1]
        return float(squares + determinants - np.log(weights).sum())


def overdispersion(model: Conditional, mode: Mode, level: float) -> float:
    """Return the ratio of the residuals' variance to the model's, or 1 unless it passes ``level``.

    This is Pearson's statistic over its degrees of freedom. A row counts for less where its squared
    residual is heavy-tailed, which keeps the statistic near χ² on low counts.
    """
    response = mode.response
    factored = model.covariances.at(mode.variances)(mode.weights)
    solved = factored.solve(model.x)
    information = model.x.T @ solved + np.diag(model.prior)
    of_columns = np.sum(solved * np.linalg.solve(information, solved.T).T, axis=1) / mode.weights
    shares = 2 / (2 + response.kurtosis(mode.eta).clip(min=0)) * (response.excess(mode.eta) > 0)
    df = float(shares @ (1 - factored.leverages() - of_columns))
    statistic = float(shares @ (mode.weights * mode.residual**2))
    is_plain = df > 0.5 and statistic > _LEAST_RATIO * df and chdtrc(df, statistic) < level
    return statistic / df if is_plain else 1.0
