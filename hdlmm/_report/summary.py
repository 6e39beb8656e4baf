"""Choose and word what the summary shows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._concerns import ROWS, Concern, message_of
from .._concerns.checks import is_written_out, run_checks
from .._core.fit import Fit
from .._core.linalg import Indices
from .._data.study import Study
from .._hypotheses.descriptions import MOST_DESCRIBED, in_words, with_info
from .._hypotheses.tester import Tester
from .._labelled.random_effects import RandomEffects, term_names
from .._utils.checks import check_count
from .._utils.messages import count, listing, quoted
from .coefficients import coefficient_table
from .diagnostics import failed_rows
from .findings import Findings, blurred, needs_sets
from .render import Summary

_MOST_KEPT = 15
# With fewer rows for each column, whoever passes many columns at once means to screen them.
_AMPLE_ROWS = 10


def leading_columns(fit: Fit, tester: Tester, top: int | None) -> Indices:
    """Return the intercept, the kept columns, and the ``top`` most significant of the rest.

    A model that is short enough is shown whole, in its own order.
    """
    everything = np.arange(len(tester.slots))
    if top is None:
        return everything
    check_count("top", top, low=0)
    kept = tester.tested(np.array(fit.design.kept, dtype=np.intp))
    if len(kept) > _MOST_KEPT:
        kept = np.sort(tester.ranked(kept, _MOST_KEPT))
    first = list(
        dict.fromkeys([*([] if fit.design.intercept is None else [fit.design.intercept]), *kept])
    )
    if len(first) + top >= len(everything):
        return everything
    others = tester.family[~np.isin(tester.family, first)]
    selected = np.sort(others[np.isin(others, fit.screening.selected)])
    ranked = tester.ranked(np.union1d(tester.ranked(others, top), selected), top + len(selected))
    # Among near copies every adjusted p-value is 1, and only screening knows where the signal is.
    order = np.lexsort((~np.isin(ranked, selected), tester.holm[ranked]))
    return np.array([*first, *ranked[order][:top]], dtype=np.intp)


def summarise(
    study: Study,
    fit: Fit,
    tester: Tester,
    yname: str | None,
    title: str | None,
    alpha: float,
    top: int | None,
    findings: Findings | None,
) -> Summary:
    """Assemble the summary, which leads with the signal sets if there are ``findings``."""
    shown = leading_columns(fit, tester, top)
    table = coefficient_table(fit, tester, alpha, None if top is None else shown)
    # An allowance that is only rounding error is not worth a column.
    table["bias_allowance"] *= table["bias_allowance"] > 1e-9 * table["std_err"]
    found = np.flatnonzero(tester.holm <= alpha)
    summary = Summary()
    summary.add_title(title or f"High-Dimensional Mixed {fit.family.title} Model Results")
    summary.add_dict(_header(study, fit, yname, len(found)))
    cells = _coefficients(table, alpha)
    if study.info is not None:
        info = study.info.iloc[:, :MOST_DESCRIBED].reindex(cells.index).astype(object)
        cells = with_info(cells, info.map(in_words), cells.index)
    summary.add_df(cells)
    marks = dict.fromkeys(fit.screening.selected.tolist(), "s") | dict.fromkeys(
        fit.design.kept, "k"
    )
    marks = {} if fit.is_whole else {j: marks[j] for j in shown.tolist() if j in marks}
    replaced = _replaced(tester, table, alpha)
    unclear = shown[blurred(study, fit, tester, shown, alpha)].tolist()
    for letter, columns in (("r", replaced), ("h", fit.checks.hidden), ("n", unclear)):
        marks |= {j: marks.get(j, "") + letter for j in columns if j in shown}
    summary.settings[-1]["marks"] = {study.labels.columns[j]: f" [{m}]" for j, m in marks.items()}
    variances = RandomEffects(fit, study.labels).table("ar1" in study.structures)
    # The covariances between many visits would fill the screen.
    variances = variances.estimate[
        (variances.factor != "Residual") | (variances.kind != "covariance")
    ]
    if len(variances):
        summary.add_df(variances.map(in_digits).to_frame("Variance component"))
    of_sets = "" if findings is None else _add_sets(summary, findings, tester, alpha)
    notes = [
        *([] if findings is None else findings.notes(study, fit, of_sets)),
        *_legend(study, fit, tester, table, alpha, set("".join(marks.values()) + of_sets)),
        *(f"[r] {listing(list(replaced.values()), 10)}." for _ in list(replaced)[:1]),
        *_omissions(study, fit, tester, table),
        *_surprises(study, fit, tester, table, alpha),
        *_concerns(study, fit, unclear),
        *_next_steps(fit, found, findings),
    ]
    for note in notes:
        summary.add_text(note)
    return summary


def _add_sets(summary: Summary, findings: Findings, tester: Tester, alpha: float) -> str:
    """Count the sets in the header and tabulate them. Return the letters that mark their rows.

    Their table comes last in ``tables``, so that the others keep their places, and is shown first.
    """
    sets, header = findings.sets, summary.tables[0]
    header.loc[len(header)] = ["No. Signal Sets:", str(len(sets)), *[""] * (header.shape[1] - 2)]
    if sets.empty:
        return ""
    marks = findings.marks(tester, alpha)
    cells = {
        "Members": sets["members"].map(len).astype(str),
        "Set effect": sets["coef"].map(in_digits),
        "Std.Err.": sets["std_err"].map(in_digits),
        f"[{alpha / 2:g}": sets["ci_lower"].map(in_digits),
        f"{1 - alpha / 2:g}]": sets["ci_upper"].map(in_digits),
        "Adjusted P": list(map(_pvalue, findings.pvalues(alpha))),
    }
    names = [f"Set {k + 1}: {lead}" for k, lead in enumerate(sets["lead"])]
    summary.add_df(pd.DataFrame(cells).set_axis(names))
    shown = {name: f" [{mark}]" for name, mark in zip(names, marks, strict=True) if mark}
    summary.settings[-1] |= {"marks": shown, "leads": True}
    return "".join(marks)


def rename_effects(summary: Summary, study: Study, fit: Fit, fixed: Any, random: Any) -> None:
    """Apply MixedLM's ``xname_fe`` and ``xname_re``, which name every row of their kind."""
    variances = [parameter.label for parameter in RandomEffects(fit, study.labels).parameters()]
    for table, argument, old, new in (
        (1, "xname_fe", study.labels.columns, fixed),
        (2, "xname_re", variances, random),
    ):
        if new is not None and (isinstance(new, str) or len(new) != len(old)):
            raise ValueError(f"{argument} must be a list with a name for each of {quoted(old)}.")
        if new is not None and old:
            summary.rename_rows(table, dict(zip(old, map(str, new), strict=True)))
    if fixed is not None and summary.settings[-1].get("leads"):
        names = dict(zip(study.labels.columns, map(str, fixed), strict=True))
        parts = (label.partition(": ") for label in summary.tables[-1].index)
        summary.rename_rows(-1, {f"{k}: {lead}": f"{k}: {names[lead]}" for k, _, lead in parts})


def _concerns(study: Study, fit: Fit, marked: list[int]) -> Iterator[str]:
    """Word the failed checks, except for near copies that are all ``marked`` in the table."""
    copied = set(fit.checks.nearly_copied)
    for name, message in failed_rows(run_checks(study, fit), study, fit).items():
        if name == "near twins" and copied and copied <= set(marked):
            continue
        yield f"CHECK {name}: {message}" if ROWS[name].is_marked else message


def _replaced(tester: Tester, table: pd.DataFrame, alpha: float) -> dict[int, str]:
    """Explain the rows that would be discoveries, but for another column."""
    small = (table["pvalue"] * len(tester.family) <= alpha) & (table["pvalue_holm"] > alpha)
    columns = (tester.labels.position[name] for name in table.index[small])
    return {j: f"{tester.labels.columns[j]!r} {tester.why_no_discovery(j, alpha)}" for j in columns}


def _header(study: Study, fit: Fit, yname: str | None, n_found: int) -> dict[str, str]:
    labels = study.labels
    settings = fit.settings
    in_words = "correlated with intercept" if settings.re_cov == "any origin" else settings.re_cov
    structure = [str(in_words)] * (len(labels.re_names) > 1)
    errors = "cluster-robust" if settings.cov_type == "cluster" else "model-based"
    header = {
        "Dependent Variable:": yname or labels.response,
        "No. Observations:": str(study.nobs),
        "No. Groups:": ", ".join(map(str, labels.n_levels)) or "none",
        "No. Columns:": str(len(labels.columns) - (study.intercept is not None)),
        "No. Selected:": str(len(fit.screening.selected)),
        "No. Discoveries:": str(n_found),
        "Model:": ", ".join(["HDMixedLM", *study.structures]),
        "Estimator:": ("OLS" if settings.estimator == "ridge" else "GLS")
        if fit.is_whole
        else f"de-biased {settings.estimator}",
        "Screening:": "none" if fit.is_whole else settings.screening or "iterated",
        "Variances:": ", ".join([fit.method_name, *structure]),
        "Std. Errors:": errors,
        "Converged:": "Yes" if fit.converged else "No",
    }
    if fit.family.is_linear:
        return header
    header["Model:"] = ", ".join(["HDMixedGLM", *study.structures])
    header |= {"Estimator:": "ML"} if fit.is_whole else {"Screening:": "forward"}
    rows = list(header.items())
    second = ("Event:", study.event) if study.event else ("Family:", fit.family.title.lower())
    events = ("No. Events:", str(fit.response.n_events))
    return dict([rows[0], second, rows[1], events, *rows[2:]])


def in_digits(value: float) -> str:
    """Give three decimals, or three digits where those would hide the value."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e6 else f"{value:.2e}"


def _df(value: float) -> str:
    return f"{value:.1f}" if value < 1e6 else ">1e6"


def _pvalue(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.3f}" if value >= 0.001 else in_digits(value)


def _coefficients(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    z = "z"
    df = {}
    if "df" in table:
        z = "t"
        df = {"df": ["" if np.isnan(value) else _df(value) for value in table["df"]]}
    columns = {
        "Coef.": map(in_digits, table["coef"]),
        "Std.Err.": map(in_digits, table["std_err"]),
        z: ("" if np.isnan(value) else f"{value:.3f}" for value in table["z"]),
        **df,
        f"P>|{z}|": map(_pvalue, table["pvalue"]),
        f"[{alpha / 2:g}": map(in_digits, table["ci_lower"]),
        f"{1 - alpha / 2:g}]": map(in_digits, table["ci_upper"]),
        "Holm P": map(_pvalue, table["pvalue_holm"]),
    }
    if table["bias_allowance"].gt(0).any():
        columns["Allowance"] = (in_digits(value or np.nan) for value in table["bias_allowance"])
    return pd.DataFrame({name: list(cells) for name, cells in columns.items()}, index=table.index)


def _legend(
    study: Study, fit: Fit, tester: Tester, table: pd.DataFrame, alpha: float, marks: set[str]
) -> Iterator[str]:
    if tests := len(tester.family):
        yield (
            f"A discovery has Holm P <= {alpha:g}, which is adjusted for "
            f"{count(tests, 'test' if study.info is None else 'feature')}."
        )
    if table["bias_allowance"].gt(0).any():
        yield (
            "The bias allowance bounds the bias that an estimate may keep. P-values and intervals "
            "include it, and z does not."
        )
    yield from _family_notes(study, fit)
    if "s" in marks:
        yield "[s] Selected by screening. That alone is no evidence of an effect."
    if "h" in marks:
        yield (
            "[h] Not significant once the columns' leading principal components are adjusted for, "
            "so an unrecorded batch may explain it."
        )
    if "n" in marks:
        yield "[n] Do not report this coefficient: its effect may belong to a near copy."
    if n_factors := fit.design.hidden_scores.shape[1]:
        yield f"Adjusted for {count(n_factors, 'hidden factor')}: see result.hidden_factors."
    elif fit.settings.hidden_factors == "auto":
        yield "No hidden factor was found."
    if "ar1" in study.structures:
        unit = (study.time_unit or "time unit") + "s" * (fit.random.time_step != 1)
        series = term_names(study.labels)[study.series].name
        lag = f"{fit.random.time_step:.6g} {unit}"
        yield f"phi is the correlation of errors {lag} apart, within {series}."
    if "unstructured" in study.structures:
        series = term_names(study.labels)[study.series].name
        yield f"Errors are correlated within {series}: see result.error_covariance."
    if study.labels.variance_names:
        yield "A Var ratio multiplies the residual variance at that level, or for each unit."
    if note := _why_kept(study, fit):
        yield "[k] " * ("k" in marks) + note
    if study.intercept is not None and not fit.is_whole:
        yield "The intercept is from the selected model's refit, and is not de-biased."
    if fit.random.slopes:
        yield (
            "Screening chose random slopes for "
            f"{quoted(study.labels.names(s.column for s in fit.random.slopes), 3)}."
        )


def _surprises(
    study: Study, fit: Fit, tester: Tester, table: pd.DataFrame, alpha: float
) -> Iterator[str]:
    """Explain the numbers that would look like mistakes, and the sets that cannot be shown."""
    if study.observations is None and needs_sets(study, fit, tester, alpha):
        yield (
            "Some selected columns have near copies, whose effects show only in signal sets. Those "
            "need the data, which remove_data has freed."
        )
    shown = tester.tested(study.labels.index.get_indexer(table.index))
    if (ratios := fit.estimates.root_ratio) is not None and np.any(ratios[tester.slots[shown]] > 1):
        yield "Where z exceeds Coef./Std.Err., it comes from the likelihood ratio, which is surer."
    lower = {j for term in study.columns.terms for j in term.lower_order} & set(fit.design.kept)
    rows = table[table.index.isin(study.labels.names(lower))]
    if len(hidden := rows.index[(rows["z"].abs() > 3) & (rows["pvalue"] > alpha)]):
        yield (
            f"The coefficient of {quoted(hidden, 3)} holds where every screened column that it "
            "interacts with is zero, so its allowance is large. anova() tests it at their means."
        )


def _why_kept(study: Study, fit: Fit) -> str:
    """Say what was not screened, and why."""
    because = fit.design.kept_because
    kept = quoted(study.labels.names(fit.design.kept), 3)
    if fit.is_whole:
        why = "the model is small" if because == "small" else "every column is kept"
        return f"Nothing was screened, because {why}."
    if because == "too many":
        return "The terms beside '.' are too many to keep, and were screened. Name some in keep."
    if because == "long beside dot":
        return message_of([Concern("long beside dot")], study, fit)
    is_unexpected = study.nobs >= _AMPLE_ROWS * len(study.labels.columns) or is_written_out(study)
    why_screened = message_of([Concern("screened")], study, fit) if is_unexpected else ""
    if because in ("long", "few df"):
        return why_screened
    if because == "long but written":
        return f"Kept in the model (written beside '.'): {kept}. {why_screened}".rstrip()
    reasons = {"small": "the model is small", "written": "written beside '.'", "asked": "as asked"}
    return f"Kept in the model ({reasons[because]}): {kept}." if fit.design.kept else ""


def _family_notes(study: Study, fit: Fit) -> Iterator[str]:
    family = fit.family
    if family.ratio:
        of_event = " of the event" * bool(study.event)
        yield f"Coefficients are log {family.ratio}s{of_event}: see {family.ratio_column}s()."
    if study.offsets:
        yield "The model has " + ("an exposure." if "exposure" in study.offsets else "an offset.")
    if fit.response.is_dispersion_estimated:
        why = " A screened model always estimates it." * (not family.estimates_dispersion)
        yield f"The dispersion is {family.dispersion}.{why}"
    elif fit.response.dispersion:
        yield f"The dispersion is {family.dispersion}. It was fixed, and not estimated."
    if fit.settings.use_t and fit.is_whole and not family.has_scale:
        yield "t is a little below Coef./Std.Err., to make up for the bias of ML variances."


def _omissions(study: Study, fit: Fit, tester: Tester, table: pd.DataFrame) -> Iterator[str]:
    if hidden := len(tester.slots) - len(table):
        yield f"{count(hidden, 'row')} hidden: see summary(top=None) or summary_frame()."
    if n_other := int(np.sum(tester.slots < 0)) - len(fit.design.aliases):
        yield f"{count(n_other, 'column')} outside the targets: in the model, but not tested."
    if fit.design.aliases and study.genotypes:
        constant = sum(
            others in ((), (fit.design.intercept,)) for others in fit.design.aliases.values()
        )
        yield (
            f"{count(len(fit.design.aliases) - constant, 'column')} repeated and {constant:,} "
            "constant, as markers often are: see result.aliased."
        )
    elif fit.design.aliases:
        yield f"{count(len(fit.design.aliases), 'column')} not estimable: see result.aliased."
    if study.n_filled:
        yield f"{count(study.n_filled, 'missing value')} filled with the column's mean."


def _next_steps(fit: Fit, found: Indices, findings: Findings | None) -> Iterator[str]:
    if fit.is_whole:
        return
    calls = ['fit(estimator="gls")'] * (fit.settings.estimator == "ridge")
    if np.isin(found, fit.design.kept).all() and (findings is None or findings.sets.empty):
        calls += ["signal_sets()"] * (findings is None) + ['group_test(method="score")']
        calls += ["model.fit_averaged()"] * fit.family.has_normal_residuals
        yield f"No screened column stands out. For more power, try {' or '.join(calls)}."
    elif calls:
        yield f'For more power than "ridge" has, use {calls[0]}.'
