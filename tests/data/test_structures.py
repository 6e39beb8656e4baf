import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm
from hdlmm.exceptions import MissingDataWarning

from ..studies import designed_frame

DATA, K = designed_frame()
DATA = DATA.assign(copy=(DATA.g * 7).astype(str) + "a", row=range(len(DATA)), one=1)
RAISED = np.triu(np.full(K.shape, 0.01), 1)


@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        ("(1 | g)", {"kinship": K.iloc[1:, 1:]}, "missing the labels of 1 group: '100'"),
        ("(1 | g)", {"kinship": K.rename({101: 100})}, "repeated labels: '100'"),
        ("(1 | g)", {"kinship": K.reset_index()}, "index_col=0"),
        ("(1 | g)", {"kinship": K + RAISED}, "not symmetric"),
        ("(1 | g)", {"kinship": K - np.eye(24)}, "indefinite"),
        ("(1 | g)", {"kinship": K.mask(RAISED > 0)}, "missing or infinite values"),
        ("(1 | row)", {"kinship": pd.DataFrame(np.eye(144))}, "relates no groups"),
        (
            "t",
            {"groups": "g", "re_formula": "0", "unstructured": "t", "kinship": K},
            "Give the groups an intercept",
        ),
        ("(1 | g)", {"kinship": K, "ar1": "t"}, "kinship cannot be combined with ar1"),
        ("(1 | half) + (1 | batch)", {"kinship": K}, "Name it in groups"),
        ("t", {"kinship": K}, "kinship needs a grouping factor"),
        ("(1 | g)", {"weights": DATA.w.where(DATA.row > 1, 0)}, "positive.*in 2 rows"),
        ("(1 | g)", {"weights": -DATA.w}, "positive"),
        ("(1 | g)", {"weights": "W"}, "Did you mean 'w'"),
        ("(1 | g)", {"weights": "copy"}, "weights takes numbers"),
        ("(1 | g)", {"ar1": "half"}, "repeated times: group '100' has 0"),
        ("(1 | g)", {"ar1": "2020-01-" + DATA.t.astype(str)}, "pd.to_datetime"),
        ("t", {"ar1": "t"}, "ar1 needs a grouping factor"),
        ("(1 | g) + (1 | copy)", {}, "'copy' repeats 'g'"),
        ("(1 | g/copy)", {}, "'copy:g' repeats 'g'"),
        ("(1 | g) + (1 | one)", {}, "'one' has only one group"),
        ("(1 | g) + (1 | row)", {}, "'row' has a single row"),
        ("(1 | g * batch)", {}, "Write a column, a:b or a/b"),
    ],
)
def test_a_bad_structure_is_refused_by_its_cause(random, options, message):
    with pytest.raises(ValueError, match=message):
        hdmixedlm(f"y ~ x1 + {random}", DATA, **options)


@pytest.mark.parametrize(
    ("random", "structure", "options", "message"),
    [
        ("", {}, {"cov_kwds": {"groups": "half"}, "cov_type": "cluster"}, "at least three"),
        ("", {}, {"cov_kwds": {"groups": "batch"}, "cov_type": "cluster"}, "independent clusters"),
        ("+ (1 | batch)", {}, {"cov_type": "cluster"}, "a crossed factor"),
        ("", {"kinship": K}, {"cov_type": "cluster"}, "cannot be combined with kinship"),
        ("", {}, {"cov_type": "cluster", "use_t": False}, "use_t=False"),
        ("", {}, {"cov_kwds": {"groups": "g"}}, "Pass cov_type='cluster'"),
        ("", {}, {"cov_kwds": {"df": 1}, "cov_type": "cluster"}, "only the clusters"),
        ("", {"ar1": "t"}, {"vc_method": "henderson"}, "cannot be combined with kinship, ar1"),
    ],
)
def test_a_combination_without_sense_is_refused_by_name(random, structure, options, message):
    model = hdmixedlm(f"y ~ x1 + (1 | g) {random}", DATA, **structure)
    with pytest.raises(ValueError, match=message):
        model.fit(**options)


def test_kinship_is_matched_by_label_and_may_be_rounded_or_hold_others():
    data = DATA[DATA.g > 100]
    with pytest.raises(TypeError, match="labelled by group"):
        hdmixedlm("y ~ x1 + (1 | g)", data, kinship=K.to_numpy())
    exact = hdmixedlm("y ~ x1 + (1 | g)", data, kinship=K.iloc[1:, 1:]).fit()
    as_read = K.round(4).iloc[::-1].rename(columns=str)
    assert np.linalg.eigvalsh(K.round(4))[0] < 0
    assert_allclose(hdmixedlm("y ~ x1 + (1 | g)", data, kinship=as_read).fit().bse, exact.bse, 1e-3)


def test_the_dot_leaves_out_factors_and_weights_and_rows_need_them_all():
    data = DATA[["y", "x1", "t", "w", "g", "batch"]]
    data = data.assign(w=data.w.where(DATA.row != 0), batch=data.batch.where(DATA.row != 1))
    with pytest.warns(MissingDataWarning, match="Dropped 2 of 144 rows.*'batch'.*'w'"):
        model = hdmixedlm("y ~ . + (1 | g) + (1 | batch)", data, weights="w", ar1="t")
    assert model.exog_names == ["Intercept", "x1", "t"]


def test_clusters_may_be_named_or_given_for_all_rows_or_the_fitted_ones():
    data = DATA.assign(site=DATA.g // 2)
    model = hdmixedlm("y ~ x1", data, groups="g", subset=data.t > 1)
    ways = ["site", data.site[::-1], data.site.to_numpy(), data.site[data.t > 1].to_numpy()]
    errors = [model.fit(cov_type="cluster", cov_kwds={"groups": way}).bse for way in ways]
    assert_allclose(errors, [errors[0]] * 4)
    assert not np.allclose(errors[0], model.fit(cov_type="cluster").bse)
