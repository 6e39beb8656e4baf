import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm
from hdlmm.exceptions import InputWarning

from ...studies import grouped_frame

DATA = grouped_frame().assign(flag=lambda d: d.x8 > 0, dose=np.tile([1, 2, 5], 40))
OPERANDS = ["x1", "x2", "x3", "diet", "flag", "C(dose)", "np.exp(x1 - x2)", "bs(t, df=3)", "0", "1"]


def _combine(parts):
    operators = st.sampled_from([" + ", "+", " + ", " - ", ":", " * ", "/"])
    return st.one_of(
        st.tuples(parts, operators, parts).map("".join),
        parts.map("({})".format),
        parts.map("({})**2".format),
    )


def columns_of(formula, data=DATA, **options):
    return hdmixedlm(formula, data, **options).exog_names


@pytest.mark.filterwarnings("ignore:In a formula, .. and . cross terms")
@settings(max_examples=300)
@given(
    st.sampled_from(["", "-1 + "]), st.recursive(st.sampled_from(OPERANDS), _combine, max_leaves=6)
)
@pytest.mark.slow
def test_short_formulas_give_patsys_matrix(prefix, terms):
    formula = f"y ~ {prefix}{terms}"
    try:
        expected = patsy.dmatrices(formula, DATA)[1]
    except patsy.PatsyError:
        with pytest.raises(ValueError, match="intercept|whole number"):
            hdmixedlm(formula, DATA)
        return
    assume(expected.shape[1] > 0)
    model = hdmixedlm(formula, DATA)
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.exog, expected, atol=1e-12)


def test_thousands_of_written_out_terms_equal_the_dot(rng):
    names = [f"v{j}" for j in range(5000)]
    data = pd.DataFrame(rng.standard_normal((12, 5001)), columns=["y", *names])
    written = hdmixedlm("y ~ " + " + ".join(names), data)
    assert written.exog_names == ["Intercept", *names] == columns_of("y ~ .", data)
    assert_allclose(written.exog[:, 1:], data[names])


def test_the_dot_skips_the_response_the_groups_and_columns_in_use(frame):
    data = frame[["y", "g", "t", "x1", "x2", "x3"]]
    names = columns_of("np.exp(y) ~ . + np.abs(x1) - x2", data, groups="g", re_formula="~ t")
    assert names == ["Intercept", "t", "x3", "np.abs(x1)"]


def test_the_dot_skips_a_column_whose_values_were_passed_as_groups(frame):
    data = frame[["y", "x1"]].assign(subject=np.arange(120) // 6)
    assert columns_of("y ~ .", data, groups=data.subject.to_numpy()) == ["Intercept", "x1"]


def test_the_dot_can_interact(frame):
    data = frame[["y", "t", "x1", "x2"]]
    assert columns_of("y ~ . * t", data) == columns_of("y ~ (x1 + x2) * t", data)
    assert columns_of("y ~ (. - t)^2", data) == ["Intercept", "x1", "x2", "x1:x2"]


def test_a_main_effect_that_the_dot_leaves_out_is_reported(frame):
    with pytest.warns(InputWarning, match=r"'x1', 'x2' enter only through interactions"):
        hdmixedlm("y ~ . + x1:x2", frame, groups="g")


def test_quoted_and_dotted_names_reach_their_columns(frame):
    data = frame.rename(columns={"x1": "YXLD-at", "x2": "2nd été", "x3": "a.b", "y": "body mass"})
    model = hdmixedlm(
        "`body mass` ~ Q('YXLD-at') + `2nd été` + I(a.b + `YXLD-at`)", data, keep="YXLD-at"
    )
    assert model.exog_names[1:3] == ["Q('YXLD-at')", "2nd été"]
    assert_allclose(model.exog[:, 1:].T, [frame.x1, frame.x2, frame.x3 + frame.x1])
    assert "YXLD-at" not in columns_of("`body mass` ~ . - Q('YXLD-at')", data)


@pytest.mark.parametrize("formula", ["y ~ YXLD-at", "y ~ . - YXLD-at", "y ~ np.exp(YXLD-at)"])
def test_an_unquoted_name_that_reads_as_a_subtraction_is_an_error(frame, formula):
    data = frame.rename(columns={"x1": "YXLD-at", "x2": "YXLD", "x3": "at"})
    with pytest.raises(ValueError, match="ambiguous.*`YXLD-at`"):
        hdmixedlm(formula, data)


def test_names_from_the_dot_are_never_evaluated(frame):
    names = {"x1": "1/0", "x2": "np.log(t)", "diet": "undefined()", "x3": "C"}
    data = frame.rename(columns=names)
    result = hdmixedlm("y ~ . * C(t)", data[["y", "t", *names.values()]]).fit()
    assert_allclose(result.model.exog[:, result.params.index.get_loc("np.log(t)")], frame.x2)
    assert_allclose(result.predict(data), result.predict())


def test_the_callers_functions_and_vectors_are_available(frame):
    def halve(x):
        return x / 2

    extra, power = frame.x2.iloc[::-1], 3
    model = hdmixedlm(
        "y ~ halve(x1)**1 + extra + I(t**power) + log(t + 1)", frame, subset=frame.t > 0
    )
    used = frame[frame.t > 0]
    expected = [halve(used.x1), extra[used.index], used.t**power, np.log(used.t + 1)]
    assert_allclose(model.exog[:, 1:].T, expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + deit", "Did you mean 'diet'"),
        ("y ~ . - deit", "Did you mean 'diet'"),
        ("y ~ np.exp(X1)", "Did you mean 'x1'"),
        ("y ~ x1 + id", "neither a column"),
        ("y ~ x1 + 2", "neither a column"),
        ("y ~ I(dose^2)", r"Write \*\* for a power"),
        ("y ~ x1 + y", "response is also"),
        ("y + x1 ~ x2", "one response"),
        ("x1 + x2", "needs one '~'"),
        ("y ~ x1 +", "unexpected end"),
        ("y ~ (x1", "brackets do not match"),
        ("y ~ `x1", "unmatched `"),
        ("y ~ np.log(x1)", r"undefined \(NaN\) values in 'np.log\(x1\)'"),
        ("y ~ np.log(t)", r"infinite values in 'np.log\(t\)'"),
        ("y ~ 0", "no fixed effects"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(ValueError, match=message):
        hdmixedlm(formula, DATA)


@pytest.mark.parametrize(
    "terms",
    [
        ".**2",
        ".:.",
        "(" * 5000 + "v1" + ")" * 5000,
        "abs(" * 5000 + "v1" + ")" * 5000,
        "*".join(f"v{j}" for j in range(40)),
        "+".join("." * 5000),
        "I(" + "+".join(["v1"] * 5000) + ")",
        "C(v1):C(v2):C(v3):C(v4)",
    ],
    ids=["square", "product", "brackets", "calls", "stars", "dots", "long", "levels"],
)
def test_a_formula_that_would_explode_is_refused_at_a_limit(terms, rng):
    data = pd.DataFrame(rng.standard_normal((30, 4000))).add_prefix("v")
    with pytest.raises(ValueError, match=r"limit of \d"):
        hdmixedlm(f"v3999 ~ {terms}", data)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (". + I(x1**2)", "so 'x1' enter only"),
        (". + np.square(x1)", "so 'x1' enter only"),
        (". + I(x1 * x2)", "so 'x1', 'x2' enter only"),
        (". + I(x1 > 0)", "so 'x1' enter only"),
        ("x1 + x1**2", r"write I\(x1\*\*2\)"),
        (". + x1^3", r"write I\(x1\*\*3\)"),
        ("I(x1 - x1.mean())", "depends on the other rows"),
        ("I(x1 / np.max(x1))", "depends on the other rows"),
        ("x1.rank()", "depends on the other rows"),
        ("I(x1 > x1.median())", "depends on the other rows"),
    ],
)
def test_a_trap_gets_one_warning(terms, message):
    with pytest.warns(InputWarning, match=message) as caught:
        hdmixedlm(f"y ~ {terms}", DATA, groups="g")
    assert len(caught) == 1


@pytest.mark.parametrize(
    "terms",
    [". + x1 + I(x1**2)", ". + I(x1**2) - x1", ". + log(t + 1)", "center(x1) + bs(t, df=4)"],
)
def test_a_deliberate_formula_gets_no_warning(terms, recwarn):
    hdmixedlm(f"y ~ {terms}", DATA, groups="g")
    assert not recwarn.list


def test_the_column_limit_counts_levels_and_not_values():
    data = pd.concat([DATA] * 3).assign(x1=np.arange(360) - 99.5, x2=np.cos(np.arange(360)))
    assert len(columns_of("y ~ C(x1 > 0):C(x2 > 0)", data)) == 4
    for terms in ("bs(x1, df=300):bs(x2, df=300)", "pd.cut(x1, 40):pd.cut(x2, 40):pd.cut(x3, 40)"):
        with pytest.raises(ValueError, match="limit of 50,000"):
            hdmixedlm(f"y ~ {terms}", data)
