"""Choose and word what the summary shows."""

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._core.linalg import Indices
from .._data.study import Study
from .._hypotheses.inquiry import Inquiry
from .._utils.checks import check_count
from .._utils.messages import count, quoted
from .notices import UNCONVERGED, UNSETTLED, fragile_message, why_kept
from .random_effects import RandomEffects
from .render import Summary

_METHODS: dict[str | None, str] = {"henderson": "Henderson III", "reml": "REML", "ml": "ML"}
_MOST_KEPT = 15


def leading_columns(fit: Fit, inquiry: Inquiry, top: int | None) -> Indices:
    """Return the intercept, the kept columns, and the ``top`` most significant of the rest.

    A model that is short enough is shown whole, in its own order.
    """
    everything = np.arange(len(inquiry.slots))
    if top is None:
        return everything
    check_count("top", top, low=0)
    ranked, kept = inquiry.ranked(), inquiry.tested(np.array(fit.kept, dtype=np.intp))
    if len(kept) > _MOST_KEPT:
        kept = np.sort(ranked[np.isin(ranked, kept)][:_MOST_KEPT])
    first = list(dict.fromkeys([*([] if fit.intercept is None else [fit.intercept]), *kept]))
    if len(first) + top >= len(everything):
        return everything
    return np.array([*first, *ranked[~np.isin(ranked, first)][:top]], dtype=np.intp)


def summarise(
    study: Study,
    fit: Fit,
    inquiry: Inquiry,
    table: pd.DataFrame,
    yname: str | None,
    title: str | None,
    alpha: float,
    top: int | None,
) -> Summary:
    """Assemble the summary; ``table`` is the result's ``summary_frame``."""
    shown = leading_columns(fit, inquiry, top)
    summary = Summary()
    summary.add_title(title or "High-Dimensional Mixed Linear Model Results")
    summary.add_dict(_header(study, fit, yname))
    summary.add_df(_coefficients(table.iloc[shown], alpha))
    variances = RandomEffects(fit, study.labels).table("ar1" in study.structures)["estimate"]
    summary.add_df(variances.map(_number).to_frame("Variance component"))
    for note in _notes(study, fit, len(inquiry.family), table, shown):
        summary.add_text(note)
    return summary


def _header(study: Study, fit: Fit, yname: str | None) -> dict[str, str]:
    labels, settings = study.labels, fit.settings
    groups = labels.group_labels
    structure = f", {settings.re_cov}" if len(labels.re_names) > 1 else ""
    return {
        "Dependent Variable:": yname or labels.response,
        "No. Observations:": str(study.nobs),
        "No. Groups:": "none" if groups is None else str(len(groups)),
        "No. Columns:": str(len(labels.columns) - (study.intercept is not None)),
        "No. Selected:": str(len(fit.selected)),
        "Model:": "HDMixedLM",
        "Estimator:": ("OLS" if settings.estimator == "ridge" else "GLS")
        if fit.is_whole
        else f"de-biased {settings.estimator}",
        "Screening:": "none" if fit.is_whole else settings.screening or "iterated",
        "Variances:": _METHODS[settings.vc_method] + structure,
        "Converged:": "Yes" if fit.converged else "No",
    }


def _number(value: float) -> str:
    """Give three decimals, or three digits where those would hide the value."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e6 else f"{value:.2e}"


def _pvalue(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.3f}" if value >= 0.001 else _number(value)


def _coefficients(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    z, df = ("t", {"df": [f"{df:.1f}" for df in table["df"]]}) if "df" in table else ("z", {})
    columns = {
        "Coef.": map(_number, table["coef"]),
        "Std.Err.": map(_number, table["std_err"]),
        z: ("" if np.isnan(value) else f"{value:.3f}" for value in table["z"]),
        **df,
        f"P>|{z}|": map(_pvalue, table["pvalue"]),
        f"[{alpha / 2:g}": map(_number, table["ci_lower"]),
        f"{1 - alpha / 2:g}]": map(_number, table["ci_upper"]),
        "Holm P": map(_pvalue, table["pvalue_holm"]),
    }
    return pd.DataFrame({name: list(cells) for name, cells in columns.items()}, index=table.index)


def _notes(study: Study, fit: Fit, n_tested: int, table: pd.DataFrame, shown: Indices) -> list[str]:
    notes = [f"Holm P is adjusted for {count(n_tested, 'test')} by Holm's method."]
    if not fit.is_whole:
        notes.append(
            "P-values and intervals include the bias allowance, so z alone does not give them."
        )
    if study.intercept is not None and not fit.is_whole:
        notes.append("The intercept is from the selected model's GLS refit, and is not de-biased.")
    if few := study.labels.names(fit.scrutiny.few_df):
        notes.append(f"Few degrees of freedom lie behind {quoted(few, 3)}. Pass use_t=True.")
    if hidden := len(table) - len(shown):
        notes.append(f"{count(hidden, 'row')} hidden: see summary(top=None) or summary_frame().")
    if n_other := int(table["coef"].isna().sum()) - len(fit.aliases):
        notes.append(
            f"{count(n_other, 'column')} outside the targets: in the model, but not tested."
        )
    if fit.aliases:
        notes.append(f"{count(len(fit.aliases), 'column')} not estimable: see result.aliased.")
    if names := RandomEffects(fit, study.labels).at_zero():
        notes.append(f"The variance of {quoted(names)} is estimated as zero.")
    notes += [
        note for note in (why_kept(fit, study.labels), fragile_message(fit, study.labels)) if note
    ]
    if not fit.settled:
        notes.append(UNSETTLED)
    if not fit.variances.converged:
        notes.append(UNCONVERGED)
    return notes
