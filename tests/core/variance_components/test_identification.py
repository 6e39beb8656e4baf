"""Variances that are hard, or impossible, to estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdlmm import hdmixedlm
from hdlmm.exceptions import InputWarning

from ... import dense
from ...studies import visits, warnings_of


def test_variances_that_the_design_cannot_tell_apart_are_named():
    data = visits().assign(id=range(240), pair=np.arange(240) // 2, arm=lambda d: d.subject % 2)
    siblings = pd.DataFrame(np.kron(np.eye(120), [[1, 0.5], [0.5, 1]]))
    cases = {
        "'id Var', 'pair Var', 'Residual Var'": hdmixedlm(
            "y ~ (1 | pair)", data, groups="id", kinship=siblings
        ),
        "'pair Var', 'Residual Var', 'AR(1) phi'": hdmixedlm("y ~ (1 | pair)", data, ar1="visit"),
    }
    for names, model in cases.items():
        result, messages = warnings_of(model.fit)
        assert any(f"cannot tell apart {names}:" in message for message in messages)
        assert "cannot tell apart" in " ".join(result.summary().extra_txt)
    with pytest.raises(ValueError, match="random effects of 'site' are reproduced"):
        hdmixedlm("y ~ C(site) + (1 | subject) + (1 | site)", data, keep="all").fit()


def standardised_markers(rng, n, p):
    genotypes = rng.binomial(2, 0.3, (n, p))
    return (genotypes - genotypes.mean(axis=0)) / genotypes.std(axis=0)


def test_ml_under_a_centred_kinship_is_bounded_and_never_falls_with_a_column(rng):
    for _ in range(12):
        z = standardised_markers(rng, 120, 1000) / np.sqrt(1000)
        data = pd.DataFrame(
            {
                "id": range(120),
                "x": rng.normal(size=120),
                "y": z @ rng.normal(size=1000) + rng.normal(size=120),
            }
        )
        small, large = (
            warnings_of(
                lambda f=f, d=data, k=z @ z.T: hdmixedlm(
                    f, d, groups="id", kinship=pd.DataFrame(k)
                ).fit(reml=False)
            )[0]
            for f in ("y ~ 1", "y ~ x")
        )
        assert large.llf > small.llf - 1e-6
        v = small.scale * np.eye(120) + small.cov_re.iloc[0, 0] * (z @ z.T + 1 / 120)
        assert small.llf == pytest.approx(
            stats.multivariate_normal.logpdf(data.y - data.y.mean(), cov=v)
        )


def test_satterthwaite_under_hendersons_method_uses_the_expected_information(rng):
    g = np.repeat(np.arange(8), [3, 3, 5, 5, 20, 20, 40, 40])
    x, parts = np.column_stack([np.ones(136), g % 2]), [1.0 * (g[:, None] == g), np.eye(136)]
    for _ in range(20):
        data = pd.DataFrame(
            {"y": rng.normal(0, 0.6, 8)[g] + rng.normal(size=136), "arm": g % 2, "g": g}
        )
        result = warnings_of(
            lambda data=data: hdmixedlm("y ~ arm + (1 | g)", data).fit(use_t=True)
        )[0]
        if result.cov_re.iloc[0, 0] > 0.01:
            v = np.tensordot(result.variances.estimate, parts, 1)
            solved, cov = np.linalg.solve(v, x), dense.gls(x, data.y, v)[1]
            p, weights = np.linalg.inv(v) - solved @ cov @ solved.T, solved @ cov[1]
            information = [[np.trace(p @ a @ p @ b) / 2 for a in parts] for b in parts]
            gradient = [weights @ a @ weights for a in parts]
            expected = 2 * cov[1, 1] ** 2 / (gradient @ np.linalg.solve(information, gradient))
            assert result.df.arm == pytest.approx(expected, rel=1e-4)
        assert result.df.arm > 1


def test_a_kinship_from_genotypes_with_gaps_is_repaired_with_a_warning(rng):
    known = 1.0 * (rng.random((100, 80)) > 0.03)
    z = standardised_markers(rng, 100, 80) * known
    data = pd.DataFrame({"id": range(100), "y": z.sum(axis=1) / 9 + rng.normal(size=100)})
    values, vectors = np.linalg.eigh(k := z @ z.T / (known @ known.T))
    with pytest.warns(InputWarning, match="slightly indefinite"):
        given = hdmixedlm("y ~ 1", data, groups="id", kinship=pd.DataFrame(k))
    nearest = hdmixedlm(
        "y ~ 1", data, groups="id", kinship=pd.DataFrame(vectors * values.clip(0) @ vectors.T)
    )
    assert given.fit().scale == pytest.approx(nearest.fit().scale, rel=1e-5)
