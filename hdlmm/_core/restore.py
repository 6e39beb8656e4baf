"""Return from a finished fit to the likelihood behind it, for questions that are asked later."""

from dataclasses import dataclass, replace

import numpy as np

from .covariance import Effects, RandomDesign, Variances
from .fit import Fit
from .linalg import Floats
from .problem import working_basis
from .slopes import slope_term


@dataclass(frozen=True)
class Restored:
    """The fitted random design, in which each term is in its working basis."""

    random: RandomDesign
    variances: Variances
    bases: list[Floats]


def restore(exog: Floats, random: RandomDesign, fit: Fit) -> Restored:
    """Give the model's terms the structures that were fitted, and add the screened slopes."""
    terms = [*random.terms, *(slope_term(exog[:, j], random) for j in fit.slopes)]
    terms = [replace(t, structure=s) for t, s in zip(terms, fit.structures, strict=True)]
    bases = [working_basis(term, fit.settings) for term in terms]
    return Restored(
        random.with_terms(list(map(Effects.in_basis, terms, bases))),
        fit.variances.from_bases([np.linalg.inv(basis).astype(float) for basis in bases]),
        bases,
    )
