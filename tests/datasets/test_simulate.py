import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdlmm.datasets import simulate


@pytest.mark.parametrize(("design", "rho"), [("M1", 0.2), ("M2", 0)])
def test_the_papers_designs_have_their_correlations_and_norms(design, rho):
    study = simulate(design, n_groups=2000, p=6, q=2)
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    assert_allclose(study.exog.corr(), rho**lags, atol=4 / np.sqrt(12_000))
    assert_allclose((study.exog**2).sum(), 12_000)
    assert_allclose((study.exog_re**2).groupby(study.groups).sum(), 6)


def test_the_clustered_design_has_its_correlations_and_variances():
    study = simulate("clustered", n_groups=20_000, group_size=2, p=3, d=2, tau=2)
    x = study.exog.to_numpy()
    assert_allclose((x[::2] * x[1::2]).mean(axis=0), [0, 0.5, 0.95], atol=0.03)
    noise = (study.endog - study.exog @ study.beta).to_numpy()
    assert_allclose(np.cov(noise[::2], noise[1::2]), [[4.25, 4], [4, 4.25]], rtol=0.04)


@pytest.mark.slow
def test_the_demo_prints_the_summary_beside_the_truth():
    run = subprocess.run([sys.executable, "-m", "hdlmm.demo"], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert "P>|z|" in run.stdout
    assert "truth" in run.stdout
