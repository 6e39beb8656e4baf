"""Neither the order of the grouping factors nor the unit of time decides anything."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm
from hdlmm.exceptions import InputWarning

from ...studies import visits

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")

OPTIONS = [
    {},
    {"estimator": "gls", "use_t": True},
    {"cov_type": "cluster"},
    {"screen_slopes": True},
]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(OPTIONS), st.sampled_from([None, "visit"]))
@pytest.mark.slow
def test_the_order_of_nested_factors_changes_nothing(seed, options, ar1):
    data = visits(seed).join(
        pd.DataFrame(np.random.default_rng(seed).normal(size=(240, 30))).add_prefix("x")
    )
    data["y"] += data.x0
    first, *others = (
        hdmixedlm(f"y ~ . + {terms}", data, ar1=ar1).fit(**options)
        for terms in (
            "(1 | subject) + (1 | site)",
            "(1 | site) + (1 | subject)",
            "(1 | site/subject)",
        )
    )
    for other in others:
        assert_allclose(
            other.summary_frame().astype(float), first.summary_frame().astype(float), 1e-3, 1e-5
        )
        assert list(other.diagnostics().table.concern) == list(first.diagnostics().table.concern)


def test_slopes_are_screened_and_predicted_for_every_factor(rng):
    x, subject, batch = rng.normal(size=(240, 300)), np.arange(240) // 12, rng.integers(6, size=240)
    y = (
        x[:, 7] * rng.normal(size=20)[subject]
        + rng.normal(size=20)[subject]
        + rng.normal(size=6)[batch]
    )
    data = (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(y=y + rng.normal(size=240), subject=subject, batch=batch)
    )
    first, second = (
        hdmixedlm(f"y ~ . + {terms}", data).fit(estimator="gls", screen_slopes=True)
        for terms in ("(1 | subject) + (1 | batch)", "(1 | batch) + (1 | subject)")
    )
    assert first.selected_slopes == second.selected_slopes == ["x7"]
    assert_allclose(second.bse, first.bse)
    assert second.variances.estimate["x7 | subject Var"] == pytest.approx(first.cov_re.x7.x7)
    pd.testing.assert_frame_equal(second.ranef["subject"], first.ranef["subject"])
    assert_allclose(second.predict(data, random_effects=True), first.fittedvalues)


def test_ar1_follows_the_factor_that_groups_names_and_asks_where_factors_cross():
    data = visits().assign(day=lambda d: 5 * d.visit + d.subject % 5)
    formula = "y ~ visit + (1 | subject) + (1 | site)"
    assert "within subject" in str(hdmixedlm(formula, data, ar1="day").fit().summary())
    assert "within site" in str(hdmixedlm(formula, data, groups="site", ar1="day").fit().summary())
    with pytest.warns(InputWarning, match="follow 'subject'.*not 'batch'"):
        hdmixedlm(
            "y ~ (1 | batch) + (1 | subject)", data.assign(batch=data.index % 7), ar1=data.index
        )


UNITS = {
    "microseconds": lambda t: t * 86_400 * 10**6,
    "fortnights": lambda t: 14 * t + 3,
    "years": lambda t: t / 365.25,
    "dates": lambda t: pd.Timestamp("2021-03-01") + pd.to_timedelta(t, "D"),
    "zoned": lambda t: pd.Timestamp("2021-03-25", tz="Europe/Paris") + pd.to_timedelta(t, "D"),
    "durations": lambda t: pd.to_timedelta(t, "h"),
}


@settings(max_examples=12)
@given(
    st.integers(0, 1000), st.sampled_from(list(UNITS)), st.sampled_from([0.6, -0.5]), st.booleans()
)
@pytest.mark.slow
def test_the_unit_of_time_changes_nothing(seed, unit, phi, irregular):
    data = visits(seed, phi)
    t = (
        30 * data.visit + np.random.default_rng(seed).integers(7, size=240)
        if irregular
        else data.visit
    )
    plain, other = (
        hdmixedlm("y ~ visit + (1 | subject)", data, ar1=s).fit(use_t=True)
        for s in (t, UNITS[unit](t))
    )
    assert other.llf == pytest.approx(plain.llf, abs=1e-5)
    assert_allclose([other.bse, other.df], [plain.bse, plain.df], rtol=1e-3)
    assert_allclose(other.bse_re, plain.bse_re, rtol=1e-2)
    assert other.phi >= 0 or (phi < 0 and not irregular)


@pytest.mark.parametrize(("phi", "step", "shown"), [(0.6, 2, 1), (-0.5, 2, 2), (0.6, 10**9, 10**9)])
def test_phi_says_which_step_it_refers_to(phi, step, shown):
    data = visits(phi=phi)
    plain, result = (
        hdmixedlm("y ~ (1 | subject)", data, ar1=k * data.visit).fit() for k in (1, step)
    )
    assert result.phi_step == shown
    assert result.phi ** (step // shown) == pytest.approx(plain.phi)
    assert f"{shown:.6g} time unit" in str(result.summary())


def test_dates_that_time_the_errors_are_not_caught_by_the_dot():
    data = visits().assign(date=lambda d: pd.Timestamp("2021") + pd.to_timedelta(d.visit, "D"))
    assert "1 day apart" in str(
        hdmixedlm("y ~ . + (1 | site/subject)", data, ar1="date").fit().summary()
    )
