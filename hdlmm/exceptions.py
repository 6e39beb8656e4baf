"""The warnings that hdlmm gives, and one error. Other errors are built-in, mostly ValueError."""

from typing import Any

from statsmodels.tools import sm_exceptions

__all__ = [
    "AliasWarning",
    "BoundaryWarning",
    "ConvergenceWarning",
    "EstimatorWarning",
    "FailedResponseWarning",
    "FragileDiscoveryWarning",
    "HDLMMWarning",
    "InputWarning",
    "MissingDataWarning",
    "UntestedColumnsWarning",
    "WorkerError",
]


class HDLMMWarning(UserWarning):
    """The base of every warning here."""


class AliasWarning(HDLMMWarning):
    """Columns that cannot be estimated were set aside, and report NaN."""


class BoundaryWarning(HDLMMWarning):
    """A variance parameter is at its limit, or the design cannot tell it from others."""


class ConvergenceWarning(HDLMMWarning, sm_exceptions.ConvergenceWarning):
    """Screening did not settle or met a cap, or an optimiser did not converge."""


class EstimatorWarning(HDLMMWarning):
    """The chosen estimator does not hold its level on data like these."""


class FailedResponseWarning(HDLMMWarning):
    """``fit_many`` could not fit some responses, and fitted the rest."""


class FragileDiscoveryWarning(HDLMMWarning):
    """A discovery vanishes without one row or one group."""


class InputWarning(HDLMMWarning):
    """The data or the formula may not mean what was intended."""


class MissingDataWarning(HDLMMWarning):
    """Rows or empty columns were left out because of missing values."""


class UntestedColumnsWarning(HDLMMWarning):
    """A set names columns that its test had to leave out."""


class WorkerError(RuntimeError):
    """Parallel work failed because its workers died or lack hdlmm.

    Attributes
    ----------
    finished : DataFrame or None
        After ``fit_many``, its table of the responses that were finished. ``pvalue_fdr`` is NaN,
        since it needs every response.
    """

    finished: Any = None
