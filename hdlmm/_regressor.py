"""The average over models, as a scikit-learn regressor."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state, validation

from ._averaged.results import HDAveragedResults
from ._core.linalg import Floats, Mask
from ._model import HDMixedLM
from ._utils.messages import count, quoted, warn
from .exceptions import InputWarning

# An intercept, one effect, the groups' variance and the noise need a row each.
_FEWEST_ROWS = 4
# A residual below this share of the response's spread is rounding error.
_EXACT = 1e-8


@dataclass(frozen=True)
class _Found:
    """What a fit finds for the k columns that vary."""

    params: Floats  # (1 + k,) the intercept first
    probabilities: Floats  # (k,)
    result: HDAveragedResults | None = None
    group_effects: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))


class HDMixedRegressor(RegressorMixin, BaseEstimator):
    """Predict by ``HDMixedLM.fit_averaged``, with a random intercept for each group.

    It adds an intercept, standardises the columns, and has no penalty to tune. A sparse
    matrix is made dense for the fit; ``HDMixedLM`` takes those that are too large for that.

    Parameters
    ----------
    keep : list of str or int, optional
        The names or positions of columns that are always in the model, and are not shrunk.
    n_chains, maxiter, n_jobs
        As in ``fit_averaged``.
    random_state : int, RandomState or None
        Seeds the chains. An integer is the ``seed`` of ``fit_averaged``.

    Attributes
    ----------
    coef_ : ndarray
        Each column's posterior mean effect. It is zero for a column that was constant.
    intercept_ : float
        The prediction for a new group, where every column is zero.
    probabilities_ : ndarray
        The probability that each column has an effect of its own. It is zero for a column that was
        constant, and NaN for one that was kept.
    result_ : HDAveragedResults or None
        The fit, on the intercept and the columns that vary. An array's columns are named x0, x1
        and so on. It is None where there is nothing to average over: if no screened column varies,
        if the response is constant or a few columns reproduce it, or with under four rows.
    n_features_in_, feature_names_in_
        As elsewhere in scikit-learn.

    Notes
    -----
    Under scikit-learn's metadata routing, ``fit`` asks for ``groups`` by default. Without routing,
    pass them to ``cross_val_score`` twice: ``groups=g, params={"groups": g}``.
    """

    __module__ = "hdlmm"  # Pickles name the public class, wherever this file moves.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        *,
        keep: Sequence[str | int] | None = None,
        n_chains: int = 4,
        maxiter: int = 1000,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.keep = keep
        self.n_chains = n_chains
        self.maxiter = maxiter
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, groups: Any = None) -> "HDMixedRegressor":
        """Average over the models. Rows are matched by position, as everywhere in scikit-learn.

        Without ``groups`` the rows are independent. So they are if there is one group, or one row
        in each, since the groups' variance then cannot be told from the intercept or the noise.
        """
        X, y = self._validated(X, y=y, y_numeric=True, ensure_min_samples=2)
        y = np.asarray(y, dtype=float)
        groups = _read_groups(groups, len(y))
        if groups is not None and len(pd.unique(groups)) in (1, len(y)):
            groups = None
        names = self._names()
        kept = self._kept(names)
        varies = _varies(X)

        if len(y) < _FEWEST_ROWS:
            warn(
                f"{count(len(y), 'row')} are too few to tell an effect from noise, so every "
                f"prediction is their mean. Fit on at least {_FEWEST_ROWS}.",
                InputWarning,
            )
        if len(y) < _FEWEST_ROWS or np.ptp(y) == 0:
            found = _Found(np.r_[y.mean(), np.zeros(varies.sum())], np.zeros(varies.sum()))
        else:
            exog = _with_intercept(X, varies, names)
            try:
                found = self._average(y, exog, groups, list(names[kept & varies]))
            except ValueError:
                # The model refuses a response without noise, but a regressor can predict it.
                exact = _exact_fit(exog.to_numpy()[:, 1:], y)
                if exact is None:
                    raise
                found = exact

        self.intercept_ = float(found.params[0])
        self.coef_ = np.zeros(len(names))
        self.coef_[varies] = found.params[1:]
        self.probabilities_ = np.zeros(len(names))
        self.probabilities_[varies] = found.probabilities
        self.probabilities_[kept] = np.nan
        self.result_ = found.result
        self._group_effects = found.group_effects
        return self

    def _average(self, y: Floats, exog: pd.DataFrame, groups: Any, keep: list[str]) -> _Found:
        model = HDMixedLM(y, exog, groups, keep=keep)
        result = None
        probabilities = np.zeros(exog.shape[1] - 1)
        if len(keep) < len(probabilities):
            result = model.fit_averaged(
                seed=self._seed(),
                n_chains=self.n_chains,
                maxiter=self.maxiter,
                n_jobs=self.n_jobs,
                progress=False,
            )
            probabilities = result.probabilities.fillna(0).to_numpy()[1:]
        fitted = model.fit(reml=True) if result is None else result
        effects = pd.Series(dtype=float)
        if groups is not None:
            by_row = fitted.predict(random_effects=True) - fitted.predict(random_effects=False)
            effects = by_row.groupby(groups, sort=False).first()
        # A column that others reproduce has no estimate, and adds nothing to a prediction.
        return _Found(fitted.params.fillna(0).to_numpy(), probabilities, result, effects)

    def predict(self, X: Any, groups: Any = None) -> Floats:
        """Predict for new subjects or, given ``groups``, add the effects of known ones."""
        validation.check_is_fitted(self, "coef_")
        X = self._validated(X, reset=False)
        groups = _read_groups(groups, X.shape[0])
        predicted = X @ self.coef_ + self.intercept_
        if groups is not None:
            predicted += self._group_effects.reindex(groups, fill_value=0.0).to_numpy()
        return predicted

    def _validated(self, X: Any, **options: Any) -> Any:
        options |= {"accept_sparse": ["csr", "csc"], "dtype": np.float64}
        if hasattr(validation, "validate_data"):
            return validation.validate_data(self, X, **options)
        return self._validate_data(X, **options)  # This was its name before scikit-learn 1.6.

    def _names(self) -> pd.Index:
        default = [f"x{j}" for j in range(self.n_features_in_)]
        return pd.Index(getattr(self, "feature_names_in_", default))

    def _kept(self, names: pd.Index) -> Mask:
        keep: Any = [] if self.keep is None else self.keep
        kept = np.zeros(len(names), dtype=bool)
        for column in [keep] if isinstance(keep, str | Integral) else keep:
            is_position = isinstance(column, Integral) and not isinstance(column, bool)
            if is_position and -len(names) <= int(column) < len(names):
                kept[int(column)] = True
            elif column in names:
                kept |= names == column
            else:
                raise ValueError(
                    f"keep has {column!r}, which is not among X's {count(len(names), 'column')}: "
                    f"{quoted(names)}. Pass names or positions. In a Pipeline, "
                    "set_output(transform='pandas') passes the names on."
                )
        return kept

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _read_groups(groups: Any, n_rows: int) -> np.ndarray | None:
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"groups has shape {labels.shape}, and X has {count(n_rows, 'row')}. Pass one label "
            "for each row."
        )
    if pd.isna(labels).any():
        raise ValueError("groups has missing labels. Fill them in, or leave those rows out.")
    return labels.ravel()


def _exact_fit(x: Floats, y: Floats) -> _Found | None:
    """Add columns one by one until they reproduce the response, or return None if few cannot."""
    spreads = x.std(axis=0)
    standard = (x - x.mean(axis=0)) / spreads
    residual = centred = y - y.mean()
    chosen: list[int] = []
    # Enough columns reproduce any response, so they may use up half of the rows at most.
    for _ in range(min(x.shape[1], len(y) // 2)):
        chosen.append(int(np.abs(residual @ standard).argmax()))
        slopes = np.linalg.lstsq(standard[:, chosen], centred, rcond=None)[0]
        residual = centred - standard[:, chosen] @ slopes
        if residual.std() <= _EXACT * y.std():
            coef = np.zeros(x.shape[1])
            coef[chosen] = np.where(np.abs(slopes) > _EXACT * y.std(), slopes, 0) / spreads[chosen]
            return _Found(np.r_[y.mean() - x.mean(axis=0) @ coef, coef], 1.0 * (coef != 0))
    return None


def _varies(X: Any) -> Mask:
    spread = X.max(axis=0) - X.min(axis=0)
    return np.ravel(spread.toarray() if sparse.issparse(X) else spread) > 0


def _with_intercept(X: Any, varies: Mask, names: pd.Index) -> pd.DataFrame:
    """Return a column of ones and the columns that vary, under their names."""
    intercept = "Intercept"
    while intercept in names:
        intercept += "_"
    exog = np.ones((X.shape[0], 1 + varies.sum()))
    exog[:, 1:] = X[:, varies].toarray() if sparse.issparse(X) else X[:, varies]
    return pd.DataFrame(exog, columns=[intercept, *names[varies]], copy=False)
