"""Read a response that has two values."""

import numpy as np

from .._core.linalg import Floats
from .labels import Labels
from .study import Observations


def require_change_within_groups(endog: Floats, data: Observations, labels: Labels) -> None:
    """Refuse an outcome that belongs to the groups. Their variance would be infinite."""
    factors = {0: data.groups, **data.further}.values()
    for name, levels in zip(
        [labels.group_name, *(f.name for f in labels.factors)], factors, strict=True
    ):
        sizes, events = np.bincount(levels), np.bincount(levels, endog)
        if sizes.max() > 1 and np.all((events == 0) | (events == sizes)):
            raise ValueError(
                f"The outcome is constant within every group of {name!r}, as a diagnosis is, so a "
                "logistic mixed model has no finite variance. Either fit one row for each subject, "
                "with its features averaged; or make the features the responses, as in "
                "hdmixedlm('~ outcome + (1 | subject)', data).fit_many(features)."
            )
