import io
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from hdlmm import hdmixedlm, plots

from .studies import designed_frame, designed_model, nested_frame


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
    found = result.pvalues[result.adjust_pvalues() <= 0.05].filter(regex="^[xt]")
    assert_allclose(hits.get_ydata(), -np.log10(found))
    assert others.get_ydata().max() < line.get_ydata()[0] < hits.get_ydata().min()


def test_the_qq_plot_leaves_out_kept_columns_unless_asked(result, ax):
    points = plots.pvalue_qq(result, ax=ax).lines[0]
    assert_allclose(10 ** -points.get_ydata(), np.sort(result.pvalues.filter(regex="^[xt]")))
    points = plots.pvalue_qq(result, ["diet", "x1"], ax=ax).lines[2]
    assert_allclose(10 ** -points.get_ydata(), np.sort(result.pvalues.filter(regex="diet|x1")))


@pytest.mark.parametrize("form", [dict, pd.Series, lambda by_name: list(by_name.values())])
def test_the_manhattan_plot_follows_the_genome(result, ax, form):
    names = [f"x{j}" for j in range(1, 7)]
    chromosomes = form(dict(zip(names, ["chr10", "chrX", "chr2"] * 2, strict=True)))
    positions = form(dict(zip(names, [900, 50, 7, 100, 60, 3], strict=True)))
    plots.manhattan(result, names, chromosomes=chromosomes, positions=positions, ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["chr2", "chr10", "chrX"]
    x, y = np.hstack([line.get_data() for line in ax.lines[:-1]])
    in_order = result.pvalues[["x6", "x3", "x4", "x1", "x2", "x5"]]
    assert_allclose(10 ** -y[np.argsort(x)], in_order)
    assert_allclose(np.diff(np.sort(x))[::2], [4, 800, 10])


@pytest.mark.parametrize(
    ("chromosomes", "message"), [({"x1": 1}, "no value for 'x2'"), ([1, 2], "has 2 values")]
)
def test_a_map_that_does_not_fit_the_columns_is_refused(result, ax, chromosomes, message):
    with pytest.raises(ValueError, match=message):
        plots.manhattan(result, chromosomes=chromosomes, ax=ax)


def test_signal_sets_are_drawn_with_their_evidence(result, ax):
    sets = result.signal_sets()
    plots.signal_sets(sets, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == sets.members.sum() != []
    assert_allclose([bar.get_width() for bar in ax.patches], sets.z.sum())
    assert "No signal" in plots.signal_sets(sets[:0], ax=Figure().subplots()).texts[0].get_text()


def test_a_crossed_factors_effects_can_be_drawn(ax):
    result = designed_model("crossed", *designed_frame()).fit()
    points = plots.random_effects(result, "batch", ax=ax).lines[0]
    assert_allclose(points.get_ydata(), np.sort(result.ranef["batch"].Intercept))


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


@pytest.mark.parametrize(
    "name", sorted(set(plots.__all__) - {"dendrogram", "mean_variance", "probabilities", "volcano"})
)
def test_names_are_not_read_as_mathematics(name, frame, ax):
    data = frame.rename(columns={"x1": r"$\nope{$"}).assign(g=r"$\nope{" + frame.g + "$")
    data["diet"] = r"$\nope{" + frame.diet + "$"
    factors = ["diet"] * (name == "marginal_means")
    assert getattr(plots, name)(hdmixedlm("y ~ .", data, groups="g").fit(), *factors, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())


def test_without_matplotlib_the_extra_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plots.forest(result)
