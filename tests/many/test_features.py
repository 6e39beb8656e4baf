"""Features as responses."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats

from hdlmm import Features, hdmixedglm, hdmixedlm, plots
from hdlmm.exceptions import EstimatorWarning, MissingDataWarning

from ..studies import SHARED, warnings_of

FORMULA = "~ arm + (1 | subject)"


@pytest.fixture
def study(rng):
    """Forty subjects, each under three arms, so that exact tests exist."""
    index = [f"s{i}" for i in range(120)]
    data = pd.DataFrame({"subject": np.arange(120) // 3, "arm": list("abc") * 40}, index)
    values = rng.standard_normal((120, 6)) + 2 * rng.standard_normal((40, 6))[data.subject]
    values[:, :2] += (data.arm == "c").to_numpy()[:, None]
    return data, pd.DataFrame(values, index, [f"g{j}" for j in range(6)])


@pytest.mark.parametrize("build", [hdmixedlm, hdmixedglm])
@pytest.mark.parametrize("call", ["fit", "scan"])
def test_a_formula_without_a_response_points_to_fit_many(study, build, call):
    with pytest.raises(ValueError, match="no response.*fit_many"):
        getattr(build(FORMULA, study[0]), call)()


@pytest.mark.parametrize("reml", [None, True])
def test_tests_and_variances_are_those_of_the_analysis_of_variance(study, reml):
    data, values = study
    tests = ["arm", "arm[T.c] - arm[T.b] = 0", "arm[T.c]"]
    table = hdmixedlm(FORMULA, data).fit_many(values, tests=tests, use_t=True, reml=reml)
    for name, rows in table.groupby("response"):
        y = values[name].to_numpy().reshape(40, 3)
        noise = np.sum((y - y.mean(0) - y.mean(1)[:, None] + y.mean()) ** 2) / 78
        f, change = 40 * y.mean(0).var(ddof=1) / noise, y[:, 2].mean() - y[:, 1].mean()
        assert list(rows.term) == ["Intercept", "arm[T.b]", "arm[T.c]", *tests[:2]]
        term, contrast = rows.iloc[3], rows.iloc[4]
        found = [term.statistic, term.pvalue, term.df_num, term.df, contrast.coef, contrast.std_err]
        assert found == pytest.approx(
            [f, stats.f.sf(f, 2, 78), 2, 78, change, np.sqrt(noise / 20)], rel=1e-3
        )
        assert [term["Residual Var"], term["subject Var"]] == pytest.approx(
            [noise, y.mean(1).var(ddof=1) - noise / 3], rel=1e-4
        )
    for _, rows in table.groupby("term"):
        np.testing.assert_allclose(rows.pvalue_fdr, stats.false_discovery_control(rows.pvalue))


def test_a_slip_in_a_test_is_refused_before_any_fit(study):
    with pytest.raises((ValueError, KeyError), match="arms"):
        hdmixedlm(FORMULA, study[0]).fit_many(study[1], tests="arms")


def test_responses_are_matched_and_described_as_features_are(study):
    data, values = study
    expected = hdmixedlm(FORMULA, data[3:]).fit_many(values[3:])
    features = Features(values[:2:-1], {"symbol": list("ABCDEF")})
    with pytest.warns(MissingDataWarning) as caught:
        table = hdmixedlm(FORMULA, data).fit_many(features)
    assert len(caught) == 2  # The samples that lack features, and the rows that were dropped.
    assert table.notes.str.contains("3 ").all()
    assert list(table.symbol[::3]) == list("ABCDEF")
    np.testing.assert_allclose(table.pvalue_fdr, expected.pvalue_fdr, rtol=1e-8)


def test_an_anndata_is_read(study):
    data, values = study
    adata = pytest.importorskip("anndata").AnnData(
        values.to_numpy(), data, pd.DataFrame(index=values.columns)
    )
    model = hdmixedlm(FORMULA, adata.obs)
    pd.testing.assert_frame_equal(model.fit_many(adata), model.fit_many(values))


def test_few_groups_get_one_warning_and_a_note_each(study):
    data, values = study
    with pytest.warns(EstimatorWarning, match="use_t=True") as caught:
        table = hdmixedlm(FORMULA, data[:45]).fit_many(values)
    assert len(caught) == 1
    assert table.notes.str.contains("use_t=True").all()


def test_binary_responses_need_no_response_in_the_formula(study):
    data, values = study
    table = hdmixedglm(FORMULA, data).fit_many(values[["g0"]] > 0)
    alone = hdmixedglm("I(g0 > 0) " + FORMULA, data.join(values)).fit()
    np.testing.assert_allclose(table.pvalue, alone.pvalues)


def test_the_volcano_marks_the_responses_within_the_rate(study):
    table = hdmixedlm(FORMULA, study[0]).fit_many(study[1])
    ax = plots.volcano(table, "arm[T.c]", alpha=0.01)
    rows = table[table.term == "arm[T.c]"][:2]
    np.testing.assert_allclose(ax.lines[-1].get_xydata().T, [rows.coef, -np.log10(rows.pvalue)])
    assert {text.get_text() for text in ax.texts} == {"g0", "g1"}
    with pytest.raises(ValueError, match="Choose among 'Intercept'"):
        plots.volcano(table, "arm")


def test_names_in_the_volcano_are_clear_of_each_other_and_within_the_axes():
    names = [f"{'a long lineage, ' * 6}species {j}" for j in range(4)]
    table = pd.DataFrame({"response": [*names, "null"], "term": "arm", "coef": [2, 2, 2, 2, -2]})
    table["pvalue"] = table["pvalue_fdr"] = [1e-9, 1e-9, 1e-9, 1e-9, 0.5]
    ax = plots.volcano(table, "arm")
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4
    assert all(ax.bbox.x0 < box.x0 and box.x1 < ax.bbox.x1 for box in boxes)
    assert len({text.get_text() for text in ax.texts}) == 4


@pytest.mark.skipif(not (SHARED / "data/vac18.csv.xz").exists(), reason="needs the vaccine study")
@pytest.mark.slow
def test_the_vaccine_study_has_lmertests_probes():
    data = pd.read_csv(SHARED / "data/vac18.csv.xz", index_col=0)
    model = hdmixedlm("~ C(stim, Treatment('NS')) + (1 | subject)", data)
    table = warnings_of(lambda: model.fit_many(data.iloc[:, 2:], reml=True, use_t=True))[0]
    found = (table.pvalue_fdr <= 0.05).groupby(table.term).sum().drop("Intercept")
    assert sorted(found) == [3, 95, 124]
