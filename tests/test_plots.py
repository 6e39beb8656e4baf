import io
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm, plots

from .studies import nested_frame


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_forest_draws_our_intervals(result, ax):
    plots.forest(result, ["x1", "diet"], alpha=0.1, ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["x1", "diet[T.lean]", "diet[T.mixed]"]
    assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 0], result.conf_int(0.1).loc[names]
    )


def test_the_manhattan_threshold_separates_holms_discoveries(result, ax):
    others, hits, line = plots.manhattan(result, ax=ax).lines
    assert_allclose(hits.get_ydata(), -np.log10(result.pvalues[result.adjust_pvalues() <= 0.05]))
    assert others.get_ydata().max() < line.get_ydata()[0] < hits.get_ydata().min()


def test_the_qq_plot_draws_the_family(result, ax):
    points = plots.pvalue_qq(result, ax=ax).lines[0]
    assert_allclose(10 ** -points.get_ydata(), np.sort(result.pvalues.drop("Intercept")))


def test_residual_plots_draw_the_conditional_residuals(result):
    first, second = Figure().subplots(2)
    assert_allclose(
        plots.residuals(result, ax=first).lines[0].get_data(), [result.fittedvalues, result.resid]
    )
    assert_allclose(
        plots.residual_qq(result, ax=second).lines[0].get_ydata(), np.sort(result.resid)
    )


def test_any_random_effect_can_be_drawn():
    result = hdmixedlm("y ~ .", nested_frame(), "t", {"plot": "0 + C(plot)"}, groups="g").fit()
    effects = np.array([effect.to_numpy() for effect in result.random_effects.values()])
    for name, values in [(None, effects[:, 0]), ("t", effects[:, 1]), ("plot", effects[:, 2:])]:
        points = plots.random_effects(result, name, ax=Figure().subplots()).lines[0]
        assert_allclose(points.get_ydata(), np.sort(values, axis=None))


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"dendrogram"}))
def test_names_are_not_read_as_mathematics(name, frame, ax):
    data = frame.rename(columns={"x1": r"$\nope{$"}).assign(g=r"$\nope{" + frame.g + "$")
    assert getattr(plots, name)(hdmixedlm("y ~ .", data, groups="g").fit(), ax=ax) is ax
    ax.figure.savefig(io.BytesIO())


def test_without_matplotlib_the_extra_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plots.forest(result)
