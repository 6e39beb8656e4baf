import pickle

import numpy as np
import pandas as pd
import pytest

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm.exceptions import AliasWarning, EstimatorWarning

from ..studies import DESIGNS, arrays, designed_frame, designed_model


@pytest.fixture
def triplets(rng):
    """x1 is a signal with two near copies. x2 and x3 are signals that stand alone."""
    study = arrays(p=200)
    for j in (50, 90):
        study.x[:, j] = study.x[:, 0] / study.x[:, 0].std() + rng.normal(0, 0.02, len(study.y))
    return study


def as_sets(table):
    return {frozenset(members) for members in table.members}


@pytest.mark.parametrize("estimator", ["ridge", "gls", "lasso"])
def test_near_copies_are_found_together_where_none_is_a_discovery(triplets, estimator):
    result = triplets.model().fit(estimator=estimator)
    assert result.adjust_pvalues()[["x1", "x51", "x91"]].min() > 0.05
    sets = result.signal_sets()
    assert as_sets(sets) == set(map(frozenset, [["x1", "x51", "x91"], ["x2"], ["x3"]]))
    assert sets.lead.tolist() == [members[0] for members in sets.members]
    assert sets.pvalue.is_monotonic_increasing
    assert sets.pvalue.max() <= 0.05
    assert all(name in str(sets) and name in sets._repr_html_() for name in ("x51", "x91"))


def test_an_exact_copy_is_a_member(triplets):
    triplets.x[:, 7] = -2 * triplets.x[:, 1]
    with pytest.warns(AliasWarning):
        assert frozenset(["x2", "x8"]) in as_sets(triplets.model().fit().signal_sets())


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_every_structure_finds_its_signals(design):
    result = designed_model(design, *designed_frame(p=160)).fit()
    assert as_sets(result.signal_sets()) == {frozenset(["x1"]), frozenset(["x2"])}


def test_kept_columns_are_adjusted_for_and_not_searched(triplets):
    assert "x2" not in triplets.model(keep=["x2"]).fit().signal_sets().members.sum()


def test_a_small_model_is_searched_whole_and_a_factor_is_one_set(frame):
    sets = hdmixedlm(
        "y ~ x1 + x5 + diet", frame.assign(y=frame.y + 3 * (frame.diet == "lean")), groups="g"
    )
    levels = frozenset(["diet[T.lean]", "diet[T.mixed]"])
    assert as_sets(sets.fit().signal_sets()) == {frozenset(["x1"]), levels}


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.slow
def test_without_signals_sets_are_rare(rng):
    groups, reported = np.repeat(np.arange(20), 4), 0
    for _ in range(40):
        x = np.column_stack([rng.standard_normal((20, 100))[groups], rng.normal(size=(80, 30))])
        y = 2 * rng.standard_normal(20)[groups] + rng.standard_normal(80)
        sets = HDMixedLM(y, np.column_stack([x, np.ones(80)]), groups).fit().signal_sets()
        reported += not sets.empty
    assert reported <= 6  # At a rate of 0.05, more has a chance of 0.003.
    assert list(sets.columns) == [
        "lead",
        "members",
        "pvalue",
        "z",
        "discovery",
        "hidden_factor",
        "note",
        *["coef", "std_err", "ci_lower", "ci_upper", "probability"],
    ]


def test_sets_need_the_data_and_survive_saving(triplets):
    result = triplets.model().fit()
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(loaded.signal_sets(), result.signal_sets())
    result.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        result.signal_sets()


def test_sets_say_that_they_do_not_use_robust_errors(triplets):
    with pytest.warns(EstimatorWarning, match="robust"):
        triplets.model().fit(cov_type="cluster").signal_sets()
