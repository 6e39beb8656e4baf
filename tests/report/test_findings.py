"""The summary leads with the signal sets where single columns cannot show them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from hdlmm import hdmixedlm, plots


def fitted(effect, noise_of_copy=0.01):
    rng, g = np.random.default_rng(0), np.arange(160) // 4
    data = pd.DataFrame(rng.normal(size=(160, 100))).add_prefix("x_").assign(g=g)
    data["x_1"] = data.x_0 + noise_of_copy * data.x_1
    data["y"] = effect * data.x_0 + rng.normal(size=40)[g] + rng.normal(size=160)
    return hdmixedlm("y ~ . + (1 | g)", data).fit(estimator="gls")


@pytest.fixture(scope="module")
def result():
    return fitted(1.0)


def test_sets_are_shown_first_and_stored_last(result):
    summary, plain = result.summary(), result.summary(sets=False)
    (found,) = result.signal_sets().itertuples()
    assert sorted(found.members) == ["x_0", "x_1"]
    assert found.ci_lower < 1 < found.ci_upper
    for own, old in zip(summary.tables, plain.tables, strict=False):
        pd.testing.assert_frame_equal(own.iloc[: len(old)], old, check_index_type=False)
    assert summary.tables[-1]["Set effect"].tolist() == [f"{found.coef:.3f}"]
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert text.index("No. Signal Sets") < text.index("Set 1") < text.index("Holm P")
        assert "Do not report this coefficient" in text
        assert "conf_int() gives the lead another interval" in " ".join(
            text.replace("\\", "").split()
        )
        assert "stands out" not in text
    assert "stands out" in str(plain)


def test_sets_are_shown_only_where_they_help_and_can_be_found():
    result = fitted(1.0, noise_of_copy=100)
    assert "Signal Sets" not in str(result.summary())
    assert "Set 1: x_0" in str(result.summary(sets=True))
    result = fitted(1.0)
    result.remove_data()
    assert "Signal Sets" not in str(result.summary())
    assert "which remove_data has freed" in " ".join(result.summary().extra_txt)
    with pytest.raises(ValueError, match="remove_data"):
        result.summary(sets=True)


def test_changing_the_table_of_sets_leaves_the_result_alone(result):
    result.signal_sets().members[0].clear()
    assert len(result.signal_sets().members[0]) == 2


def test_a_lopsided_interval_is_explained_wherever_it_is_printed():
    # The first effect that gives a set lies just beyond the threshold.
    results = (fitted(effect) for effect in np.arange(0.3, 0.9, 0.02))
    result = next(one for one in results if len(one.signal_sets()))
    sets = result.signal_sets()
    assert sets.ci_upper[0] - sets.coef[0] < (sets.coef[0] - sets.ci_lower[0]) / 2
    for text in (repr(sets), sets._repr_html_(), str(result.summary(sets=True))):
        assert "lopsided on purpose" in " ".join(text.split())


def test_an_undetermined_coefficient_does_not_set_the_scale(result):
    ax = plots.forest(result, ["x_0", "x_1", "x_5", "x_6"], ax=Figure().subplots())
    limits = result.conf_int()
    assert limits.loc[["x_0", "x_1"]].abs().max(axis=None) > 1
    assert np.ptp(ax.get_xlim()) < 1.3 * np.ptp(limits.loc[["x_5", "x_6"]].to_numpy())


def test_a_main_effect_does_not_show_the_pvalue_of_its_interaction():
    rng, g = np.random.default_rng(0), np.arange(160) // 4
    data = pd.DataFrame(rng.normal(size=(40, 25))[g]).add_prefix("x")
    data = data.assign(g=g, time=np.arange(160) % 4)
    data["y"] = data.x2 * data.time + rng.normal(size=40)[g] + 0.5 * rng.normal(size=160)
    result = hdmixedlm("y ~ . * time + (1 | g)", data).fit(estimator="gls")
    summary = result.summary(sets=True, xname_fe=[name.upper() for name in result.params.index])
    row = summary.tables[-1].filter(regex=": X2$", axis=0).iloc[0]
    assert float(row["Adjusted P"]) > 0.05
    assert "[t] The variable is part of" in str(summary)
    assert "lopsided" not in str(summary)
