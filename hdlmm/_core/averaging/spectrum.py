"""The data in coordinates where V₀ + h·XXᵀ/p is diagonal for every h."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg import Floats, Indices, project_out
from ..random_effects import Background, Covariance, RandomDesign
from ..variance_components.parameters import Parameters
from .candidates import Candidates


@dataclass(frozen=True, eq=False)
class Data:
    """All that a chain reads. θ are the parameters of V₀, as ``Parameters`` defines them."""

    fixed: Floats  # (N, k) the columns with flat priors
    working: Floats  # (N, m + 1) the working columns in the noise's units, and then y
    candidates: Candidates
    random: RandomDesign
    background: Background  # XXᵀ/p, in the noise's units
    n_screened: int  # p
    parameters: Parameters

    @property
    def df(self) -> int:
        """The rows beyond the columns with flat priors."""
        return len(self.fixed) - self.fixed.shape[1]


def log_likelihood(whitened: Floats, n_flat: int, df: int) -> float:
    """Integrate out σ² and the coefficients of all but the last column, which is y.

    The first ``n_flat`` have flat priors and the others standard normal ones. The determinant of
    the covariance that was whitened is left to the caller.
    """
    gram = whitened.T @ whitened
    inner = np.arange(n_flat, len(gram) - 1)
    gram[inner, inner] += 1
    gram[-1, -1] *= 1 + 1e-13  # Rounding must not leave a perfect fit with a negative residual.
    logs = np.log(np.linalg.cholesky(gram).diagonal())
    return float(-logs[:-1].sum() - df * logs[-1])


class Spectrum:
    """Whitens by V₀ at θ, projects out the flat columns, and rotates to the background's axes.

    Attributes
    ----------
    eigenvalues, vectors : (r,) and (N, r) arrays
        Of the background after the first two steps. With more rows than columns, r < N.
    data : (r, m + 1) array
        The working columns and y in those coordinates.
    """

    def __init__(self, data: Data, theta: Floats) -> None:
        self.df = data.df
        self._source = data
        self._theta = theta
        covariance = self.covariance()
        self.basis, self.triangle = np.linalg.qr(covariance.whiten(data.fixed))

        def transform(x: Floats) -> Floats:
            return project_out(self.basis, covariance.whiten(x))

        working, matrix = transform(data.working), data.background.matrix
        if data.background.is_gram:
            values, self.vectors = np.linalg.eigh(transform(transform(matrix).T))
        else:  # Every screened column is a working one, so their span holds the background.
            span = np.linalg.qr(working)[0]
            root = span.T @ working[:, : len(data.candidates.columns)]
            values, vectors = np.linalg.eigh(root @ root.T / data.n_screened)
            self.vectors = span @ vectors
        self.eigenvalues: Floats = values.clip(min=0)
        self.data: Floats = self.vectors.T @ working

    def covariance(self) -> Covariance:
        """Return V₀ at σ = 1."""
        return Covariance(self._source.random, self._source.parameters.variances(self._theta))

    @cached_property
    def squares(self) -> Floats:
        """Each coordinate's part in ``Candidates.products`` of the working columns."""
        candidates, x = self._source.candidates, self.data[:, :-1]
        return np.hstack([x**2, x[:, candidates.left] * x[:, candidates.right]])

    def log_likelihood(self, background: float, columns: Indices, deviations: Floats) -> float:
        """Return that of a model with these working columns, up to a constant that θ sets."""
        variances = 1 + background * self.eigenvalues
        x = self.data[:, [*columns, -1]] / np.sqrt(variances)[:, None]
        x[:, :-1] *= deviations[columns]
        return log_likelihood(x, 0, self.df) - float(np.log(variances).sum()) / 2

    def solve(self, background: float, x: Floats) -> Floats:
        """Multiply whitened (N, k) columns by the inverse of I plus the background."""
        shrinkage = 1 - 1 / (1 + background * self.eigenvalues)
        return x - self.vectors @ (shrinkage[:, None] * (self.vectors.T @ x))
