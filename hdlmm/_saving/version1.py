"""Format version 1 had one grouping factor, and padded each group's effects to one width."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.covariance import Effects, Variances
from .._core.covariance.effects import rows_by_group
from .._core.design import standardise
from .._core.fit import Fit
from .._core.keeping import Columns
from .._core.scrutiny import Scrutiny
from .._core.stand_ins import nearest_twins
from .._data.formula.encoder import Encoder
from .._data.study import Observations, Study

CHANGED = ("study", "observations", "encoder", "fit", "variances")

Fields = dict[str, Any]


def upgrade(parts: Fields) -> Fields:
    """Build today's records from the fields of the changed ones."""
    old = parts["study"]
    widths = [list(map(len, by_group)) for by_group in old["labels"].vc_columns]
    fit = {"fit": _fit(parts["fit"], old, widths)} if "fit" in parts else {}
    study = _study(old, widths)
    if fit and study.observations is not None:  # Version 1 looked for twins when it was asked.
        fit["fit"] = _with_twins(fit["fit"], study.observations)
    return {"study": study, **fit}


def _with_twins(fit: Fit, data: Observations) -> Fit:
    design = standardise(data.exog, fit.intercept, np.array(fit.kept, dtype=np.intp))
    support = np.flatnonzero(np.isin(design.columns, fit.selected))
    return replace(fit, scrutiny=Scrutiny(twins=nearest_twins(design, support)))


def _study(old: Fields, widths: list[list[int]]) -> Study:
    encoder, data, keep = old["encoder"], old["observations"], old.pop("keep")
    structure = None
    if encoder is not None:
        structure, column = encoder.pop("structure"), encoder.pop("group_column")
        encoder["random"] = [encoder["random"]]
        old["encoder"] = Encoder(**encoder, group_columns=[[] if column is None else [column]])
    if data is not None:
        groups, members = data["groups"], rows_by_group(data["groups"])
        effects = [Effects.by_level(groups, data.pop("exog_re"), len(members), structure)]
        for padded, by_group in zip(data.pop("exog_vc"), widths, strict=True):
            matrices = [padded[rows, :width] for rows, width in zip(members, by_group, strict=True)]
            effects.append(Effects.by_group(matrices, members, len(groups)))
        old["observations"] = Observations(**data, effects=effects)
    columns = Columns(old.pop("intercept"), [], keep if len(keep) else None, keep[:0])
    return Study(**old, columns=columns)


def _fit(old: Fields, study: Fields, widths: list[list[int]]) -> Fit:
    variances = old["variances"]
    cov_re, vcomp = variances.pop("cov_re"), variances.pop("vcomp")
    old["variances"] = Variances(**variances, covariances=[cov_re, *vcomp[:, None, None]])
    first, *padded, _ = np.hsplit(old["blups"], np.cumsum([len(cov_re), *map(max, widths)]))
    old["blups"] = [first] + [
        part[np.arange(part.shape[1]) < np.array(by_group)[:, None]][:, None]
        for part, by_group in zip(padded, widths, strict=True)
    ]
    entangled = old.pop("crowded", [])
    return Fit(
        **old,
        entangled=entangled,
        kept=np.intersect1d(study["keep"], old["selected"]).tolist(),
        kept_because="asked",
        structures=[old["settings"].re_cov, *(None for _ in widths)],
    )
