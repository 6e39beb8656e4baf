"""The scan of single columns, with names."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._concerns.phrases import class_name
from .._core.analyses.method import fit_null_model
from .._core.analyses.problem import Plan
from .._core.analyses.scan import Scanned, check_classes, fragile_associations, scan_columns
from .._core.columns import Matrix
from .._core.design.hidden_factors import hidden_factors
from .._core.design.keeping import ColumnRoles
from .._core.design.standardise import standardise
from .._core.design.terms import with_whole_terms
from .._core.diagnostics.covariance import ClassCheck
from .._core.diagnostics.influence import Fragile
from .._core.diagnostics.intercept import lacks_intercept
from .._core.fit import Fit
from .._core.inference.joint_tests import holm
from .._core.linalg import Floats, Indices
from .._data.study import Study
from .._utils.parallel import Runner
from .descriptions import described
from .tester import false_discovery_rates


@dataclass(frozen=True)
class Scan:
    """A scan's table, its fragile findings, and the null model that it rests on."""

    table: pd.DataFrame
    fragile: list[Fragile]
    wrong_classes: list[ClassCheck]  # those that show a wrong covariance
    null_study: Study
    null_fit: Fit


def scan(study: Study, plan: Plan, runner: Runner) -> Scan:
    """Fit the kept columns alone, and test each other column beside them and its own margins."""
    data, roles = study.data, study.columns
    kept = roles.written if roles.keep is None else roles.keep
    kept = with_whole_terms(np.union1d(kept, roles.covariates).astype(np.intp), roles.terms)
    held = np.union1d(kept, [] if roles.intercept is None else [roles.intercept]).astype(np.intp)
    columns = np.setdiff1d(np.arange(data.exog.shape[1]), held)
    if len(columns) == 0:
        raise ValueError("Every column is kept, so none is left to scan. Name fewer in keep.")
    null = _null_study(study, kept, held, plan, runner)
    settings = replace(plan.settings, hidden_factors=None)
    problem = null.data.problem(
        Plan(settings, null.columns, None, is_null_model=True, has_chosen_tests=True), runner
    )
    selection, fit = fit_null_model(problem, study.response, runner)
    if roles.intercept is None:
        is_lacking = lacks_intercept(data.exog.summary, data.exog[:, held], study.response)
        fit = replace(fit, response=replace(fit.response, lacks_intercept=is_lacking))
    scanned = Scanned.of(columns, roles.terms)
    numbers = scan_columns(selection.model, data.exog, scanned, runner)
    table = described(_table(numbers, study.labels.index[columns]), study)
    fragile = fragile_associations(selection.model, data.exog, scanned, numbers[2])
    inflation, wrong = check_classes(selection.model, data.exog, scanned, roles.terms, numbers[2])
    table.attrs["inflation"] = {class_name(key, study): value for key, value in inflation.items()}
    return Scan(table, fragile, wrong, null, fit)


def _null_study(study: Study, kept: Indices, held: Indices, plan: Plan, runner: Runner) -> Study:
    """Return the study of the ``held`` columns, followed by any hidden factors."""
    exog = study.data.exog[:, held]
    names = study.labels.names(held)
    if number := plan.settings.hidden_factors:
        design = standardise(
            study.data.exog, study.intercept, kept, study.columns.terms, None, runner
        )
        scores = hidden_factors(design, number).scores
        exog = np.hstack([exog, scores])
        names += [f"hidden factor {k + 1}" for k in range(scores.shape[1])]
    intercept = None if study.intercept is None else int(np.searchsorted(held, study.intercept))
    everything = np.arange(len(names))
    return replace(
        study,
        labels=replace(study.labels, columns=names, terms={}, synonyms={}),
        observations=replace(study.data, exog=Matrix.of(exog), gaps=None),
        means=None,
        columns=ColumnRoles(intercept, [], everything, everything[:0]),
    )


def _table(numbers: Floats, names: pd.Index) -> pd.DataFrame:
    coef, bse, pvalues = numbers
    table = pd.DataFrame({"coef": coef, "std_err": bse, "z": coef / bse, "pvalue": pvalues}, names)
    tested = table["pvalue"].dropna()
    table["pvalue_holm"] = pd.Series(holm(tested.to_numpy()), tested.index)
    table["pvalue_fdr"] = false_discovery_rates(table["pvalue"].to_numpy())
    return table
