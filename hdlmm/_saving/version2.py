"""Format version 2 held a fit's random terms in parallel lists, and slopes only of the groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .encoded import (
    Encoded,
    Fields,
    State,
    make_array,
    make_dict,
    make_record,
    make_sparse,
    read_array,
    read_dict,
    read_record,
    read_sparse,
    record_name,
)


def upgrade(state: State) -> State:
    """Return the state in version 3."""
    new = state | {"format_version": 3, "study": _study(state["study"])}
    if "fit" in state:
        new["fit"] = _fit(state["fit"])
    return new


def _study(old: Encoded) -> Encoded:
    study = read_record(old)
    if study["observations"] is not None:
        data = read_record(study["observations"])
        n_components = len(read_record(study["labels"])["vc_names"])
        data["further"] = _further_levels(data["effects"], first=1 + n_components)
        data["gaps"] = _gaps(data["exog"], study["fill"]) if study.get("n_filled") else None
        study["observations"] = make_record("observations", data)
    columns = read_record(study["columns"])
    columns["terms"] = [
        make_record("term", {"columns": term["columns"], "lower_order": term["margins"]})
        for term in map(read_record, columns["terms"])
    ]
    study["columns"] = make_record("columns", columns)
    return make_record("study", study)


def _further_levels(effects: list[Encoded], first: int) -> Encoded:
    """Read each row's level off its first entry in Z, for the terms from ``first`` on."""
    levels = {}
    for t, term in enumerate(map(read_record, effects[first:]), first):
        if term["q"]:
            _, indices, indptr = read_sparse(term["z"])
            levels[t] = make_array(indices[indptr[:-1]] // term["q"])
    return make_dict(levels)


def _gaps(exog: Encoded, fill: Encoded) -> Encoded:
    """Return a (p, N) mask of the values that equal what their column was filled with."""
    is_filled = (read_array(exog) == read_array(fill)).T
    columns, rows = np.nonzero(is_filled)
    return make_sparse(np.ones(len(rows), dtype=bool), columns, rows, is_filled.shape)


def _fit(old: Encoded) -> Encoded:
    fit = read_record(old)
    variances = read_record(fit.pop("variances"))
    slopes = read_dict(fit.pop("slopes")) if "slopes" in fit else {}
    fit["terms"] = _terms(fit.pop("structures"), variances["covariances"], fit.pop("blups"), slopes)
    fit["scale"] = variances["scale"]
    fit["phi"] = variances.get("phi", 0.0)
    fit["variances_converged"] = variances["converged"]
    fit["estimates"] = _estimates(fit["estimates"])
    fit["checks"] = _checks(read_record(fit.pop("scrutiny")) if "scrutiny" in fit else {})
    fit["collinear"] = fit.pop("entangled")
    return make_record("fit", fit)


def _terms(
    structures: list[Encoded],
    covariances: list[Encoded],
    blups: list[Encoded],
    centres: dict[int, float],
) -> list[Encoded]:
    """Return a record for each term. The last are the screened slopes, with these ``centres``."""
    slopes = [None] * (len(structures) - len(centres))
    for column, centre in centres.items():
        slopes.append(make_record("slope", {"column": column, "factor": 0, "centre": centre}))
    names = "structure", "covariance", "predictions", "slope"
    return [
        make_record("fitted_term", dict(zip(names, values, strict=True)))
        for values in zip(structures, covariances, blups, slopes, strict=True)
    ]


def _checks(checks: Fields) -> Encoded:
    checks["near_copies"] = checks.pop("twins", make_dict({}))
    if "stand_ins" in checks:
        by_column = read_record(checks["stand_ins"])["rivals"]
        checks["stand_ins"] = make_record("stand_in_table", {"by_column": by_column})
    return make_record("checks", checks)


def _estimates(old: Encoded) -> Encoded:
    """Add the standard errors and degrees of freedom, which version 2 computed when asked."""
    estimates = read_record(old)
    factor = read_array(estimates["factor"])
    errors = estimates.get("errors")
    variances = np.einsum("ij,ij->j", factor, factor)
    df = None
    if record_name(errors) == "satterthwaite":
        sensitivities = read_array(read_record(errors)["sensitivities"])
        df = _satterthwaite_df(factor / np.sqrt(variances), sensitivities)
    elif record_name(errors) == "clustered":
        variances, df = _cluster_robust(factor, read_record(errors))
    estimates["bse"] = make_array(np.sqrt(variances))
    estimates["df"] = None if df is None else make_array(df)
    estimates["swap_allowance"] = estimates.pop("doubt", None)
    return make_record("estimates", estimates)


def _satterthwaite_df(unit: NDArray[Any], sensitivities: NDArray[Any]) -> NDArray[Any]:
    """Return 2 / Σ_k (fᵀS_k f)² for each column f of ``unit``."""
    return 2 / np.sum([np.sum(unit * (s @ unit), axis=0) ** 2 for s in sensitivities], axis=0)


def _cluster_robust(factor: NDArray[Any], errors: Fields) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the sandwich variance of each column g of ``factor``, and tr(O)² / tr(O²).

    O = diag(d) − CCᵀ, where cluster m has d_m = ‖g_m‖² and the row g_mᵀ·basis_m of C.
    """
    clusters = read_array(errors["clusters"])
    residual = read_array(errors["residual"])
    basis = read_array(errors["basis"])
    order = np.argsort(clusters, kind="stable")
    starts = np.unique(clusters[order], return_index=True)[1]

    def by_cluster(values: NDArray[Any]) -> NDArray[Any]:
        return np.add.reduceat(values[order], starts)

    variances = np.empty(factor.shape[1])
    df = np.empty(factor.shape[1])
    for j, g in enumerate(factor.T):
        variances[j] = np.sum(by_cluster(g * residual) ** 2)
        d = by_cluster(g**2)
        c = by_cluster(g[:, None] * basis)
        leverage = np.sum(c**2, axis=1)
        trace_of_square = np.sum(d**2 - 2 * d * leverage) + np.sum((c.T @ c) ** 2)
        df[j] = np.sum(d - leverage) ** 2 / trace_of_square
    return variances, df
