"""``python -m hdlmm.demo`` fits a simulated study with p > N, and shows it beside the truth."""

from . import HDMixedLM
from .datasets import simulate


def main() -> None:
    """Print the summary, and then the true values of its rows."""
    study = simulate("clustered", n_groups=40, group_size=5, p=500, d=4, b=1.0)
    result = HDMixedLM.from_formula("y ~ .", study.data, groups="g").fit()
    summary = result.summary()
    print(summary)

    table = result.summary_frame().loc[summary.tables[1].index, ["coef", "ci_lower", "ci_upper"]]
    table.insert(0, "truth", study.beta.reindex(table.index, fill_value=0.0))
    print(f"\nBeside the truth:\n{table.round(3)}")
    print(f"\nGroup variance:    true {study.tau**2:.3f}, estimated {result.cov_re.iloc[0, 0]:.3f}")
    print(f"Residual variance: true {study.sigma**2:.3f}, estimated {result.scale:.3f}")


if __name__ == "__main__":
    main()
