"""Turn the study's results into the tables and figures of its docs page."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .binary import BINARY, BINARY_NULL
from .designs import FIXED, GRID, HARD, MOVING, WRONG
from .disguises import DISGUISED, HIDDEN
from .genomes import LOCI
from .structures import STRUCTURES

SINGLE = {
    "type_one": "Type I",
    "worst": "Worst column",
    "fwer": "FWER",
    "coverage": "Coverage",
    "width": "Width",
    "power": "Power",
    "holm": "Holm power",
}
SHORT = {measure: SINGLE[measure] for measure in ("fwer", "coverage", "holm")}
SETS = {
    "true": "True sets",
    "found": "Signals found",
    "members": "Members",
    "fwer": "Any false set",
    "true_marked": "True ones marked",
    "false_marked": "False ones marked",
}
GROUP = {"group_type_one": "Group type I", "group_power": "Group power"}
JOINT = GROUP | {
    "wy_fwer": "W–Y FWER",
    "wy_power": "W–Y power",
    "tree_fwer": "Tree FWER",
    "tree_power": "Tree power",
}
TABLES = {
    "fixed": (FIXED, SINGLE | {"bonferroni": "Bonferroni power"}),
    "moving": (MOVING | DISGUISED, SHORT | {"warned": "Warned"}),
    "structures": (STRUCTURES, {"type_one": "Type I"} | SHORT | {"kept": "Treatment's size"}),
    "sets": (MOVING | DISGUISED | HIDDEN, SETS),
    "loci_sets": (LOCI, {name: SETS[name] for name in list(SETS)[:4]}),
    "binary": (BINARY | BINARY_NULL, SHORT | {"warned": "Warned"}),
    "binary_sets": (BINARY | BINARY_NULL, {name: SETS[name] for name in list(SETS)[:4]}),
    "hard": (HARD, SINGLE | {"warned": "Warned"}),
    "wrong": (WRONG, SINGLE | {"warned": "Warned"}),
    "joint": (FIXED | HARD | WRONG, JOINT),
    "grid": (GRID, SINGLE | GROUP),
}
COLOURS = {"ridge": "#5b7c99", "gls": "#c2410c", "lasso": "#3f7d3a"}


def write_report(results: pd.DataFrame, folder: Path) -> None:
    shown = {measure for _, measures in TABLES.values() for measure in measures}
    results = results.reindex(columns=results.columns.union([*shown, *(f"{m}_se" for m in shown)]))
    of_sets = results.estimator.isin(["sets", "scan"])
    for name, (designs, measures) in TABLES.items():
        rows = results[results.design.isin(list(designs)) & (of_sets == name.endswith("sets"))]
        table = {"Design": rows.design} | (
            {}
            if name == "sets"
            else {"Method" if name.endswith("sets") else "Estimator": rows.estimator}
        )
        if rows.structure.any():
            table["Fitted"] = rows.structure
        for measure, heading in measures.items():
            table[heading] = list(map(cell, rows[measure], rows[f"{measure}_se"]))
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    _grid_figure(results[results.design.isin(list(GRID))]).savefig(folder / "grid.png")
    plain = results.design.isin(list(FIXED | MOVING | DISGUISED | HARD | WRONG)) & ~of_sets
    _design_figure(results[plain]).savefig(folder / "designs.png")


def cell(value: float, error: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f} ({1000 * error:.0f})"


def _grid_figure(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = {"Single columns": ("type_one", "power"), "Groups": tuple(GROUP)}
    for ax, (title, (x, y)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for estimator, rows in results.groupby("estimator", sort=False):
            errors = {"xerr": 2 * rows[f"{x}_se"], "yerr": 2 * rows[f"{y}_se"], "elinewidth": 0.5}
            ax.errorbar(
                rows[x], rows[y], fmt=".", color=COLOURS[estimator], label=estimator, **errors
            )
        ax.axvline(0.05, color="grey", linestyle="--")
        ax.set(title=title, xlabel="Type I error", ylabel="Power", ylim=(0, 1.03))
        ax.legend(loc="lower center", frameon=False)
    return figure


def _design_figure(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 9), layout="constrained")
    designs = pd.Index(results.design.unique())
    guides = {"type_one": 0.05, "fwer": 0.05, "coverage": 0.95, "holm": np.nan}
    axes = figure.subplots(1, 4, sharey=True)
    for ax, (measure, guide) in zip(axes, guides.items(), strict=True):
        for shift, (estimator, rows) in enumerate(results.groupby("estimator", sort=False), -1):
            places = designs.get_indexer(rows.design) + 0.2 * shift
            style = {"fmt": ".", "color": COLOURS[estimator], "label": estimator}
            ax.errorbar(rows[measure], places, xerr=2 * rows[f"{measure}_se"], **style)
        ax.axvline(guide, color="grey", linestyle="--")
        ax.set_title(SINGLE[measure])
    axes[0].set_yticks(range(len(designs)), designs)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
