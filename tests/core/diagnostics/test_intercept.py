"""Without an intercept, uncentred columns take the credit for the response's mean."""

import numpy as np
import pandas as pd
import pytest

from hdlmm import HDMixedGLM, HDMixedLM, hdmixedlm

from ...studies import warnings_of

GROUPS = np.arange(200) // 5


def is_warned(work):
    return any("no intercept" in message for message in warnings_of(work)[1])


@pytest.mark.parametrize("n_columns", [2, 250])
@pytest.mark.parametrize("family", [None, "binomial", "poisson"])
def test_every_entry_point_warns(family, n_columns, rng):
    calls = rng.integers(0, 3, (200, n_columns))
    if family is None:
        model = HDMixedLM(y := 2 + rng.normal(size=200), calls, GROUPS)
    else:
        y = rng.poisson(4, 200) if family == "poisson" else rng.binomial(1, 0.2, 200)
        model = HDMixedGLM(y, calls, GROUPS, family=family)
    result = warnings_of(model.fit)[0]
    for work in (model.fit, model.scan, result.signal_sets, result.group_test):
        assert is_warned(work)
    assert is_warned(lambda: model.fit_many({"a": y}))
    assert "no intercept" in " ".join(str(result.summary()).split())


def test_centred_data_or_a_factor_in_full_needs_none(rng):
    x = rng.normal(size=(200, 250))
    noise = rng.normal(size=200)
    data = pd.DataFrame({"y": 5 + noise, "arm": np.array(["a", "b"])[GROUPS % 2], "g": GROUPS})
    for model in (
        HDMixedLM(5 + noise, x, GROUPS),
        HDMixedLM(noise - noise.mean(), x + 3, GROUPS),
        hdmixedlm("y ~ 0 + arm + . + (1 | g)", data, features=x + 3),
    ):
        assert not is_warned(model.fit)
        assert not is_warned(model.scan)
