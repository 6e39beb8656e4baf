"""Replicate one estimator on one design, and summarise its errors."""

import warnings
import zlib
from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist

from hdlmm import HDMixedLMResults
from hdlmm.exceptions import EstimatorWarning

from .design import Design

LEVEL = 0.05
DRAWS = 999

Summary = dict[str, float]


def generator(name: str) -> np.random.Generator:
    """Seed by the design's name, so that every estimator meets the same responses."""
    return np.random.default_rng(zlib.crc32(name.encode()))


def _fits(
    name: str, design: Design, estimator: str, replications: int
) -> Iterator[tuple[HDMixedLMResults, np.ndarray, bool]]:
    """Yield each fit that is not refused, its truth, and whether it warned of its estimator."""
    rng = generator(name)
    for _ in range(replications):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model, beta = design.replicate(rng)
            try:
                result = model.fit(estimator=estimator, progress=False, **design.options)
            except ValueError:
                continue
        yield result, beta, any(warning.category is EstimatorWarning for warning in caught)


def column_errors(
    name: str, design: Design, estimator: str, replications: int, with_tree: bool
) -> Summary:
    """Return each measure's mean, and its Monte Carlo standard error under ``<measure>_se``."""
    tree = None
    if with_tree:
        tree = linkage(1 - np.abs(1 - pdist(design.x.T, "correlation")), "average")
    rows, rejections = [], []
    for result, beta, warned in _fits(name, design, estimator, replications):
        rejected = result.pvalues[_names(result)].to_numpy() <= LEVEL
        row = _single_tests(result, beta) | {"warned": warned}
        if design.keep:
            row["kept"] = rejected[design.keep[0]]
        rows.append(row | ({} if design.moving else _joint_tests(result, beta, tree)))
        rejections.append(rejected & (beta == 0))

    summary = {"fits": len(rows), "refused": replications - len(rows)}
    for measure in rows[0]:
        summary |= _mean(measure, [row[measure] for row in rows])
    return summary | _mean("worst", np.array(rejections)[:, np.sum(rejections, axis=0).argmax()])


def set_errors(name: str, design: Design, replications: int) -> Summary:
    """Score ``signal_sets``, whose answer does not depend on the estimator."""
    true, sizes, found, erred, marked = [], [], [], [], []
    for result, beta, _ in _fits(name, design, "ridge", replications):
        signals, table = set(_names(result)[beta != 0]), result.signal_sets(LEVEL)
        sets, marked = table.members, marked + list(table.hidden_factor)
        holds = [not signals.isdisjoint(members) for members in sets]
        true, sizes = true + holds, sizes + [len(members) for members in sets]
        erred.append(not all(holds))
        found += [len(signals & set().union(*sets)) / len(signals)] if signals else []
    measures = {"true": true if found else [], "found": found, "members": sizes, "fwer": erred}
    for measure, holds in (("true_marked", True), ("false_marked", False)):
        measures[measure] = [mark for mark, t in zip(marked, true, strict=True) if t == holds]
    summary = {"fits": len(erred), "refused": replications - len(erred)}
    for measure, values in measures.items():
        summary |= _mean(measure, values) if values else {}
    return summary


def _mean(measure: str, values: list[float] | np.ndarray) -> Summary:
    return {measure: np.mean(values), f"{measure}_se": np.std(values) / np.sqrt(len(values))}


def _names(result: HDMixedLMResults) -> np.ndarray:
    return result.params.index.drop(["const", "Intercept"], errors="ignore").to_numpy()


def _single_tests(result: HDMixedLMResults, beta: np.ndarray) -> Summary:
    table, signal = result.summary_frame(LEVEL).loc[_names(result)], beta != 0
    columns = ("pvalue", "pvalue_holm", "ci_lower", "ci_upper")
    pvalues, adjusted, lower, upper = (table[name].to_numpy() for name in columns)
    row = {
        "type_one": np.mean(pvalues[~signal] <= LEVEL),
        "fwer": np.any(adjusted[~signal] <= LEVEL),
        "scale": result.scale,
    }
    if signal.any():
        row |= {
            "coverage": np.mean(((lower <= beta) & (beta <= upper))[signal]),
            "width": np.nanmean((upper - lower)[signal]),
            "power": np.mean(pvalues[signal] <= LEVEL),
            "holm": np.mean(adjusted[signal] <= LEVEL),
            "bonferroni": np.mean(pvalues[signal] <= LEVEL / len(beta)),
        }
    return row


def _joint_tests(result: HDMixedLMResults, beta: np.ndarray, tree: np.ndarray | None) -> Summary:
    """The paper's G1 is columns 1 to 100, which hold signals, and its G2 is the next 100."""
    null = beta == 0
    second = [j for j in range(100, min(200, len(null))) if null[j]]
    row = {
        "group_power": result.group_test(range(100), DRAWS).pvalue <= LEVEL,
        "group_type_one": result.group_test(second, DRAWS).pvalue <= LEVEL,
    }
    if tree is not None:
        adjusted = result.adjust_pvalues("westfall-young", DRAWS).to_numpy()[: len(null)]
        signals = set(result.params.index[np.flatnonzero(~null)])
        clusters = result.hierarchical_test(LEVEL, tree=tree, n_draws=DRAWS).clusters
        row |= {
            "wy_fwer": np.any(adjusted[null] <= LEVEL),
            "wy_power": np.mean(adjusted[~null] <= LEVEL),
            "tree_fwer": any(signals.isdisjoint(cluster) for cluster in clusters),
            "tree_power": sum(not signals.isdisjoint(c) for c in clusters) / len(signals),
        }
    return row
