"""Codes for missing calls, and the alleles of new genotypes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import Features, HDMixedLM, hdmixedlm
from hdlmm.exceptions import InputWarning

from ..studies import warnings_of

_rng = np.random.default_rng(0)
CALLS = pd.DataFrame(_rng.binomial(2, 0.4, (100, 8)).astype(float)).add_prefix("m")
GAPS = _rng.random(CALLS.shape) < 0.03
DATA = pd.DataFrame({"y": CALLS.m0 + _rng.normal(size=100)})
INFO = pd.DataFrame({"allele": "A", "other_allele": "G"}, CALLS.columns)


@pytest.fixture(scope="module")
def fitted():
    return hdmixedlm("y ~ .", DATA, features=Features(CALLS, INFO)).fit()


@pytest.mark.parametrize("code", [-1, -9, -127, -999, 5, 9, 255])
@pytest.mark.filterwarnings("ignore:The model has no intercept", "ignore:Some new values lie far")
def test_a_code_for_missing_calls_is_named_wherever_it_enters(code, fitted):
    coded = CALLS.mask(GAPS, code).astype("int16")
    from_arrays = HDMixedLM(DATA.y, CALLS.to_numpy()).fit()
    for call in (
        lambda: hdmixedlm("y ~ .", DATA, features=coded),
        lambda: hdmixedlm("y ~ .", DATA.join(coded)),
        lambda: HDMixedLM(DATA.y, coded.to_numpy()),
        lambda: from_arrays.predict(coded.to_numpy()),
        lambda: fitted.predict(features=coded),
        lambda: fitted.predict(features=CALLS[:1].assign(m0=code)),
    ):
        with pytest.warns(InputWarning, match=f"value {code} .*missing call"):
            call()


@pytest.mark.parametrize(
    "values",
    [
        CALLS - 1,
        CALLS.mask(GAPS, 3),
        pd.DataFrame(_rng.negative_binomial(0.1, 0.1, (100, 500))).add_prefix("m"),
    ],
    ids=["centred", "scores", "sparse counts"],
)
def test_other_small_numbers_are_no_codes(values):
    assert warnings_of(lambda: hdmixedlm("y ~ .", DATA, features=values))[1] == []


def with_first_marker(alleles, calls):
    info = INFO.copy()
    info.loc["m0"] = list(alleles)
    return Features(CALLS.assign(m0=calls), info)


@pytest.mark.parametrize("alleles", ["CG", "AC", "GC", "CA", "TC", "0C"])
def test_a_third_allele_is_refused(alleles, fitted):
    with pytest.raises(ValueError, match="'m0' have other alleles"):
        fitted.predict(features=with_first_marker(alleles, CALLS.m0))


@pytest.mark.parametrize(
    ("alleles", "calls", "copies_of_a"),
    [("GA", 2 - CALLS.m0, CALLS.m0), ("ag", CALLS.m0, CALLS.m0), ("0G", 0.0, 0), ("0A", 0.0, 2)],
)
def test_the_fitted_allele_is_counted_however_it_is_written(alleles, calls, copies_of_a, fitted):
    expected = CALLS.assign(m0=copies_of_a, Intercept=1) @ fitted.refit_params
    assert_allclose(fitted.predict(features=with_first_marker(alleles, calls)), expected)
