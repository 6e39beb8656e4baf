"""Each family's way to its selected model."""

from .linear_model import Gaussian
from .selection import Family
from .working_model import Binomial

FAMILIES: dict[str, Family] = {"gaussian": Gaussian(), "binomial": Binomial()}
