"""Format version 1 had one grouping factor, and padded each group's effects to one width."""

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
    make_tuple,
    read_array,
    read_dict,
    read_record,
)
from .version1_names import terms_from_names, written_beside_the_dot


def upgrade(state: State) -> State:
    """Return the state in version 2."""
    study = read_record(state["study"])
    vc_columns = read_record(study["labels"])["vc_columns"]
    # For each variance component, how many effects each group has.
    widths = [np.array([len(names) for names in by_group]) for by_group in vc_columns]
    new = state | {"format_version": 2, "study": _study(state["study"], widths)}
    if "fit" in state:
        new["fit"] = _fit(state["fit"], study, widths)
    return new


def _study(old: Encoded, widths: list[NDArray[Any]]) -> Encoded:
    study = read_record(old)
    labels = read_record(study["labels"])
    structure = None
    written: list[int] = []
    if study["encoder"] is not None:
        encoder = read_record(study["encoder"])
        structure = encoder.pop("structure")
        column = encoder.pop("group_column")
        encoder["random"] = [encoder["random"]]
        encoder["group_columns"] = [[] if column is None else [column]]
        study["encoder"] = make_record("encoder", encoder)
        terms = read_dict(labels["terms"])
        written = written_beside_the_dot(encoder["formula"], labels["columns"], terms)
    if study["observations"] is not None:
        study["observations"] = _observations(study["observations"], structure, widths)
    keep = study.pop("keep")
    columns = {
        "intercept": study.pop("intercept"),
        "terms": [
            make_record("term", {"columns": own, "margins": lower_order})
            for own, lower_order in terms_from_names(labels["columns"])
        ],
        "keep": keep if len(read_array(keep)) else None,
        "written": make_array(np.array(written, dtype=np.intp)),
    }
    study["columns"] = make_record("columns", columns)
    return make_record("study", study)


def _observations(old: Encoded, structure: str | None, widths: list[NDArray[Any]]) -> Encoded:
    """Turn the dense columns of the random effects into a sparse Z for each term."""
    data = read_record(old)
    groups = read_array(data["groups"])
    exog_re = read_array(data.pop("exog_re"))
    q = exog_re.shape[1]
    z = _z(exog_re, np.ones(exog_re.shape, dtype=bool), groups, np.full(groups.max() + 1, q))
    data["effects"] = [make_record("effects", {"z": z, "q": q, "structure": structure})]
    for padded, by_group in zip(map(read_array, data.pop("exog_vc")), widths, strict=True):
        is_effect = np.arange(padded.shape[1]) < by_group[groups, None]
        z = _z(padded, is_effect & (padded != 0), groups, by_group)
        data["effects"].append(make_record("effects", {"z": z, "q": 1, "structure": None}))
    return make_record("observations", data)


def _z(
    values: NDArray[Any], stored: NDArray[Any], groups: NDArray[Any], widths: NDArray[Any]
) -> Encoded:
    """Move each row's ``stored`` values to its group's columns. Group m has ``widths[m]``."""
    rows, effects = np.nonzero(stored)
    starts = np.cumsum(widths) - widths
    columns = starts[groups[rows]] + effects
    return make_sparse(values[rows, effects], rows, columns, (len(values), widths.sum()))


def _fit(old: Encoded, study: Fields, widths: list[NDArray[Any]]) -> Encoded:
    fit = read_record(old)
    variances = read_record(fit["variances"])
    cov_re = read_array(variances.pop("cov_re"))
    vcomp = read_array(variances.pop("vcomp"))
    variances["covariances"] = [make_array(psi) for psi in (cov_re, *vcomp[:, None, None])]
    fit["variances"] = make_record("variances", variances)
    fit["blups"] = _blups_by_term(read_array(fit["blups"]), len(cov_re), widths)
    fit["structures"] = [read_record(fit["settings"])["re_cov"], *(None for _ in widths)]
    fit["entangled"] = fit.pop("crowded", [])
    fit["kept"] = np.intersect1d(read_array(study["keep"]), read_array(fit["selected"])).tolist()
    fit["kept_because"] = "asked"
    if study["observations"] is not None:
        exog = read_array(read_record(study["observations"])["exog"])
        fit["scrutiny"] = make_record("scrutiny", {"twins": _twins(exog, fit)})
    return make_record("fit", fit)


def _blups_by_term(blups: NDArray[Any], q: int, widths: list[NDArray[Any]]) -> list[Encoded]:
    """Split a row for each group into an (L, q) array for each term, without the padding."""
    ends = np.cumsum([q, *(by_group.max() for by_group in widths)])
    first, *components = np.hsplit(blups, ends[:-1])
    by_term = [make_array(first)]
    for padded, by_group in zip(components, widths, strict=True):
        is_effect = np.arange(padded.shape[1]) < by_group[:, None]
        by_term.append(make_array(padded[is_effect][:, None]))
    return by_term


def _twins(exog: NDArray[Any], fit: Fields) -> Encoded:
    """Give each column that screening chose the most similar one left out, and their |r|.

    Version 1 computed these when asked, and did not save them.
    """
    set_aside = list(read_dict(fit["aliases"]))
    if fit["intercept"] is not None:
        set_aside.append(fit["intercept"])
        exog = exog - exog.mean(axis=0)
    columns = np.setdiff1d(np.arange(exog.shape[1]), set_aside)
    x = exog[:, columns]
    x /= np.linalg.norm(x, axis=0)
    is_selected = np.isin(columns, read_array(fit["selected"]))
    twins = {}
    for j in np.flatnonzero(is_selected & ~np.isin(columns, fit["kept"])):
        correlations = np.where(is_selected, 0, np.abs(x[:, j] @ x))
        nearest = int(columns[correlations.argmax()])
        twins[int(columns[j])] = make_tuple([nearest, float(correlations.max())])
    return make_dict(twins)
