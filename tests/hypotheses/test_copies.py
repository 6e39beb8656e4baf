"""An exact copy has no estimate of its own, and goes wherever its original goes."""

import pandas as pd
import pytest

from hdlmm import hdmixedlm
from hdlmm.exceptions import AliasWarning, UntestedColumnsWarning

from ..studies import clustered_response


@pytest.fixture
def copied(rng):
    """Only m0 matters. 'same' and 'flipped' repeat it, and 'idle' repeats the null m9."""
    data = pd.DataFrame(rng.binomial(2, 0.3, (200, 40))).add_prefix("m")
    data = data.assign(same=data.m0, flipped=2 - data.m0, idle=data.m9, flat=1)
    data["y"] = clustered_response(rng, 2.0 * data.m0.to_numpy())
    with pytest.warns(AliasWarning):
        return hdmixedlm("y ~ . + (1 | g)", data.assign(g=data.index // 4)).fit(estimator="gls")


@pytest.mark.parametrize("tree", [None, [["m0", "same"], ["m1", "m2"]], [["m0"], ["m1", "same"]]])
def test_a_cluster_lists_the_copies_of_its_columns(copied, tree):
    found = copied.hierarchical_test(tree=tree)
    assert found.clusters == [["m0", "same", "flipped"]]
    assert found.summary_frame()["size"].tolist() == [3]


def test_a_set_with_a_column_and_its_copy_is_tested_in_full(copied):
    table = copied.group_test({"with": ["m9", "idle", "m10"], "without": ["m9", "m10"]})
    assert table.untested["with"] == []
    assert table.pvalue["with"] == table.pvalue["without"]
    assert copied.group_test(["idle", "m9"]).pvalue == pytest.approx(copied.pvalues.m9)


def test_a_copy_without_its_original_is_left_out_and_the_original_is_named(copied):
    with pytest.warns(UntestedColumnsWarning, match="add its original: 'm0' for 'same'"):
        table = copied.group_test({"region": ["same", "flat", "m10"]})
    assert table.untested["region"] == ["same", "flat"]
    with pytest.warns(UntestedColumnsWarning, match="add its original: 'm0' for 'flipped'"):
        copied.group_test(["flipped", "m10"])
