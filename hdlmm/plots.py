"""Plots of a fit. They need matplotlib, which is in the ``plot`` extra.

Each draws on the matplotlib axes ``ax``, or on a new figure, and returns the axes.
"""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ._averaged.results import HDAveragedResults
from ._data.labels import ColumnSpec
from ._hypotheses.descriptions import in_words
from ._hypotheses.signal_sets import effect_in_words, effects_table, lead_description, ratio_in
from ._hypotheses.trees import HierarchicalTest
from ._many.precision import TREND
from ._report.axes import GUIDE, PALE, PLAIN, STRONG, axes, literal
from ._report.findings import blurred
from ._report.genome import CHROMOSOME, POSITION, along_genome, by_column, described_as
from ._results import HDMixedLMResults
from ._tables.means import LAYOUT
from ._utils.checks import check_choice, check_level
from ._utils.messages import count, listing, quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "dendrogram",
    "forest",
    "manhattan",
    "marginal_means",
    "mean_variance",
    "probabilities",
    "pvalue_qq",
    "random_effects",
    "residual_qq",
    "residuals",
    "signal_sets",
    "volcano",
]

_MINUS_LOG_P = r"$-\log_{10}$ p-value"
_MOST_LABELS = 5
_MOST_MEMBERS = 8
_NOT_AVERAGED_SETS = (
    "The table is not one of averaged sets. Pass the average's signal_sets(), without long=True."
)


def forest(
    result: HDMixedLMResults | HDAveragedResults | pd.DataFrame,
    columns: ColumnSpec | pd.DataFrame | None = None,
    *,
    top: int = 15,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw intervals for ``columns``, or for the kept and the ``top`` most significant ones.

    The table of ``signal_sets``, in the place of ``result`` or of ``columns``, gives the sets'
    effects. The thin ends of each interval are its bias allowance. Events get odds ratios, and
    counts get rate ratios. A coefficient that a near copy leaves undetermined is drawn hollow, and
    does not set the scale.

    A result of ``fit_averaged`` gets posterior intervals, for the kept and the ``top`` likeliest
    columns. Its table of sets is drawn with the intervals that it holds.
    """
    check_level(alpha)
    if _are_averaged_sets(columns) or _are_averaged_sets(result):
        sets: Any = columns if _are_averaged_sets(columns) else result
        return _posterior_forest(*_averaged_sets_to_draw(sets, alpha), None, ax)
    if isinstance(result, HDAveragedResults):
        table = _likeliest(result, columns, top, alpha)
        return _posterior_forest(table, alpha, result.model._study.info, ax)
    if isinstance(result, pd.DataFrame):
        table = effects_table(result, alpha)
        info = None
        ratio = ratio_in(result)
        is_blurred = np.zeros(len(table), dtype=bool)
    else:
        table = result.excerpt(columns, top=top).summary_frame(alpha)
        info = result.model._study.info
        ratio = result._fit.family.ratio
        if columns is None:  # The intercept would set the scale.
            intercept = (
                [] if result._fit.design.intercept is None else [result._fit.design.intercept]
            )
            table = table.drop(result._labels.names(intercept)).dropna(subset="pvalue")
        is_blurred = np.zeros(len(table), dtype=bool)
        if not isinstance(columns, pd.DataFrame):
            places = result._labels.index.get_indexer(table.index)
            is_blurred = blurred(result.model._study, result._fit, result._tester, places, alpha)
    ax = axes(ax, height=1.4 + 0.25 * len(table))
    rows = np.arange(len(table))
    allowance = table["bias_allowance"]
    lower = table["ci_lower"]
    upper = table["ci_upper"]

    def shown(values: Any) -> Any:
        return np.exp(np.clip(values, -300, 300)) if ratio else values

    ax.axvline(shown(0.0), color=GUIDE, linewidth=0.8)
    for inset, width, label in (
        (0.0, 1, f"{100 * (1 - alpha):g}% interval"),
        (allowance, 3, "without the allowance"),
    ):
        ends = shown(lower + inset), shown(upper - inset)
        ax.hlines(rows, ends[0], ends[1], PLAIN, linewidth=width, label=label)
    ax.plot(shown(table["coef"].to_numpy()), rows, "o", color=STRONG, markersize=5)
    ax.set_xscale("log" if ratio else "linear")
    if is_blurred.any():
        coef = table["coef"].to_numpy()[is_blurred]
        clear = np.concatenate([[0], lower[~is_blurred], upper[~is_blurred]])
        low, high = np.nanmin(clear), np.nanmax(clear)
        if high > low:
            margin = (high - low) / 20
            ax.set_xlim(shown(low - 2 * margin), shown(high + 2 * margin))
            coef = coef.clip(low - margin, high + margin)
        style: dict[str, Any] = {"color": STRONG, "markerfacecolor": "white", "markersize": 5}
        label = "has a near copy; not to scale"
        ax.plot(shown(coef), rows[is_blurred], "o", label=label, **style)
    quantity = ratio.capitalize() or "Coefficient"
    ax.set_yticks(rows, [_with_description(name, info) for name in table.index])
    are_sets = isinstance(result, pd.DataFrame) or isinstance(columns, pd.DataFrame)
    caveat = "allowing for selection" if are_sets else "not adjusted for multiple testing"
    ax.set(ylim=(max(len(table), 1) - 0.5, -0.5), xlabel=f"{quantity} ({caveat})")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def marginal_means(
    means: HDMixedLMResults | pd.DataFrame, *args: Any, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Draw marginal means with their intervals, as one line for each level of ``by``.

    ``means`` is the table of ``result.marginal_means``, or a result followed by that method's
    arguments. Intervals that overlap are no test: use ``marginal_contrasts``.
    """
    _require_one_fit(means, "marginal_means")
    if not isinstance(means, pd.DataFrame):
        means = means.marginal_means(*args, **options)
    elif args or options or LAYOUT not in means.attrs:
        raise TypeError("Pass the table of result.marginal_means alone, or a result and a factor.")
    layout = means.attrs[LAYOUT]
    ax = axes(ax)

    def labels(names: list[str]) -> pd.Series:
        rows = means[names].itertuples(index=False) if names else [()] * len(means)
        return pd.Series([", ".join(map(str, row)) for row in rows], means.index)

    places, levels = pd.factorize(labels(layout["factors"]))
    lines, strata = pd.factorize(labels(layout["by"]))
    for line, stratum in enumerate(strata):
        rows = means[lines == line]
        x = places[lines == line] + (line - (len(strata) - 1) / 2) * 0.25 / len(strata)
        color = [PLAIN, STRONG][line] if len(strata) <= 2 else f"C{line % 10}"
        marker = "os^Dv"[line % 5]
        ax.vlines(x, rows["ci_lower"], rows["ci_upper"], color, linewidth=1.2)
        ax.plot(
            x, rows[layout["means"]].to_numpy(), marker=marker, color=color, label=literal(stratum)
        )
    ax.set_xticks(range(len(levels)), list(map(literal, levels)))
    quantity = layout["response"] if layout["means"] == "coef" else layout["means"].capitalize()
    quantity += ", on the link's scale" * layout["is_on_link_scale"]
    ax.set(
        xlim=(-0.5, len(levels) - 0.5),
        xlabel=literal(", ".join(layout["factors"])),
        ylabel=literal(f"{quantity} ({100 * (1 - layout['alpha']):g}% interval)"),
    )
    if layout["by"]:
        names = [literal(stratum) for stratum in strata]
        title = literal(", ".join(layout["by"]))
        ax.legend(ax.lines[-len(names) :], names, title=title, frameon=False)
    return ax


def manhattan(
    result: HDMixedLMResults | pd.DataFrame,
    columns: ColumnSpec | None = None,
    *,
    chromosomes: Any = None,
    positions: Any = None,
    sets: pd.DataFrame | None = None,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the p-values of a result or of ``scan``, with Holm's threshold at level ``alpha``.

    ``columns`` are by default the screened ones, or all of a model held whole. ``chromosomes`` and
    ``positions`` place them: each is a Series or dict by column name, or has one value for each
    column, in order. By default they come from the features' description.

    The members of ``sets``, from ``signal_sets``, are marked and their leads named. Without it a
    result's discoveries are; a point above the line is none if another column can stand in for it.
    """
    check_level(alpha)
    table, orders = _table_to_draw(result, columns)
    names = table.index
    is_scan = isinstance(result, pd.DataFrame)
    places, ranks, middles, xlabel = _lay_out(table, orders, chromosomes, positions)
    heights = _minus_log10(table["pvalue"])
    adjusted = result["pvalue_holm"] if is_scan else result.adjust_pvalues()
    found = named = (table["pvalue_holm"].to_numpy() <= alpha) & (not is_scan)
    if sets is not None:
        found = names.isin([n for m in sets["members"] for n in m])
        named = names.isin(sets["lead"])
    ax = axes(ax, width=8)
    _scatter_along(ax, places[~found], heights[~found], ranks[~found], middles)
    label = None if sets is None else "in a signal set"
    ax.plot(places[found], heights[found], "o", color=STRONG, markersize=4, label=label)
    threshold = alpha / max(np.sum(adjusted > alpha), 1)
    label = f"Holm threshold at {alpha:g}"
    ax.axhline(-np.log10(threshold), color=GUIDE, linestyle="--", linewidth=1, label=label)
    _name_highest(ax, names[named], places[named], heights[named])
    _name_chromosomes(ax, middles)
    ax.set(xlabel=xlabel, ylabel=_MINUS_LOG_P, ylim=(0, None))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def probabilities(
    result: HDAveragedResults,
    columns: ColumnSpec | None = None,
    *,
    chromosomes: Any = None,
    positions: Any = None,
    sets: pd.DataFrame | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each screened column's probability from ``fit_averaged``, in order or along the genome.

    ``columns``, ``chromosomes`` and ``positions`` are as in ``manhattan``. The members of ``sets``,
    by default ``result.signal_sets()``, are marked and their leads named. Near copies share their
    probability, so a low peak can be a certain set: a dash above the lead shows the set's own.
    """
    if not isinstance(result, HDAveragedResults):
        raise TypeError(
            "Only the result of model.fit_averaged() has probabilities. Pass that, or draw "
            "p-values with plots.manhattan."
        )
    sets = result.signal_sets() if sets is None else sets
    if not _are_averaged_sets(sets) or "members" not in sets:
        raise ValueError(_NOT_AVERAGED_SETS)
    table = result.summary_frame()
    study = result.model._study
    chosen = table if columns is None else table.iloc[study.labels.require(columns, "columns")]
    drawn = chosen.dropna(subset="probability")
    if len(drawn) == 0:
        raise ValueError(
            "None of the columns to draw has a probability, which kept ones lack. Name others in "
            "columns."
        )
    names = drawn.index
    orders = [names, chosen.index, table.index[np.arange(len(table)) != study.intercept]]
    places, ranks, middles, xlabel = _lay_out(drawn, [*orders, table.index], chromosomes, positions)
    heights = drawn["probability"].to_numpy()
    found = names.isin([name for members in sets["members"] for name in members])
    sets = sets[sets["lead"].isin(names)]
    leads = names.get_indexer(sets["lead"])
    totals = sets["set_probability"].to_numpy(dtype=float)

    ax = axes(ax, width=8)
    _scatter_along(ax, places[~found], heights[~found], ranks[~found], middles)
    ax.plot(places[found], heights[found], "o", color=STRONG, markersize=4, label="in a signal set")
    ax.plot(places[leads], totals, "_", color=STRONG, markersize=10, label="the whole set")
    ax.vlines(places[leads], heights[leads], totals, STRONG, linewidth=0.6)
    ax.set(xlabel=xlabel, ylabel="Probability of an effect", ylim=(0, 1.04))
    _name_highest(ax, names[leads], places[leads], totals)
    _name_chromosomes(ax, middles)
    if found.any():
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def volcano(
    table: pd.DataFrame, term: str, *, alpha: float = 0.05, ax: "Axes | None" = None
) -> "Axes":
    """Draw one ``term`` of ``fit_many``'s table: each response's p-value against its coefficient.

    Those within the false discovery rate ``alpha`` are marked, and the strongest are named.
    """
    check_level(alpha)
    _require_pvalues(table)
    if not {"response", "term", "pvalue_fdr"} <= set(getattr(table, "columns", ())):
        raise TypeError("volcano draws the table that fit_many returns. Pass that.")
    table = table.dropna(subset=["coef", "pvalue"])
    rows = table[table["term"] == term]
    if rows.empty:
        raise ValueError(
            f"The table has no coefficient {term!r}. Choose among "
            f"{quoted(table['term'].unique(), 12)}."
        )
    places = rows["coef"].to_numpy()
    heights = _minus_log10(rows["pvalue"])
    found = rows["pvalue_fdr"].to_numpy() <= alpha
    ax = axes(ax)
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.plot(places[~found], heights[~found], ".", color=PLAIN, markersize=3, rasterized=True)
    label = f"{found.sum():,} at a false discovery rate of {alpha:g}"
    ax.plot(places[found], heights[found], "o", color=STRONG, markersize=3, label=label)
    _name_highest(ax, pd.Index(rows["response"])[found], places[found], heights[found])
    ax.set(xlabel=f"Coefficient of {literal(term)}", ylabel=_MINUS_LOG_P)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def mean_variance(weights: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each gene's variability against its mean count, with the trend behind the weights.

    ``weights`` is either frame that ``voom`` returned, and all genes with reads that it was given
    are drawn. The trend should fall and level off. If it first rises, drop more of the rare genes.
    """
    if not isinstance(weights, pd.DataFrame) or TREND not in weights.attrs:
        raise TypeError(
            "mean_variance draws what voom learned. Call logged, weights = voom(counts, model), "
            "and pass weights."
        )
    means, roots, trend = json.loads(weights.attrs[TREND])
    ax = axes(ax)
    ax.plot(means, roots, ".", color=PLAIN, markersize=2, alpha=0.5, rasterized=True)
    ax.plot(means, trend, color=STRONG, linewidth=1.5, label="trend")
    ax.set(xlabel=r"Mean $\log_2$ count", ylabel="Square root of the residual standard deviation")
    ax.legend(loc="upper right", frameon=False)
    return ax


def pvalue_qq(
    result: HDMixedLMResults | pd.DataFrame,
    columns: ColumnSpec | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the p-values of ``columns``, as in ``manhattan``, against uniform ones.

    In a result, the allowance keeps nulls below the line.
    """
    observed = _minus_log10(_table_to_draw(result, columns)[0]["pvalue"].sort_values())
    expected = -np.log10(np.arange(1, len(observed) + 1) / (len(observed) + 1))
    ax = axes(ax, width=4.6)
    ax.plot(expected, observed, ".", color=PLAIN, markersize=4, rasterized=True)
    ax.plot([0, expected[0]], [0, expected[0]], color=GUIDE, linewidth=1, label="uniform")
    ax.set(xlabel=f"Expected {_MINUS_LOG_P}", ylabel=f"Observed {_MINUS_LOG_P}")
    ax.legend(loc="upper left", frameon=False)
    return ax


def residuals(result: HDMixedLMResults | HDAveragedResults, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the residuals against the fitted values, to show curvature or unequal variance.

    Events and counts get binned residuals: the mean of each of about √N bins, with the range that
    holds 95% of them under the model. Predicted random effects tilt them upwards a little.
    """
    fitted = result.predict(random_effects=True).to_numpy()
    ax = axes(ax, width=4.6)
    if not result.model._study.family.has_normal_residuals:
        return _binned(result, fitted, ax)
    ax.plot(fitted, result.model.endog - fitted, ".", color=PLAIN, markersize=5, alpha=0.7)
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.set(xlabel="Fitted value, with random effects", ylabel="Residual")
    return ax


def residual_qq(
    result: HDMixedLMResults | HDAveragedResults, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the residuals against normal quantiles, and name the two extreme rows."""
    if not result.model._study.family.has_normal_residuals:
        raise ValueError(
            "Events and counts have no normal residuals. Use plots.residuals, which bins them."
        )
    return _normal_qq(result.model.endog - result.predict(random_effects=True), "Residual", ax)


def random_effects(
    result: HDMixedLMResults, effect: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one predicted random effect against normal quantiles, and name the extreme groups.

    ``effect`` is a row of ``cov_re``, a key of ``vc_formula`` or any other variance's name in
    ``result.variances``, such as "batch". The default is the first.
    """
    _require_one_fit(result, "random_effects")
    effects = result._random.by_variance()
    if not effects:
        raise ValueError("This model has no random effects to draw. Fit it with groups.")
    effect = next(iter(effects)) if effect is None else effect
    values = effects[check_choice("effect", effect, list(effects))]
    return _normal_qq(values, f"Predicted random effect: {effect}", ax)


def signal_sets(
    sets: pd.DataFrame | HDMixedLMResults | HDAveragedResults, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw each set's best members, by their evidence when they take the lead's place.

    Each set has its effect above it, and each bar its member's probability. ``sets`` is what
    ``result.signal_sets()`` returns, or the result itself. After ``fit_averaged`` the bars are
    the probabilities themselves.
    """
    sets = sets if isinstance(sets, pd.DataFrame) else sets.signal_sets()
    is_averaged = _are_averaged_sets(sets)
    if is_averaged and "members" not in sets:
        raise ValueError(_NOT_AVERAGED_SETS)
    sizes = [min(len(members), _MOST_MEMBERS) for members in sets["members"]]
    ax = axes(ax, height=1.2 + 0.22 * (sum(sizes) + 2 * len(sizes)))
    ticks: dict[int, str] = {}
    top = 0
    for row, size in zip(sets.itertuples(), sizes, strict=True):
        rows = top + 2 + np.arange(size)
        evidence = row.probability if is_averaged else row.z
        bars = ax.barh(rows, evidence[:size], color=[STRONG, *[PLAIN] * (size - 1)])
        chances = [f"{chance:.0%}" for chance in getattr(row, "probability", [])[:size]]
        ax.bar_label(bars, chances or [""] * size, padding=2, size=7)
        heading = count(len(row.members), "member") + (
            f", probability {row.set_probability:.2f}"
            if is_averaged
            else f", adjusted p = {row.pvalue:.2g}"
        )
        about = sets.drop(columns=["set_probability", "coef_per_sd"]) if is_averaged else sets
        heading += "".join(f"; {text}" for text in lead_description(about, row.Index)[:2])
        for line, text in enumerate([heading, effect_in_words(sets, row.Index)]):
            place = 0, top + line
            ax.annotate(
                literal(text), place, (4, -2), textcoords="offset points", va="center", size=8
            )
        ticks |= zip(rows.tolist(), map(literal, row.members), strict=False)
        top += size + 2
    if not sizes:
        ax.text(0.5, 0.5, "No signal set was found.", ha="center", transform=ax.transAxes)
    ax.margins(x=0.08)
    ax.set_yticks(list(ticks), list(ticks.values()), size=8)
    xlabel = "Probability" if is_averaged else "|z| in the lead's place"
    ax.set(xlabel=xlabel, ylim=(top, -0.6))
    return ax


def dendrogram(test: HierarchicalTest, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the tested part of the tree from ``hierarchical_test``, with significant branches bold.

    A cluster that is not significant is drawn as one branch.
    """
    _require_pvalues(test)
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


def _are_averaged_sets(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and "set_probability" in table


def _require_pvalues(result: Any) -> None:
    if isinstance(result, HDAveragedResults) or _are_averaged_sets(result):
        raise TypeError(
            "This plot needs p-values, and fit_averaged gives probabilities. Draw those with "
            "plots.probabilities(result), or get p-values from model.fit() or model.scan()."
        )


def _require_one_fit(result: Any, plot: str) -> None:
    if isinstance(result, HDAveragedResults):
        raise TypeError(
            f"plots.{plot} does not draw a result of fit_averaged. Pass that of model.fit()."
        )


def _lay_out(
    table: pd.DataFrame, orders: list[pd.Index], chromosomes: Any, positions: Any
) -> tuple[np.ndarray, np.ndarray, dict[str, float], str]:
    """Return each row's place and chromosome's rank, the chromosomes' middles, and a label."""
    names = table.index
    chromosomes = described_as(table, CHROMOSOME) if chromosomes is None else chromosomes
    positions = described_as(table, POSITION) if positions is None else positions
    middles: dict[str, float] = {}
    places = orders[-1].get_indexer(names).astype(float)
    ranks = np.zeros(len(names), dtype=np.intp)
    if positions is not None:
        positions = pd.to_numeric(by_column(positions, "positions", names, orders))
        places = positions.to_numpy(dtype=float)
    if chromosomes is not None:
        chromosomes = by_column(chromosomes, "chromosomes", names, orders)
        places, ranks, middles = along_genome(chromosomes, positions)
    xlabel = "Chromosome" if middles else "Column" if positions is None else "Position"
    return places, ranks, middles, xlabel


def _scatter_along(
    ax: "Axes", x: np.ndarray, y: np.ndarray, ranks: np.ndarray, middles: dict[str, float]
) -> None:
    """Neighbouring chromosomes differ in shade."""
    for parity, color in enumerate([PLAIN, PALE][: len(middles) or 1]):
        these = ranks % 2 == parity
        ax.plot(x[these], y[these], ".", color=color, markersize=3, rasterized=True)


def _name_chromosomes(ax: "Axes", middles: dict[str, float]) -> None:
    if middles:
        ax.set_xticks(list(middles.values()), [literal(name) for name in middles], size=8)


def _likeliest(result: HDAveragedResults, columns: Any, top: int, alpha: float) -> pd.DataFrame:
    """Return the rows for ``columns``, or else for the kept and the ``top`` likeliest ones."""
    if isinstance(columns, pd.DataFrame):
        raise ValueError(_NOT_AVERAGED_SETS)
    table = result.summary_frame(alpha)
    study = result.model._study
    if columns is not None:
        return table.iloc[study.labels.require(columns, "columns")]
    # The intercept would set the scale.
    table = table[np.arange(len(table)) != study.intercept].dropna(subset="coef")
    is_kept = table["probability"].isna()
    return pd.concat([table[is_kept], table[~is_kept].nlargest(top, "probability")])


def _averaged_sets_to_draw(sets: pd.DataFrame, alpha: float) -> tuple[pd.DataFrame, float | None]:
    """Return a named row for each set, and their intervals' alpha if the table has kept it."""
    if not {"lead", "members", "coef", "ci_lower", "ci_upper"} <= set(sets.columns):
        raise ValueError(_NOT_AVERAGED_SETS)
    own = sets.attrs.get("hdlmm.alpha")
    if alpha not in (0.05, own):
        raise ValueError(
            "An averaged set's interval is fixed when its table is made. Pass "
            f"result.signal_sets(alpha={alpha:g}) instead."
        )
    table = pd.DataFrame(sets).assign(probability=sets["set_probability"])
    table.index = pd.Index(
        row.lead + f" (set of {len(row.members)})" * (len(row.members) > 1)
        for row in sets.itertuples()
    )
    return table, own


def _posterior_forest(
    table: pd.DataFrame, alpha: float | None, info: pd.DataFrame | None, ax: "Axes | None"
) -> "Axes":
    """Draw posterior means and intervals, with each row's probability in the right margin."""
    ax = axes(ax, height=1.4 + 0.25 * len(table))
    rows = np.arange(len(table))
    lower, coef, upper = table[["ci_lower", "coef", "ci_upper"]].to_numpy(dtype=float).T
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.hlines(rows, lower, upper, PLAIN, linewidth=2)
    ax.plot(coef, rows, "o", color=STRONG, markersize=5)
    ax.set_yticks(rows, [_with_description(name, info) for name in table.index])
    margin = ax.secondary_yaxis("right")
    margin.set_ticks(rows, ["" if np.isnan(p) else f"{p:.2f}" for p in table["probability"]])
    margin.set_ylabel("Probability")
    if table.empty:
        ax.text(0.5, 0.5, "No signal set was found.", ha="center", transform=ax.transAxes)
    level = "" if alpha is None else f"{100 * (1 - alpha):g}% "
    ax.set(ylim=(max(len(table), 1) - 0.5, -0.5), xlabel=f"Coefficient ({level}posterior interval)")
    return ax


def _table_to_draw(
    result: HDMixedLMResults | pd.DataFrame, columns: Any
) -> tuple[pd.DataFrame, list[pd.Index]]:
    """Return the tested ones among the columns, and the orders that a user might list them in."""
    _require_pvalues(result)
    if isinstance(result, pd.DataFrame):
        if not {"pvalue", "pvalue_holm"} <= set(result.columns):
            raise ValueError(
                "The table has no pvalue and pvalue_holm. Pass model.scan(), or a result."
            )
        table = result
        others = [result.index]
        chosen = table if columns is None else table.loc[np.atleast_1d(columns)]
    else:
        fit = result._fit
        table = result.summary_frame()
        positions = np.flatnonzero(np.arange(len(table)) != fit.design.intercept)
        others = [table.index[positions], table.index]
        if columns is not None:
            positions = result._labels.require(columns, "columns")
        else:
            positions = np.setdiff1d(
                positions, fit.design.covariates + fit.design.kept * (not fit.is_whole)
            )
        chosen = table.iloc[positions]
    drawn = chosen.dropna(subset="pvalue")
    if len(drawn) == 0:
        raise ValueError("None of the columns to draw has a p-value. Name others in columns.")
    return drawn, [chosen.index, drawn.index, *others]


def _binned(result: Any, fitted: np.ndarray, ax: "Axes") -> "Axes":
    response = result.model._study.response.dispersed(result.dispersion)
    variances = response.variance(result.predict(random_effects=True, which="linear").to_numpy())
    ranks = stats.rankdata(fitted, "min") - 1  # Equal means share a bin.
    bins = np.unique(ranks * int(np.sqrt(len(fitted))) // len(fitted), return_inverse=True)[1]
    sizes = np.bincount(bins, response.trials).clip(min=1)
    middles = np.bincount(bins, fitted * response.trials) / sizes
    limits = 1.96 * np.sqrt(np.bincount(bins, variances)) / sizes
    ax.plot(
        middles, np.bincount(bins, response.y) / sizes - middles, "o", color=STRONG, markersize=4
    )
    ax.fill_between(middles, -limits, limits, color=PALE, alpha=0.5, linewidth=0)
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.set(
        xlabel="Fitted value, with random effects",
        ylabel="Mean residual in bin",
    )
    return ax


def _with_description(name: str, info: pd.DataFrame | None) -> str:
    values = [] if info is None or name not in info.index else info.loc[name].iloc[:2]
    words = ", ".join(filter(None, map(in_words, values)))
    return literal(f"{name} ({words})" if words else name)


def _normal_qq(values: pd.Series, ylabel: str, ax: "Axes | None") -> "Axes":
    """The line passes through the quartiles."""
    values = values.sort_values()
    quantiles = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    low, high = values.quantile([0.25, 0.75])
    slope = (high - low) / (2 * stats.norm.ppf(0.75))
    ends = quantiles[[0, -1]]
    ax = axes(ax, width=4.6)
    ax.plot(quantiles, values.to_numpy(), ".", color=PLAIN, markersize=6)
    ax.plot(ends, (low + high) / 2 + slope * ends, color=GUIDE, linewidth=1)
    for end in ([0], [-1]):
        _name_highest(ax, values.index[end], quantiles[end], values.to_numpy()[end])
    ax.set(xlabel="Normal quantile", ylabel=literal(ylabel))
    return ax


def _name_highest(ax: "Axes", names: pd.Index, x: np.ndarray, y: np.ndarray) -> None:
    """A name points towards the middle, and moves down if a higher one is in its way."""
    middle = np.mean(ax.get_xlim())
    near = 0.4 * np.ptp(ax.get_xlim())
    line = 0.045 * np.ptp(ax.get_ylim())
    taken: list[tuple[float, float]] = []
    for j in np.argsort(-y)[:_MOST_LABELS]:
        level = min([y[j], *(above - line for at, above in taken if abs(at - x[j]) < near)])
        taken.append((x[j], level))
        shift, side, edge = (-14, "right", 1) if x[j] > middle else (14, "left", 0)
        name = str(names[j])
        ax.annotate(
            literal(name if len(name) <= 32 else f"{name[:14]}…{name[-17:]}"),
            (x[j], y[j]),
            (shift, level),
            textcoords=("offset points", "data"),
            arrowprops={"arrowstyle": "-", "color": GUIDE, "lw": 0.5, "relpos": (edge, 0.5)},
            ha=side,
            va="center",
            size=8,
        )


def _minus_log10(pvalues: pd.Series) -> np.ndarray:
    return -np.log10(np.maximum(pvalues.to_numpy(), 1e-300))
