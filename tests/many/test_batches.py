"""Batches equal the loop, and moderation equals limma and holds its error rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hdlmm import hdmixedglm, hdmixedlm, voom
from hdlmm._many import fitting

from ..studies import read_shared

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
TESTS = {"visit": "visit", "late": "visit[T.v2] - visit[T.v1] = 0.1", "age": "age"}


def design(n_subjects=12, n_visits=3, n_repeats=2):
    rng = np.random.default_rng(0)
    subject, row = np.divmod(np.arange(n_subjects * n_visits * n_repeats), n_visits * n_repeats)
    data = pd.DataFrame(
        {"subject": subject, "t": row % n_visits, "arm": np.where(subject % 2, "b", "a")}
    )
    batch = rng.integers(5, size=len(data))
    return data.assign(
        visit="v" + data.t.astype(str), batch=batch, age=rng.normal(50, 9, len(data))
    )


def responses(data, number, seed=1):
    """Total variances are 8/χ²₈, and the subjects' shares are Beta(1.2, 1.8)."""
    rng = np.random.default_rng(seed)
    share, total = rng.beta(1.2, 1.8, number), 8 / rng.chisquare(8, number)
    shared = rng.normal(size=(data.subject.max() + 1, number))[data.subject] * np.sqrt(share)
    noise = rng.normal(size=(len(data), number)) * np.sqrt(1 - share)
    return pd.DataFrame((shared + noise) * np.sqrt(total), data.index).add_prefix("g")


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("", {"use_t": True}),
        ("+ (1 | subject)", {}),
        ("+ (1 | subject)", {"use_t": True}),
        ("+ (1 | subject)", {"reml": False, "use_t": True}),
        ("+ (1 | subject)", {"reml": True, "use_t": True}),
        ("+ (1 | subject / visit)", {"reml": True, "use_t": True}),
        ("+ (1 | subject) + (1 | batch)", {"use_t": True}),
        ("+ (1 | subject) + (1 | batch)", {"reml": True, "use_t": True}),
        ("+ (1 + t | subject)", {"use_t": True}),
        ("+ (1 + t || subject)", {"reml": True}),
    ],
)
@pytest.mark.parametrize("is_plain", [True, False])
def test_batches_equal_the_loop(random, options, is_plain, monkeypatch):
    data, rng = design(), np.random.default_rng(2)
    y = 100 + responses(data, 10) * np.geomspace(1e-3, 1e3, 10)
    y["g9"] += 1e3 * (data.t + data.t * rng.normal(size=12)[data.subject])
    weights = None if is_plain else pd.DataFrame(rng.uniform(0.3, 3, y.shape), columns=y.columns)
    y = y if is_plain else y.mask(rng.random(y.shape) < 0.06)
    model = hdmixedlm(f"~ arm * visit + age {random}", data)
    arguments = {"tests": TESTS, "anova": True, "weights": weights, **options}
    singly, fit_one = [], fitting._fit_one
    monkeypatch.setattr(fitting, "_fit_one", lambda *given: singly.append(1) or fit_one(*given))
    table = model.fit_many(y, **arguments)
    assert len(singly) <= 2
    monkeypatch.setattr(fitting, "why_no_batches", lambda *_: "a comparison")
    expected = model.fit_many(y, **arguments)
    is_exact = not options.keys() & {"reml"} and "t |" not in random
    # The loop's optimiser stops within 1e-9 of the least deviance, which is 3e-5 in a variance.
    pd.testing.assert_frame_equal(table, expected, rtol=2e-5 if is_exact else 5e-4, atol=1e-7)


def test_a_weighted_response_is_the_weighted_fit():
    data, rng = design(), np.random.default_rng(2)
    data["w"], y = rng.uniform(1, 2, len(data)), responses(data, 3)
    weights = pd.DataFrame(rng.uniform(0.3, 3, y.shape), columns=y.columns)
    labels = [f"s{i}" for i in range(len(data))]
    data, y, weights = (table.set_axis(labels) for table in (data, y, weights))
    for options in ({}, {"ar1": np.arange(len(data))}):
        model = hdmixedlm("~ visit + (1 | subject)", data, weights="w", **options)
        table = model.fit_many(y, weights=weights.iloc[::-1, ::-1], reml=True, use_t=True)
        alone = hdmixedlm(
            "g1 ~ visit + (1 | subject)", data.join(y), weights=data.w * weights.g1, **options
        )
        result, rows = alone.fit(reml=True, use_t=True), table[table.response == "g1"]
        assert_allclose(rows.pvalue, result.pvalues, rtol=1e-4)
        assert_allclose(rows["Residual Var"], result.scale, rtol=1e-4)


def test_without_random_effects_moderation_is_limmas():
    counts, expected = read_shared("data/shock.csv.xz"), read_shared("reference/shock_limma.csv.xz")
    model = hdmixedlm("~ C(time)", counts[["time"]])
    logged, _ = voom(counts[expected.iloc[:, 0]], model)
    table = model.fit_many(logged, moderate=True)
    assert_allclose(list(table.attrs["prior"].values()), [3.160587, 0.1963175], rtol=1e-4)
    assert_allclose(table.pvalue[table.term == table.term[2]], expected.plain, rtol=1e-3)


@pytest.mark.parametrize("random", ["", "+ (1 | subject)", "+ (1 | subject) + (1 | batch)"])
def test_moderated_tests_hold_their_level_and_ignore_wild_variances(random):
    data = design(8, 3, 1).assign(subject=lambda d: d.subject if random else np.arange(24))
    y = responses(data, 2000)
    model = hdmixedlm(f"~ arm + visit {random}", data)
    table = model.fit_many(y, moderate=True, tests="visit")
    for term in ("arm[T.b]", "visit"):
        assert 0.03 < np.mean(table.pvalue[table.term == term] < 0.05) < 0.065
    rows = table.dropna(subset="coef")
    assert np.array_equal(rows.pvalue < 0.05, rows.ci_lower * rows.ci_upper > 0)
    wild = pd.concat(
        [y, y.iloc[:, :20].add_prefix("a") * 1e3, y.iloc[:, :20].add_prefix("b") * 1e-5], axis=1
    )
    again = model.fit_many(wild.assign(flat=3.0), moderate=True)
    assert again.attrs["prior"] == pytest.approx(table.attrs["prior"], rel=0.05, abs=0.01)
    assert again.pvalue[again.response.str.startswith("a")].min() > 1e-4
    assert "is constant" in again.error.iloc[-1]


def test_a_moderated_interval_ends_where_its_test_rejects():
    data = design(6, 2, 1).drop(index=3)
    y, model = responses(data, 200), hdmixedlm("~ arm + visit + (1 | subject)", data)
    row = model.fit_many(y, moderate=True).query("response == 'g7' and term == 'arm[T.b]'").iloc[0]
    tests = {end: f"arm[T.b] = {row[end]}" for end in ("ci_lower", "ci_upper")}
    found = model.fit_many(y, moderate=True, tests=tests).query("response == 'g7'").tail(2)
    assert_allclose(found.pvalue, 0.05, rtol=1e-4)


def test_the_prior_recovers_the_distribution_of_the_variances():
    data = design(10, 1, 1)
    table = hdmixedlm("~ arm", data).fit_many(responses(data, 20_000), moderate=True)
    assert table.attrs["prior"] == pytest.approx({"df": 8, "scale": 1}, rel=0.08)
    assert stats.kstest(table.pvalue[table.term == "arm[T.b]"], "uniform").pvalue > 0.01


def test_what_cannot_be_moderated_or_weighted_is_refused():
    data = design()
    y, model = responses(data, 30), hdmixedlm("~ visit + (1 | subject)", data)
    cases = {
        "needs 20": lambda: model.fit_many(y.iloc[:, :5], moderate=True),
        "Leave out reml": lambda: model.fit_many(y, moderate=True, reml=False),
        "screened columns": lambda: hdmixedlm("~ visit + age", data, keep=[]).fit_many(
            y, moderate=True
        ),
        "for linear models": lambda: hdmixedglm("~ visit", data).fit_many(y > 0, moderate=True),
        "no column for 'g0'": lambda: model.fit_many(y, weights=y.abs().iloc[:, 1:]),
        "must be positive": lambda: model.fit_many(y, weights=y),
        "do not match": lambda: model.fit_many(y, weights=y.abs().to_numpy().T),
        "one column for each response": lambda: model.fit_many(y, weights=data.age),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("more", ["", " + (1 | batch)"])
def test_a_response_without_noise_is_refused_under_moderation(more):
    data = design(12, 3, 1)
    y = responses(data, 100).assign(fixed=np.random.default_rng(5).normal(size=12)[data.subject])
    table = hdmixedlm(f"~ arm + visit + (1 | subject){more}", data).fit_many(y, moderate=True)
    assert "residual variance is zero" in table.error.iloc[-1]


def test_a_response_beyond_the_grid_is_fitted_alone_and_says_so():
    data = design(12, 3, 1)
    y, level = responses(data, 100), np.random.default_rng(5).normal(size=12)[data.subject]
    y = y.assign(huge=y.g0 + 1e3 * level + data.t)
    model = hdmixedlm("~ arm + visit + (1 | subject)", data)
    table = model.fit_many(y, moderate=True).set_index("response")
    alone = model.fit_many(y[["huge"]], reml=True, use_t=True)
    assert_allclose(table.pvalue["huge"], alone.pvalue, rtol=1e-3)
    assert table.notes["huge"].str.contains("not moderated").all()


def test_weights_without_labels_follow_their_responses():
    data = design().rename(index="s{}".format)
    y = responses(data, 3)
    model, weights = hdmixedlm("~ visit + (1 | subject)", data), np.exp(y)
    reversed_ = model.fit_many(y.iloc[::-1], weights=weights.to_numpy()[::-1])
    pd.testing.assert_frame_equal(reversed_, model.fit_many(y, weights=weights))
