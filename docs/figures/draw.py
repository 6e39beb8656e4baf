"""Redraw the manual's pictures: python docs/figures/draw.py."""

import doctest
from pathlib import Path

import matplotlib.pyplot as plt

from hdlmm import datasets, genetics, hdmixedlm, plots


def run_page(name: str) -> dict:
    """Run a page's examples, and return the names that they define."""
    text = (Path(__file__).parents[1] / name).read_text("utf-8")
    names = {}
    exec("".join(example.source for example in doctest.DocTestParser().get_examples(text)), names)
    return names


def main() -> None:
    folder, data = Path(__file__).parent, datasets.load_riboflavin71()
    model = hdmixedlm("q_RIBFLV ~ . - time", data, groups="group")
    result = model.fit(estimator="gls")
    plots.signal_sets(result).figure.savefig(folder / "signal_sets.png")
    plots.forest(result, top=10).figure.savefig(folder / "forest.png")
    figure, axes = plt.subplots(2, 2, figsize=(8, 6.5), layout="constrained")
    checks = [plots.pvalue_qq, plots.residuals, plots.residual_qq, plots.random_effects]
    for draw, ax in zip(checks, axes.flat, strict=True):
        draw(result, ax=ax)
    figure.savefig(folder / "checks.png")

    names = run_page("responses.rst")
    names["ax"].figure.savefig(folder / "volcano.png")
    names["trend"].figure.savefig(folder / "mean_variance.png")

    traits, markers = datasets.load_mice()
    formula, kinship = "Biochem.HDL ~ . + GENDER + (1 | cage)", genetics.marker_kinship(markers)
    model = hdmixedlm(formula, traits, features=markers, kinship=kinship)
    sets = model.fit(estimator="gls").signal_sets()
    plots.manhattan(model.scan(), sets=sets).figure.savefig(folder / "manhattan.png")

    data = datasets.simulate("clustered", n_groups=40, group_size=5, p=500, d=4, b=1).data
    data["x9"] = data.x1 + 0.02 * data.x9
    test = hdmixedlm("y ~ . + (1 | g)", data).fit(estimator="gls").hierarchical_test()
    plots.dendrogram(test).figure.savefig(folder / "dendrogram.png")

    run_page("trial.rst")["ax"].figure.savefig(folder / "means.png")


if __name__ == "__main__":
    main()
