"""How well the variances and the random effects are known, given the selected columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..linalg import Floats, Indices, blocks
from ..random_effects import Covariance, RandomDesign, Variances
from ..random_effects.effects import repeated
from ..settings import Settings
from .likelihood import Likelihood
from .search import held_parameters

_STEP = 1e-5


class Uncertainty:
    """The likelihood behind a finished fit. It is REML's unless the fit was by ML.

    Each term of ``random`` and its ``variances`` are in the basis ``Effects.basis``. The answers
    refer to the user's columns.
    """

    def __init__(
        self, x: Floats, y: Floats, random: RandomDesign, variances: Variances, settings: Settings
    ) -> None:
        self._random = random
        self._variances = variances
        self._settings = settings
        self._bases = [term.basis for term in random.terms]
        self._likelihood = Likelihood(x, y, random, settings.vc_method != "ml")
        self._held = held_parameters(self._likelihood, settings)

    def ratio_errors(self) -> list[Floats]:
        """Return the (q, q) standard errors of each term's Ψ/σ², by the delta method.

        With RRᵀ the inverse information, an entry's variance is the sum of its squared derivatives
        along the columns of R.
        """
        likelihood = self._likelihood
        if self._settings.vc_method == "henderson":
            information = likelihood.information_at(Covariance(self._random, self._variances))
        else:
            information = likelihood.information(self._variances)
        point = likelihood.parameters.with_noise(self._variances)
        free = np.eye(len(point))
        if self._held is not None:
            free = free[:, np.append(~self._held, True)]

        def ratios(point: Floats) -> list[Floats]:
            variances = likelihood.parameters.from_noise(point).from_bases(self._bases)
            return variances.times(1 / variances.scale).covariances

        squares = [np.zeros_like(psi) for psi in self._variances.covariances]
        for direction in (free @ inverse_root(free.T @ information @ free)).T:
            up = ratios(point + _STEP * direction)
            down = ratios(point - _STEP * direction)
            for total, high, low in zip(squares, up, down, strict=True):
                total += ((high - low) / (2 * _STEP)) ** 2
        return [np.sqrt(total) for total in squares]

    def profile(self, term: int, effect: int, ratio: float) -> tuple[float, float]:
        """Hold one variance at ``ratio``·σ². Return that variance and the best log-likelihood.

        It is entry (``effect``, ``effect``) of the term's Ψ. Each trial's row and column of Ψ are
        stretched to give it, which keeps the correlations.
        """
        likelihood = self._likelihood
        basis = self._bases[term]
        structure = self._random.terms[term].structure
        inverse = np.linalg.inv(basis)
        moved = np.arange(len(basis)) if structure == "isotropic" else np.array([effect])

        def hold(variances: Variances) -> Variances:
            psi = basis @ variances.covariances[term] @ basis.T
            wanted = ratio * variances.scale
            stretch = np.ones(len(psi))
            stretch[moved] = np.sqrt(wanted / psi[effect, effect]) if psi[effect, effect] else 0
            psi *= np.outer(stretch, stretch)
            psi[moved, moved] = wanted
            covariances = list(variances.covariances)
            covariances[term] = inverse @ psi @ inverse.T
            return replace(variances, covariances=covariances)

        best = likelihood.maximise(self._variances, held=self._held, adjust=hold)
        return ratio * best.scale, -likelihood.deviance(best) / 2

    def conditional_covariances(self, sets: Sequence[Indices]) -> Iterator[Floats]:
        """Yield G − G·Zᵀ·V⁻¹·Z·G for each set of effects, where G is their prior covariance.

        A set holds s positions among the columns of every term's Z, and yields an (s, s) matrix.
        """
        random = self._random
        covariance = Covariance(random, self._variances)
        priors = []  # each term's G
        with_response = []  # each term's Z·G, the covariance of y with its effects
        for term, psi, basis in zip(
            random.terms, self._variances.covariances, self._bases, strict=True
        ):
            priors.append(repeated(basis @ psi @ basis.T, term.n_levels))
            with_response.append(term.z @ repeated(psi @ basis.T, term.n_levels))
        if random.kinship is not None:
            kinship = sparse.csr_array(np.kron(random.kinship.matrix, np.eye(random.terms[0].q)))
            priors[0] = priors[0] @ kinship
            with_response[0] = with_response[0] @ kinship
        prior = sparse.csr_array(sparse.block_diag(priors))
        shared = sparse.csc_array(sparse.hstack(with_response))
        for batch in blocks(len(sets), 64):
            columns = shared[:, np.concatenate(sets[batch])].toarray()
            ends = np.cumsum([len(effects) for effects in sets[batch]])
            parts = np.hsplit(covariance.whiten(columns) / covariance.sigma, ends)
            for effects, part in zip(sets[batch], parts, strict=False):
                yield prior[effects][:, effects].toarray() - part.T @ part


def inverse_root(information: Floats) -> Floats:
    """Return R with RRᵀ = the inverse. A direction with no information counts as known."""
    values, vectors = np.linalg.eigh(information)
    informed = values > 1e-5
    return vectors[:, informed] / np.sqrt(values[informed])
