"""Each family's likelihood, against SciPy's distributions and against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

from hdlmm._core.families.binomial import Binomial
from hdlmm._core.families.counts import Counts

Y, TRIALS = np.array([0.0, 1, 4, 9, 30]), np.array([3.0, 1, 9, 20, 30])
ETA = np.array([-1.0, 0.3, 1.0, 2.5, 3.0])
RESPONSES = {
    "binomial": Binomial(Y, 0 * Y, TRIALS),
    "Poisson": Counts(Y, 0 * Y, 1 + 0 * Y),
    "nearly Poisson": Counts(Y, 0 * Y, 1 + 0 * Y, 1e-4),
    "negative binomial": Counts(Y, 0 * Y, 1 + 0 * Y, 0.7),
}


def distribution(response, eta):
    if isinstance(response, Binomial):
        return stats.binom(TRIALS.astype(int), expit(eta))
    if alpha := response.dispersion:
        return stats.nbinom(1 / alpha, 1 / (1 + alpha * np.exp(eta)))
    return stats.poisson(np.exp(eta))


def slope(function, step=1e-4):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("response", RESPONSES.values(), ids=RESPONSES)
class TestEveryFamily:
    def test_the_likelihood_and_the_moments_are_scipys(self, response):
        truth = distribution(response, ETA)
        total = response.deviance(ETA) + response.constant()
        assert total == pytest.approx(-2 * truth.logpmf(Y).sum(), rel=1e-9)
        assert_allclose(response.variance(ETA), truth.var())
        assert_allclose(response.kurtosis(ETA), truth.stats("k"))

    def test_the_derivatives_are_those_of_the_likelihood(self, response):
        score, curvature = response.derivatives(ETA)
        assert_allclose(score, slope(lambda h: distribution(response, ETA + h).logpmf(Y)), 1e-5)
        assert_allclose(-curvature, slope(lambda h: response.derivatives(ETA + h)[0]), 1e-6)
        third = slope(lambda h: response.derivatives(ETA + h)[1])
        assert_allclose(response.curvature_slope(ETA), third, 1e-5)

    def test_the_remainders_are_what_the_score_leaves_of_a_move(self, response):
        moves = np.array([[-2.0, 0.4]] * 5)
        before = distribution(response, ETA).logpmf(Y)
        after = np.array([distribution(response, ETA + m).logpmf(Y) for m in moves.T]).T
        expected = before[:, None] + moves * response.derivatives(ETA)[0][:, None] - after
        assert_allclose(response.remainders(ETA, moves)[0], expected, 1e-7)

    def test_the_cumulants_are_those_of_the_score(self, response):
        truth, values = distribution(response, ETA), np.arange(3000)[:, None]
        scores = (values - truth.mean()) / (1 + response.dispersion * truth.mean())
        for move in (-0.8, 0.3):
            found = response.cumulants(ETA, np.full((5, 1), move))[0][:, 0]
            assert_allclose(found, logsumexp(truth.logpmf(values) + move * scores, axis=0), 1e-6)

    @pytest.mark.parametrize("name", ["cumulants", "remainders"])
    def test_both_come_with_their_own_two_derivatives(self, response, name):
        function, moves = getattr(response, name), np.array([[-0.8, 0.3]] * 5)
        for order in (0, 1):
            expected = slope(lambda h, k=order: function(ETA, moves + h)[k])
            assert_allclose(function(ETA, moves)[order + 1], expected, 1e-5)


def test_dispersed_trials_have_the_quasi_likelihood_of_their_variance():
    response, chance = RESPONSES["binomial"].dispersed(0.7), expit(ETA)
    spread = chance * (1 - chance)
    variance = TRIALS * spread + TRIALS * (TRIALS - 1) * 0.7 * spread**2
    score, curvature = response.derivatives(ETA)
    assert_allclose(response.variance(ETA), variance)
    assert_allclose(score, (Y - TRIALS * chance) * TRIALS * spread / variance)
    for step, own in zip(np.eye(5), score, strict=True):
        assert slope(lambda h, step=step: response.deviance(ETA + h * step)) == pytest.approx(
            -2 * own
        )
    assert_allclose(-curvature, slope(lambda h: response.derivatives(ETA + h)[0]), 1e-6)
    moves = np.full((5, 1), 0.8)
    lost = (response.deviance(ETA + 0.8) - response.deviance(ETA)) / 2 + 0.8 * score.sum()
    assert response.remainders(ETA, moves)[0].sum() == pytest.approx(lost)
