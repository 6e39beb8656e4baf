"""Turn counts into logged responses and their precision weights.

The normalisation is the trimmed mean of M-values (TMM) of Robinson and Oshlack (2010), and the
weights are the voom of Law, Chen, Shi and Smyth (2014).
"""

import json
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.nonparametric.smoothers_lowess import lowess

from .._core.linalg import Floats, Mask
from .._data.study import Study
from .._utils.messages import count
from .counts import read_counts

#: The key in ``attrs`` for what ``plots.mean_variance`` draws. pandas copies ``attrs`` at every
#: step, so the numbers are one string of JSON.
TREND = "hdlmm.trend"


def voom(counts: Any, model: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Prepare sequencing counts for ``model.fit_many(logged, weights=weights)``.

    Library sizes are normalised by TMM. A smooth trend of the genes' residual variances against
    their mean counts then gives each value a weight: the inverse of the variance at its fitted
    count. The residuals are those of the model's fixed effects, under its own ``weights`` if it
    has any. Only the samples that the model uses take part.

    Parameters
    ----------
    counts : DataFrame, Features, AnnData or array_like
        Samples × genes, sparse or not, matched to the model's rows as the responses of
        ``fit_many`` are. They are raw or estimated counts of at least 50 genes, neither logged
        nor normalised. Drop the genes with very few reads first.
    model : HDMixedLM
        The model that will be fitted. Its formula needs no response.

    Returns
    -------
    logged, weights : DataFrame
        The log₂ counts per million, and their weights. Both have the rows of the model's data, in
        its order, with NaN in those that are not used. A gene without any reads is constant in
        ``logged``, so ``fit_many`` reports it and does not test it.
    """
    study = getattr(model, "_study", None)
    if not isinstance(study, Study):
        raise TypeError(
            f"model must be an HDMixedLM, but is a {type(model).__name__}. Call "
            "voom(counts, hdmixedlm('~ arm + (1 | subject)', samples))."
        )
    if study.family_name != "gaussian":
        raise ValueError(
            "voom prepares counts for a linear model. Build the model with hdmixedlm, or pass the "
            "counts as they are to this model's fit_many."
        )
    values, genes, present = read_counts(counts, study)
    has_reads = values.any(axis=0)
    sizes = values.sum(axis=1) * tmm_factors(values[:, has_reads], study.data.rows.labels[present])
    # Half a read keeps a zero finite, and one more in the library keeps every share below one.
    log_millions = np.log2((sizes[:, None] + 1) / 1e6)
    logged = np.log2(values + 0.5) - log_millions
    fitted, deviations = _fit_fixed_effects(logged, study, present)

    means = (logged.mean(axis=0) + log_millions.mean())[has_reads]
    order = np.argsort(means)
    means, roots = means[order], np.sqrt(deviations[has_reads][order])
    trend = _smooth(means, roots)
    # Beyond the genes' range the trend is held level. It is of the variance's fourth root.
    weights = np.interp(fitted + log_millions, means, trend) ** -4.0

    # A gene without reads would otherwise mirror the library sizes, and could become a finding.
    logged[:, ~has_reads] = np.round(-1 - log_millions.mean())
    drawn = json.dumps(np.round([means, roots, trend], 5).tolist())
    layout = genes, study, present, drawn
    return _frame(logged, *layout), _frame(weights, *layout)


def tmm_factors(counts: Floats, samples: pd.Index) -> Floats:
    """Return the factor for each sample's library size. Their product is one."""
    totals = counts.sum(axis=1)
    quartiles = np.quantile(counts, 0.75, axis=1) / totals
    if np.median(quartiles) > 0:
        reference = np.argmin(np.abs(quartiles - quartiles.mean()))
    else:  # In so sparse a table, the best reference is the sample with most genes well measured.
        reference = np.argmax(np.sqrt(counts).sum(axis=1))
    log_factors = np.zeros(len(counts))
    for row, sample in enumerate(counts):
        shared = (sample > 0) & (counts[reference] > 0)
        if not shared.any():
            raise ValueError(
                f"The samples {str(samples[row])!r} and {str(samples[reference])!r} have reads in "
                "no common gene, so they cannot be normalised. Leave out the one that failed."
            )
        pair = np.array([sample[shared], counts[reference, shared]])
        shares = pair / totals[[row, reference], None]
        ratios = np.log2(shares[0] / shares[1])
        # Genes with extreme ratios are taken to have changed, and so say nothing of the library.
        kept = _middle(ratios, 0.3) & _middle(np.log2(shares).sum(axis=0), 0.05)
        variances = np.sum((1 - shares) / pair, axis=0)  # of a log ratio of binomial shares
        if kept.any() and ratios.any():
            log_factors[row] = np.average(ratios[kept], weights=1 / variances[kept])
    return np.exp2(log_factors - log_factors.mean())


def _middle(values: Floats, trim: float) -> Mask:
    """Mark what is left when this share is cut from each tail. Ties stay or go together."""
    ranks = stats.rankdata(values)
    cut = int(len(values) * trim)
    return np.asarray((ranks >= cut + 1) & (ranks <= len(values) - cut))


def _fit_fixed_effects(logged: Floats, study: Study, present: Mask) -> tuple[Floats, Floats]:
    """Return every gene's fitted values and residual standard deviation, by least squares."""
    data = study.data
    root = np.ones((len(logged), 1))
    if data.weights is not None:
        root = np.sqrt(data.weights[present, None])
    exog = root * data.exog.dense()[present]
    # On a common scale, a column's units cannot make it look redundant.
    lengths = np.linalg.norm(exog, axis=0)
    basis = linalg.orth(exog / np.where(lengths > 0, lengths, 1), rcond=1e-10)
    df = len(logged) - basis.shape[1]
    if df < 1:
        raise ValueError(
            f"The model's fixed effects fit its {count(len(logged), 'sample')} exactly, which "
            "leaves no variance to learn from. Keep only the design in the formula, and no genes."
        )
    whitened = root * logged
    fitted = basis @ (basis.T @ whitened)
    return fitted / root, np.sqrt(np.sum((whitened - fitted) ** 2, axis=0) / df)


def _smooth(means: Floats, roots: Floats) -> Floats:
    """Return the robust local linear trend at each of the sorted means."""
    # Fitting only at steps of 1% of the range, with straight lines between, saves most of the time.
    with np.errstate(divide="ignore", invalid="ignore"):
        trend: Floats = lowess(
            roots, means, 0.5, 3, 0.01 * np.ptp(means), is_sorted=True, return_sorted=False
        )
    if not np.all(trend > 1e-5):
        raise ValueError(
            "Too many genes have no residual variance for a trend to be learned. Drop the genes "
            "with very few reads, as in counts.loc[:, counts.mean() >= 10], and any sample that is "
            "a copy of another."
        )
    return trend


def _frame(
    values: Floats, genes: list[str], study: Study, present: Mask, drawn: str
) -> pd.DataFrame:
    """Lay values out on all rows of the data, which then match by label and by position alike."""
    rows = study.data.rows
    whole = np.full((rows.total, len(genes)), np.nan)
    whole[rows.positions[present]] = values
    samples = rows.empty_frame()
    frame = pd.DataFrame(whole, samples.index, genes, copy=False)
    frame.attrs = {**samples.attrs, TREND: drawn}
    return frame
