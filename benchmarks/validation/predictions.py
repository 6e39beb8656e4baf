"""Measure how often prediction intervals cover, and rewrite their table."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdlmm import hdmixedglm, hdmixedlm
from hdlmm.exceptions import HDLMMWarning

from .command import parser_with
from .report import cell
from .study import generator

N_NEW = 40


@dataclass(frozen=True)
class Trial:
    """Subjects with five visits. Intercepts and noise have a standard deviation of 1."""

    n_groups: int
    random: str = "(1 | g)"
    slope: float = 0.0
    n_features: int = 0  # of which three have an effect of 0.7
    are_counts: bool = False  # with α = 0.3, and the other effects halved
    options: dict = field(default_factory=dict)

    def coverages(self, rng: np.random.Generator) -> list[float]:
        """Return the coverage of old groups' observations and means, and of new groups' ones."""
        size = 5 * self.n_groups
        old, new = rng.integers(self.n_groups, size=N_NEW), self.n_groups + np.arange(N_NEW)
        g = np.concatenate([np.arange(size) // 5, old, new])
        data = pd.DataFrame({"g": g, "t": rng.uniform(0, 4, len(g))})
        x = pd.DataFrame(rng.normal(size=(len(g), self.n_features))).add_prefix("x")
        intercepts, slopes = rng.normal(size=(2, g.max() + 1))[:, g]
        mean = intercepts + (0.5 + self.slope * slopes) * data.t + 0.7 * x.iloc[:, :3].sum(axis=1)
        formula, data = f"y ~ . + t + {self.random}", data.join(x)
        if self.are_counts:
            mean = np.exp(3 + mean / 2)
            data["y"] = rng.poisson(mean * rng.gamma(1 / 0.3, 0.3, len(g)))
            model = hdmixedglm(formula, data[:size], family="negative_binomial")
        else:
            data["y"] = mean + rng.normal(size=len(g))
            model = hdmixedlm(formula, data[:size])
        table = model.fit(**self.options).get_prediction(data[size:], True).summary_frame()
        observed = data.y[size:].between(table.obs_ci_lower, table.obs_ci_upper)
        expected = mean[size:].between(table.mean_ci_lower, table.mean_ci_upper)
        return [observed[:N_NEW].mean(), observed[N_NEW:].mean(), expected[:N_NEW].mean()]


TRIALS = {
    "30 groups": Trial(30),
    "8 groups, with use_t": Trial(8, options={"reml": True, "use_t": True}),
    "random slopes": Trial(30, "(1 + t | g)", slope=0.5),
    "300 features": Trial(30, n_features=300, options={"estimator": "gls"}),
    "counts": Trial(30, are_counts=True),
}


def main() -> None:
    options = parser_with(__doc__, replications=200).parse_args()
    warnings.simplefilter("ignore", HDLMMWarning)
    rows = []
    for name, trial in TRIALS.items():
        rng = generator(name)
        found = np.array([trial.coverages(rng) for _ in range(options.replications)])
        rows.append([name, *map(cell, found.mean(axis=0), found.std(axis=0) / len(found) ** 0.5)])
        print(*rows[-1], sep=" | ", flush=True)
    columns = ["Design", "Old groups", "New groups", "Old groups' means"]
    pd.DataFrame(rows, columns=columns).to_csv(options.output / "predictions.csv", index=False)


if __name__ == "__main__":
    main()
