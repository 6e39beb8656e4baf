"""The largest |t| of a family, against integrals that are written out."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from hdlmm._core.inference.simultaneous import dunnett, tukey


@pytest.mark.parametrize("df", [1.5, 4, 30, 2000, np.inf])
@pytest.mark.parametrize("n_means", [3, 25, 200])
def test_tukeys_tail_is_the_studentised_ranges(n_means, df):
    for t in (0.5, 2.5, 4, 5.5):
        found = tukey(n_means).pvalue(2 * stats.t.sf(t, df), df)
        expected = stats.studentized_range.sf(t * np.sqrt(2), n_means, df)
        assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("size", [2, 10, 200])
def test_dunnetts_tail_is_that_of_treatments_that_share_a_control(size, rng):
    """Given the control's mean the comparisons are independent, which leaves one integral."""
    errors = rng.uniform(0.6, 1.5, size)
    maximum = dunnett(np.vstack([np.ones(size), np.diag(errors)]))
    control, weights = np.polynomial.hermite_e.hermegauss(150)
    for z in (1.5, 2.5, 3.45, 4.2):
        bound = z * np.sqrt(1 + errors**2)
        inside = ndtr((bound - control[:, None]) / errors)
        inside -= ndtr((-bound - control[:, None]) / errors)
        expected = 1 - weights @ inside.prod(axis=1) / weights.sum()
        found = maximum.pvalue(2 * ndtr(-z), np.inf)
        assert found == pytest.approx(expected, abs=max(0.01 * expected, 1e-4))
