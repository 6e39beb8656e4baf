"""What a formula makes of features and responses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from hdlmm import Features, HDMixedGLM, HDMixedLM, hdmixedglm, hdmixedlm
from hdlmm._utils import memory

from ..studies import warnings_of

_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.binomial(2, 0.35, (200, 30)).astype(float)).add_prefix("m")
DATA = pd.DataFrame({"age": _rng.normal(size=200), "sex": _rng.choice(["F", "M"], 200)})
DATA["y"] = DATA.age + 4 * X.m1 * (DATA.sex == "M") + _rng.normal(size=200)


@pytest.mark.parametrize(
    ("name", "terms", "column"),
    [
        ("1:100", ". * sex", "1:100:sex[T.M]"),
        ("HLA-A", ". + Q('HLA-A') * sex", "Q('HLA-A'):sex[T.M]"),
        ("m1", ". - m1 + sex + np.log1p(m1)", "np.log1p(m1)"),
        ("m1", ". - m1 + sex + I(m1 > 0)", "I(m1 > 0)[T.True]"),
        ("m1", ". - m1 + sex + C(m1)", "C(m1)[T.1.0]"),
    ],
)
def test_a_term_made_from_a_feature_is_a_described_discovery(name, terms, column):
    features = Features(X.rename(columns={"m1": name}), {"symbol": X.columns.str.upper()})
    model = hdmixedlm(f"y ~ age + {terms}", DATA, features=features)
    found = warnings_of(lambda: model.fit(estimator="gls"))[0].discoveries()
    assert found.symbol[column] == "M1"
    assert "age" not in found.index


def test_a_covariate_is_no_feature_for_sharing_part_of_its_name():
    data = DATA.rename(columns={"age": "m2:age"})
    result = hdmixedlm("y ~ . + `m2:age` * sex", data, features=X[["m1", "m2"]]).fit()
    assert list(result.discoveries().index) == ["m1"]


@pytest.mark.parametrize("dtype", [bool, "boolean", "category"])
def test_features_of_presence_keep_their_description(dtype):
    features = Features((X > 0).astype(dtype), {"symbol": X.columns.str.upper()})
    scan = hdmixedlm("y ~ .", DATA, features=features).scan()
    assert scan.symbol.to_dict() == {f"{name}[T.True]": name.upper() for name in X}


def test_a_marker_known_only_in_dropped_rows_has_no_result_and_harms_no_other():
    data = DATA.assign(y=DATA.y.where(DATA.index >= 50))
    gappy = X.assign(m5=X.m5.where(X.index < 50))
    model, messages = warnings_of(
        lambda: hdmixedlm("y ~ .", data, features=gappy, missing="impute")
    )
    assert any("no values of 'm5'" in message for message in messages)
    expected = hdmixedlm("y ~ .", DATA[50:], features=X[50:].drop(columns="m5")).scan()
    found = model.scan().pvalue
    assert np.isnan(found["m5"])
    assert_allclose(found[expected.index], expected.pvalue)


def test_a_categorical_outcome_keeps_its_order_in_any_container():
    is_case = DATA.y > 1
    status = pd.Series(pd.Categorical(np.where(is_case, "case", "control"), ["control", "case"]))
    exog = sm.add_constant(DATA.age)
    expected = sm.Logit(is_case, exog).fit(disp=False).params
    for outcome in (status, status.array, pd.CategoricalIndex(status), status.to_frame()):
        assert_allclose(HDMixedGLM(outcome, exog).fit().params, expected, rtol=1e-4)
    for responses in ({"s": status[::-1]}, {"s": status.array}, status.to_frame("s"), status.array):
        assert_allclose(hdmixedglm("~ age", DATA).fit_many(responses).coef, expected, rtol=1e-4)


def test_a_model_without_room_is_refused_but_one_of_a_few_columns_is_built(monkeypatch):
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: 8 * X.size)
    for build in (lambda: hdmixedlm("y ~ .", DATA, features=X), lambda: HDMixedLM(DATA.y, X)):
        with pytest.raises(MemoryError, match="Building a model of 200 rows"):
            build()
    assert hdmixedlm("y ~ m1", DATA, features=X).exog.shape == (200, 2)
