"""Return from a finished fit to the likelihood behind it, for questions that are asked later."""

from dataclasses import dataclass, replace

import numpy as np

from .covariance import Effects, RandomDesign, Variances
from .covariance.serial import correlation_after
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
    terms = [*random.terms, *(slope_term(exog[:, s.column], random, s.factor) for s in fit.slopes)]
    terms = [replace(t, structure=f.structure) for t, f in zip(terms, fit.terms, strict=True)]
    variances = replace(
        fit.variances, phi=correlation_after(fit.phi, random.links.step / fit.time_step)
    )
    bases = [working_basis(term, fit.settings) for term in terms]
    return Restored(
        random.with_terms(list(map(Effects.in_basis, terms, bases))),
        variances.from_bases([np.linalg.inv(basis).astype(float) for basis in bases]),
        bases,
    )
