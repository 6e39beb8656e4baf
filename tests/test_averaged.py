"""fit_averaged, against exact enumeration, the dense equations and planted signals."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from hdlmm import HDAveragedResults, HDMixedLM, hdmixedglm, hdmixedlm
from hdlmm._core.averaging import chain, sampling, setup
from hdlmm._core.averaging.prior import Slots
from hdlmm.exceptions import AliasWarning, ConvergenceWarning

from . import crossing

SHORT = {"n_chains": 2, "maxiter": 45}
short_chains = pytest.mark.filterwarnings("ignore:The chains still disagree")


def study(n_groups=20, p=60, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(4 * n_groups) // 4
    data = pd.DataFrame(rng.normal(size=(len(g), p))).add_prefix("x").assign(g=g)
    return data, rng.normal(size=n_groups)[g] + 0.5 * rng.normal(size=len(g))


@pytest.fixture
def known_variances(monkeypatch):
    """Hold h = 0.1, s = 1 and V₀ = σ²I, and allow no outliers."""
    monkeypatch.setattr(chain, "_STEPS", 0)
    monkeypatch.setattr(sampling, "TOLERANCE", 0.004)
    monkeypatch.setattr(Slots, "for_outliers", lambda n_rows: Slots(0, n_rows, 0.1))
    monkeypatch.setattr(setup, "replace", lambda state, **_: state)


def enumerate_models(x, y, units, weights):
    """Return each set of units, its posterior probability, and the mean and square of β in it."""
    n, p = x.shape
    df, y = n - 1, y - y.mean()
    n_slots = df // 3
    full = np.geomspace(0.5 / n_slots, 0.9, 100)
    sets = np.array(list(itertools.product([0, 1], repeat=len(units))))
    logs, moments = [], []
    for chosen in sets:
        k = chosen.sum()
        prior = 0.1 / p + 1.1 * weights * (chosen @ units)
        v = np.eye(n) + x * prior @ x.T
        solved = np.linalg.solve(v, np.column_stack([x, y]))
        ways = math.perm(n_slots, k) * np.sum(
            (full / len(units)) ** k * (1 - full) ** (n_slots - k)
        )
        q = y @ solved[:, -1]
        logs.append(np.log(ways) - np.linalg.slogdet(v)[1] / 2 - df / 2 * np.log(q))
        mean = prior * (x.T @ solved[:, -1])
        variance = q / (df - 2) * (prior - prior**2 * np.diag(x.T @ solved))
        moments.append([mean, mean**2 + variance])
    return sets, softmax(logs), np.array(moments)


@pytest.mark.slow
@short_chains
def test_a_dozen_columns_agree_with_exact_enumeration(known_variances):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(48, 12))
    x[:, 1] = x[:, 0] + 0.4 * x[:, 1]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    y = x[:, [0, 4, 5]] @ [0.8, 0.5, 0.4] + rng.normal(size=48)
    sets, chances, moments = enumerate_models(x, y, np.eye(12), 1.0)
    average = HDMixedLM(y, np.column_stack([x, np.ones(48)]), keep=[]).fit_averaged(maxiter=3000)
    assert_allclose(average.probabilities[:12], chances @ sets, atol=0.02)
    mean, square = np.tensordot(chances, moments, 1)
    assert_allclose(average.params[:12], mean, atol=0.04)
    assert_allclose(average.bse[:12], np.sqrt(square - mean**2), rtol=0.15)
    pair = chances @ sets[:, :2].any(axis=1)
    assert average.signal_sets().set_probability[0] == pytest.approx(pair, abs=0.02)
    table = average.group_table({"pair": ["x1", "x2"], "weak": ["x6", "x7", "x8"]})
    assert_allclose(table.probability, [pair, chances @ sets[:, 5:8].any(axis=1)], atol=0.02)


@pytest.mark.slow
@short_chains
def test_interactions_enter_with_their_main_effects_as_enumeration_says(known_variances):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(45, 3)), columns=list("abc"))
    data["y"] = 0.5 * data.a + 0.45 * data.a * data.b + rng.normal(size=45)
    model = hdmixedlm("y ~ a * b + c", data, keep=[])
    x = data[list("abc")].to_numpy()
    product = (data.a * data.b).to_numpy()
    mains = np.column_stack([np.ones(45), x[:, :2]])
    x = np.column_stack([x, product - mains @ np.linalg.lstsq(mains, product, rcond=None)[0]])
    units = np.vstack([np.eye(4)[:3], [1, 1, 0, 1]])
    sets, chances, _ = enumerate_models((x - x.mean(0)) / x.std(0), data.y.to_numpy(), units, 1.0)
    found = model.fit_averaged(maxiter=3000).probabilities[["a", "b", "c", "a:b"]]
    assert_allclose(found, chances @ (sets @ units > 0), atol=0.02)


@short_chains
@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.AliasWarning")
@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.BoundaryWarning")
@pytest.mark.filterwarnings("ignore:The model has weights")
@pytest.mark.parametrize(
    "name",
    [
        n
        for n, m in crossing.MODELS.items()
        if m.response == "y" and n not in ("ridge", "lasso", "robust")
    ],
)
def test_every_linear_model_finds_a_planted_signal_and_survives_saving(name):
    spec, inputs = crossing.MODELS[name], crossing.planted(crossing.EFFECT)
    hidden = spec.fitting.get("hidden_factors")
    average = spec.build(inputs).fit_averaged(hidden_factors=hidden, **SHORT)
    (found,) = average.signal_sets().itertuples()
    assert found.members == ["m7"]
    assert abs(found.coef - crossing.EFFECT) < 3 * found.std_err < 0.5
    loaded = pickle.loads(pickle.dumps(average))
    assert str(loaded.summary()) == str(average.summary())
    fitted = loaded.get_prediction(inputs.data, True, features=inputs.features).summary_frame()
    assert_allclose(fitted["mean"], average.predict(random_effects=True))
    assert inputs.data.y.between(fitted.obs_ci_lower, fitted.obs_ci_upper).mean() > 0.9
    assert (inputs.data.y - fitted["mean"]).std() < 1.1


@short_chains
def test_copies_share_a_probability_and_a_factor_enters_whole():
    data, noise = study()
    data = data.assign(copy=2 * data.x0, f=np.tile(list("abcd"), 20))
    data["y"] = data.x0 + 1.5 * (data.f == "c") + noise
    with pytest.warns(AliasWarning):
        average = hdmixedlm("y ~ . + (1 | g)", data).fit_averaged(**SHORT)
    assert_allclose(average.probabilities[["x0", "copy"]], 0.5, atol=0.01)
    assert_allclose(average.probabilities.filter(like="f["), [1, 1, 1], atol=0.01)
    sets = average.signal_sets().set_index("lead")
    assert sets.members["x0"] == ["x0", "copy"]
    assert sets.ci_lower["f[T.c]"] < 1.5 < sets.ci_upper["f[T.c]"]
    assert sorted(average.signal_sets(long=True).member) == [
        "copy",
        *(f"f[T.{k}]" for k in "bcd"),
        "x0",
    ]
    table = average.group_table({"one": ["copy"], "both": ["x0", "copy"], "null": ["x5"]})
    assert_allclose(table.probability, [0.5, 1, 0], atol=0.06)
    assert table.share_lower["both"] < data.x0.var() / data.y.var() < table.share_upper["both"]


@pytest.mark.slow
@short_chains
def test_a_seed_gives_the_same_answer_for_any_n_jobs():
    data, noise = study()
    model = hdmixedlm("y ~ . + (1 | g)", data.assign(y=0.3 * data.x0 + noise))
    one, two = (model.fit_averaged(n_jobs=n, **SHORT).summary_frame() for n in (1, 2))
    assert_allclose(one, two, atol=1e-6)
    assert not np.allclose(
        one.probability[1:], model.fit_averaged(seed=1, **SHORT).probabilities[1:]
    )


@short_chains
def test_a_shortlist_finds_what_all_columns_do(monkeypatch):
    data, noise = study(p=400)
    model = hdmixedlm("y ~ . + (1 | g)", data.assign(y=data.x0 - data.x300 + noise))
    whole = model.fit_averaged(**SHORT)
    monkeypatch.setattr(setup, "_MOST_VALUES", 0)
    monkeypatch.setattr(setup, "_SHORTLIST", 60)
    monkeypatch.setattr(setup, "MOST_ROWS_FOR_THETA", 0)
    short = model.fit_averaged(**SHORT)
    assert "The chains saw the" in str(short.summary())
    assert sorted(short.signal_sets().lead) == ["x0", "x300"]
    assert_allclose(short.probabilities, whole.probabilities, atol=0.15)
    assert_allclose(short.params[1:], whole.params[1:], atol=0.06)


def test_limits_and_refusals_name_their_remedy(tmp_path):
    data, noise = study()
    data["y"] = 0.25 * data.iloc[:, :6].sum(axis=1) + noise
    with pytest.warns(ConvergenceWarning, match="larger maxiter"):
        average = hdmixedlm("y ~ . + (1 | g)", data).fit_averaged(n_chains=2, maxiter=30)
    assert not average.converged
    with pytest.raises(AttributeError, match=r"not p-values.*model\.fit\(\)"):
        _ = average.pvalues
    with pytest.raises(ValueError, match=r"screens nothing.*keep=\[\]"):
        hdmixedlm("y ~ x0 + x1 + (1 | g)", data).fit_averaged()
    with pytest.raises(ValueError, match=r"Use fit\(\)"):
        hdmixedglm("I(y > 0) ~ . + (1 | g)", data).fit_averaged()
    average.save(tmp_path / "average", remove_data=True)
    assert_array_equal(
        HDAveragedResults.load(tmp_path / "average").predict(data), average.predict(data)
    )


@short_chains
@pytest.mark.filterwarnings("ignore:The model's covariance")
def test_a_gross_error_a_far_origin_and_a_near_copy_spoil_nothing():
    data, noise = study()
    data["y"] = 2 * data.x0 - 2 * data.x1 + noise
    plain = hdmixedlm("y ~ . + (1 | g)", data).fit_averaged(**SHORT)
    data = data.assign(x0=data.x0 + 1.7e9, x2=data.x1 + 1e-3 * data.x2)
    data.loc[3, "y"] += 1000
    hard = hdmixedlm("y ~ . + (1 | g)", data).fit_averaged(n_chains=2, maxiter=90)
    sets = hard.signal_sets().sort_values("coef")
    assert [sorted(members) for members in sets.members] == [["x1", "x2"], ["x0"]]
    assert_allclose(sets.coef, [-2, 2], atol=0.25)
    assert sets.std_err.max() < 0.2
    errors = (one.get_prediction().se_mean.mean() for one in (hard, plain))
    assert next(errors) == pytest.approx(next(errors), rel=0.4)


@short_chains
def test_a_main_effect_is_certain_whichever_unit_brings_it():
    data, noise = study(p=30)
    data = data.assign(arm=np.where(data.g % 2, "b", "a"), y=2 * data.x0 + noise)
    sets = hdmixedlm("y ~ . * arm + (1 | g)", data).fit_averaged(**SHORT).signal_sets(0.99)
    assert list(sets.members) == [["x0"]]


@short_chains
def test_the_variance_of_six_groups_is_uncertain_however_many_rows_they_have():
    data, _ = study(n_groups=150, p=25)
    rng, g = np.random.default_rng(1), np.arange(600) % 6
    data = data.assign(g=g, y=data.x0 + rng.normal(size=6)[g] + 0.5 * rng.normal(size=600))
    found = hdmixedlm("y ~ . + (1 | g)", data).fit_averaged(**SHORT).variances.loc["g Var"]
    assert found.ci_upper / found.ci_lower > 8  # A χ² with five degrees of freedom gives 15.
