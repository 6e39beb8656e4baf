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
#: The columns of each set, whether each is marked for a hidden factor, and the true coefficients.
_Findings = tuple[list[np.ndarray], list[bool], np.ndarray]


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
                result = model.fit(progress=False, **{"estimator": estimator, **design.options})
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


def _sets(name: str, design: Design, replications: int) -> Iterator[_Findings]:
    for result, beta, _ in _fits(name, design, "ridge", replications):
        table = result.signal_sets(LEVEL)
        places = [result.params.index.get_indexer(members) for members in table.members]
        yield places, list(table.hidden_factor), beta


def _clumps(name: str, design: Design, replications: int) -> Iterator[_Findings]:
    """Scan with Bonferroni's correction. Each hit joins the best one that it has r² ≥ 0.5 with."""
    rng, alike = generator(name), np.corrcoef(design.x.T) ** 2 >= 0.5
    for _ in range(replications):
        model, beta = design.replicate(rng)
        pvalues, clumps = model.scan().pvalue.dropna().sort_values(), []
        hits = np.array(
            [model.exog_names.index(j) for j in pvalues.index[pvalues <= LEVEL / len(pvalues)]]
        )
        while len(hits):
            clumps.append(hits[alike[hits[0], hits]])
            hits = hits[~alike[hits[0], hits]]
        yield clumps, [], beta


def set_errors(name: str, design: Design, method: str, replications: int) -> Summary:
    """Score ``signal_sets``, whose answer does not depend on the estimator, or a scan's clumps."""
    true, sizes, found, erred, marked = [], [], [], [], []
    same = np.eye(len(design.beta), dtype=bool)
    if design.linked:
        same = np.corrcoef(design.x.T) ** 2 >= design.linked
    for sets, marks, beta in {"sets": _sets, "scan": _clumps}[method](name, design, replications):
        holds = np.array([same[beta != 0][:, members].any(axis=1) for members in sets], dtype=bool)
        holds = holds.reshape(len(sets), np.count_nonzero(beta))
        true += list(holds.any(axis=1))
        sizes, marked = sizes + [len(members) for members in sets], marked + marks
        erred.append(not holds.any(axis=1).all())
        found += [holds.any(axis=0).mean()] if beta.any() else []
    measures = {"true": true if found else [], "found": found, "members": sizes, "fwer": erred}
    for measure, holds in (("true_marked", True), ("false_marked", False)):
        measures[measure] = [mark for mark, t in zip(marked, true, strict=False) if t == holds]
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
