"""Measure the false discovery rate and the power of ``moderate=True``, beside limma's.

Run it with ``python -m benchmarks.validation.moderation``. Each replication is one response.
"""

import io
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from hdlmm import hdmixedlm, voom

from ..common import read_shared
from ..speed.against_r import run_r
from .command import parser_with

#: The subjects, their visits, the tested term, and whether the responses are unbalanced counts.
DESIGNS = [
    (6, 2, "arm", False),
    (6, 2, "late", False),
    (8, 3, "arm", False),
    (16, 3, "arm", False),
    (16, 3, "late", False),
    (10, 3, "arm", True),
    (10, 3, "late", True),
]
_LIMMA = """library(limma); x <- model.matrix(~ arm + late, d); y <- t(d[, -(1:3)])
if (%s) y <- voom(edgeR::calcNormFactors(edgeR::DGEList(y)), x)
r <- duplicateCorrelation(y, x, block = d$subject)$consensus
fit <- eBayes(lmFit(y, x, block = d$subject, correlation = r))
write.csv(fit$p.value, row.names = FALSE)"""


def draw(
    n_subjects: int, n_visits: int, term: str, are_counts: bool, number: int
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Total variances are 8/χ²₈, and the subjects' shares Beta(1.2, 1.8).

    A tenth of the responses have an effect, of five standard errors of the typical response.
    """
    rng = np.random.default_rng(1)
    subject, visit = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    data = pd.DataFrame(
        {"subject": subject, "arm": subject % 2, "late": (visit == n_visits - 1) * 1}
    )
    share, total = rng.beta(1.2, 1.8, number), 8 / rng.chisquare(8, number)
    y = rng.normal(size=(n_subjects, number))[subject] * np.sqrt(share)
    y = (y + rng.normal(size=y.shape) * np.sqrt(1 - share)) * np.sqrt(total)
    variance = 0.6 * (1 + 1 / (n_visits - 1)) if term == "late" else 4 * (0.4 + 0.6 / n_visits)
    effects = (
        5 * np.sqrt(variance / n_subjects) * rng.choice([-1, 0, 1], number, p=[0.05, 0.9, 0.05])
    )
    y += np.outer(data[term] - data[term].mean(), effects)
    if not are_counts:
        return data, pd.DataFrame(y).add_prefix("g"), effects != 0
    depths = rng.lognormal(0, 0.5, (len(y), 1))
    counts = pd.DataFrame(rng.poisson(depths * np.exp(rng.normal(4.5, 1.3, number) + 0.3 * y)))
    rows = rng.random(len(y)) > 0.2
    return data[rows], counts.add_prefix("g")[rows], effects != 0


def rates(pvalues: pd.Series, is_real: np.ndarray) -> str:
    found = multipletests(pvalues, 0.05, "fdr_bh")[0]
    return f"{np.sum(found & ~is_real) / max(found.sum(), 1):.3f} / {found[is_real].mean():.2f}"


def simulations(number: int) -> Iterator[tuple[str, dict[str, str]]]:
    for n_subjects, n_visits, term, are_counts in DESIGNS:
        data, y, is_real = draw(n_subjects, n_visits, term, are_counts, number)
        model = hdmixedlm("~ arm + late + (1 | subject)", data)
        values, weights = voom(y, model) if are_counts else (y, None)
        tables = {
            "Separate tests": model.fit_many(values, weights=weights, reml=True, use_t=True),
            "Moderated": model.fit_many(values, weights=weights, moderate=True),
        }
        pvalues = {name: table.pvalue[table.term == term] for name, table in tables.items()}
        printed = run_r(_LIMMA % str(are_counts).upper(), data.join(y))
        pvalues["limma"] = pd.read_csv(io.StringIO(printed))[term]
        kind = "between" if term == "arm" else "within"
        name = f"{n_subjects} × {n_visits}{' counts' * are_counts}, {kind}"
        yield name, {"Responses": str(number)} | {k: rates(p, is_real) for k, p in pvalues.items()}


def shock(n_shuffles: int = 5) -> None:
    """Count the genes that change with time, and the p-values under shuffled times."""
    study = read_shared("data/shock.csv.xz")
    data, counts, rng = study[["patient", "time"]], study.iloc[:, 3:], np.random.default_rng(1)
    found = []
    for _ in range(1 + n_shuffles):
        model = hdmixedlm("~ time + (1 | patient)", data)
        logged, weights = voom(counts, model)
        table = model.fit_many(logged, weights=weights, moderate=True, tests="time")
        found.append(table[table.term == "time"])
        data = data.assign(time=data.groupby("patient").time.transform(rng.permutation))
    shuffled = pd.concat(found[1:]).pvalue
    print(
        "shock:", np.sum(found[0].pvalue_fdr < 0.05), "genes; shuffled, the shares below 0.05 and"
    )
    print("0.001 are", np.mean(shuffled < 0.05), np.mean(shuffled < 0.001), flush=True)


def main() -> None:
    options = parser_with(__doc__, replications=20_000).parse_args()
    warnings.simplefilter("ignore")
    shock(20)
    table = pd.DataFrame.from_dict(dict(simulations(options.replications)), orient="index")
    table.to_csv(options.output / "moderation.csv", index_label="Subjects × visits")
    print(table.to_string())


if __name__ == "__main__":
    main()
