"""The two ways to a selected model."""

from ..families import Family
from .linear_model import LinearModel
from .selection import Route
from .working_model import WorkingModel


def route_of(family: Family) -> Route:
    """Return the way that suits a family."""
    return LinearModel() if family.is_linear else WorkingModel()
