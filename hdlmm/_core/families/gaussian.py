"""Measurements, with normal errors."""

from .family import Family
from .response import Response

GAUSSIAN = Family("gaussian", Response, "numbers", title="Linear", mean="mean")
