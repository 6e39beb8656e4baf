"""Format version 2 held a fit's random terms in parallel lists, and slopes only of the groups."""

from dataclasses import replace
from typing import Any

from scipy import sparse

from .._core.design.keeping import ColumnRoles
from .._core.design.terms import Term
from .._core.diagnostics.findings import Checks
from .._core.fit import Fit, FittedTerm, Slope
from .._core.inference.estimates import Estimates
from .._core.inference.stand_ins import StandInTable
from .._data.formula.encoder import Encoder
from .._data.study import Observations, Study

Fields = dict[str, Any]


def upgrade(parts: Fields) -> Fields:
    """Build today's records from the fields of the changed ones."""
    fit = {"fit": _fit(parts["fit"])} if "fit" in parts else {}
    return {"study": _study(parts["study"]), **fit}


def _study(old: Fields) -> Study:
    if old["encoder"] is not None:
        old["encoder"] = Encoder(**old["encoder"])
    if (data := old["observations"]) is not None:
        others = list(enumerate(data["effects"]))[1 + len(old["labels"].vc_names) :]
        further = {t: term.z.indices[term.z.indptr[:-1]] // term.q for t, term in others if term.q}
        gaps = sparse.csr_array((data["exog"] == old["fill"]).T) if old.get("n_filled") else None
        old["observations"] = Observations(**data, further=further, gaps=gaps)
    terms = [Term(term["columns"], term["margins"]) for term in old["columns"].pop("terms")]
    old["columns"] = ColumnRoles(**old["columns"], terms=terms)
    return Study(**old)


def _fit(old: Fields) -> Fit:
    variances = old.pop("variances")
    slopes = [Slope(column, 0, centre) for column, centre in old.pop("slopes", {}).items()]
    structures, predictions = old.pop("structures"), old.pop("blups")
    padded = [*[None] * (len(structures) - len(slopes)), *slopes]
    estimates, checks, collinear = (
        old.pop("estimates"),
        old.pop("scrutiny", {}),
        old.pop("entangled"),
    )
    swap_allowance, twins = estimates.pop("doubt", None), checks.pop("twins", {})
    if "stand_ins" in checks:
        checks["stand_ins"] = StandInTable(checks["stand_ins"]["rivals"])
    return Fit(
        **old,
        estimates=replace(Estimates.of(**estimates), swap_allowance=swap_allowance),
        checks=Checks(**checks, near_copies=twins),
        collinear=collinear,
        terms=list(map(FittedTerm, structures, variances["covariances"], predictions, padded)),
        scale=variances["scale"],
        phi=variances.get("phi", 0.0),
        variances_converged=variances["converged"],
    )
