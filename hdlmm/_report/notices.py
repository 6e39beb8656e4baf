"""What a user must be told about a fit or a scan, whether or not they ask."""

from .._concerns import CATALOGUE, Concern, Notice, notices_of
from .._concerns.checks import run_checks, unrelated_visits
from .._core.fit import Fit
from .._data.labels import Labels
from .._data.study import Study
from .._hypotheses.scan import Scan
from .._labelled.random_effects import term_names
from .._utils.messages import quoted

__all__ = ["Notice", "fit_notices", "scan_notices", "unidentified_error"]


def fit_notices(fit: Fit, study: Study) -> list[Notice]:
    """List the warnings that a fit calls for."""
    return notices_of(run_checks(study, fit), study, fit)


def scan_notices(scan: Scan, study: Study) -> list[Notice]:
    """List the warnings of a scan's null model that bear on the scan, and then its own."""
    of_null = run_checks(scan.null_study, scan.null_fit)
    relevant = [concern for concern in of_null if CATALOGUE[concern.code].affects_scan]
    notices = notices_of(relevant, scan.null_study, scan.null_fit)
    own = [Concern("fragile associations", rows=scan.fragile)] if scan.fragile else []
    own += [Concern("wrong covariance in model", value=one) for one in scan.wrong_classes]
    columns = study.labels.columns
    if any(
        t.lower_order and columns[t.columns[0]] in scan.table.index for t in study.columns.terms
    ):
        own += unrelated_visits(study)
    return notices + notices_of(own, study, scan.null_fit)


def unidentified_error(kinds: list[int], labels: Labels) -> ValueError:
    """Name the variances that Henderson's equations cannot separate."""
    names = [name for term in term_names(labels) for name in term.shown]
    return ValueError(
        "A variance component cannot be estimated: the random effects of "
        f"{quoted(names[k] for k in kinds if k < len(names))} are reproduced exactly by the "
        "selected and kept columns, or by each other. Remove the grouping factor, or columns that "
        "identify the groups, from the fixed effects; or drop the repeated random effect."
    )
