"""The habits of a MixedLM notebook."""

import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    options = getattr(statsmodels.formula, "options", None)
    if options is not None:
        monkeypatch.setattr(options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("statsmodels before 0.15 has only patsy")


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("as_series", [False, True])
def test_a_notebook_needs_one_name_changed(frame, as_series):
    call = {"groups": frame.g if as_series else "g", "re_formula": "~t"}
    theirs = smf.mixedlm("y ~ x1 + diet + t + x2", frame, **call).fit()
    model = hdmixedlm("y ~ x1 + diet + t + x2", frame, **call, keep=["diet", "t"])
    ours = model.fit(reml=True, method="lbfgs", maxiter=200, disp=False)

    assert set(ours.params.index) == set(theirs.fe_params.index)
    assert_allclose(ours.refit_params[theirs.fe_params.index], theirs.fe_params, rtol=1e-3)
    pd.testing.assert_frame_equal(ours.cov_re, theirs.cov_re, atol=2e-3, check_index_type=False)
    assert (ours.nobs, ours.converged) == (theirs.nobs, True)
    assert (model.n_groups, model.group_labels) == (
        theirs.model.n_groups,
        theirs.model.group_labels,
    )
    assert_allclose(ours.resid, theirs.resid, atol=1e-3)
    assert_allclose(ours.predict(frame), theirs.predict(frame), atol=1e-3)
    assert list(ours.summary().tables[1].columns[:6]) == list(theirs.summary().tables[1].columns)
    assert list(ours.conf_int().columns) == [0, 1]
    assert ours.fe_params.equals(ours.params)
    assert ours.bse_fe.equals(ours.bse)
