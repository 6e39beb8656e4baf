"""The results of averaging over the sets of columns, labelled."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Results

from .._core.averaging.posterior import Posterior
from .._core.fit import Fit
from .._core.linalg import Floats
from .._data.labels import ColumnSpec
from .._data.study import Study
from .._hypotheses.descriptions import described
from .._hypotheses.membership import Membership
from .._labelled.random_effects import RandomEffects
from .._prediction.intervals import Prediction, posterior_prediction
from .._prediction.placement import place
from .._prediction.points import linear_predictor, warn_kinship_is_unused
from .._prediction.rows import Request, read_rows
from .._report.render import Summary
from .._saving.files import File, read_result, write_pickle
from .._saving.state import from_state, to_state
from .._utils.checks import check_level, suggests_options
from .sets import signal_sets
from .summary import summarise
from .tables import Averaged

#: The names that give p-values in the results of ``fit``.
_TESTS = {
    *["pvalues", "tvalues", "adjust_pvalues", "discoveries", "t_test", "t_test_pairwise", "f_test"],
    *["wald_test", "wald_test_terms", "group_test", "hierarchical_test", "anova"],
    *["compare_lr_test", "marginal_contrasts"],
}


class HDAveragedResults(Results):
    """Posterior probabilities and effects, as ``HDMixedLM.fit_averaged`` returns them.

    These are probabilities under a prior, and not p-values. A *signal* is an effect that stands out
    from the *background* of small effects, which every screened column has. A few rows may be
    *outliers*, whose errors are far larger than the rest, and which then count for little.

    Attributes
    ----------
    params : Series
        The posterior means of the fixed effects, in the data's units. Of exact copies, the first
        has their joint effect and the others have NaN.
    nobs : int
        The number of rows used.
    scale : float
        The posterior mean of the residual variance σ².
    converged : bool
        Whether the chains agree, so that no probability has a Monte Carlo error above 0.04. Of
        the variances, only the background's share is checked.
    """

    __module__ = "hdlmm"  # Pickles name the public class, wherever this file moves.
    #: Builds the model of a loaded result. The model's module sets it, and imports this one.
    _model_of: ClassVar[Callable[[Study], Any]]
    model: Any

    def __init__(self, model: Any, fit: Fit, posterior: Posterior) -> None:
        self._averaged = averaged = Averaged(model._study, fit, posterior)
        super().__init__(model, self._series(averaged.by_column(fit.estimates.values)))
        self.nobs = model._study.nobs
        self.scale = fit.random.scale
        self.converged = posterior.converged

    def __getattr__(self, name: str) -> Any:
        if name in _TESTS:
            raise AttributeError(
                f"An averaged result has no {name}, since it gives posterior probabilities and not "
                "p-values. Read probabilities, signal_sets() or group_table(), or use model.fit() "
                "for tests."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._averaged.study.labels.index.copy(), copy=True)

    @cached_property
    def probabilities(self) -> pd.Series:
        """Each screened column's probability of being a signal. Other columns have NaN.

        Exact copies share theirs equally. A term's columns all have the term's, and a main effect
        counts as a signal whenever one of its interactions is.
        """
        return self._series(self._averaged.posterior.probabilities)

    @cached_property
    def bse(self) -> pd.Series:
        """The posterior standard deviations of the fixed effects."""
        return self._series(self._averaged.by_column(self._averaged.fit.estimates.bse))

    @cached_property
    def variances(self) -> pd.DataFrame:
        """The variance parameters, with 95% intervals.

        The last two rows are the variance that the signals explain, and that the background does.
        """
        return self._averaged.variances(0.05)

    @cached_property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects of every factor, one row a level."""
        return RandomEffects(self._averaged.fit, self._averaged.study.labels).by_factor()

    def conf_int(self, alpha: float = 0.05, cols: ColumnSpec | None = None) -> pd.DataFrame:
        """Return equal-tailed credible intervals at level 1 − ``alpha``, for ``cols`` or all."""
        check_level(alpha)
        columns = None if cols is None else self._averaged.study.labels.require(cols, "cols")
        table = self._averaged.coefficients(alpha, columns)
        return table[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each column's ``probability``, its effect, and ``coef_per_sd`` of the column."""
        check_level(alpha)
        return described(self._averaged.coefficients(alpha), self._averaged.study)

    @suggests_options
    def signal_sets(
        self, probability: float = 0.8, alpha: float = 0.05, *, long: bool = False
    ) -> pd.DataFrame:
        """Find sets of similar columns, each of which holds a signal with this ``probability``.

        Every member is correlated above 0.5 with the lead. If the lead is a column of a factor or
        a spline, the whole term is in the set, and the effect is that of this one column.

        Returns
        -------
        DataFrame
            One row a set: its likeliest column ``lead``, its ``members``, its ``set_probability``
            and each member's ``probability``. ``coef``, ``std_err``, ``ci_lower`` and ``ci_upper``
            describe the effect of whichever member is the signal, in the lead's units, at level
            1 − ``alpha``. That effect can include the small ones of columns that move with it.
            ``hidden_factor`` marks a set that an unrecorded batch may explain. With ``long`` there
            is one row for each ``member`` of each ``set``.
        """
        check_level(alpha)
        averaged = self._averaged
        return signal_sets(averaged.study, averaged.posterior, probability, alpha, long)

    @suggests_options
    def group_table(
        self,
        columns: Mapping[Any, ColumnSpec] | None = None,
        *,
        by: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Say which groups of columns matter, such as assays or pathways. It needs the data.

        Parameters
        ----------
        columns : dict, optional
            Named groups of columns or terms, which may overlap.
        by : str, Series or dict, optional
            The group of each screened column, as in ``group_test``.
        alpha : float
            The intervals have level 1 − ``alpha``.

        Returns
        -------
        DataFrame
            One row a group: the ``probability`` that it holds a signal, ``n_columns``, its
            likeliest column ``lead``, and its ``share`` of the response's variance, between
            ``share_lower`` and ``share_upper``. A share can exceed 1 if other effects offset it.
        """
        check_level(alpha)
        study = self._averaged.study
        if (columns is None) == (by is None) or not isinstance(columns, Mapping | None):
            raise ValueError("Say what the groups are: pass by, or a dict of each group's members.")
        membership = Membership(study, self._averaged.fit)
        if columns is None:
            return self._averaged.groups(membership.read(by), alpha)
        groups = {}
        for name, spec in columns.items():
            members = study.labels.require(spec, f"The group {name!r}")
            groups[name] = np.intersect1d(members, membership.screened)
            if len(groups[name]) == 0:
                raise ValueError(f"The group {name!r} has no screened column. Leave it out.")
        return self._averaged.groups(groups, alpha)

    @suggests_options
    def predict(
        self,
        exog: Any = None,
        random_effects: bool | None = None,
        *,
        groups: Any = None,
        exog_re: Any = None,
        features: Any = None,
    ) -> pd.Series:
        """Return the posterior mean of each row. The arguments are those of a fit's ``predict``."""
        study, fit = self._averaged.study, self._averaged.fit
        request = Request(exog, groups, exog_re, features, {})
        if random_effects is None:
            warn_kinship_is_unused(study)
        rows = read_rows(study, fit, request)
        placement = place(study, fit, request, rows, True) if random_effects else None
        return linear_predictor(fit, rows, placement)

    @suggests_options
    def get_prediction(
        self,
        exog: Any = None,
        random_effects: bool | None = None,
        *,
        groups: Any = None,
        exog_re: Any = None,
        features: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """Predict with intervals, which allow for not knowing the signals. It needs the data.

        The arguments are those of a fit's ``get_prediction``. The intervals are normal, with the
        posterior's standard deviation, and assume that a new observation is no outlier.
        """
        averaged, posterior = self._averaged, self._averaged.posterior
        if random_effects is None:
            warn_kinship_is_unused(averaged.study)
        draws, means = averaged.deviations(slice(None)), averaged.study.column_means
        if (intercept := averaged.study.intercept) is not None:
            draws[intercept] = 0
            draws[intercept] = (posterior.centre_draws - means @ draws) / means[intercept]
        draws += posterior.factor_coef @ posterior.factor_draws
        request = Request(exog, groups, exog_re, features, {})
        return posterior_prediction(
            averaged.study, averaged.fit, draws, request, bool(random_effects), weights
        )

    def summary(
        self,
        *,
        title: str | None = None,
        alpha: float = 0.05,
        probability: float = 0.8,
        top: int | None = 10,
    ) -> Summary:
        """Show the sets that reach ``probability``, the ``top`` columns and the variances."""
        check_level(alpha)
        return summarise(self._averaged, title, alpha, probability, top)

    def remove_data(self) -> None:
        """Free the rows. All but ``group_table`` and ``get_prediction`` still work."""
        self.model = self.model._from_study(replace(self._averaged.study, observations=None))
        self._averaged = replace(self._averaged, study=self.model._study)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Pickle the result to a path or an open file, with or without its rows."""
        saved = type(self)(self.model, self._averaged.fit, self._averaged.posterior)
        if remove_data:
            saved.remove_data()
        write_pickle(saved, fname)

    @classmethod
    def load(cls, fname: File) -> "HDAveragedResults":
        """Load a saved result. It is a pickle, so load only files that you trust."""
        return read_result(fname, cls)

    def __getstate__(self) -> dict[str, Any]:
        averaged = self._averaged
        return to_state(study=averaged.study, fit=averaged.fit, posterior=averaged.posterior)

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = from_state(state)
        model = type(self)._model_of(parts["study"])
        HDAveragedResults.__init__(self, model, parts["fit"], parts["posterior"])
