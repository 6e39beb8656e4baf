from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdlmm.exceptions import AliasWarning

from ..studies import arrays


def fit_with(study, extra, **options):
    with pytest.warns(AliasWarning) as caught:
        result = replace(study, x=np.column_stack([study.x, *extra])).model(**options).fit()
    assert len(caught) == 1
    return result


@pytest.mark.parametrize("p", [10, 200])
def test_constant_and_repeated_columns_are_set_aside_without_changing_the_rest(p):
    study = arrays(p=p)
    x, n = study.x, len(study.y)
    result = fit_with(study, [7 - 2 * x[:, 0], x[:, 4].astype("f4"), np.full(n, 0.1), np.zeros(n)])
    extra = [f"x{p + k}" for k in range(1, 5)]
    assert result.aliased == dict(zip(extra, ["x1", "x5", "const", "const"], strict=True))
    assert result.params[extra].isna().all()
    assert_allclose(result.pvalues.drop(extra), study.model().fit().pvalues, rtol=1e-7)


def test_a_combination_of_columns_is_named_when_p_is_below_n():
    study = arrays(p=10)
    assert fit_with(study, [study.x[:, 1] - 3 * study.x[:, 6]]).aliased == {"x11": ("x2", "x7")}


def test_a_combination_of_kept_columns_is_named_in_wide_data():
    study = arrays(p=200)
    result = fit_with(study, [study.x[:, 1] + study.x[:, 6]], keep=["x2", "x7"])
    assert result.aliased == {"x201": ("x2", "x7")}


def test_a_kept_column_outranks_its_earlier_twin():
    study = arrays(p=10)
    assert fit_with(study, [study.x[:, 0]], keep="x11").aliased == {"x1": "x11"}


def test_a_shifted_copy_is_estimable_without_an_intercept():
    study = arrays(p=10)
    shifted = replace(study, x=np.column_stack([study.x, study.x[:, 0] + 1]))
    assert shifted.model(intercept=False).fit().aliased == {}
