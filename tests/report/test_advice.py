"""Advice can be followed, and two answers do not contradict each other unexplained."""

import ast
import copy
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hdlmm import HDMixedLMResults, hdmixedlm
from hdlmm._core.diagnostics.influence import Fragile
from hdlmm._report.notices import fit_notices
from hdlmm.exceptions import InputWarning

from ..studies import DESIGNS, arrays, designed_frame, designed_model, visits, warnings_of

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")

OPTIONS = [
    {},
    {"reml": True, "use_t": True, "estimator": "gls"},
    {"reml": True, "cov_type": "cluster", "screen_slopes": True, "hidden_factors": 1},
    {"reml": False, "screening": "onestep"},
]


def with_every_trouble(fit):
    """Pretend that each check has failed, where these options allow it to."""
    checks = replace(
        fit.checks,
        fragile=[Fragile(1, 0, False)],
        needs_slope=[1],
        screenable=[1],
        few_df={1: 3.0},
        hidden=[1] * (fit.settings.hidden_factors is None),
    )
    random = replace(
        fit.random,
        terms=[replace(term, covariance=0 * term.covariance) for term in fit.random.terms],
        converged=False,
        step_correlation=1.0,
        noise_share=0.0,
        origin_is_far=fit.settings.vc_method == "henderson",
    )
    screening = replace(
        fit.screening,
        settled=fit.settings.screening == "onestep",
        confounding=1.0,
        capped=["columns", "slopes"],
    )
    return replace(fit, checks=checks, random=random, screening=screening)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_no_message_advises_an_option_that_is_refused_or_in_use(design, options):
    model = designed_model(design, *designed_frame(p=30))
    if "cov_type" in options and re.search("crossed|kinship", design):
        options = {name: value for name, value in options.items() if name != "cov_type"}
    fit = with_every_trouble(model.fit(**options)._fit)
    result = HDMixedLMResults(model, fit)
    text = [notice.message for notice in fit_notices(fit, model._study)]
    text += [*result.summary().extra_txt, *result.diagnostics().table.message]
    advised = set(re.findall(r"(\w+)=(True|'\w+'|\"\w+\")", " ".join(text)))
    assert advised
    for name, value in ((name, ast.literal_eval(value)) for name, value in advised):
        assert (result.reml if name == "reml" else getattr(fit.settings, name)) != value
        model.fit(**options | {name: value})


def test_the_advice_to_impute_is_given_only_where_it_would_fill_a_gap():
    data = designed_frame(p=30)[0]
    for column, formula, advice in [
        ("y", "y ~ .", None),
        ("x1", "y ~ .", "'impute' fills"),
        ("x1", "y ~ x1", "'impute' with keep=[] fills"),
    ]:
        gappy = data.assign(**{column: data[column].mask(data.index == 0)})
        (message,) = warnings_of(lambda f=formula, d=gappy: hdmixedlm(f, d))[1]
        assert advice in message if advice else "'impute'" not in message


def test_a_copied_model_says_why_it_cannot_find_a_cluster_column():
    model = copy.deepcopy(hdmixedlm("y ~ visit + (1 | subject)", visits()))
    with pytest.raises(ValueError, match="copied or loaded.*Pass the values"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    assert model.fit(cov_type="cluster", cov_kwds={"groups": visits().site}).df.visit < 6


def test_a_response_with_two_values_is_remarked_on():
    with pytest.warns(InputWarning, match="only two values"):
        result = hdmixedlm("I(y > 0) ~ visit + (1 | subject)", visits()).fit()
    assert "CHECK response" in str(result.summary())


def test_a_set_says_whether_its_lead_is_a_discovery_and_a_row_names_its_stand_in(rng):
    study = arrays(p=200)
    study.x[:, 50] = study.x[:, 0] / study.x[:, 0].std() + rng.normal(0, 0.02, len(study.y))
    result = study.model().fit(estimator="gls")
    sets = result.signal_sets()
    assert set(sets.lead[sets.discovery]) == set(result.discoveries().index) == {"x2", "x3"}
    (note,), (members,) = sets.note[~sets.discovery], sets.members[~sets.discovery]
    assert f"can be replaced by {members[1]!r}" in note
    assert "was not tested" in str(study.model().fit(targets=["x9"]).signal_sets())
    assert "mathjax_ignore" in sets._repr_html_()


def test_a_tiny_pvalue_with_a_large_adjusted_one_is_marked_with_its_stand_in():
    study = arrays(p=200)
    study.x[:, 50] = -study.x[:, 0]
    result = study.model().fit(estimator="gls")
    assert (result.pvalues.x1 < 1e-9, result.adjust_pvalues().x1) == (True, 1)
    assert "x1 [srn]" in str(result.summary())
    assert "[r] 'x1' can be replaced by 'x51'" in str(result.summary())


def test_a_kept_column_without_evidence_gets_no_stand_in(rng):
    g = np.arange(480) // 8
    for _ in range(8):
        data = pd.DataFrame(rng.normal(size=(480, 40))).add_prefix("x").assign(g=g)
        data["age"] = 0.3 * data.x1 + rng.normal(size=480)
        data["y"] = data.x0 + 0.15 * data.x1 + rng.normal(size=60)[g] + rng.normal(size=480)
        row = (
            hdmixedlm("y ~ . + age + (1 | g)", data).fit(estimator="gls").summary_frame().loc["age"]
        )
        assert row.bias_allowance != pytest.approx(abs(row.coef))


@pytest.mark.parametrize("options", [{}, {"reml": True, "use_t": True}, {"cov_type": "cluster"}])
def test_a_small_models_test_of_a_term_is_an_f_whatever_the_reference_level(options, frame):
    tables = [
        hdmixedlm(f"y ~ x1 + C(diet, {coding}) + (1 | g)", frame)
        .fit(**options)
        .wald_test_terms()
        .table
        for coding in ("Treatment('fat')", "Treatment('mixed')", "Sum")
    ]
    np.testing.assert_allclose([table.iloc[1] for table in tables], [tables[0].iloc[1]] * 3, 1e-5)
    joint = hdmixedlm("y ~ x1 + diet + (1 | g)", frame).fit(**options).group_test("diet")
    assert tables[0].statistic.iloc[1] == pytest.approx(joint.fvalue)
