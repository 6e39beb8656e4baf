"""Short simulations with a known truth. The long ones are in benchmarks/."""

import numpy as np
import pytest

from hdlmm import HDMixedLM
from hdlmm.datasets import simulate

from ..studies import read_shared


def replicate(x, groups, z, beta, replications, **options):
    rng, rows = np.random.default_rng(0), []
    for _ in range(replications):
        y = (
            x @ beta
            + z * rng.standard_normal(groups.max() + 1)[groups]
            + rng.normal(0, 0.5, len(z))
        )
        result = HDMixedLM(y, x, groups, z).fit(**options)
        rejected, limits = result.pvalues.to_numpy() < 0.05, result.conf_int().to_numpy()
        covered = (limits[:, 0] <= beta) & (beta <= limits[:, 1])
        rates = [rejected[beta == 0], covered[beta != 0], rejected[beta != 0]]
        rows.append([*map(np.mean, rates), result.scale, result.cov_re.iloc[0, 0]])
    return np.mean(rows, axis=0)


@pytest.mark.slow
def test_the_default_fit_meets_its_targets_on_the_papers_m1():
    data = read_shared("reference/design-weak.csv.gz")
    beta = np.where(np.arange(300) < 5, 0.5, 0)
    x = data.filter(like="x").to_numpy()
    type_one, coverage, power, scale, tau2 = replicate(
        x, data.g.to_numpy(), data.z.to_numpy(), beta, 200
    )
    assert type_one <= 0.05
    assert coverage >= 0.95
    assert power >= 0.88
    assert scale == pytest.approx(0.25, rel=0.1)
    assert tau2 == pytest.approx(1, rel=0.1)


@pytest.mark.filterwarnings("ignore:The model has no intercept")  # The simulated truth has none.
@pytest.mark.filterwarnings("ignore:The model's covariance")  # One sound fit in 100 is flagged.
@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.slow
def test_errors_are_controlled_on_a_fresh_clustered_design(estimator):
    study = simulate("clustered")
    x, z = study.exog.to_numpy(), study.exog_re.z1.to_numpy()
    type_one, coverage, *_ = replicate(
        x, study.groups.to_numpy(), z, study.beta.to_numpy(), 100, estimator=estimator
    )
    assert type_one <= 0.05
    assert coverage >= 0.95
