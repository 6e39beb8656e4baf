"""The random effects, and the covariance V that they give the response.

``RandomDesign`` says what V is made of, and ``Covariance`` is V at given ``Variances``. Each
structure whitens in one stage, and has one file.

Words and sizes used throughout:

term
    q effects for each of L levels, with the (q, q) covariance Ψ. Its Z is (N, L·q).
kind
    One of a term's q effects. The K kinds are numbered across the terms.
component
    Kinds that share one variance.
block
    Rows that share no blocked effect with other rows, and their columns of Z.
stack
    The blocks of one shape, as one array.
crossed
    The n columns of Z that would join too many blocks, and are factored together.
root
    A matrix Λ with ΛΛᵀ = Ψ/σ².
working response
    The response of the linear model that approximates a logistic one at its mode.
"""

from .covariance import Covariance
from .effects import Effects
from .errors import Errors
from .random_design import Background, RandomDesign
from .spans import Component
from .variances import Variances

__all__ = [
    "Background",
    "Component",
    "Covariance",
    "Effects",
    "Errors",
    "RandomDesign",
    "Variances",
]
