import pytest
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm


@pytest.mark.parametrize(
    ("formula", "fixed", "re_formula", "options"),
    [
        ("y ~ . + (1 | g)", "y ~ .", None, {}),
        ("y ~ (1|g) + x1 - 1", "y ~ x1 - 1", None, {}),
        ("y ~ . + (0 + t | g)", "y ~ .", "0 + t", {}),
        ("y ~ . + (t || g) - x8", "y ~ . - x8", "t", {"re_cov": "diagonal"}),
        ("y ~ . + (0 + t | g) + (1 | g)", "y ~ .", "t", {"re_cov": "diagonal"}),
        ("y ~ . + (1 + t | g)", "y ~ .", "t", {"reml": True}),
        ("y ~ x1 + (t | `g`)", "y ~ x1", "t", {"reml": True}),
    ],
)
def test_bars_have_lme4s_meaning(frame, formula, fixed, re_formula, options):
    result = hdmixedlm(formula, frame).fit()
    expected = hdmixedlm(fixed, frame, re_formula, groups="g").fit(**options)
    assert result.cov_re.equals(expected.cov_re)
    assert result.pvalues.equals(expected.pvalues)


def test_correlated_effects_are_fitted_by_reml(frame):
    text = str(hdmixedlm("y ~ x1 + t + (1 + t | g)", frame).fit().summary())
    assert "REML, unstructured" in text
    assert "g x t Cov" in text


def test_double_bars_stay_uncorrelated_under_reml(frame):
    result = hdmixedlm("y ~ x1 + t + (t || g)", frame).fit(reml=True)
    assert result.cov_re.loc["g", "t"] == 0


def test_henderson_is_refused_for_correlated_effects(frame):
    with pytest.raises(ValueError, match="re_cov='diagonal'"):
        hdmixedlm("y ~ x1 + (t | g)", frame).fit(vc_method="henderson")


def test_a_logical_or_inside_a_call_is_not_a_random_effect(frame):
    model = hdmixedlm("y ~ I((t < 1) | (t > 4))", frame)
    assert_allclose(model.exog[:, 1], frame.t.isin([0, 5]))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("1 | g", {}, "in its own brackets"),
        ("x2:(1 | g)", {}, "in its own brackets"),
        ("(1 | g) + (t | g)", {}, "each named once"),
        ("(t | g) + (0 + x2 | g)", {}, "all correlated"),
        ("(diet || g)", {}, "even under"),
        ("(1 | G)", {}, "Did you mean 'g'"),
        ("(1 | g)", {"groups": "diet"}, "already groups by 'g'"),
        ("(1 | g)", {"re_formula": "t"}, "drop re_formula"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_right_call(frame, terms, options, message):
    with pytest.raises(ValueError, match=message):
        hdmixedlm(f"y ~ x1 + {terms}", frame, **options)
