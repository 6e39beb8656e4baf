"""A family turns a response into a whitened linear model on Ŝ. No later stage knows the family."""

from .gaussian import Gaussian
from .logistic import Binomial
from .selection import Family

FAMILIES: dict[str, Family] = {"gaussian": Gaussian(), "binomial": Binomial()}
