import numpy as np
import pytest

from hdlmm import hdmixedlm
from hdlmm.exceptions import AliasWarning

from .studies import read_shared


def assert_only_aliased_columns_are_missing(result):
    table = result.summary_frame().drop(columns="pvalue_holm")
    assert set(table.index[table.isna().any(axis=1)]) == set(result.aliased)
    assert len(str(result.summary(sets=False)).splitlines()) <= 40


def test_riboflavin_fits_with_its_hyphenated_genes():
    data = read_shared("data/riboflavin71.csv.xz")
    result = hdmixedlm("q_RIBFLV ~ . - sample - time", data, groups="group").fit()
    assert list(result.params.index) == ["Intercept", *data.columns[4:]]
    assert result.model.n_groups == 28
    assert_only_aliased_columns_are_missing(result)
    pair = result.f_test("YXLD_at = 0, YXLE_at = 0")
    assert pair.statistic == pytest.approx(result.tvalues[["YXLD_at", "YXLE_at"]].abs().max())
    hyphenated = next(name for name in data.columns if "-" in name)
    assert result.t_test(f"{hyphenated} = 0").pvalue == pytest.approx(result.pvalues[hyphenated])


@pytest.mark.slow
def test_mice_fit_with_repeated_snps_set_aside():
    data = read_shared("data/mice.csv.xz")
    data = data[["Obesity.BMI", "cage", "GENDER", *data.columns[-10_346:]]]
    with pytest.warns(AliasWarning) as caught:
        result = hdmixedlm("Obesity.BMI ~ .", data, groups="cage", keep=["GENDER"]).fit()
    assert len(caught) == 1
    assert "GENDER[T.M]" in result.selected
    snps = data.iloc[:, 3:].to_numpy()
    changes = snps - snps[0]
    signs = np.sign(changes[(changes != 0).argmax(axis=0), np.arange(snps.shape[1])])
    distinct = {(column / np.abs(column).max() + 0.0).tobytes() for column in (changes * signs).T}
    assert len(result.aliased) == snps.shape[1] - len(distinct)
    assert_only_aliased_columns_are_missing(result)


def test_cognitive_names_its_constant_duplicate_and_collinear_columns():
    with pytest.warns(AliasWarning):
        result = hdmixedlm("ravens ~ .", read_shared("data/cognitive.csv.xz"), groups="id").fit()
    assert result.aliased == {"ravensobs": "Intercept", "beforezero": "rnone", "relmonth": "year"}
    assert_only_aliased_columns_are_missing(result)


@pytest.mark.parametrize(
    ("name", "response", "groups"), [("yeastG1", "y", "id"), ("sleepstudy", "Reaction", "Subject")]
)
def test_tall_data_gives_least_squares_estimates(name, response, groups):
    data = read_shared(f"data/{name}.csv.xz")
    result = hdmixedlm(f"{response} ~ .", data, groups=groups).fit()
    expected = np.linalg.lstsq(result.model.exog, data[response], rcond=None)[0]
    np.testing.assert_allclose(result.params.iloc[1:], expected[1:], atol=1e-4)
    assert_only_aliased_columns_are_missing(result)


@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.slow
def test_the_square_of_time_in_riboflavin_does_not_depend_on_its_origin(estimator):
    data = read_shared("data/riboflavin71.csv.xz")
    formula = "q_RIBFLV ~ . - sample + time + I(time**2)"
    raw, centred = (
        hdmixedlm(formula, d, groups="group").fit(estimator=estimator).pvalues["I(time ** 2)"]
        for d in (data, data.assign(time=data.time - data.time.mean()))
    )
    assert raw == pytest.approx(centred, rel=1e-4)
    assert raw > 0.05
