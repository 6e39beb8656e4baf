"""The summary of an average, which leads with its sets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._concerns import notices_of
from .._report.render import Summary
from .._report.summary import in_digits
from .._utils.messages import count
from .fitting import concerns_of
from .sets import WHAT_AN_EFFECT_IS, members_in_words, signal_sets
from .tables import Averaged


def summarise(
    averaged: Averaged, title: str | None, alpha: float, probability: float, top: int | None
) -> Summary:
    """Assemble the summary."""
    study, posterior = averaged.study, averaged.posterior
    sets = signal_sets(study, posterior, probability, alpha, long=False)
    low, high = np.quantile(posterior.n_signals, [alpha / 2, 1 - alpha / 2]).round().astype(int)
    summary = Summary()
    summary.add_title(title or "Mixed Linear Model, Averaged over Sets of Columns")
    summary.add_dict(
        {
            "Dependent Variable:": study.labels.response,
            "No. Observations:": str(study.nobs),
            "No. Groups:": ", ".join(map(str, study.labels.n_levels)) or "none",
            "No. Screened:": str(np.count_nonzero(~np.isnan(posterior.probabilities))),
            "No. Signal Sets:": str(len(sets)),
            "Model:": ", ".join(["HDMixedLM", *study.structures]),
            "Chains:": f"{posterior.n_chains} of {posterior.n_sweeps} sweeps",
            "Converged:": "Yes" if posterior.converged else "No",
        }
    )
    limits = {"ci_lower": f"[{alpha / 2:g}", "ci_upper": f"{1 - alpha / 2:g}]"}
    numbers = {"coef": "Coef.", "std_err": "Post. SD", **limits, "coef_per_sd": "Per SD"}
    if len(sets):
        names = [
            f"Set {k + 1}: {members_in_words(row.members, row.probability, 1)}"
            + " [h]" * row.hidden_factor
            for k, row in enumerate(sets.itertuples())
        ]
        summary.add_df(_cells(sets, {"set_probability": "Prob.", **numbers}).set_axis(names))
    chances = np.nan_to_num(posterior.probabilities, nan=-1)
    likeliest = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances >= 0)][:top]
    kept = [*([] if study.intercept is None else [study.intercept]), *averaged.fit.design.kept]
    columns = averaged.coefficients(alpha, np.append(likeliest, kept).astype(np.intp))
    summary.add_df(_cells(columns, {"probability": "Prob.", **numbers}))
    variances = averaged.variances(alpha)
    variances = variances[(variances.factor != "Residual") | (variances.kind != "covariance")]
    summary.add_df(_cells(variances, {"estimate": "Variance component", **limits}))
    summary.add_text(
        f"There are probably about {np.median(posterior.n_signals):.0f} signals "
        f"({1 - alpha:.0%} interval {low} to {high}). A signal is an effect that stands out from "
        "the background: the small effects that all the screened columns have."
    )
    for note in _notes(averaged, sets, probability):
        summary.add_text(note)
    return summary


def _cells(table: pd.DataFrame, headings: dict[str, str]) -> pd.DataFrame:
    cells = {heading: list(map(in_digits, table[name])) for name, heading in headings.items()}
    if "Prob." in cells:
        cells["Prob."] = ["" if np.isnan(p) else f"{p:.2f}" for p in table[next(iter(headings))]]
    return pd.DataFrame(cells, table.index)


def _notes(averaged: Averaged, sets: pd.DataFrame, probability: float) -> Iterator[str]:
    study, fit, posterior = averaged.study, averaged.fit, averaged.posterior
    yield (
        "Prob. is the posterior probability of a signal, and not a p-value. Coefficients are "
        "posterior means, which shrink towards zero, with credible intervals. Per SD is the "
        "coefficient for one standard deviation of the column."
    )
    if len(sets):
        yield f"Each set holds a signal with a probability of at least {probability:g}."
        yield WHAT_AN_EFFECT_IS
    else:
        yield f"No set of similar columns holds a signal with a probability of {probability:g}."
    if sets["hidden_factor"].any():
        yield (
            "[h] CHECK hidden factors: an unrecorded batch may explain this set. Compare with "
            "fit_averaged(hidden_factors='auto')."
        )
    if n_factors := fit.design.hidden_scores.shape[1]:
        yield f"Adjusted for {count(n_factors, 'hidden factor')}."
    if posterior.is_theta_held:
        yield (
            "With so many rows, the ratios of the random effects' variances to the residual one "
            "are held at their REML estimates, and their intervals are approximate."
        )
    if posterior.n_shortlisted:
        yield (
            f"The chains saw the {posterior.n_shortlisted:,} columns with most evidence. The small "
            "probabilities of the others are approximate."
        )
    for notice in notices_of(concerns_of(study, fit, posterior), study, fit):
        yield f"CHECK: {notice.message}"
