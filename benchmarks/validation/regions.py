"""Measure group tests, the hierarchy and the effects of signal sets, and rewrite their tables."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from hdlmm import HDMixedLMResults
from hdlmm.exceptions import HDLMMWarning

from ..common import UnavailableError
from . import skat
from .command import parser_with
from .design import Design
from .designs import MOVING, mice
from .disguises import DISGUISED
from .study import LEVEL, generator

GROUP_SIZE = 20
N_NEAREST = 10
N_STRETCHES = 5
LIKELY = 0.9

#: Each measure's values in one replication. It may have none, one, or one for each set or member.
Outcomes = dict[str, list[float]]
#: Scores one fit, given its true coefficients. The keys name the methods that it compares.
Scorer = Callable[[HDMixedLMResults, np.ndarray], dict[str, Outcomes]]


def similar_groups(similarity: np.ndarray) -> list[np.ndarray]:
    """Cut the leaves of a tree of the columns into groups of about ``GROUP_SIZE``."""
    tree = linkage(squareform((1 - similarity).clip(0), checks=False), "average")
    return np.array_split(leaves_list(tree), len(similarity) // GROUP_SIZE)


def snp_pathway() -> Design:
    """Half of one group's SNPs have small effects, whose sum has a standard deviation of 0.5."""
    design = mice(0)
    groups = similar_groups(np.abs(np.corrcoef(design.x.T)))

    def draw(rng: np.random.Generator, design: Design) -> Design:
        members = rng.choice(groups[rng.integers(len(groups))], GROUP_SIZE // 2, replace=False)
        beta = np.zeros_like(design.beta)
        beta[members] = rng.standard_normal(len(members))
        return replace(design, beta=0.5 * beta / np.std(design.x @ beta))

    return replace(design, draw=draw)


def group_errors(result: HDMixedLMResults, beta: np.ndarray) -> dict[str, Outcomes]:
    """Give three tests the same groups. The last holds the null columns most like a signal."""
    x, names = result.model.exog[:, : len(beta)], result.params.index
    similarity = np.abs(np.corrcoef(x.T))
    groups = similar_groups(similarity)
    has_signal = np.array([beta[group].any() for group in groups])
    n_groups = len(groups)
    if beta.any():
        null = np.flatnonzero(beta == 0)
        likeness = similarity[beta != 0].max(axis=0)[null]
        groups.append(null[np.argsort(-likeness, kind="stable")[:N_NEAREST]])

    named = {number: list(names[group]) for number, group in enumerate(groups)}
    pvalues = {
        method: result.group_test(named, method=method).pvalue.to_numpy()
        for method in ("score", "max")
    }
    pvalues["unadjusted sum"] = skat.pvalues(
        np.asarray(result.model.endog), x, np.asarray(result.model.groups), groups
    )
    return {
        method: _group_outcomes(values[:n_groups], values[n_groups:], has_signal)
        for method, values in pvalues.items()
    }


def _group_outcomes(pvalues: np.ndarray, nearest: np.ndarray, has_signal: np.ndarray) -> Outcomes:
    significant = pvalues <= LEVEL / len(pvalues)
    return {
        "Type I": [np.mean(pvalues[~has_signal] <= LEVEL)],
        "Nearest": list(nearest <= LEVEL),
        "FWER": [significant[~has_signal].any()],
        "Found": [significant[has_signal].mean()] if has_signal.any() else [],
    }


def hierarchy_errors(result: HDMixedLMResults, beta: np.ndarray) -> dict[str, Outcomes]:
    """Equal stretches of neighbouring columns stand for chromosomes."""
    names = result.params.index[: len(beta)]
    stretches = pd.Series(np.arange(len(names)) * N_STRETCHES // len(names), names)
    clusters = result.hierarchical_test(LEVEL, method="score", by=stretches).clusters
    signals = set(names[beta != 0])
    is_true = [not signals.isdisjoint(cluster) for cluster in clusters]
    outcomes = {
        "FWER": [not all(is_true)],
        "True clusters per signal": [sum(is_true) / len(signals)] if signals else [],
        "Members": [len(cluster) for cluster in clusters],
    }
    return {"score": outcomes}


def effect_errors(result: HDMixedLMResults, beta: np.ndarray) -> dict[str, Outcomes]:
    """A set's true effect sums its members', each signed by its correlation with the lead."""
    x, names = result.model.exog, result.params.index
    covers, excludes_zero, likely_is_true = [], [], []
    for row in result.signal_sets(LEVEL).itertuples():
        members = names.get_indexer(row.members)
        lead = x[:, names.get_loc(row.lead)]
        truth = np.sign((lead - lead.mean()) @ x[:, members]) @ beta[members]
        covers.append(row.ci_lower <= truth <= row.ci_upper)
        excludes_zero.append(row.ci_lower > 0 or row.ci_upper < 0)
        likely_is_true += list(beta[members][np.array(row.probability) > LIKELY] != 0)
    outcomes = {
        "Coverage": covers,
        "Excludes 0": excludes_zero,
        "Likely members that are true": likely_is_true,
    }
    return {"sets": outcomes}


DESIGNS = MOVING | DISGUISED | {"SNPs, no signal": partial(mice, 0), "SNPs, pathway": snp_pathway}
SCORERS: dict[str, Scorer] = {
    "groups": group_errors,
    "hierarchy": hierarchy_errors,
    "set_effects": effect_errors,
}
#: The tables that each design appears in.
PLAN = {
    "SNPs, no signal": ("groups", "hierarchy"),
    "SNPs, 3 signals": ("groups", "hierarchy", "set_effects"),
    "SNPs, 8 signals": ("groups", "hierarchy", "set_effects"),
    "SNPs, pathway": ("groups",),
    "genes, 3 signals": ("groups", "set_effects"),
    "5 weak signals": ("groups", "set_effects"),
    "blend": ("groups",),
    "masked pair": ("groups",),
}


def replicate(name: str, replications: int) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the name of a table and a row of it. All of a design's tables share its fits."""
    design, rng = DESIGNS[name](), generator(name)
    pooled = defaultdict(lambda: defaultdict(list))
    for _ in range(replications):
        model, beta = design.replicate(rng)
        result = model.fit(estimator="gls", progress=False)
        for table in PLAN[name]:
            for method, outcomes in SCORERS[table](result, beta).items():
                for measure, values in outcomes.items():
                    pooled[table, method][measure] += values
    for (table, method), outcomes in pooled.items():
        labels = {"Design": name, "Method": method} if table == "groups" else {"Design": name}
        cells = {measure: _cell(measure, values) for measure, values in outcomes.items()}
        yield table, labels | cells


def _cell(measure: str, values: list[float]) -> str:
    if not values:
        return ""
    if measure == "Members":
        return f"{np.median(values):.0f}"
    return f"{np.mean(values):.3f} ({1000 * np.std(values) / np.sqrt(len(values)):.0f})"


def main() -> None:
    options = parser_with(__doc__, replications=150).parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", HDLMMWarning)
    tables = defaultdict(list)
    for name in PLAN:
        try:
            for table, row in replicate(name, options.replications):
                print(table, *row.values(), sep=" | ", flush=True)
                tables[table].append(row)
        except UnavailableError as reason:
            print(f"Skipped {name}: {reason}")
    for table, rows in tables.items():
        pd.DataFrame(rows).to_csv(options.output / f"{table}.csv", index=False)


if __name__ == "__main__":
    main()
