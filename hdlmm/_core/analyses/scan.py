"""Association, one column at a time, beside a null model whose V is held (as in EMMAX)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, log_ndtr, ndtr, ndtri, ndtri_exp, stdtr

from ..._utils.parallel import Runner
from ..columns import Matrix
from ..columns.matrix import is_streamed
from ..design.standardise import Design, scaled_columns
from ..design.terms import Term, column_classes
from ..diagnostics.covariance import HARMFUL, ClassCheck, can_check, check_class
from ..diagnostics.influence import Fragile, fragile_test
from ..families.mode import PRIOR_SD
from ..families.saddlepoint import NEAR_NORMAL, Cumulants
from ..inference.joint_tests import holm
from ..linalg import RANK_TOLERANCE, Floats, Indices, blocks, orthonormal_basis, squared_norms
from ..screening.excess import MEDIAN_SQUARE, excesses, sample_of
from ..settings import LEVEL
from ..submodel import Submodel, WorkingSubmodel, ZTest
from ..whitening import Whitening

# Companions that pass this level move a working model too far to be adjusted for linearly.
_REFIT_LEVEL = 0.01
# So many findings, at most, are taken for real signals before the covariance is blamed.
_MOST_SIGNALS = 10


@dataclass(frozen=True)
class Scanned:
    """The columns to test, by position in the user's matrix.

    A column's *companions* are the rest of its term and its lower-order terms, as far as the null
    model lacks them. They join the null model for that column's test.
    """

    columns: Indices
    companions: dict[int, list[int]]

    @classmethod
    def of(cls, columns: Indices, terms: Sequence[Term]) -> "Scanned":
        """Find the companions."""
        scanned = set(columns.tolist()) if terms else set()
        companions = {
            j: [k for k in term.lower_order + term.columns if k != j and k in scanned]
            for term in terms
            for j in term.columns
            if j in scanned
        }
        return cls(columns, companions)

    def only(self, columns: Indices) -> "Scanned":
        """Narrow the columns to test. Their companions stay."""
        return Scanned(
            columns, {j: self.companions[j] for j in columns.tolist() if j in self.companions}
        )

    def batches(self, n_rows: int) -> Iterator[tuple[Indices, Indices]]:
        """Yield places among ``columns``, with those columns' (k, m) companions."""
        counts = np.zeros(len(self.columns), dtype=np.intp)
        places = np.searchsorted(self.columns, list(self.companions))
        counts[places] = list(map(len, self.companions.values()))
        for count in np.unique(counts).tolist():
            alike = np.flatnonzero(counts == count)
            for block in blocks(len(alike), max(2**20 // (n_rows * (count + 1)), 8)):
                batch = alike[block]
                companions = [self.companions[j] for j in self.columns[batch].tolist() if count]
                yield batch, np.array(companions, dtype=np.intp).reshape(len(batch), count)


@dataclass(frozen=True)
class _Residuals:
    """What the null model and their companions leave of k whitened columns."""

    columns: Floats  # (N, k)
    norms: Floats  # (k,) ‖·‖², or NaN for a column that the others reproduce
    rank: Indices  # (k,) of the companions
    explained: Floats  # (k,) the sum of squares that the companions take from the response


def _residuals(null: Submodel, exog: Matrix, columns: Indices, companions: Indices) -> _Residuals:
    """Run Gram–Schmidt through each column's companions and then the column, for all at once."""
    basis: list[Floats] = []
    for index in [*companions.T, columns]:
        x = exog[:, index]
        rounding = 1e-26 * squared_norms(x)
        if null.design.intercept is not None:
            x -= x.mean(axis=0)
        own = null.transform(x)
        for unit in basis:
            own -= unit * np.einsum("ij,ij->j", unit, own)
        norms = squared_norms(own)
        norms[norms <= RANK_TOLERANCE**2 * squared_norms(x) + rounding] = np.nan
        if index is not columns:
            basis.append(own / np.sqrt(np.nan_to_num(norms, nan=np.inf)))
    rank = np.zeros(len(columns), dtype=np.intp)
    explained = np.zeros(len(columns))
    for unit in basis:
        rank += unit.any(axis=0)
        explained += (null.residual @ unit) ** 2
    return _Residuals(own, norms, rank, explained)


@dataclass(frozen=True)
class _Sums:
    """All that the test of each of k columns needs."""

    products: Floats  # with the whitened residual
    norms: Floats  # as in _Residuals, like the next two
    rank: Indices
    explained: Floats


def _sums(null: Submodel, exog: Matrix, scanned: Scanned, runner: Runner) -> _Sums:
    """Columns that are too many to hold take two passes, and only the awkward ones are whitened."""
    size = len(scanned.columns)
    found = _Sums(np.zeros(size), np.zeros(size), np.zeros(size, dtype=np.intp), np.zeros(size))
    left = scanned
    if is_streamed(*exog.shape):
        centred = null.design.intercept is not None
        is_constant = exog.summary.is_constant & (centred | (exog.summary.high == 0))
        x, _, spread = scaled_columns(exog, centred, is_constant, runner)
        norms = Whitening(x, null.covariance).norms_beside(null.basis, np.flatnonzero(is_constant))
        norms = np.where(norms > 0, norms * spread**2, np.nan)
        found.norms[:] = norms[scanned.columns]
        found.products[:] = (null.covariance.on_raw(null.residual) @ x * spread)[scanned.columns]
        left = scanned.only(np.array(sorted(scanned.companions), dtype=np.intp))
    for places, companions in left.batches(len(exog)):
        own = _residuals(null, exog, left.columns[places], companions)
        at = np.searchsorted(scanned.columns, left.columns[places])
        found.products[at] = null.residual @ own.columns
        found.norms[at] = own.norms
        found.rank[at], found.explained[at] = own.rank, own.explained
    return found


def scan_columns(null: Submodel, exog: Matrix, scanned: Scanned, runner: Runner) -> Floats:
    """Return the coefficients, standard errors and p-values, as three rows."""
    if isinstance(null, WorkingSubmodel):
        return _by_scores(null, exog, scanned, runner)
    return _by_t_tests(null, exog, scanned, runner)


def _by_t_tests(null: Submodel, exog: Matrix, scanned: Scanned, runner: Runner) -> Floats:
    """The ratios of the variances are held. Their scale is estimated anew for each column."""
    own = _sums(null, exog, scanned, runner)
    coef = own.products / own.norms
    df = np.maximum(len(exog) - null.basis.shape[1] - own.rank - 1, 1)
    squares = null.residual @ null.residual - own.explained - coef**2 * own.norms
    bse = np.sqrt(np.maximum(squares, np.finfo(float).tiny) / df) / np.sqrt(own.norms)
    return np.array([coef, bse, 2 * stdtr(df, -np.abs(coef / bse))])


def _by_scores(null: WorkingSubmodel, exog: Matrix, scanned: Scanned, runner: Runner) -> Floats:
    """Events and counts get the score test."""
    sums = _sums(null, exog, scanned, runner)
    coef = sums.products / sums.norms
    bse = null.covariance.sigma / np.sqrt(sums.norms)
    numbers = np.array([coef, bse, 2 * ndtr(-np.abs(coef / bse))])
    explained = sums.explained / null.covariance.sigma**2
    is_moved = (explained > chdtri(sums.rank, _REFIT_LEVEL)) & ~np.isnan(sums.norms)

    far = scanned.only(scanned.columns[(np.abs(coef / bse) > NEAR_NORMAL) & ~is_moved])
    for places, companions in far.batches(len(exog)):
        columns = far.columns[places]
        own = _residuals(null, exog, columns, companions)
        at = np.searchsorted(scanned.columns, columns)
        numbers[:, at] = _score_tests(null, own, exog[:, columns])
    for place in np.flatnonzero(is_moved):
        column = scanned.columns[[place]]
        refitted = null.modes.submodel(
            _holding(null, exog[:, scanned.companions[column[0]]]), null.support
        )
        own = _residuals(refitted, exog, column, np.empty((1, 0), dtype=np.intp))
        numbers[:, place] = _score_tests(refitted, own, exog[:, column])[:, 0]
    return numbers


def _holding(null: Submodel, x: Floats) -> Design:
    """Return the null model's design, with what these columns add to it."""
    if null.design.intercept is not None:
        x = x - x.mean(axis=0)
    norms = np.sqrt(squared_norms(x))
    basis = orthonormal_basis(null.transform(x / np.where(norms > 0, norms, 1)), 1.0)
    x = null.covariance.unwhiten(basis)
    return null.design.adjusted_for(x / np.sqrt(np.mean(x**2, axis=0)))


def _score_tests(null: WorkingSubmodel, own: _Residuals, x: Floats) -> Floats:
    """The score's normal tail is far too light for a rare allele, so a saddlepoint takes over.

    The standard error there is the one that gives its p-value.
    """
    bse = null.covariance.sigma / np.sqrt(own.norms)
    coef = null.residual @ own.columns / own.norms
    z = coef / bse
    log_p = np.log(2) + log_ndtr(-np.abs(z))
    far = np.flatnonzero(np.abs(z) > NEAR_NORMAL)
    cumulants = Cumulants(null.mode, null.covariance, own.columns[:, far] / np.sqrt(own.norms[far]))
    log_p[far] = cumulants.log_pvalue(z[far])
    shrinkage = (bse[far] * x[:, far].std(axis=0) / PRIOR_SD) ** 2
    coef[far] = bse[far] * cumulants.solve(z[far], shrinkage)
    bse[far] = np.abs(coef[far] / ndtri_exp(log_p[far] - np.log(2)))
    return np.array([coef, bse, np.exp(log_p)])


def fragile_associations(
    null: Submodel, exog: Matrix, scanned: Scanned, pvalues: Floats
) -> list[Fragile]:
    """Examine the columns that pass Holm's level, strongest first, as a fit does discoveries."""
    tested = np.flatnonzero(~np.isnan(pvalues))
    found = tested[holm(pvalues[tested]) <= LEVEL]
    needed = ndtri(LEVEL / (len(tested) - len(found) + 1) / 2)
    cases = []
    for place in found[np.argsort(pvalues[found], kind="stable")]:
        column = int(scanned.columns[place])
        companions = scanned.companions.get(column, [])
        own = _residuals(null, exog, np.array([column]), np.array([companions], dtype=np.intp))
        score = own.columns[:, 0] / np.sqrt(own.norms[0])
        design = _holding(null, exog[:, [*companions, column]])
        model = Submodel(design, null.y, null.support, null.covariance, null.whitening)
        z = float(score @ null.residual) / null.covariance.sigma
        evidence = ZTest(null.support[:0], model.basis[:, :0], score @ model.basis, z)
        slack = 1 - needed / ndtri(pvalues[place] / 2)
        cases.append(fragile_test(model, column, evidence, score, slack))
    return [case for case in cases if case is not None and case.is_suspect]


def check_classes(
    null: Submodel, exog: Matrix, scanned: Scanned, terms: Sequence[Term], pvalues: Floats
) -> tuple[dict[tuple[int, ...], float], list[ClassCheck]]:
    """Return each class's inflation, by its modifiers, and the classes that show a wrong V.

    The null model lacks the real signals, which can pass for a wrong V. So a class that fails is
    checked again beside the findings that are too strong for its excess variance to explain.
    """
    is_tested = ~np.isnan(pvalues)
    tested, squares = scanned.columns[is_tested], chdtri(1, pvalues[is_tested].clip(min=1e-300))
    classes = column_classes(tested, terms)

    def inflation_of(columns: Indices) -> float:
        return float(np.median(squares[np.searchsorted(tested, columns)])) / MEDIAN_SQUARE

    inflation = {modifiers: inflation_of(columns) for modifiers, columns in classes.items()}
    if not can_check(null):
        return inflation, []
    parts = list(_by_level(classes, terms))
    has_kinship = null.covariance.random.kinship is not None

    def failure(model: Submodel, part: int) -> ClassCheck | None:
        modifiers, columns = parts[part]
        if has_kinship and inflation_of(columns) <= HARMFUL:
            return None
        x = _left_of(model, exog, scanned.only(sample_of(columns, model)))
        if not (found := excesses(model, x)):
            return None
        check = check_class(model, x, found, {j: exog[:, j] for j in modifiers}, len(parts))
        if has_kinship:  # All the columns' z are known here, so the sample's need not be quoted.
            check = replace(check, ratio=inflation_of(columns))
        return check if check.is_wrong else None

    wrong = {part: check for part in range(len(parts)) if (check := failure(null, part))}
    deflated = squares.copy()
    for part, check in wrong.items():
        deflated[np.searchsorted(tested, parts[part][1])] /= check.ratio
    if wrong and deflated.max() > (needed := chdtri(1, LEVEL / len(tested))):
        strongest = np.argsort(-deflated, kind="stable")[: np.sum(deflated > needed)]
        model = _beside_signals(null, exog, scanned, tested[strongest], needed)
        wrong = {part: check for part, check in wrong.items() if failure(model, part)}
    # A class is reported once, by its worst level.
    worst = {tuple(c.modifiers): c for c in sorted(wrong.values(), key=lambda c: c.ratio)}
    return inflation, list(worst.values())


def _by_level(
    classes: dict[tuple[int, ...], Indices], terms: Sequence[Term]
) -> Iterator[tuple[tuple[int, ...], Indices]]:
    """Split the products with a factor by its levels, and yield each part with its modifiers.

    If one environment differs from the others, only its products are inflated, and the median of
    the whole class hardly moves.
    """
    place = {j: k for term in terms for k, j in enumerate(term.columns)}
    for modifiers, columns in classes.items():
        if not modifiers:
            yield modifiers, columns
            continue
        # A feature that is itself a factor has more columns, which must not each make a part.
        levels = np.array([place[j] % len(modifiers) for j in columns.tolist()])
        yield from ((modifiers, columns[levels == level]) for level in np.unique(levels))


def _left_of(model: Submodel, exog: Matrix, scanned: Scanned) -> Floats:
    """Return what the model and their companions leave of the columns, at unit length."""
    parts = [np.empty((len(exog), 0))]
    for places, companions in scanned.batches(len(exog)):
        own = _residuals(model, exog, scanned.columns[places], companions)
        parts.append((own.columns / np.sqrt(own.norms))[:, ~np.isnan(own.norms)])
    return np.hstack(parts)


def _beside_signals(
    null: Submodel, exog: Matrix, scanned: Scanned, findings: Indices, needed: float
) -> Submodel:
    """Add each finding in turn if its z² is still over ``needed``, and estimate V again."""
    model, n_added = null, 0
    for column in findings[: 20 * _MOST_SIGNALS].tolist():
        x = _left_of(model, exog, scanned.only(np.array([column])))
        if np.sum((model.residual @ x) ** 2) <= needed * np.mean(model.residual**2):
            continue
        design = _holding(model, exog[:, [*scanned.companions.get(column, []), column]])
        if n_added == _MOST_SIGNALS or 2 * design.max_rank < len(exog):
            break
        model, n_added = model.refit(model.support, design), n_added + 1
    return model.reestimated(model.support, None) if n_added else null
