"""Notice values that lie far outside those that were fitted."""

import numpy as np

from .._core.linalg import Floats, Indices
from .._utils.messages import listing, warn
from ..exceptions import InputWarning
from .study import Study


def warn_of_extrapolation(study: Study, x: Floats, columns: Indices) -> None:
    """Name the ``columns`` whose new values x lie outside their range by more than its width."""
    if (ranges := study.column_ranges) is None or x.size == 0:
        return
    low, high = ranges[:, columns]
    beyond = np.where(np.isfinite(x), np.maximum(x - high, low - x), 0)
    is_far = (beyond.max(axis=0) > (high - low) * (1 + 1e-9)) & (high > low)
    cases = [
        f"{study.labels.columns[columns[k]]!r} is {x[beyond[:, k].argmax(), k]:.4g} (fitted from "
        f"{low[k]:.4g} to {high[k]:.4g})"
        for k in np.flatnonzero(is_far)
    ]
    if cases:
        warn(
            f"Some new values lie far outside the fitted data: {listing(cases)}. The model is then "
            "extended to where the data says nothing. Check those values and their units, or fit a "
            "skewed column by its logarithm.",
            InputWarning,
        )
