"""The checks that every model passes, however it was specified."""

from typing import Any

import numpy as np

from .._core.design import constant_columns, find_intercept
from .._core.linalg import Floats, Indices
from .._core.terms import Term
from .formula.encoder import Encoder
from .labels import ColumnSpec, Labels
from .study import Observations, Study
from .tables.columns import require_finite


def require_groups(groups: Any, **random_effects: Any) -> None:
    """Refuse random effects that have no groups to vary over."""
    for argument, value in random_effects.items():
        if groups is None and value is not None:
            raise ValueError(f"{argument} needs a grouping factor. Pass groups as well.")


def check_response(endog: Floats, name: str) -> None:
    """Refuse a response that is not finite or does not vary."""
    require_finite(endog[:, None], [name])
    if constant_columns(endog[:, None])[0]:
        raise ValueError(
            f"The response {name!r} is constant, so there is nothing to explain. "
            "Check the column and the choice of rows."
        )
    _require_moderate_units(endog, name)


def _require_moderate_units(values: Floats, name: str) -> None:
    if not 1e-100 < np.abs(values).max() < 1e100:
        raise ValueError(
            f"The values of {name!r} are too large or too small for floating point. Change their "
            "units so that they lie between 1e-100 and 1e100."
        )


def checked_study(
    labels: Labels,
    data: Observations,
    keep: ColumnSpec | None,
    missing: str,
    encoder: Encoder | None,
    terms: list[Term],
    written: Indices,
) -> Study:
    """Check complete rows, and assemble them."""
    if not labels.columns:
        raise ValueError("The model has no fixed effects, so there is nothing to test. Add some.")
    check_response(data.endog, labels.response)
    require_finite(data.exog, labels.columns)
    names = [*labels.re_names, *labels.vc_names]
    for name, z in zip(names, [*data.exog_re.T[:, :, None], *data.exog_vc], strict=True):
        require_finite(z, [name] * z.shape[1])
        if not z.any():
            raise ValueError(f"The random effect {name!r} is zero in every row. Leave it out.")
        _require_moderate_units(z, name)
    if labels.group_labels is not None and not names:
        raise ValueError("The model has no random effects. Add one, or pass groups=None.")
    if isinstance(keep, str) and keep == "all" and labels.find(keep)[1]:
        positions = np.arange(len(labels.columns))
    else:
        positions = labels.require([] if keep is None else keep, "keep")
    return Study(
        labels=labels,
        observations=data,
        nobs=len(data.endog),
        intercept=find_intercept(data.exog),
        keep=np.sort(positions),
        missing=missing,
        encoder=encoder,
        keep_given=keep is not None,
        terms=terms,
        written=written.tolist(),
    )
