"""Measurements, with normal errors."""

from .family import Family
from .response import Response

GAUSSIAN = Family(
    "gaussian",
    Response,
    "numbers",
    title="Linear",
    mean="mean",
    has_scale=True,
    has_link=False,
    has_normal_residuals=True,
)
