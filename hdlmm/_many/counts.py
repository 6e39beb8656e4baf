"""Read a table of sequencing counts, and refuse one that holds something else."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats, Mask
from .._data.containers.columns import numeric_matrix
from .._data.containers.frames import as_text, is_row_numbers, own_index
from .._data.features import Features, as_features
from .._data.study import Study
from .._utils.messages import count, quoted, warn
from ..exceptions import InputWarning
from .responses import read_responses

#: The trend is a local fit to half of the genes, and TMM keeps under half. Fewer leave only noise.
FEWEST_GENES = 50
#: No count reaches 2³⁰, so no logarithm of one reaches this.
_LARGEST_LOG = 30
_USE_RAW = (
    "Pass the raw counts, or estimated ones such as salmon's NumReads. In an AnnData they are "
    "often in a layer. If you have none, pass the values on a log scale to fit_many, without voom."
)


def read_counts(given: Any, study: Study) -> tuple[Floats, list[str], Mask]:
    """Return samples × genes, the genes' names, and which of the model's rows those samples are."""
    if isinstance(given, Features) or hasattr(given, "obs_names"):
        given = as_features(given).values
    _refuse_transposed(given, study)
    if isinstance(given, pd.DataFrame):
        given = given.copy()  # read_csv holds each column apart, and a copy joins them for speed.
    try:
        frame = read_responses(given, study)[0]
    except ValueError as error:
        raise ValueError(f"voom reads counts as fit_many reads responses: {error}") from None
    genes = frame.columns
    remedy = "counts must hold only numbers. Move the samples' labels to the index, by set_index."
    counts = numeric_matrix(frame, genes.tolist(), remedy)
    # A model that drops rows also lets the table lack whole samples, which arrive as rows of NaN.
    present = np.asarray(~np.isnan(counts).all(axis=1))
    if study.missing not in ("drop", "impute") or not present.any():
        present[:] = True
    counts = counts[present]
    samples = study.data.rows.labels[present]

    if (is_bad := ~np.isfinite(counts)).any():
        raise ValueError(
            f"counts has missing or infinite values in {quoted(genes[is_bad.any(axis=0)])}. If a "
            "gap means that no read was seen, use counts.fillna(0). Otherwise drop those genes."
        )
    if (is_bad := counts < 0).any():
        raise ValueError(
            f"counts has negative values in {quoted(genes[is_bad.any(axis=0)])}, so it may be "
            f"logged, centred or corrected for batches. {_USE_RAW}"
        )
    if (is_empty := ~counts.any(axis=1)).any():
        raise ValueError(
            f"counts has no reads in {count(int(is_empty.sum()), 'sample')}: "
            f"{quoted(samples[is_empty])}. Leave such samples out of the model's data."
        )
    if (n_genes := int(counts.any(axis=0).sum())) < FEWEST_GENES:
        raise ValueError(
            f"counts has {count(n_genes, 'gene')} with reads, and voom needs {FEWEST_GENES} to "
            "learn how the variance depends on the mean. Pass all expressed genes as columns, and "
            "choose among them afterwards. For a small panel, fit the counts with hdmixedglm."
        )
    if np.any(counts != np.round(counts)):
        _refuse_transformed(counts)
    _warn_of_rare_genes(counts, genes)
    return counts, genes.tolist(), present


def _refuse_transposed(given: Any, study: Study) -> None:
    """Catch genes in rows before their row numbers can be mistaken for those of the samples."""
    rows = study.data.rows
    shape: tuple[int, ...] = getattr(given, "shape", ())
    if len(shape) != 2 or shape[0] == rows.total or shape[1] not in (rows.total, study.nobs):
        return
    index = own_index(given)
    has_labels = index is not None and not is_row_numbers(index)
    if has_labels and set(map(as_text, given.index)) & set(map(as_text, rows.labels)):
        return
    raise ValueError(
        f"counts has {count(shape[0], 'row')} and {count(shape[1], 'column')}, one for each "
        "sample, so the genes seem to be in its rows. Transpose it with .T."
    )


def _refuse_transformed(counts: Floats) -> None:
    """Tell estimated counts, which need not be whole, from logged and normalised values."""
    totals = counts.sum(axis=1)
    if counts.max() < _LARGEST_LOG:
        raise ValueError(
            f"counts has fractions and nothing above {counts.max():.3g}, so it seems to be logged "
            f"or normalised already. {_USE_RAW}"
        )
    # Shares of a million add up to a little less once the rare genes have been dropped.
    is_per_million = totals.min() > 0.9e6 and totals.max() < 1.001e6
    if is_per_million or np.ptp(totals) < 1e-4 * totals.mean():
        raise ValueError(
            f"Every sample of counts adds up to about {totals.mean():,.0f}, so it seems to be "
            f"normalised already, as CPM and TPM are. {_USE_RAW}"
        )
    steps = {f"{step:.3g}" for step in map(_step, counts) if step is not None}
    if len(steps) > max(2, min(len(counts) / 2, 10)):
        raise ValueError(
            "Each sample of counts holds multiples of a fraction of its own, so it seems to be "
            f"normalised already, by library sizes or size factors. {_USE_RAW}"
        )
    # Reads vary at least as Poisson counts do. Values that were divided by a gene's length and a
    # library's size vary far less, which shows best where the counts are small.
    means = counts.mean(axis=0)
    small = counts[:, (means >= 1) & (means <= 5)]
    if small.shape[1] >= FEWEST_GENES and len(counts) > 2:
        expected = np.outer(totals / totals.sum(), small.sum(axis=0))
        dispersions = np.sum((small - expected) ** 2 / expected, axis=0) / (len(counts) - 1)
        if np.median(dispersions) < 0.4:
            warn(
                "The small values of counts vary less than counts of reads can, so it may be "
                f"normalised already, as FPKM is. The weights would then be wrong. {_USE_RAW}",
                InputWarning,
            )


def _step(sample: Floats) -> float | None:
    """Return the spacing of a sample's smallest values, if they lie on an even grid."""
    gaps = np.diff(np.unique(sample)[:30])
    if len(gaps) < 20:
        return None
    multiples = gaps / gaps.min()
    return float(gaps.min()) if np.all(np.abs(multiples - np.round(multiples)) < 0.1) else None


def _warn_of_rare_genes(counts: Floats, genes: pd.Index) -> None:
    """A logged zero depends on the library's size alone, so a gene of mostly zeros follows that."""
    means = counts.mean(axis=0)
    if (is_rare := (means > 0) & (means < 1)).any():
        warn(
            f"counts has {count(int(is_rare.sum()), 'gene')} with less than one read a sample: "
            f"{quoted(genes[is_rare], 3)}. Such genes bend the trend, and can become findings if "
            "the depth of sequencing differs between conditions. Drop them first, as in "
            "counts.loc[:, counts.mean() >= 10].",
            InputWarning,
        )
