"""Agreement with lme4, lmerTest, nlme, clubSandwich and rrBLUP on the designs of real studies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm

from .studies import read_shared

CASES = {
    "crossed_penicillin": {},
    "crossed_sim": {},
    "nested_pastes": {},
    "small_sleepstudy": {},
    "small_trial": {},
    "weights_trial": {"weights": "w"},
    "ar1_ovary": {"ar1": "pos"},
    "ar1_gaps": {"ar1": "time"},
    "cr2_trial_lmer": {},
    "cr2_trial_lm": {},
    "kinship_mice": {},
}
# nlme has its own rule for the degrees of freedom. These are Satterthwaite's, from a dense refit.
SATTERTHWAITE = {"ar1_ovary": [10.38, 58.58, 42.63], "ar1_gaps": [39.64, 42.51, 22.60, 150.30]}


def read_case(name):
    return (read_shared(f"reference/designs/{name}.{kind}") for kind in ("csv.gz", "json"))


def in_our_names(values):
    return pd.Series(values).rename({"(Intercept)": "Intercept"})


@pytest.fixture(scope="module", params=CASES)
def case(request):
    name, options = request.param, {"reml": True, "use_t": True}
    (data, expected), structure = read_case(name), CASES[name]
    if name == "kinship_mice":
        structure = {"kinship": read_shared(f"reference/designs/{name}_K.csv.gz").set_index("id")}
    if name.startswith("cr2"):
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
    result = hdmixedlm(expected["formula"], data, **structure).fit(**options)
    return name, result, expected, 1e-8 if name == "cr2_trial_lm" else 1e-4


def test_fixed_effects(case):
    name, result, expected, tolerance = case
    bse = in_our_names(expected["bse"])
    order = bse.index
    assert_allclose(result.bse[order], bse, rtol=tolerance)
    assert_allclose(
        result.params[order] / bse, in_our_names(expected["params"]) / bse, 0, tolerance
    )
    units = np.outer(bse, bse)
    assert_allclose(
        result.cov_params(column=order) / units, expected["cov_params"] / units, 0, 2 * tolerance
    )
    assert result.llf == pytest.approx(expected["reml_loglik"], abs=1e-6)
    df = SATTERTHWAITE.get(name) or in_our_names(expected["df"])
    assert_allclose(result.df[order], df, rtol=tolerance * (1 if name.startswith("cr2") else 10))
    if name not in SATTERTHWAITE:
        assert_allclose(
            np.log(result.pvalues[order]), np.log(in_our_names(expected["pvalues"])), 0, 1e-2
        )


def test_variances_and_blups(case):
    _, result, expected, tolerance = case
    components, table = expected["variance_components"], result.variances
    assert result.scale == pytest.approx(components["residual"], rel=tolerance)
    assert result.phi == pytest.approx(components.get("phi", 0), rel=tolerance)
    for factor, given in components.get("factors", {}).items():
        psi = np.array(given["cov"])
        sd, lower = np.sqrt(np.diag(psi)), np.tril_indices(len(psi))
        units = np.outer(sd, sd)[lower]
        assert_allclose(
            table.estimate[table.factor == factor] / units, psi[lower] / units, 0, tolerance
        )
        for k, blups in enumerate(expected["blups"][factor].values()):
            ours = result.ranef[factor].iloc[:, k].rename(str)[list(blups)]
            assert_allclose(ours, list(blups.values()), 0, tolerance * sd[k])


def test_joint_tests(case):
    _, result, expected, tolerance = case
    if "joint_test" not in expected:
        assert result.f_test("Intercept").f_pvalue == pytest.approx(result.pvalues["Intercept"])
        return
    theirs = expected["joint_test"]
    ours = result.group_test(theirs["terms"])
    assert ours.fvalue == pytest.approx(theirs["F"], rel=tolerance)
    assert ours.df_denom == pytest.approx(theirs["df_denom"], rel=10 * tolerance)
    assert np.log(ours.f_pvalue) == pytest.approx(np.log(theirs["pvalue"]), abs=1e-2)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("crossed_penicillin", "(1 | plate) + (1 | sample)"), ("nested_pastes", "(1 | batch/cask)")],
)
def test_hendersons_method_equals_reml_on_balanced_data(name, formula):
    data, expected = read_case(name)
    table = hdmixedlm(expected["formula"].split("~")[0] + "~" + formula, data).fit().variances
    for factor, given in expected["variance_components"]["factors"].items():
        assert table.estimate[f"{factor} Var"] == pytest.approx(given["cov"][0][0], rel=1e-4)
