"""The predicted values."""

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._data.study import Study
from .._utils.messages import count, warn
from ..exceptions import InputWarning, MissingDataWarning
from .placement import Placement
from .rows import NewRows


def warn_kinship_is_unused(study: Study) -> None:
    """Say what a prediction from the fixed effects alone leaves out of a model with kinship."""
    if "kinship" in study.structures:
        warn(
            "This prediction leaves out the kinship, which often carries most of what can be "
            "predicted. Pass random_effects=True to use it, or random_effects=False for the fixed "
            "effects alone.",
            InputWarning,
        )


def linear_predictor(fit: Fit, new: NewRows, placement: Placement | None) -> pd.Series:
    """Add the fixed part, the offset and any random effects. A new level has none, but by kinship.

    Only the selected columns are read, so that a gap in any other does no harm.
    """
    with np.errstate(invalid="ignore"):
        values = new.exog @ fit.screening.refit_coef + new.offset
    if placement is not None:
        for placed, term in zip(placement.terms, fit.random.terms, strict=False):
            values += placed.z @ term.predictions.ravel()
        if len(related := np.flatnonzero(placement.relatives >= 0)):
            own = placement.terms[0].values[related]
            effects = fit.random.relatives.reshape(-1, own.shape[1])[placement.relatives[related]]
            values[related] += np.sum(own * effects, axis=1)
    undefined = ~np.isfinite(values)
    if undefined.any():
        values[undefined] = np.nan
        warn(
            f"The prediction is NaN in {count(int(undefined.sum()), 'row')}, where a value that it "
            "needs is missing or infinite. Fill in those values.",
            MissingDataWarning,
        )
    return pd.Series(values, index=new.rows.labels)
