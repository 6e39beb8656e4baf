"""Redraw the manual's pictures: python docs/figures/draw.py RIBOFLAVIN71_CSV."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from hdlmm import datasets, hdmixedlm, plots


def main(path: str) -> None:
    folder, data = Path(__file__).parent, pd.read_csv(path)
    model = hdmixedlm("q_RIBFLV ~ . - sample - time", data, groups="group")
    result = model.fit(estimator="gls")
    plots.signal_sets(result).figure.savefig(folder / "signal_sets.png")
    plots.forest(result, top=10).figure.savefig(folder / "forest.png")
    plots.manhattan(result).figure.savefig(folder / "manhattan.png")
    figure, axes = plt.subplots(2, 2, figsize=(8, 6.5), layout="constrained")
    checks = [plots.pvalue_qq, plots.residuals, plots.residual_qq, plots.random_effects]
    for draw, ax in zip(checks, axes.flat, strict=True):
        draw(result, ax=ax)
    figure.savefig(folder / "checks.png")

    data = datasets.simulate("clustered", n_groups=40, group_size=5, p=500, d=4, b=1).data
    data["x9"] = data.x1 + 0.02 * data.x9
    test = hdmixedlm("y ~ . + (1 | g)", data).fit(estimator="gls").hierarchical_test()
    plots.dendrogram(test).figure.savefig(folder / "dendrogram.png")


if __name__ == "__main__":
    main(sys.argv[1])
