"""Replicate one estimator on one design, and summarise its errors."""

import warnings
import zlib

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist

from hdlmm import HDMixedLM, HDMixedLMResults
from hdlmm.exceptions import HDLMMWarning

from .designs import DESIGNS, GRID, Design

LEVEL = 0.05
DRAWS = 999


def generator(name: str) -> np.random.Generator:
    """Seed by the design's name, so that every estimator meets the same responses."""
    return np.random.default_rng(zlib.crc32(name.encode()))


def run(name: str, estimator: str, replications: int) -> dict[str, float | str]:
    """Return each measure's mean, and its Monte Carlo standard error under ``<measure>_se``."""
    design, rng = DESIGNS[name](), generator(name)
    p, null = len(design.beta), design.beta == 0
    tree = None
    if name not in GRID:
        tree = linkage(1 - np.abs(1 - pdist(design.x.T, "correlation")), "average")

    rows, rejections, refused = [], np.zeros(p), 0
    for _ in range(replications):
        model = HDMixedLM(
            design.response(rng), design.exog, design.groups, design.z, keep=design.keep
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HDLMMWarning)
            try:
                result = model.fit(estimator=estimator, progress=False)
            except ValueError:
                refused += 1
                continue
            rows.append(_single_tests(result, design) | _joint_tests(result, design, tree))
        rejections += result.pvalues.to_numpy()[:p] <= LEVEL

    summary = {"design": name, "estimator": estimator, "fits": len(rows), "refused": refused}
    for measure in rows[0]:
        values = [row[measure] for row in rows]
        summary |= {measure: np.mean(values), f"{measure}_se": np.std(values) / np.sqrt(len(rows))}
    worst = rejections[null].max() / len(rows)
    return summary | {"worst": worst, "worst_se": np.sqrt(worst * (1 - worst) / len(rows))}


def _single_tests(result: HDMixedLMResults, design: Design) -> dict[str, float]:
    beta, signal = design.beta, design.beta != 0
    table = result.summary_frame(LEVEL).iloc[: len(beta)]
    pvalues, lower, upper = (table[c].to_numpy() for c in ("pvalue", "ci_lower", "ci_upper"))
    return {
        "type_one": np.mean(pvalues[~signal] <= LEVEL),
        "fwer": np.any(table.pvalue_holm.to_numpy()[~signal] <= LEVEL),
        "coverage": np.mean(((lower <= beta) & (beta <= upper))[signal]),
        "width": np.nanmean((upper - lower)[signal]),
        "power": np.mean(pvalues[signal] <= LEVEL),
        "bonferroni": np.mean(pvalues[signal] <= LEVEL / len(beta)),
        "scale": result.scale,
        "tau2": np.mean(np.diag(result.cov_re)),
    }


def _joint_tests(
    result: HDMixedLMResults, design: Design, tree: np.ndarray | None
) -> dict[str, float]:
    """The paper's G1 is columns 1 to 100, which hold signals, and its G2 is the next 100."""
    null = design.beta == 0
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
