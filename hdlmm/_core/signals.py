"""Signal sets: columns of which at least one matters, found by a stepwise search from Ŝ.

V gains a background h·XXᵀ/p for the signals that the search misses. Without it, a null column that
resembles their sum would pass for a signal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtr

from .._utils.parallel import Runner
from .covariance import Covariance, RandomDesign, Variances
from .design import Design
from .errors.satterthwaite import satterthwaite
from .linalg import Floats, Indices, squared_norms
from .selected import SelectedModel
from .stand_ins import Swaps, weigh_swaps
from .terms import Term
from .variance.likelihood import Likelihood
from .whitened import WhitenedDesign

#: A column stays in the model down to this share of the squared Bonferroni threshold.
_STAYS = 0.8
#: Column k is in j's set if j would not stay beside it, unless z²_{j|k} still reaches this.
_DECISIVE = 14.0
# With fewer columns outside Ŝ, h would follow single signals and hide the rest.
_FEW_OUTSIDE = 20
_MOST_MOVES = 200


@dataclass(frozen=True)
class SignalSet:
    """Columns, by position in the user's matrix, that can take one another's place."""

    members: list[int]  # the lead first, and then by |z|
    z: list[float]  # each one's statistic in the lead's place
    pvalue: float  # the lead's, by Bonferroni


def find_signal_sets(
    design: Design,
    y: Floats,
    support: Indices,
    random: RandomDesign,
    variances: Variances,
    alpha: float,
    runner: Runner,
) -> list[SignalSet]:
    """Search the columns that are not kept, starting from ``support`` and ``variances``."""
    n_tests, terms = design.x.shape[1] - len(design.keep), design.terms
    if n_tests == 0:
        return []
    design = replace(design, terms=[])  # A term's recoded columns compete one by one.
    if design.x.shape[1] - len(support) >= _FEW_OUTSIDE:
        random = replace(random, background=_background(design.x))
    threshold, seen = float(ndtri(alpha / 2 / n_tests)) ** 2, set()
    moves = runner.track(range(_MOST_MOVES), _MOST_MOVES, "Signal sets")
    for _ in moves:
        likelihood = Likelihood(design.submodel(support), y, random, restricted=True)
        variances = likelihood.maximise(variances, precision=1e-2)
        model = SelectedModel(design, y, support, Covariance(random, variances))
        seen.add(support.tobytes())
        support, swaps = _move(model, threshold, seen)
        if support is model.support:
            break
    list(moves)  # Completes the progress bar.

    leads = np.array([swap.column for swap in swaps], dtype=np.intp)
    pvalues = np.minimum(n_tests * _t_pvalues(model, leads), 1)
    found = [(p, swap) for p, swap in zip(pvalues.tolist(), swaps, strict=True) if p <= alpha]
    sets: list[SignalSet] = []
    for pvalue, swap in sorted(found, key=lambda pair: pair[0]):
        z = _members(swap, min(_STAYS * threshold, _DECISIVE), design, terms)
        if all(other.members[0] != next(iter(z)) for other in sets):  # One set for each term.
            sets.append(SignalSet(list(z), list(z.values()), pvalue))
    return sets


def _background(x: Floats) -> Floats:
    """Return B with BBᵀ = XXᵀ/p, for which the likelihood keeps h ≥ σ².

    With fewer columns than rows, screening misses less, and that floor would hide clear signals.
    So it is lowered by (p/N)².
    """
    n_rows, n_columns = x.shape
    if n_columns <= n_rows:
        return x * (np.sqrt(n_columns) / n_rows)
    values, vectors = np.linalg.eigh(x @ x.T)
    return vectors * np.sqrt(values.clip(min=0) / n_columns)


def _move(model: SelectedModel, threshold: float, seen: set[bytes]) -> tuple[Indices, list[Swaps]]:
    """Drop the weakest column, or make the best swap, or add the best column; or else stay."""
    design, support = model.design, model.support
    free = np.setdiff1d(support, design.keep)
    squares = (model.response @ model.unique_directions(free) / model.covariance.sigma) ** 2
    if squares.min(initial=np.inf) < _STAYS * threshold:
        return support[support != free[squares.argmin()]], []

    rest = WhitenedDesign(design, model.covariance, support)
    swaps = list(weigh_swaps(model, free, rest))
    options = []
    for swap in swaps:
        gains = np.where(np.isfinite(swap.given), (swap.coef / swap.bse) ** 2 - swap.z**2, 0)
        if gains.max() > 1e-6:
            options.append((gains.max(), [*support[support != swap.column], gains.argmax()]))
    options.sort(key=lambda option: -option[0])
    outside = len(design.x) * (rest.correlate(model.residual) / model.covariance.sigma) ** 2
    if outside.max() > threshold and len(support) < design.max_rank / 2:
        options.append((0.0, [*support, outside.argmax()]))
    for _, columns in options:
        if np.sort(columns).tobytes() not in seen:
            return np.sort(columns), swaps
    return support, swaps


def _t_pvalues(model: SelectedModel, columns: Indices) -> Floats:
    if len(columns) == 0:
        return np.empty(0)
    estimates = model.estimates(columns)
    basis, factor = np.linalg.qr(estimates.factor)
    df = satterthwaite(model, basis, at_optimum=False).df(factor)
    return 2 * stdtr(df, -np.abs(estimates.values) / np.sqrt(squared_norms(factor)))


def _members(swap: Swaps, limit: float, design: Design, terms: list[Term]) -> dict[int, float]:
    """List the lead and its stand-ins, each with the rest of its term and its exact copies."""
    others = np.flatnonzero(swap.given**2 < limit)
    z = swap.coef[others] / swap.bse[others]
    order = np.argsort(-np.abs(z), kind="stable")
    whole = {j: term.columns for term in terms for j in term.columns}
    members: dict[int, float] = {}
    for j, value in zip([swap.column, *others[order]], [swap.z, *z[order]], strict=True):
        for column in design.columns[whole.get(j, [j])].tolist():
            for member in (column, *design.exact_rivals.get(column, [])):
                members.setdefault(member, abs(float(value)))
    return members
