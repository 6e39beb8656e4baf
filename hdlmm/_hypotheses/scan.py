"""The scan of single columns, with names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.design.hidden_factors import hidden_factors
from .._core.design.keeping import ColumnRoles
from .._core.design.standardise import standardise
from .._core.design.terms import with_whole_terms
from .._core.families import FAMILIES
from .._core.inference.joint_tests import holm
from .._core.linalg import Floats, Indices
from .._core.problem import Plan
from .._data.study import Study
from .._utils.messages import warn
from .._utils.parallel import Runner
from ..exceptions import ConvergenceWarning
from .descriptions import described
from .tester import false_discovery_rates


def scan(study: Study, plan: Plan, runner: Runner) -> pd.DataFrame:
    """Fit the kept columns alone, and test each other column beside them."""
    data, roles = study.data, study.columns
    kept = roles.written if roles.keep is None else roles.keep
    kept = with_whole_terms(np.union1d(kept, roles.covariates).astype(np.intp), roles.terms)
    held = np.union1d(kept, [] if roles.intercept is None else [roles.intercept]).astype(np.intp)
    columns = np.setdiff1d(np.arange(data.exog.shape[1]), held)
    if len(columns) == 0:
        raise ValueError("Every column is kept, so none is left to scan. Name fewer in keep.")
    null = _null_columns(study, kept, held, plan)
    intercept = None if roles.intercept is None else int(np.searchsorted(held, roles.intercept))
    everything = np.arange(null.shape[1])
    settings = replace(plan.settings, hidden_factors=None)
    plan = Plan(settings, ColumnRoles(intercept, [], everything, everything[:0]), None)
    problem = replace(data, exog=null, gaps=None).problem(plan, runner)
    family = FAMILIES[settings.family]
    whitened = family.select(problem, data.endog, runner).whitened
    if not whitened.covariance.variances.converged:
        warn("The null model's variances did not converge. Raise maxiter.", ConvergenceWarning)
    return described(
        _table(family.scan(whitened, data.endog, data.exog, columns), study.labels.index[columns]),
        study,
    )


def _null_columns(study: Study, kept: Indices, held: Indices, plan: Plan) -> Floats:
    exog, number = study.data.exog, plan.settings.hidden_factors
    if not number:
        return exog[:, held]
    design = standardise(exog, study.intercept, kept, study.columns.terms)
    return np.hstack([exog[:, held], hidden_factors(design, number).scores])


def _table(numbers: Floats, names: pd.Index) -> pd.DataFrame:
    coef, bse, pvalues = numbers
    table = pd.DataFrame({"coef": coef, "std_err": bse, "z": coef / bse, "pvalue": pvalues}, names)
    tested = table["pvalue"].dropna()
    table["pvalue_holm"] = pd.Series(holm(tested.to_numpy()), tested.index)
    table["pvalue_fdr"] = false_discovery_rates(table["pvalue"].to_numpy())
    return table
