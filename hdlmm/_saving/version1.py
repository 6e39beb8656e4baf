"""Format version 1 had one grouping factor, and padded each group's effects to one width."""

import re
from typing import Any

import numpy as np

from .._core.design.standardise import standardise
from .._core.inference.stand_ins import nearest_copies
from .._core.linalg import Indices
from .._core.random_effects import Effects
from .._core.random_effects.effects import rows_by_group
from .._data.formula.lower_order import terms_from_names
from .._data.formula.tokens import tokenize
from .._data.labels import Labels

Fields = dict[str, Any]


def upgrade(parts: Fields) -> Fields:
    """Give the changed records the fields of version 2."""
    study = parts["study"]
    widths = [list(map(len, by_group)) for by_group in study["labels"].vc_columns]
    if "fit" in parts:
        _upgrade_fit(parts["fit"], study, widths)
    _upgrade_study(study, widths)
    return parts


def _upgrade_study(old: Fields, widths: list[list[int]]) -> None:
    encoder, data, keep, labels = (
        old["encoder"],
        old["observations"],
        old.pop("keep"),
        old["labels"],
    )
    structure, written = None, keep[:0]
    if encoder is not None:
        structure, column = encoder.pop("structure"), encoder.pop("group_column")
        encoder["random"] = [encoder["random"]]
        encoder["group_columns"] = [[] if column is None else [column]]
        written = _written_beside_the_dot(encoder["formula"], labels)
    if data is not None:
        groups, members = data["groups"], rows_by_group(data["groups"])
        data["effects"] = [Effects.by_level(groups, data.pop("exog_re"), len(members), structure)]
        for padded, by_group in zip(data.pop("exog_vc"), widths, strict=True):
            matrices = [padded[rows, :width] for rows, width in zip(members, by_group, strict=True)]
            data["effects"].append(Effects.by_group(matrices, members, len(groups)))
    terms = [
        {"columns": t.columns, "margins": t.lower_order} for t in terms_from_names(labels.columns)
    ]
    old["columns"] = {"intercept": old.pop("intercept"), "terms": terms, "written": written}
    old["columns"]["keep"] = keep if len(keep) else None


def _written_beside_the_dot(formula: str, labels: Labels) -> Indices:
    """Version 1 did not keep these, and so did not record them."""

    def plain(name: str) -> str:
        return re.sub(r"[\s`]", "", name).replace('"', "'")

    operands = set(map(plain, tokenize(formula)))
    owners = {j: term for term, columns in labels.terms.items() for j in columns}
    names = (plain(owners.get(j, name)) for j, name in enumerate(labels.columns))
    written = [name in operands or operands.issuperset(name.split(":")) for name in names]
    return np.flatnonzero(np.logical_and(written, "." in operands))


def _upgrade_fit(old: Fields, study: Fields, widths: list[list[int]]) -> None:
    variances = old["variances"]
    cov_re, vcomp = variances.pop("cov_re"), variances.pop("vcomp")
    variances["covariances"] = [cov_re, *vcomp[:, None, None]]
    first, *padded, _ = np.hsplit(old["blups"], np.cumsum([len(cov_re), *map(max, widths)]))
    old["blups"] = [first] + [
        part[np.arange(part.shape[1]) < np.array(by_group)[:, None]][:, None]
        for part, by_group in zip(padded, widths, strict=True)
    ]
    kept = np.intersect1d(study["keep"], old["selected"])
    structures = [old["settings"].re_cov, *(None for _ in widths)]
    old["entangled"] = old.pop("crowded", [])
    old.update(kept=kept.tolist(), kept_because="asked", structures=structures)
    if (data := study["observations"]) is not None:  # Version 1 looked for twins when it was asked.
        design = standardise(data["exog"], old["intercept"], kept)
        support = np.flatnonzero(np.isin(design.columns, old["selected"]))
        old["scrutiny"] = {"twins": nearest_copies(design, support)}
