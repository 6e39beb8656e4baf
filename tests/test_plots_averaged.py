"""Plots of an average over models."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm, plots

ODD = r"$\nope{$"  # matplotlib fails if it reads this as mathematics.
NAMES = [ODD, *(f"x{j}" for j in range(1, 30))]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def average():
    """The first column matters, and so does x1, of which x2 is a near copy."""
    rng = np.random.default_rng(0)
    g = np.arange(80) // 4
    x = pd.DataFrame(rng.normal(size=(80, 30)), columns=NAMES)
    x["x2"] = x.x1 + 0.01 * x.x2
    data = pd.DataFrame({"g": g, "age": rng.normal(size=80)})
    data["y"] = 2 * x[ODD] - 2 * x.x1 + rng.normal(size=20)[g] + rng.normal(size=80)
    return hdmixedlm("y ~ . + age + (1 | g)", data, features=x).fit_averaged()


def labels(ax):
    return [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]


def intervals(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


def test_probabilities_are_drawn_in_order_with_the_sets_marked(average, ax):
    others, members, totals = plots.probabilities(average, ax=ax).lines
    assert_allclose(members.get_ydata(), average.probabilities[NAMES[:3]])
    assert_allclose(others.get_ydata(), average.probabilities[NAMES[3:]])
    assert np.all(np.diff([*members.get_xdata(), *others.get_xdata()]) == 1)
    assert_allclose(totals.get_ydata(), average.signal_sets().set_probability)
    ax.figure.savefig(io.BytesIO())


def test_probabilities_follow_the_genome(average, ax):
    names = ["x3", "x4", "x5", "x6"]
    places = {"chromosomes": ["10", "10", "2", "2"], "positions": [9, 1, 3, 7]}
    plots.probabilities(average, names, **places, ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10"]
    x, y = np.hstack([line.get_data() for line in ax.lines])
    assert_allclose(y[np.argsort(x)], average.probabilities[["x5", "x6", "x4", "x3"]])


def test_the_forest_draws_averaged_sets(average, ax):
    sets = average.signal_sets(alpha=0.2).sort_values("coef")
    plots.forest(sets, ax=ax)
    assert labels(ax) == [f"{sets.lead.iloc[0]} (set of 2)", ODD]
    assert_allclose(intervals(ax), sets[["ci_lower", "ci_upper"]])
    assert "80%" in ax.get_xlabel()
    ax.figure.savefig(io.BytesIO())
    assert "No signal" in plots.forest(sets[:0], ax=Figure().subplots()).texts[0].get_text()
    with pytest.raises(ValueError, match=r"signal_sets\(alpha=0.1\)"):
        plots.forest(sets, alpha=0.1, ax=ax)
    with pytest.raises(ValueError, match="without long=True"):
        plots.forest(average.signal_sets(long=True), ax=ax)


def test_the_forest_draws_the_kept_and_the_likeliest_columns(average, ax):
    plots.forest(average, top=3, alpha=0.1, ax=ax)
    assert labels(ax)[:2] == ["age", ODD]
    assert set(labels(ax)[2:]) == {"x1", "x2"}
    assert_allclose(intervals(ax), average.conf_int(0.1).loc[labels(ax)])


def test_the_members_of_averaged_sets_are_drawn_by_probability(average, ax):
    plots.signal_sets(average, ax=ax)
    assert sorted(labels(ax)) == NAMES[:3]
    widths = [bar.get_width() for bar in ax.patches]
    assert_allclose(widths, average.signal_sets().probability.sum())
    ax.figure.savefig(io.BytesIO())


def test_an_average_has_residuals(average, ax):
    fitted, residuals = plots.residuals(average, ax=ax).lines[0].get_data()
    assert_allclose(fitted + residuals, average.model.endog)
    points = plots.residual_qq(average, ax=Figure().subplots()).lines[0]
    assert_allclose(points.get_ydata(), np.sort(residuals))


@pytest.mark.parametrize("name", ["manhattan", "pvalue_qq", "volcano", "dendrogram"])
def test_plots_of_pvalues_refuse_an_average(name, average, ax):
    with pytest.raises(TypeError, match="needs p-values.*plots.probabilities"):
        getattr(plots, name)(average, *["x1"] * (name == "volcano"), ax=ax)


def test_other_mismatches_are_refused_in_words(average, result, ax):
    for draw in (plots.marginal_means, plots.random_effects):
        with pytest.raises(TypeError, match=r"Pass that of model.fit\(\)"):
            draw(average, ax=ax)
    with pytest.raises(TypeError, match="plots.manhattan"):
        plots.probabilities(result, ax=ax)
    with pytest.raises(ValueError, match="kept ones lack"):
        plots.probabilities(average, ["age"], ax=ax)
