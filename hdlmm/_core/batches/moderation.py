"""Share what is known of the variances between responses, by empirical Bayes.

σ² has a scaled inverse χ² prior, as in limma (Smyth 2004). If the model has one random variance τ²,
its ratio ρ to a typical row's noise gets a prior too: log(ρ + 0.1) is normal, and the scale of σ²'s
prior is a power of ρ + 0.1. Each test is then the mean of the moderated tests on a grid of ρ, over
that response's posterior. So a response with large differences between subjects keeps them.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import (
    digamma,
    fdtr,
    fdtrc,
    gammaln,
    logsumexp,
    ndtri,
    polygamma,
    softmax,
    stdtr,
    stdtrit,
)

from ..linalg import Floats, Indices, Mask
from .products import Products
from .tests import Contrasts, Numbers

_OFFSET = 0.1
_LOGS = np.linspace(np.log(_OFFSET), np.log(2000), 36)
#: The grid of ρ.
RATIOS = (np.exp(_LOGS) - _OFFSET).clip(min=0)
# A prior is worth at most so many degrees of freedom, which stands for equal variances.
_MOST_DF = 1e6
# A variance is wild if the prior gives one of the responses one so extreme with this chance.
_WILD = 1e-4


@dataclass(frozen=True)
class Prior:
    """The distribution of the responses' variances."""

    df: float  # d₀
    scale: float  # s₀², at ρ + 0.1 = 1 if ρ has a prior
    n_responses: int  # that it was learnt from
    power: float = 0.0  # of ρ + 0.1, in the scale
    mean: float = np.nan  # of log(ρ + 0.1)
    deviation: float = np.nan  # likewise
    #: The prior of σ² alone, which tells the wild variances, where ρ has a prior too.
    plain: "Prior | None" = None

    def tails(self, variances: Floats, df: Floats) -> tuple[Mask, Mask]:
        """Mark the estimates of σ² that are wildly small, and those that are wildly large."""
        prior = self.plain or self
        ratios, level = variances / prior.scale, _WILD / prior.n_responses
        return fdtr(df, prior.df, ratios) < level, fdtrc(df, prior.df, ratios) < level


def prior_of_scale(variances: Floats, df: Floats) -> Prior:
    """Match the mean and the variance of log s², without the wild ones.

    The first fit leaves out whatever is far from the median, so that the wild ones cannot hide by
    widening the prior. Those that it finds ordinary then come back.
    """
    logs = np.log(variances) - digamma(df / 2) + np.log(df / 2)
    distances = np.abs(logs - np.median(logs))
    is_used = distances <= 6 * np.median(distances)
    for _ in range(10):
        excess = np.var(logs[is_used], ddof=1) - np.mean(polygamma(1, df[is_used] / 2))
        half = _MOST_DF / 2
        if excess > polygamma(1, half):
            half = brentq(lambda x, target=excess: polygamma(1, x) - target, 1e-4, half, rtol=1e-13)
        scale = np.exp(np.mean(logs[is_used]) + digamma(half) - np.log(half))
        prior = Prior(2 * half, float(scale), len(logs))
        is_ordinary = ~np.any(prior.tails(variances, df), axis=0)
        if np.array_equal(is_ordinary, is_used) or is_ordinary.sum() < 2:
            break
        is_used = is_ordinary
    return prior


@dataclass(frozen=True)
class Profiles:
    """Each response's fit at every ρ of the grid, which is the first axis."""

    determinants: Floats  # (G, B)
    squares: Floats  # (G, B) in the user's units
    df: Floats  # (B,)

    def take(self, index: Mask) -> "Profiles":
        """Keep some responses."""
        return Profiles(self.determinants[:, index], self.squares[:, index], self.df[index])

    @property
    def _best(self) -> Indices:
        return np.argmin(self.determinants + self.df * np.log(self.squares), axis=0)

    @property
    def variances(self) -> Floats:
        """REML's estimate of σ² on the grid."""
        return self.squares[self._best, range(len(self.df))] / self.df

    @property
    def is_inside(self) -> Mask:
        """Whether REML's estimate of ρ lies before the end of the grid, as moderation needs."""
        return np.isfinite(self.squares.sum(axis=0)) & (self._best < len(RATIOS) - 1)

    def log_joint(self, prior: Prior, df: Floats | float) -> tuple[Floats, Floats]:
        """Return the log density of ρ and the data, and the sums of squares with the prior's."""
        logs = -0.5 * ((_LOGS - prior.mean) / prior.deviation) ** 2
        scales = (prior.scale * np.exp(prior.power * _LOGS))[:, None]
        squares = self.squares + df * scales
        likelihood = df * np.log(scales) - self.determinants - (self.df + df) * np.log(squares)
        return (logs - logsumexp(logs))[:, None] + likelihood / 2, squares


def prior_of_both(profiles: Profiles) -> Prior:
    """Maximise the marginal likelihood of the responses whose variances are not wild."""
    plain = prior_of_scale(profiles.variances, profiles.df / 2)
    profiles = profiles.take(~np.any(plain.tails(profiles.variances, profiles.df / 2), axis=0))

    def prior_at(point: Floats) -> Prior:
        df, scale, deviation = np.exp(point[:3]).tolist()
        own = replace(plain, df=df, scale=scale * plain.scale, deviation=deviation, plain=plain)
        return replace(own, power=float(point[3]), mean=float(point[4]))

    def loss(point: Floats) -> float:
        prior = prior_at(point)
        constant = gammaln((profiles.df + prior.df) / 2) - gammaln(prior.df / 2)
        constant += prior.df / 2 * np.log(prior.df)
        return -float(np.mean(logsumexp(profiles.log_joint(prior, prior.df)[0], axis=0) + constant))

    bounds = [(-1, 7), (-10, 10), (-1.5, 2), (-2, 2), (-6, 8)]
    start = np.array([np.log(np.clip(plain.df, 1, 20)), 0, 0, 0, 0])
    return prior_at(minimize(loss, start, method="L-BFGS-B", bounds=bounds).x)


class GridTests:
    """Moderated tests, averaged over the posterior of ρ.

    ``units`` turn each response's sums of squares in ``products`` into the user's.
    """

    def __init__(self, products: Products, units: Floats) -> None:
        size = len(units)
        self._units = units
        self._fits = [products.at(np.full((size, 1), t)) for t in np.arcsinh(np.sqrt(RATIOS))]
        determinants = np.array([at.determinants(True) for at in self._fits])
        squares = np.array([at.squares for at in self._fits]) * units
        self.profiles = Profiles(determinants, squares, products.df)

    def moderate(self, prior: Prior) -> None:
        """Find each response's posterior. One whose variance is wildly large is not shrunk."""
        profiles = self.profiles
        df = np.where(prior.tails(profiles.variances, profiles.df / 2)[1], 0, prior.df)
        logs, squares = profiles.log_joint(prior, df)
        self.df = profiles.df + df
        self.weights = softmax(logs, axis=0)
        self.scales = squares / self.df / self._units
        self._coef = np.array([at.coef for at in self._fits])
        self._covariances = np.array([at.covariance for at in self._fits])

    def each(self, rows: Contrasts, alpha: float) -> Numbers:
        """Estimate and test each row. Its interval holds the null values that are not rejected."""
        values = self._coef @ rows.matrix.T + rows.shifts
        variances = np.sum(rows.matrix @ self._covariances * rows.matrix, axis=-1)
        errors = np.sqrt(variances * self.scales[:, :, None])
        weights = self.weights[:, :, None]
        coef = np.sum(weights * values, axis=0)
        bse = np.sqrt(np.sum(weights * (errors**2 + (values - coef) ** 2), axis=0))

        def pvalues(null: Floats) -> Floats:
            return np.sum(weights * _t_tails(np.abs(values - null) / errors, self.df), axis=0)

        found = {"coef": coef, "std_err": bse, "z": (coef - rows.null) / bse}
        found |= {"pvalue": pvalues(rows.null), "df": np.broadcast_to(self.df[:, None], coef.shape)}
        distinct, places = np.unique(self.df, return_inverse=True)
        first = -stdtrit(distinct, alpha / 2)[places, None] * bse
        for name, sign in (("ci_lower", -1), ("ci_upper", 1)):
            # The p-value's normal quantile is nearly linear in the distance, so secants are quick.
            near, far = np.zeros(coef.shape), first
            low = np.full(coef.shape, ndtri(alpha / 2))
            for _ in range(4):
                high = ndtri(alpha / 2) - ndtri(pvalues(coef + sign * far).clip(1e-300, 1) / 2)
                slope = np.where(np.abs(high - low) > 1e-12, high - low, np.inf)
                near, far, low = far, np.maximum(far - high * (far - near) / slope, far / 4), high
            found[name] = coef + sign * far
        return found

    def joint(self, rows: Contrasts) -> Numbers:
        """Test independent rows together."""
        size = len(rows.matrix)
        lengths = np.linalg.norm(rows.matrix, axis=1)
        matrix = rows.matrix / lengths[:, None]
        gaps = self._coef @ matrix.T + (rows.shifts - rows.null) / lengths
        solved = np.linalg.solve(matrix @ self._covariances @ matrix.T, gaps[..., None])[..., 0]
        f = np.sum(gaps * solved, axis=-1) / size / self.scales
        tails = _t_tails(np.sqrt(f), self.df, size)
        statistic, pvalue = (np.sum(self.weights * x, axis=0) for x in (f, tails))
        return {"statistic": statistic, "pvalue": pvalue, "df": self.df}


# The tails are tabulated at these values of asinh √F.
_KNOTS = np.linspace(0, 16, 32001)


@lru_cache(256)
def _log_tails(size: int, df: float) -> Floats:
    squares = np.sinh(_KNOTS) ** 2
    tails = 2 * stdtr(df, -np.sqrt(squares)) if size == 1 else fdtrc(size, df, squares)
    return np.asarray(np.log(tails.clip(min=1e-300)))


def _t_tails(roots: Floats, df: Floats, size: int = 1) -> Floats:
    """Return the F test's p-value for (G, B, …) roots of F, and each response's ``df``.

    Interpolation in a table is ten times as quick as the function, and good to about six digits.
    """
    found = np.empty(roots.shape)
    for value in np.unique(df).tolist():
        chosen = slice(None) if np.ptp(df) == 0 else df == value
        places = np.fmin(np.arcsinh(roots[:, chosen]) / _KNOTS[1], len(_KNOTS) - 1.001)
        table, below = _log_tails(size, value), places.astype(np.intp)
        logs = table[below]
        found[:, chosen] = np.exp(logs + (places - below) * (table[below + 1] - logs))
    return found
