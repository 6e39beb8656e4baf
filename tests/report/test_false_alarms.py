"""Sound fits are left in peace, and what is said of a fit can be acted on."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm.exceptions import FragileDiscoveryWarning, InputWarning

from ..studies import arrays, warnings_of

NAMES = [f"x{j}" for j in range(21)]
WRITTEN = "y ~ " + " + ".join(NAMES)


@pytest.fixture
def long(rng):
    data = pd.DataFrame(rng.normal(size=(400, 21)), columns=NAMES).assign(g=np.arange(400) // 8)
    return data.assign(y=data.x0 + rng.normal(size=50)[data.g] + rng.normal(size=400))


def notes(result):
    return " ".join(result.summary().extra_txt)


def test_a_twenty_first_written_term_warns_and_the_advice_gives_the_mixed_model(long):
    model = hdmixedlm(WRITTEN, long, groups="g")
    with pytest.warns(InputWarning, match='over 20 terms.*keep="all"'):
        model.fit()
    with pytest.warns(InputWarning, match="over 20 terms"):
        assert model.fit_many({"again": long.y}).notes[0].count("over 20 terms") == 1
    whole = hdmixedlm(WRITTEN, long, groups="g", keep="all").fit(reml=True)
    expected = smf.mixedlm(WRITTEN, long, groups="g").fit()
    np.testing.assert_allclose(whole.params, expected.fe_params, atol=1e-4)
    assert "over 20" not in notes(hdmixedlm(WRITTEN, long, groups="g", keep=[]).fit())


def test_a_model_that_is_wide_on_purpose_gets_only_a_note(long):
    models = [
        hdmixedlm("y ~ .", long, groups="g"),
        hdmixedlm("y ~ . + x3", long, groups="g"),
        hdmixedlm("y ~ .", long[["y", "g"]], groups="g", features=long[NAMES]),
        HDMixedLM(long.y, long[NAMES], long.g),
    ]
    for model in models:
        result, said = warnings_of(model.fit)
        assert said == []
        assert 'keep="all"' in notes(result)


def test_too_few_rows_to_hold_a_model_whole_get_no_such_advice(long):
    result, said = warnings_of(hdmixedlm(WRITTEN, long.iloc[:40], groups="g").fit)
    assert "keep=" not in notes(result) + " ".join(said)


def test_a_wide_model_with_few_rows_for_each_column_gets_no_note(long):
    assert "over 20" not in notes(hdmixedlm("y ~ .", long.iloc[:160], groups="g").fit())


def test_a_twenty_first_covariate_of_features_warns(long, rng):
    features = pd.DataFrame(rng.normal(size=(400, 120))).add_prefix("m")
    with pytest.warns(InputWarning, match="beside '.' were screened.*name them in keep"):
        hdmixedlm(f"{WRITTEN} + .", long, groups="g", features=features).fit()
    kept = hdmixedlm(f"{WRITTEN} + .", long, groups="g", features=features, keep=NAMES).fit()
    assert set(NAMES) <= set(kept.selected)


def test_sound_blocks_are_seldom_called_fragile(rng):
    data = pd.DataFrame({"block": np.arange(16) // 4, "plot": list("abcd") * 4})
    n_warned = 0
    for _ in range(100):
        y = 2.2 * (data["plot"] != "a") + rng.normal(size=4)[data.block] + rng.normal(size=16)
        said = warnings_of(hdmixedlm("y ~ plot + (1 | block)", data.assign(y=y)).fit)[1]
        n_warned += any("Fragile" in message for message in said)
    assert n_warned < 10


def test_a_group_with_most_of_the_evidence_is_fragile_only_if_the_rest_contradict_it(rng):
    groups = np.arange(240) // 4
    x = np.append(30, np.linspace(-0.1, 0.1, 59))[groups]
    exog = np.column_stack([x, np.ones(240)])
    noise = rng.normal(size=60)[groups] + rng.normal(size=240)
    others = exog[4:]
    noise[4:] -= others @ np.linalg.lstsq(others, noise[4:], rcond=None)[0]
    check = HDMixedLM(0.4 * x + noise, exog, groups).fit().diagnostics().table.loc["fragile"]
    assert not check.concern
    assert "'x1' lies in one group" in check.message
    with pytest.warns(FragileDiscoveryWarning, match="'x1' without group 0"):
        HDMixedLM(np.where(groups, -15, 0.4) * x + noise, exog, groups).fit()


@pytest.mark.parametrize(("rho", "is_warned"), [(0.68, False), (0.95, True)])
def test_only_a_tight_pair_is_warned_of_and_the_signal_set_names_any(rho, is_warned, rng):
    x = rng.normal(size=(400, 450))
    x[:, 1] = rho * x[:, 0] + np.sqrt(1 - rho**2) * x[:, 1]
    x[:, 2] = (x[:, 0] - x[:, 1]) / np.sqrt(2 - 2 * rho)
    y = x[:, 2] + rng.normal(size=400)
    result, said = warnings_of(lambda: HDMixedLM(y, x).fit(estimator="gls"))
    assert "x3" in result.discoveries().index
    assert any("'x3' by 'x1' with 'x2'" in message for message in said) == is_warned
    assert "'x1' with 'x2'" in result.signal_sets().note[0]


@pytest.mark.parametrize(
    ("terms", "is_advised"), [("dose", True), ("level", False), ("dose * age", True)]
)
def test_screen_slopes_is_advised_only_where_it_adds_the_slope(terms, is_advised, rng):
    data = pd.DataFrame({"g": np.arange(360) // 12, "dose": np.arange(360) % 3})
    data["level"] = pd.Categorical(data.dose)
    data["age"] = rng.normal(size=360)
    data["y"] = rng.normal(3, 1, 30)[data.g] * data.dose + rng.normal(size=360)
    model = hdmixedlm(f"y ~ {terms} + (1 | g)", data)
    check = model.fit().diagnostics().table.loc["slopes"]
    assert check.concern
    assert ("screen_slopes=True" in check.message) == is_advised
    followed = warnings_of(lambda: model.fit(screen_slopes=True))[0]
    assert bool(followed.selected_slopes) == is_advised


def test_near_twins_are_a_note_of_the_summary_and_no_check(rng):
    study = arrays()
    study.x[:, 50] = study.x[:, 0] / study.x[:, 0].std() + rng.normal(0, 0.1, len(study.y))
    result = study.model().fit()
    assert "may belong to a near copy" in notes(result)
    unmarked = " ".join(str(result.summary(top=0)).split())
    assert "Nearly alike" in unmarked
    assert "CHECK near twins" not in unmarked + notes(result)
