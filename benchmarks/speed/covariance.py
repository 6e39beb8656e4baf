"""What the check of the covariance adds to a fit."""

from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np

from hdlmm import HDMixedLM

from ..validation.covariance import markers_by_environment, noisier_arm, slopes_in_time
from .measure import Row, seconds


def _unchecked(model: HDMixedLM) -> None:
    with mock.patch("hdlmm._core.diagnostics.findings.check_covariance", return_value=[]):
        model.fit()


def covariance() -> Iterator[Row]:
    """A flagged class costs most, since it takes the most draws."""
    rng = np.random.default_rng(0)
    models = {
        "a right model of slopes in time": slopes_in_time(rng)(True),
        "flagged slopes in time": slopes_in_time(rng)(False),
        "a flagged noisier arm": noisier_arm(rng)(False),
        "flagged markers × environments": markers_by_environment(rng)(False),
    }
    for name, model in models.items():
        time, unit = seconds(model.fit, partial(_unchecked, model), repeats=9)
        ratio, detail = f"{time / unit:.2f} times a fit without it", f"{time:.3f} s; {unit:.3f} s"
        yield f"the check of the covariance, on {name}", "≤ 1.2", ratio, detail
