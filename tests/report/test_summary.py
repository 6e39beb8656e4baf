import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib import summary2

from hdlmm import hdmixedlm

from ..studies import arrays


@pytest.fixture(scope="module")
def wide():
    return arrays(p=500, q=2).model(keep=["x77"]).fit(re_cov="diagonal")


def test_the_summary_fits_on_a_screen_and_says_what_it_hides(wide):
    summary = wide.summary()
    lines = str(summary).splitlines()
    assert isinstance(summary, summary2.Summary)
    assert len(str(wide.summary(sets=False)).splitlines()) <= 40
    assert max(map(len, lines)) <= 80
    table = wide.summary_frame().drop(["const", "x77"])
    most = table.sort_values(
        ["pvalue_holm", "selected", "pvalue"], ascending=[True, False, True]
    ).index[:10]
    assert list(summary.tables[1].index) == ["const", "x77", *most]
    text = " ".join(" ".join(lines).split())
    for phrase in [
        "489 rows hidden",
        "top=None",
        "bias allowance",
        "Holm",
        "Henderson III, diagonal",
    ]:
        assert phrase in text
    assert len(wide.summary(top=None).tables[1]) == 501


def test_the_printed_numbers_are_the_results(wide):
    table = wide.summary(alpha=0.1).tables[1].replace("", "nan").astype(float)
    assert " ".join(table) == "Coef. Std.Err. z P>|z| [0.05 0.95] Holm P Allowance"
    limits = wide.conf_int(0.1)
    expected = [wide.params, wide.bse, wide.tvalues, wide.pvalues, limits[0], limits[1]]
    expected += [wide.adjust_pvalues(), wide.bias_allowance.replace(0, np.nan)]
    for column, values in zip(table, expected, strict=True):
        assert_allclose(table[column], values[table.index], atol=5e-4)
    variances = wide.summary().tables[2].astype(float).iloc[:, 0]
    assert_allclose(variances, [*np.diag(wide.cov_re), wide.scale], atol=5e-4)


def test_kept_and_selected_rows_are_marked_and_discoveries_counted(wide):
    summary = wide.summary(top=None)
    for text in (summary.as_text(), summary.as_html()):
        assert re.findall(r"(x\d+) \[k\]", text) == ["x77"]
        assert {"x77", *re.findall(r"(x\d+) \[s\]", text)} == set(wide.selected)
    found = (wide.adjust_pvalues() <= 0.05).sum()
    assert found > 0
    assert re.search(rf"No. Discoveries: +{found} ", str(summary))


def test_a_footnote_appears_only_where_it_applies(wide, frame):
    assert 'estimator="gls"' in str(wide.summary())
    assert 'estimator="gls"' not in str(wide.model.fit(estimator="gls").summary())
    whole = str(hdmixedlm("y ~ x1 + x2", frame, groups="g").fit(use_t=True).summary())
    for phrase in ("llowance", "[s]", "[k]", "hidden", "de-biased", "CHECK", "signal_sets", "nan"):
        assert phrase not in whole


def test_a_fit_without_discoveries_says_what_to_try(rng):
    study = arrays(p=300)
    study.y = rng.standard_normal(20)[study.groups] + rng.standard_normal(len(study.y))
    assert "signal_sets()" in str(study.model().fit().summary())


def test_tiny_values_are_not_printed_as_zero(frame):
    result = hdmixedlm("y ~ x1", frame.assign(x1=frame.x1 * 1e9), groups="g").fit()
    row = result.summary().tables[1].loc["x1"].astype(float)
    assert_allclose(row[["Coef.", "P>|z|"]], [result.params.x1, result.pvalues.x1], rtol=5e-3)


@pytest.fixture
def awkward(frame):
    data = frame.rename(columns={"x1": "<b>a&b</b>", "x2": r"50%_\x{$}", "g": "<i>g#", "y": "<u>"})
    return hdmixedlm("`<u>` ~ . - diet", data, groups="<i>g#").fit().summary()


def test_names_are_escaped_in_html(awkward):
    html = awkward._repr_html_()
    assert "&lt;b&gt;a&amp;b&lt;/b&gt;" in html
    assert not any(tag in html for tag in ("<b>", "<i>", "<u>"))


def test_names_are_escaped_in_latex(awkward):
    latex = awkward.as_latex()
    assert r"50\%\_\textbackslash{}x\{\$\}" in latex
    assert r"\textless{}i\textgreater{}g\# Var" in latex
    assert r"50%_\x{$}" in awkward.as_text()


def test_an_added_table_follows_its_float_format(wide):
    summary = wide.summary()
    summary.add_df(pd.DataFrame({"a": [1 / 7], "n": [12345]}), float_format="%.2f")
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert re.search(r"0\.14\D+12345[^.]", text)


def test_a_long_name_is_folded_and_does_not_widen_the_summary(frame):
    name = "Hippuric.acid." * 14
    data = frame.rename(columns={"x1": name, "y": name.upper()})
    lines = hdmixedlm(f"`{name.upper()}` ~ . + (1 | g)", data).fit().summary().as_text().split("\n")
    assert max(map(len, lines)) <= 130
    assert name in "".join(line.split(" ")[0] for line in lines)
