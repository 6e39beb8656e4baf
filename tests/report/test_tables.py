"""Table packages must show our p-values and intervals, not ones recomputed from z."""

import re

import maketables
import pytest
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from ..studies import arrays


@pytest.fixture(scope="module")
def result():
    return arrays(p=300).model().fit()


@pytest.fixture(scope="module")
def fooled(result):
    """A column that would earn stars if the allowance were dropped."""
    return result.params.index[
        (2 * stats.norm.sf(abs(result.tvalues)) < 0.05) & (result.pvalues > 0.1)
    ][0]


@pytest.fixture(params=["whole", "excerpt"])
def source(request, result, fooled):
    return result if request.param == "whole" else result.excerpt(["x1", fooled])


def test_summary_col_stars_follow_our_pvalues(source, result, fooled):
    column = summary_col([source], stars=True).tables[0].iloc[:, 0]
    assert column[fooled] == f"{result.params[fooled]:.4f}"
    assert column["x1"] == f"{result.params['x1']:.4f}***"


def test_stargazer_shows_our_stars_and_intervals(source, result, fooled):
    table = Stargazer([source])
    table.show_confidence_intervals(True)
    low, high = result.conf_int().loc[fooled]
    assert f"({low:.3f} , {high:.3f})" in table.render_html()
    assert re.search(rf" {fooled} & {result.params[fooled]:.3f}\$\^{{}}\$", table.render_latex())


def test_maketables_shows_our_pvalues_and_intervals(source, result, fooled):
    table = maketables.ETable([source], coef_fmt="b:.3f p:.3f ci95l:.3f ci95u:.3f")
    numbers = [result.params[fooled], result.pvalues[fooled], *result.conf_int().loc[fooled]]
    assert " ".join(f"{number:.3f}" for number in numbers) in table.make(type="tex")


def test_a_short_table_takes_one_line(result):
    rows = [name for name in summary_col([result.excerpt(top=3)]).tables[0].index if name]
    assert rows == ["const", *result.pvalues.drop("const").nsmallest(3).index]
