"""All that averaging found, beside the record of its mean model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..linalg import Floats
from .sampling import TOLERANCE


@dataclass(frozen=True)
class PosteriorSet:
    """The similar columns that may hold one signal. Columns are positions in the user's matrix."""

    #: The likeliest first. Each is a column or a whole term, and an exact copy is one of its own.
    options: list[list[int]]
    chances: Floats  # of each option
    effects: Floats  # (D,) draws of the signal's effect, for one unit of the very first column
    hidden: bool  # whether the lead loses most of its evidence beside the hidden factors


@dataclass(frozen=True)
class Posterior:
    """Rows and columns refer to the P columns of the user's matrix, and to D draws."""

    probabilities: Floats  # (P,) NaN for a column that is not screened
    draws: NDArray[np.float32]  # (P, D) each coefficient less its mean, over its SD
    deviations: Floats  # (P,) the columns' own standard deviations
    factor_coef: Floats  # (P, k) what each hidden factor adds to the coefficients of a prediction
    factor_draws: Floats  # (k, D) the hidden factors' effects, less their means
    #: (D,) the same of the fit at the columns' means, which rounding in ``draws`` could lose.
    centre_draws: Floats
    held: sparse.csr_array  # (sweeps, P) the columns that were signals after each sweep
    n_signals: Floats  # (sweeps,)
    sets: list[PosteriorSet]
    variances: Floats  # (D, K + 2) the model's variances, then the signals' and the background's
    n_chains: int
    n_sweeps: int
    error: float  # the largest Monte Carlo standard error of a probability
    n_slots: int
    is_theta_held: bool
    n_shortlisted: int  # 0 if the chains saw every column
    is_shortlist_settled: bool

    @property
    def converged(self) -> bool:
        """Whether the chains agree, and saw every column that may matter."""
        return self.error <= TOLERANCE and self.is_shortlist_settled
