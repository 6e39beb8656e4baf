"""Plots of a fit. They need matplotlib, which is in the ``plot`` extra.

Each draws on the matplotlib axes ``ax``, or on a new figure, and returns the axes.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from ._data.labels import ColumnSpec
from ._hypotheses.trees import HierarchicalTest
from ._report.axes import GUIDE, PLAIN, STRONG, axes, literal
from ._results import HDMixedLMResults
from ._utils.checks import check_choice, check_level
from ._utils.messages import count, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "dendrogram",
    "forest",
    "manhattan",
    "pvalue_qq",
    "random_effects",
    "residual_qq",
    "residuals",
]

_MINUS_LOG_P = r"$-\log_{10}$ p-value"
_MOST_LABELS = 5


def forest(
    result: HDMixedLMResults,
    columns: ColumnSpec | None = None,
    *,
    top: int = 15,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw intervals for ``columns``, or for the kept and the ``top`` most significant ones.

    The thin ends of each interval are its bias allowance.
    """
    names = result.excerpt(columns, top=top).params.index
    table = result.summary_frame(alpha).loc[names]
    if columns is None:
        table = table.dropna(subset="pvalue_holm")  # The intercept would set the scale.
    ax = axes(ax, height=1.4 + 0.25 * len(table))
    rows, allowance = np.arange(len(table)), table["bias_allowance"]
    lower, upper = table["ci_lower"], table["ci_upper"]
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.hlines(rows, lower, upper, PLAIN, linewidth=1, label=f"{100 * (1 - alpha):g}% interval")
    lower, upper = lower + allowance, upper - allowance
    ax.hlines(rows, lower, upper, PLAIN, linewidth=3, label="without the allowance")
    ax.plot(table["coef"].to_numpy(), rows, "o", color=STRONG, markersize=5)
    ax.set_yticks(rows, [literal(name) for name in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="Coefficient (not adjusted for multiple testing)")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def manhattan(result: HDMixedLMResults, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
    """Draw the p-values in the order of the columns, with Holm's threshold at level ``alpha``."""
    check_level(alpha)
    adjusted = result.adjust_pvalues("holm").to_numpy()
    heights = _minus_log10(result.pvalues)
    hits, others = np.flatnonzero(adjusted <= alpha), np.flatnonzero(adjusted > alpha)
    ax = axes(ax, width=8)
    ax.plot(others, heights[others], ".", color=PLAIN, markersize=3, rasterized=True)
    ax.plot(hits, heights[hits], "o", color=STRONG, markersize=4)
    threshold, label = alpha / max(len(others), 1), f"Holm threshold at {alpha:g}"
    ax.axhline(-np.log10(threshold), color=GUIDE, linestyle="--", linewidth=1, label=label)
    for j in hits[np.argsort(-heights[hits])][:_MOST_LABELS]:
        _name_point(ax, result.params.index[j], j, heights[j], left=j > 0.8 * len(heights))
    ax.set(xlabel="Column", ylabel=_MINUS_LOG_P, ylim=(0, None))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def pvalue_qq(result: HDMixedLMResults, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the p-values against uniform ones. The allowance keeps nulls below the line."""
    observed = _minus_log10(result.pvalues[result.adjust_pvalues().notna()].sort_values())
    expected = -np.log10(np.arange(1, len(observed) + 1) / (len(observed) + 1))
    ax = axes(ax, width=4.6)
    ax.plot(expected, observed, ".", color=PLAIN, markersize=4, rasterized=True)
    ax.plot([0, expected[0]], [0, expected[0]], color=GUIDE, linewidth=1, label="uniform")
    ax.set(xlabel=f"Expected {_MINUS_LOG_P}", ylabel=f"Observed {_MINUS_LOG_P}")
    ax.legend(loc="upper left", frameon=False)
    return ax


def residuals(result: HDMixedLMResults, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the residuals against the fitted values, to show curvature or unequal variance."""
    fitted = result.predict(random_effects=True).to_numpy()
    ax = axes(ax, width=4.6)
    ax.plot(fitted, result.model.endog - fitted, ".", color=PLAIN, markersize=5, alpha=0.7)
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.set(xlabel="Fitted value, with random effects", ylabel="Residual")
    return ax


def residual_qq(result: HDMixedLMResults, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the residuals against normal quantiles, and name the two extreme rows."""
    return _normal_qq(result.model.endog - result.predict(random_effects=True), "Residual", ax)


def random_effects(
    result: HDMixedLMResults, effect: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one predicted random effect against normal quantiles, and name the extreme groups.

    ``effect`` is a row of ``cov_re`` or a key of ``vc_formula``. The default is the first.
    """
    names = [*result.cov_re.index, *result._labels.vc_names]
    if not names:
        raise ValueError("This model has no random effects to draw. Fit it with groups.")
    effect = names[0] if effect is None else effect
    check_choice("effect", effect, names)
    pairs = [
        (group, value)
        for group, effects in result.random_effects.items()
        for name, value in effects.items()
        if name == effect or (effect not in result.cov_re.index and name.startswith(f"{effect}["))
    ]
    values = pd.Series([value for _, value in pairs], [str(group) for group, _ in pairs])
    return _normal_qq(values, f"Predicted random effect: {effect}", ax)


def dendrogram(test: HierarchicalTest, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the tested part of the tree from ``hierarchical_test``, with significant branches bold.

    A cluster that is not significant is drawn as one branch.
    """
    table = test.table
    tips = table.index[~table.index.isin(table["parent"])]
    places = pd.Series(np.arange(len(tips), dtype=float), tips).reindex(table.index)
    for parent, children in reversed(list(table.iloc[1:].groupby("parent"))):
        places[parent] = places[children.index].mean()

    ax = axes(ax, height=min(1.2 + 0.2 * len(tips), 12), width=7)
    heights = table["height"]
    for row in table.sort_values("significant").itertuples():
        above = row.Index if row.parent < 0 else row.parent
        color, width = (STRONG, 2) if row.significant else (PLAIN, 1)
        end = 0 if row.Index in tips else row.height
        here = places[row.Index]
        ax.plot(
            [heights[above], heights[above], end],
            [places[above], here, here],
            color=color,
            lw=width,
        )
    found = table[table["smallest"]]
    ax.plot(found["height"], places[found.index], "o", color=STRONG, label="smallest significant")

    named = tips if len(tips) <= 55 else tips[table["smallest"][tips]]
    labels = [
        name or (listing(columns) if len(columns) <= 2 else count(len(columns), "column"))
        for name, columns in zip(table["name"][named], table["columns"][named], strict=True)
    ]
    ax.set_yticks(places[named], [literal(label) for label in labels], size=8)
    ax.set(xlabel="Height in the tree", ylim=(len(tips) - 0.5, -0.5))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _normal_qq(values: pd.Series, ylabel: str, ax: "Axes | None") -> "Axes":
    """The line passes through the quartiles."""
    values = values.sort_values()
    quantiles = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    low, high = values.quantile([0.25, 0.75])
    slope, ends = (high - low) / (2 * stats.norm.ppf(0.75)), quantiles[[0, -1]]
    ax = axes(ax, width=4.6)
    ax.plot(quantiles, values.to_numpy(), ".", color=PLAIN, markersize=6)
    ax.plot(ends, (low + high) / 2 + slope * ends, color=GUIDE, linewidth=1)
    for end in (0, -1):
        _name_point(ax, values.index[end], quantiles[end], values.iloc[end], left=end == -1)
    ax.set(xlabel="Normal quantile", ylabel=literal(ylabel))
    return ax


def _name_point(ax: "Axes", name: object, x: float, y: float, *, left: bool) -> None:
    shift, side = (-5, "right") if left else (5, "left")
    ax.annotate(
        literal(name), (x, y), (shift, 0), textcoords="offset points", ha=side, va="center", size=8
    )


def _minus_log10(pvalues: pd.Series) -> np.ndarray:
    return -np.log10(np.maximum(pvalues.to_numpy(), 1e-300))
