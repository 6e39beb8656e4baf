"""What must hold for every entry point, kind of model and form of input."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from .crossing import EFFECT, FORMS, MARKERS, MODELS, planted, study
from .studies import fitted_v, warnings_of

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")


def sets(result, inputs):
    """Return each marker's set's p-value, or 1."""
    table = result.signal_sets().explode("members").drop_duplicates("members")
    return table.set_index("members").pvalue.reindex(inputs.names, fill_value=1)


def thirds(inputs):
    return {k: inputs.names[k : k + 12] for k in (0, 12, 24)}


def predictions(result, inputs):
    found = result.predict(inputs.data, True, features=inputs.features)
    return found.to_numpy()[np.argsort(inputs.data.row)]


def intervals(result, inputs):
    found = result.get_prediction(inputs.data, True, features=inputs.features).summary_frame()
    return found.to_numpy()[np.argsort(inputs.data.row)]


def means(result, inputs):
    table = result.marginal_means("age", at={"age": inputs.data.age.quantile([0.1, 0.9])})
    return table[["coef", "ci_lower"]]


#: Numbers without units, in an order that no form changes. An entry point joins by one line.
ENTRY_POINTS = {
    "fit": lambda result, inputs: result.pvalues,
    "discoveries": lambda result, inputs: result.adjust_pvalues(),
    "scan": lambda result, inputs: result.model.scan().pvalue,
    "signal_sets": sets,
    "group_test": lambda result, inputs: result.group_test(thirds(inputs)).pvalue,
    "score test": lambda result, inputs: result.group_test(thirds(inputs), method="score").pvalue,
    "predict": predictions,
    "get_prediction": intervals,
    "anova": lambda result, inputs: result.anova().pvalue,
    "marginal_means": means,
    "variance_explained": lambda result, inputs: result.variance_explained(),
}


def answers(result, inputs):
    return {name: np.asarray(ask(result, inputs), float) for name, ask in ENTRY_POINTS.items()}


@cache
def fitted(model):
    result = MODELS[model].build(study()).fit(**MODELS[model].fitting)
    return result, answers(result, study())


def assert_same(found, expected):
    for name in ENTRY_POINTS:
        assert_allclose(found[name], expected[name], rtol=2e-3, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_the_known_effects_are_found(model):
    found = fitted(model)[1]
    assert {0, 1, 3} <= set(np.flatnonzero(found["signal_sets"] < 0.05)) <= {0, 1, 2, 3}


#: The markers that each entry point reports. A group counts as its lead.
FINDINGS = {
    "discoveries": lambda result: result.discoveries().index,
    "scan": lambda result: result.model.scan().query("pvalue_holm < 0.05").index,
    "signal_sets": lambda result: result.signal_sets().lead,
    "group_test": lambda result: leads(result, "max"),
    "score test": lambda result: leads(result, "score"),
    "hierarchy": lambda result: [c for found in result.hierarchical_test().clusters for c in found],
}


def leads(result, method):
    by = pd.Series(np.arange(len(MARKERS)) // 12, MARKERS)
    return result.group_test(by=by, method=method).query("pvalue_holm < 0.05").lead


@pytest.mark.parametrize("model", MODELS)
def test_a_planted_signal_is_found_with_intervals_that_hold_it(model):
    spec, inputs = MODELS[model], planted(EFFECT)
    result = spec.build(inputs).fit(**spec.fitting)
    for name, find in FINDINGS.items():
        assert "m7" in list(find(result)), name
    sets = result.signal_sets(0.001).set_index("lead")
    contrast = result.marginal_contrasts("m7", at={"m7": [0, 1]}, alpha=0.001)
    for lower, upper in (
        result.conf_int(0.001).loc["m7"],
        sets.loc["m7", ["ci_lower", "ci_upper"]],
        contrast.loc[0, ["ci_lower", "ci_upper"]],
    ):
        assert 0 < lower < EFFECT < upper
    scan = result.model.scan().loc["m7"]
    assert abs(scan.coef - EFFECT) < 3.3 * scan.std_err
    if spec.response.isalpha():
        table = result.model.fit_many(inputs.data[[spec.response]], alpha=0.001, **spec.fitting)
        row = table.set_index("term").loc["m7"]
        assert 0 < row.ci_lower < EFFECT < row.ci_upper


@pytest.mark.parametrize("intercept", ["", "0 + "])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_noise_far_from_zero_gives_no_finding_or_a_warning(model, intercept):
    spec = MODELS[model]
    built = spec.build(planted(0.0), right=intercept + spec.right)
    result, of_fit = warnings_of(lambda: built.fit(**spec.fitting))
    for name, find in FINDINGS.items():
        found, messages = warnings_of(partial(find, result))
        messages += of_fit if name == "discoveries" else []
        is_warned = any("no intercept" in message for message in messages)
        assert is_warned or not len(found), name


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_no_answer_depends_on_the_form_of_the_input(model, form):
    inputs = FORMS[form](study())
    result = MODELS[model].build(inputs).fit(**MODELS[model].fitting)
    assert_same(answers(result, inputs), fitted(model)[1])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_a_loaded_result_gives_the_same_answers(model):
    result, expected = fitted(model)
    assert_same(answers(pickle.loads(pickle.dumps(result)), study()), expected)


@pytest.mark.parametrize("form", ["shuffled", "array"])
@pytest.mark.parametrize("model", [name for name in MODELS if MODELS[name].response.isalpha()])
@pytest.mark.slow
def test_fit_many_equals_a_loop(model, form):
    spec, inputs = MODELS[model], FORMS[form](study())
    names = [spec.response, spec.response + "2"]
    table = spec.build(inputs).fit_many(inputs.data[names].iloc[::-1], **spec.fitting)
    for name in names:
        expected = spec.build(inputs, name).fit(**spec.fitting).summary_frame()
        rows = table[table.response == name].set_index("term")
        columns = ["coef", "std_err", "pvalue", "pvalue_holm"]
        pd.testing.assert_frame_equal(
            rows[columns], expected[columns], rtol=1e-3, check_names=False, check_index_type=False
        )


@pytest.mark.parametrize("model", [name for name in MODELS if MODELS[name].response == "y"])
def test_a_column_of_the_scan_is_the_fit_of_its_term_and_margins_at_the_same_variances(model):
    """Generalised least squares is written out, under the V of the model without any marker."""
    spec, inputs = MODELS[model], study()
    wide = spec.build(inputs)
    scan = wide.scan()
    right = spec.right.replace(". * ", "").replace(". + ", "")
    null = spec.build(inputs, right=right, features=None).fit(reml=True)
    v = fitted_v(null)
    root = np.linalg.inv(np.linalg.cholesky(v))
    exog = pd.DataFrame(wide.exog, columns=wide.exog_names)
    for name in scan.index[scan.index.str.split(":").str[0].isin(MARKERS[:6])]:
        held = list(dict.fromkeys([name, name.split(":")[0], *null.params.index]))
        x, y = root @ exog[held].to_numpy(), root @ wide.endog
        coef, squares = np.linalg.lstsq(x, y, rcond=None)[:2]
        variance = squares[0] / (len(y) - len(held)) * np.linalg.inv(x.T @ x)[0, 0]
        assert_allclose(
            scan.loc[name, ["coef", "std_err"]].astype(float), [coef[0], variance**0.5], rtol=1e-3
        )
