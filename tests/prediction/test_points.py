from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import HDMixedLM, hdmixedglm, hdmixedlm
from hdlmm.exceptions import InputWarning, MissingDataWarning

from ..studies import arrays, nested_frame, relatives, warnings_of


def test_new_rows_reuse_what_the_transforms_learnt(frame):
    formula = "y ~ standardize(x1) + bs(x2, df=4) + diet * t"
    result = hdmixedlm(formula, frame, groups="g").fit(alpha_lasso=0)
    new = frame.iloc[[17, 3]].drop(columns=["y", "g"])
    expected = pd.Series(result.model.exog[[17, 3]] @ result.refit_params, index=[17, 3])
    pd.testing.assert_series_equal(result.predict(new), expected)
    assert_allclose(result.predict(exog=new.iloc[0]), expected.iloc[:1])
    assert_allclose(result.predict(new.iloc[0].to_dict()), expected.iloc[:1])


def test_random_effects_reproduce_the_fitted_values():
    data = nested_frame()
    result = hdmixedlm("y ~ .", data, "~ t", {"plot": "0 + C(plot)"}, groups="g").fit()
    new = data.sample(30, random_state=0)
    assert_allclose(result.predict(new, random_effects=True), result.fittedvalues[new.index])

    unseen_plot = data.iloc[[2]].assign(plot=99)
    group_part = result.random_effects["s00"][["g", "t"]] @ [1, 2]
    assert_allclose(result.predict(unseen_plot, True), result.predict(unseen_plot) + group_part)


def test_an_unseen_group_has_no_random_effect(result, frame):
    new = frame.head(3).assign(g="newcomer")
    assert_allclose(result.predict(new, random_effects=True), result.predict().head(3))


def test_a_group_label_of_another_type_is_an_error(frame):
    frame["g"] = frame.g.str[1:].astype(int)
    result = hdmixedlm("y ~ x1", frame, groups="g").fit()
    with pytest.raises(ValueError, match="only as text"):
        result.predict(frame.assign(g=frame.g.astype(str)), random_effects=True)


def test_an_unseen_category_is_named(result, frame):
    with pytest.raises(ValueError, match=r"diet has categories .*'vegan'"):
        result.predict(frame.head().assign(diet="vegan"))


def test_an_absent_column_is_named(result, frame):
    with pytest.raises(ValueError, match="no column 'x1'. Did you mean 'X1'"):
        result.predict(frame.rename(columns={"x1": "X1"}))


def test_only_gaps_in_selected_columns_give_nan(result, frame):
    assert "x8" not in result.selected
    new = frame.head(3).copy()
    new.loc[0, "x8"] = new.loc[1, "x1"] = np.nan
    with pytest.warns(MissingDataWarning, match="NaN in 1 row"):
        assert result.predict(new).isna().tolist() == [False, True, False]


def test_array_models_take_groups_and_exog_re():
    study = arrays(q=2)
    result = study.model().fit()
    exog = result.model.exog
    predicted = result.predict(exog, True, groups=study.groups, exog_re=study.z)
    assert_allclose(predicted, result.fittedvalues)
    with pytest.raises(ValueError, match="Pass exog_re"):
        result.predict(exog, True, groups=study.groups)
    with pytest.raises(ValueError, match="120 columns and the model has 121"):
        result.predict(study.x)


@pytest.mark.filterwarnings("ignore:The model has no intercept")
def test_named_columns_are_matched_by_name(frame):
    exog = frame[["x1", "x2", "t"]]
    result = HDMixedLM(frame.y, exog, frame.g).fit()
    assert_allclose(result.predict(exog.iloc[:, ::-1]), exog @ result.refit_params)


def test_groups_derived_from_a_column_are_not_looked_up_in_it(frame):
    frame["row"] = np.arange(120)
    result = hdmixedlm("y ~ x1", frame, groups=frame.row // 6).fit()
    with pytest.raises(ValueError, match="Pass groups"):
        result.predict(frame, random_effects=True)
    assert_allclose(result.predict(frame, True, groups=frame.row // 6), result.fittedvalues)


def test_variables_where_predict_is_called_do_not_replace_the_formulas_functions(frame):
    def predict(result, log, C):
        return result.predict(frame)

    result = hdmixedlm("y ~ log(t + 1) + C(diet) + x1", frame, groups="g").fit()
    assert_allclose(predict(result, log=np.exp, C=5), result.predict())


@pytest.mark.parametrize("kind", ["dates", "floats"])
def test_fitted_groups_given_as_text_are_not_taken_for_new_ones(kind, frame):
    number = frame.index // 6
    labels = (
        pd.Timestamp("2020") + pd.to_timedelta(number, "D") if kind == "dates" else 1.0 * number
    )
    result = hdmixedlm("y ~ x1 + (1 | g)", frame.assign(g=labels)).fit()
    text = labels.strftime("%Y-%m-%d") if kind == "dates" else number.astype(str)
    with pytest.raises(ValueError, match="only as text"):
        result.predict(frame.assign(g=text), random_effects=True)


@pytest.mark.parametrize("build", [hdmixedlm, hdmixedglm])
def test_leaving_out_the_kinship_is_said_unless_it_was_asked_for(build, frame, rng):
    labels = frame.g.unique()
    kinship = pd.DataFrame(relatives(len(labels), rng), labels, labels)
    model = build("I(y > 0) ~ x1 + (1 | g)", frame, kinship=kinship)
    result = warnings_of(model.fit)[0]
    for new in (None, frame):
        with pytest.warns(InputWarning, match="leaves out the kinship") as caught:
            by_default = result.predict(new)
        assert caught[0].filename == __file__
        assert warnings_of(partial(result.predict, new, True))[1] == []
        assert_allclose(by_default, result.predict(new, False))
