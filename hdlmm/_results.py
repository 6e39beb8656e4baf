"""The results of a fit, labelled."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Results

from ._concerns import checks, warn_of
from ._core.fit import Fit
from ._core.inference.allowances import release
from ._core.linalg import Floats
from ._data.labels import ColumnSpec
from ._data.study import Study
from ._hypotheses.answers import ContrastTests, JointTest, TermTests
from ._hypotheses.descriptions import described
from ._hypotheses.groups import Groups, Method, check_method
from ._hypotheses.pairwise import pairwise
from ._hypotheses.refitting import Separation
from ._hypotheses.signal_sets import effects_table, require_own_sets, signal_sets
from ._hypotheses.tester import Tester
from ._hypotheses.trees import HierarchicalTest
from ._labelled.random_effects import RandomEffects
from ._mixedlm import MixedLMNames
from ._prediction.intervals import Prediction, get_prediction
from ._prediction.placement import place
from ._prediction.points import linear_predictor, warn_kinship_is_unused
from ._prediction.rows import Request, read_rows
from ._report.coefficients import coefficient_table
from ._report.diagnostics import Diagnostics, diagnose
from ._report.excerpt import Excerpt, register_with_stargazer
from ._report.findings import Findings, needs_sets
from ._report.render import Summary
from ._report.summary import leading_columns, rename_effects, summarise
from ._saving.files import File, read_result, write_pickle
from ._saving.state import from_state, to_state
from ._tables.derived import remember_derived
from ._tables.methods import PaperTables
from ._utils.checks import check_draws, check_level, suggests_options
from ._utils.parallel import Runner

#: ``cov_params`` refuses a block with more columns than this.
MAX_COVARIANCE_COLUMNS = 2_000


class HDMixedLMResults(PaperTables, MixedLMNames, Results):
    """De-biased estimates and their tests, as ``HDMixedLM.fit`` returns them.

    Every p-value and interval includes the bias allowance. A column that cannot be estimated,
    or that was not among the targets, reports NaN. In a large fit the allowances are computed when
    they are first read: ``summary`` and ``discoveries`` need few, and ``pvalues`` needs all.

    Attributes
    ----------
    params : Series
        The de-biased fixed effects, in the data's units. The intercept alone is not de-biased:
        it comes from the refit of the selected model.
    nobs : int
        The number of rows used.
    df_model : int
        The number of selected columns.
    df_resid : int
        The rows beyond those columns and the intercept. No test uses it.
    scale : float
        The residual variance σ². If that varies, it is the one at the first visit, at the first
        level of each factor in ``variance``, and where each covariate in it is zero.
    phi : float
        The correlation of errors that are ``phi_step`` apart; zero without ``ar1``.
    phi_step : float
        That lag, in the unit of the times, or in days for dates and durations. It is 1, unless the
        correlation at that lag would round to 1 or does not exist.
    converged : bool
        Whether screening settled and, under REML or ML, an optimiser converged.
    """

    __module__ = "hdlmm"  # Pickles name the public class, wherever this file moves.
    #: Builds the model of a loaded result. The model's module sets it, and imports this one.
    _model_of: ClassVar[Callable[[Study], Any]]

    def __init__(self, model: Any, fit: Fit, runner: Runner | None = None) -> None:
        study = model._study
        self._runner = runner or Runner.from_options(None, None)
        self._fit = fit
        self._found: dict[float, Findings] = {}
        self._labels = study.labels
        self._tester = Tester(fit, study.labels, Separation(study, fit))
        self._random = RandomEffects(fit, study.labels)
        super().__init__(model, self._series(self._tester.spread(fit.estimates.values)))
        self.nobs = study.nobs
        self.df_model = len(fit.screening.selected)
        self.df_resid = study.nobs - self.df_model - model.k_constant
        self.scale, self.phi, self.phi_step = fit.random.scale, fit.random.phi, fit.random.time_step
        self.converged = fit.converged
        self.use_t, self.cov_type = fit.settings.use_t, fit.settings.cov_type

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._labels.index.copy(), copy=True)

    @property
    def fe_params(self) -> pd.Series:
        """The same as ``params``."""
        return self.params

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series(self._tester.spread(self._fit.estimates.bse))

    @property
    def bse_fe(self) -> pd.Series:
        """The same as ``bse``."""
        return self.bse

    @cached_property
    def tvalues(self) -> pd.Series:
        """``params / bse``, or the signed root of the deviance where Wald's z is too small.

        t statistics of counts or trials are a little smaller, to make up for the bias of ML.
        A p-value computed from these alone would omit the allowance.
        """
        return self._series(self._tester.spread(self._fit.estimates.z))

    @cached_property
    def df(self) -> pd.Series:
        """Degrees of freedom under ``use_t`` or robust errors. Otherwise they are infinite."""
        estimates = self._fit.estimates
        df = np.full(len(estimates.values), np.inf) if estimates.df is None else estimates.df
        return self._series(self._tester.spread(df))

    @cached_property
    def bias_allowance(self) -> pd.Series:
        """The bound on each estimate's remaining bias, in the units of ``params``."""
        return self._series(self._tester.spread(self._fit.estimates.total_allowance))

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, not adjusted for multiple testing."""
        return self._series(self._tester.pvalues())

    @cached_property
    def selected(self) -> list[str]:
        """The columns that screening selected or that were kept, without the intercept."""
        return self._labels.names(self._fit.screening.selected)

    @cached_property
    def refit_params(self) -> pd.Series:
        """Generalised least squares on the selected columns, and zero elsewhere.

        Hidden factors spread their part over all the columns that they are made of.
        """
        return self._series(self._fit.screening.refit_coef)

    @cached_property
    def aliased(self) -> dict[str, str | tuple[str, ...]]:
        """Each column that cannot be estimated, with the column that it repeats.

        A constant column repeats the intercept. A combination of several columns has a tuple.
        """
        sources = {j: self._labels.names(others) for j, others in self._fit.design.aliases.items()}
        return {
            self._labels.columns[j]: t[0] if len(t) == 1 else tuple(t) for j, t in sources.items()
        }

    @cached_property
    def selected_slopes(self) -> list[str]:
        """The columns that ``screen_slopes`` gave a random slope, each about its own mean."""
        return self._labels.names(dict.fromkeys(slope.column for slope in self._fit.random.slopes))

    @property
    def hidden_factors(self) -> pd.DataFrame:
        """The scores of the hidden factors in the model, one row an observation."""
        data = self.model._study.observations
        scores = self._fit.design.hidden_scores
        names = [f"factor{k + 1}" for k in range(scores.shape[1])]
        index = None if data is None else data.rows.labels
        return pd.DataFrame(scores.reshape(self.nobs, -1), index, names, copy=True)

    @cached_property
    def variances(self) -> pd.DataFrame:
        """Every variance parameter: its ``factor``, ``effect``, ``other``, ``kind``, ``estimate``.

        ``kind`` is "variance", "covariance" (of ``effect`` with ``other``), "correlation",
        "variance ratio" or "dispersion".
        """
        return self._random.table("ar1" in self.model._study.structures)

    @property
    def error_covariance(self) -> pd.DataFrame | None:
        """The errors' covariance between a subject's visits, or None without ``unstructured``.

        It is that of rows with weight 1, at the first level of each factor in ``variance``, and
        where each covariate in it is zero.
        """
        return self._random.error_covariance()

    @cached_property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects of every factor, one row a level, as lme4 gives them."""
        return self._random.by_factor()

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The selected model's fit, with the random effects. None after ``remove_data``."""
        has_data = self.model._study.observations is not None
        return self.predict(random_effects=True) if has_data else None

    @property
    def resid(self) -> pd.Series | None:
        """The response less ``fittedvalues``. None after ``remove_data``."""
        fitted = self.fittedvalues
        return None if fitted is None else self.model.endog - fitted

    def conf_int(self, alpha: float = 0.05, cols: ColumnSpec | None = None) -> pd.DataFrame:
        """Return intervals at level 1 − ``alpha``, for ``cols`` or for every column.

        An interval excludes zero exactly when the p-value is below ``alpha``.
        """
        check_level(alpha)
        columns = None if cols is None else self._labels.require(cols, "cols")
        table = coefficient_table(self._fit, self._tester, alpha, columns)
        return table[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def adjust_pvalues(
        self, method: str = "holm", n_draws: int = 10000, seed: int = 0, *, alpha: float = 0.05
    ) -> pd.Series:
        """Adjust the p-values for multiple testing.

        The family is every estimated column, or with ``features`` those alone. The intercept is
        outside it. Whatever is outside reports NaN.

        Parameters
        ----------
        method : str
            ``"westfall-young"``, which gains from correlation between the estimates, or any
            method of statsmodels' ``multipletests``.
        n_draws, seed : int
            For Westfall–Young.
        alpha : float
            The level that the results will be compared with. Only the two-stage methods use it.
        """
        check_level(alpha)
        check_draws(n_draws, seed)
        return self._series(self._tester.adjusted(method, n_draws, seed, alpha))

    def discoveries(
        self, method: str = "holm", alpha: float = 0.05, *, n_draws: int = 10000, seed: int = 0
    ) -> pd.DataFrame:
        """Return the columns whose adjusted p-value is at most ``alpha``, the best first.

        The frame has the columns of ``summary_frame``, with unadjusted intervals at level
        1 − ``alpha``, and ``pvalue_adjusted``. The arguments are those of ``adjust_pvalues``. Only
        the allowances that could matter are computed, except under Hommel's and the adaptive
        methods.
        """
        check_level(alpha)
        check_draws(n_draws, seed)
        adjusted = self._tester.adjusted(method, n_draws, seed, alpha, exact_above_alpha=False)
        found = np.flatnonzero(adjusted <= alpha)
        found = self._tester.ranked(found, len(found))
        table = coefficient_table(self._fit, self._tester, alpha, found)
        return described(table.assign(pvalue_adjusted=adjusted[found]), self.model._study)

    @suggests_options
    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastTests:
        """Test each row of a linear hypothesis.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array_like or tuple
            Equations such as ``"a = 0, b - c = 1"``, a dict of null values, a matrix R or a
            tuple (R, r).
        use_t : bool, optional
            Accepted from statsmodels code, if it agrees with the fit's own ``use_t``.
        """
        if use_t is not None and use_t != self.use_t:
            raise ValueError(
                f"This result has {'t' if self.use_t else 'z'} tests, and the fit decides that. "
                f"Fit again with use_t={use_t}"
                + " and without cov_type" * (self.cov_type == "cluster")
                + ", or leave out use_t here."
            )
        return self._tester.each_row(r_matrix)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[Any] | None = None,
    ) -> Any:
        """Compare every two levels of a factor, as statsmodels does. Read ``result_frame``.

        ``method`` adjusts for these comparisons alone, and not for the other columns.
        """
        methods = [method] if isinstance(method, str) else method
        return pairwise(self.model._study, self._tester, term_name, methods, alpha, factor_labels)

    @suggests_options
    def f_test(self, r_matrix: Any, *, n_draws: int = 10000, seed: int = 0) -> JointTest:
        """Test all rows of a hypothesis together. It is given as in ``t_test``.

        In a model that screens nothing this is Wald's F test. After screening, the statistic is
        the largest ``|z|``, and ``n_draws`` and ``seed`` govern its simulated p-value.
        """
        check_draws(n_draws, seed)
        return self._tester.all_rows(r_matrix, n_draws, seed)

    @suggests_options
    def wald_test(
        self,
        r_matrix: Any,
        *,
        use_f: bool | None = None,
        scalar: bool = True,
        n_draws: int = 10000,
        seed: int = 0,
    ) -> JointTest:
        """The same test as ``f_test``. The result is scalar, whatever ``scalar`` says.

        As in MixedLM, Wald's statistic is given as a χ², unless the fit has t tests or ``use_f``
        asks for an F.
        """
        check_draws(n_draws, seed)
        if use_f is False and self.use_t:
            raise ValueError(
                "This result has t tests, so its joint test is an F. Leave out use_f, or fit again "
                "with use_t=False and without cov_type."
            )
        return self._tester.all_rows(r_matrix, n_draws, seed, as_f=bool(use_f) or self.use_t)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        n_draws: int = 10000,
        seed: int = 0,
    ) -> TermTests:
        """Test each term: by Wald's F in a model held whole, or else by the maximum statistic.

        Parameters
        ----------
        skip_single : bool
            Leave out terms that have one column.
        extra_constraints : list of (str, hypothesis), optional
            Further named hypotheses.
        combine_terms : list of str, optional
            For each string, test together all terms whose names contain it.
        scalar : bool
            Accepted from statsmodels code. The table always holds scalars.
        n_draws, seed : int
            For the simulated p-values.
        """
        check_draws(n_draws, seed)
        return self._tester.terms(
            skip_single, extra_constraints or [], combine_terms or [], n_draws, seed
        )

    def group_test(
        self,
        columns: ColumnSpec | Mapping[Hashable, ColumnSpec] | None = None,
        n_draws: int = 10000,
        seed: int = 0,
        *,
        method: Method | None = None,
        by: Any = None,
    ) -> JointTest | pd.DataFrame:
        """Test that every coefficient in a group is zero.

        Parameters
        ----------
        columns : str, list or dict, optional
            Column names or formula terms, or a dict of named groups of them, which may overlap.
            Without it or ``by``, the group is all the screened columns.
        n_draws, seed : int
            For the simulated p-value.
        method : {"max", "score"}, optional
            ``"max"``, the default, takes the largest ``|z|``, with each member adjusted for all the
            others. ``"score"`` adjusts them only for the columns outside the group, and so finds
            regions and pathways whose members are alike. It needs the data.
        by : str, Series or dict, optional
            The group of each screened column: a column of the features' description, or values
            that are indexed by name. Kept columns are adjusted for.

        Returns
        -------
        JointTest or DataFrame
            A dict or ``by`` gives one row a group: ``statistic``, ``pvalue``, ``n_tested``, the
            names that are ``absent`` from the model, those that are in it but ``untested``,
            ``pvalue_holm`` and ``pvalue_fdr`` across the groups, and the ``lead`` member.
            ``"score"`` adds ``fragile`` and ``hidden_factor``, as in ``JointTest``.
        """
        groups = self._groups(method, n_draws, seed)
        if by is not None and columns is not None:
            raise ValueError("columns and by both say what the groups are. Pass only one.")
        if by is not None:
            return groups.table(groups.read(by), method)
        if isinstance(columns, Mapping):
            return groups.named(columns, method)
        return groups.one(columns, method)

    def hierarchical_test(
        self,
        alpha: float = 0.05,
        *,
        tree: Any = None,
        n_draws: int = 10000,
        seed: int = 0,
        method: Method | None = None,
        by: Any = None,
    ) -> HierarchicalTest:
        """Find the smallest significant clusters of columns, at family-wise level ``alpha``.

        Parameters
        ----------
        alpha : float
            The chance that any reported cluster has no effect in it.
        tree : nested lists or dicts of names, or ndarray, optional
            Your own clusters, chosen without looking at the response: for instance
            ``{"chr1": [["a", "b"], ["c"]], "chr2": ["d", "e"]}``, or a SciPy linkage matrix of
            the columns other than the intercept. The default is average linkage on
            1 − abs(correlation), which needs the data and takes up to 20,000 tested columns.
        n_draws, seed : int
            For the clusters' simulated p-values.
        method : {"max", "score"}, optional
            The test of each cluster, as in ``group_test``.
        by : str, Series or dict, optional
            Groups, as in ``group_test``, in place of a tree. Each is halved again and again in
            the columns' order, for any number of columns.
        """
        check_level(alpha)
        return self._groups(method, n_draws, seed).hierarchy(tree, by, method, alpha)

    def _groups(self, method: Method | None, n_draws: int, seed: int) -> Groups:
        check_method(method)
        check_draws(n_draws, seed)
        self._warn_of_model(can_be_robust=True)
        return Groups(self.model._study, self._fit, self._tester, self._runner, n_draws, seed)

    def _warn_of_model(self, can_be_robust: bool) -> None:
        """Repeat the warnings of the fit that spoil a further analysis too."""
        study, fit = self.model._study, self._fit
        concerns = [
            *checks.intercept(study, fit),
            *checks.covariance_of_classes(fit, can_be_robust),
        ]
        warn_of(concerns, study, fit)

    def signal_sets(self, alpha: float = 0.05) -> pd.DataFrame:
        """Find sets of similar columns, each of which probably holds a column that matters.

        Among near copies no single column can be a discovery, but their set can be. Kept columns
        are adjusted for, and not searched unless the model is held whole. The sets do not depend
        on the estimator or the targets, and do not control the family-wise error.

        A set's effect includes those of correlated columns that are in no set. Where many small
        effects are correlated, it can be many times its lead's own. For those, a linear model has
        ``fit_averaged``.

        Returns
        -------
        DataFrame
            One row a set: its ``lead`` column, its ``members`` (the lead first), the lead's
            ``pvalue`` by Bonferroni, which is at most ``alpha``, and each member's absolute ``z``
            when it takes the lead's place. ``discovery`` tells whether the lead is one by Holm's
            method, ``hidden_factor`` whether the set may owe to one, and ``note`` says why.

            ``coef`` and ``std_err`` are the lead's effect beside the other leads, for one unit of
            it. ``ci_lower`` and ``ci_upper`` bound the set's effect at level 1 − ``alpha``, and
            allow for its selection. ``probability`` has each member's chance of being the one that
            matters. A model of events adds ``odds_ratio``, ``odds_ratio_lower`` and
            ``odds_ratio_upper``, and one of counts the same for ``rate_ratio``.
        """
        check_level(alpha)
        self._warn_of_model(can_be_robust=False)
        findings = self._findings(alpha)
        warn_of(findings.concerns, self.model._study, self._fit)
        return findings.own_copy()

    def _findings(self, alpha: float) -> Findings:
        """Search for the sets once, for the summary and for ``signal_sets``."""
        if alpha not in self._found:
            study = self.model._study
            sets, concerns = signal_sets(study, self._fit, self._tester, alpha, self._runner)
            self._found[alpha] = Findings(sets, concerns)
        return self._found[alpha]

    @suggests_options
    def cov_params(self, *, column: ColumnSpec | None = None) -> pd.DataFrame:
        """Return the covariance of ``params``, or the block for ``column``.

        More than 2,000 columns are refused. A Wald test built on it would omit the allowance.
        """
        columns = (
            np.arange(len(self.params))
            if column is None
            else self._labels.require(column, "column")
        )
        if len(columns) > MAX_COVARIANCE_COLUMNS:
            raise ValueError(
                f"A covariance matrix of {len(columns):,} columns is over the limit of "
                f"{MAX_COVARIANCE_COLUMNS:,}. Ask for a block with cov_params(column=[...])."
            )
        estimates = self._tester.take(self._tester.tested(columns))
        tested = self._labels.names(estimates.columns)
        names = self._labels.names(columns)
        root = estimates.root
        block = pd.DataFrame(root.T @ root, index=tested, columns=tested)
        return block.reindex(index=names, columns=names)

    def predict(
        self,
        new: Any = None,
        random_effects: bool | None = None,
        *,
        exog: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        features: Any = None,
        transform: bool = True,
    ) -> pd.Series:
        """Predict from ``refit_params``; the dense ``params`` are for inference and predict badly.

        A warning names any column whose new values lie far outside the fitted ones.

        Parameters
        ----------
        new : DataFrame or array_like, optional
            Rows in the form that the model was built from. The default is the fitted rows.
        random_effects : bool, optional
            Add each row's predicted random effects, which are zero for a new group unless the
            kinship matrix relates it to fitted ones. By default they are left out, with a warning
            if the model has a kinship matrix.
        exog : optional
            statsmodels' name for ``new``.
        groups, exog_re : array_like, optional
            The new rows' groups and random-effect columns, where a formula cannot find them.
        features : DataFrame, AnnData or Features, optional
            The new rows' features, matched as in ``from_formula``.
        transform : bool
            Accepted from statsmodels code. A formula is always applied to the new rows.
        """
        options = exog, groups, exog_re, features, transform
        return self._linear_predictor(new, random_effects, {}, *options)

    def _linear_predictor(
        self,
        new: Any,
        random_effects: bool | None,
        offsets: Mapping[str, Any],
        exog: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        features: Any = None,
        transform: bool = True,
    ) -> pd.Series:
        if not transform and self.model.formula is not None:
            raise ValueError(
                "transform=False is not supported. For a matrix that has the columns of "
                "model.exog_names, use result.model.predict(result.refit_params, matrix)."
            )
        if new is not None and exog is not None:
            raise TypeError("new and exog are the same argument. Pass only one.")
        study = self.model._study
        request = Request(exog if new is None else new, groups, exog_re, features, offsets)
        if random_effects is None:
            warn_kinship_is_unused(study)
        rows = read_rows(study, self._fit, request)
        placement = place(study, self._fit, request, rows, True) if random_effects else None
        return linear_predictor(self._fit, rows, placement)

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
        offset: Any = None,
        exposure: Any = None,
    ) -> Prediction:
        """Predict with intervals for the mean and for a new observation. Read ``summary_frame()``.

        The arguments are those of ``predict``, and it needs the data. An observation's interval
        allows for the estimated variances by t. Its error is taken as independent of the fitted
        ones, even with ``ar1`` or ``unstructured``.

        Parameters
        ----------
        random_effects : bool, optional
            With it, the mean is that of the row's own groups, of which a new one is uncertain by
            its whole variance. Without it, the mean is that of the fixed effects, and the
            observation is of any group.
        weights : float, str or array_like, optional
            The precisions of new observations, in a weighted model.
        """
        study = self.model._study
        if random_effects is None:
            warn_kinship_is_unused(study)
        request = Request(exog, groups, exog_re, features, {"offset": offset, "exposure": exposure})
        return get_prediction(
            study, self._fit, self._tester, request, bool(random_effects), weights
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the numbers for every column, with intervals at level 1 − ``alpha``."""
        check_level(alpha)
        return described(coefficient_table(self._fit, self._tester, alpha), self.model._study)

    def summary(
        self,
        yname: str | None = None,
        xname_fe: Sequence[str] | None = None,
        xname_re: Sequence[str] | None = None,
        *,
        title: str | None = None,
        alpha: float = 0.05,
        top: int | None = 10,
        sets: bool | None = None,
    ) -> Summary:
        """Summarise the fit on one screen, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, title : str, optional
            Replace the response's name and the title.
        xname_fe, xname_re : list of str, optional
            Replace the names of all the fixed effects, and of the random effects' variances and
            covariances, in the tables.
        alpha : float
            Intervals have level 1 − ``alpha``, and discoveries are counted at ``alpha``.
        top : int or None
            How many of the most significant columns follow the intercept and the kept ones.
            None shows every column.
        sets : bool, optional
            Whether to lead with the signal sets, which needs the data and can take as long as the
            fit. By default they are shown if a selected column has a near copy or a stand-in. Their
            table is the last of ``tables``.
        """
        check_level(alpha)
        study = self.model._study
        findings = self._findings(alpha) if sets else None
        is_open = sets is None and study.observations is not None
        if is_open and needs_sets(study, self._fit, self._tester, alpha):
            with suppress(MemoryError):  # The summary then points to signal_sets, which explains.
                findings = self._findings(alpha)
        summary = summarise(study, self._fit, self._tester, yname, title, alpha, top, findings)
        rename_effects(summary, study, self._fit, xname_fe, xname_re)
        return summary

    def excerpt(
        self, columns: ColumnSpec | pd.DataFrame | None = None, *, top: int = 10
    ) -> Excerpt:
        """Return a few rows, to pass to ``summary_col``, stargazer or maketables.

        Parameters
        ----------
        columns : list of str or DataFrame, optional
            Column names or formula terms. The default is the rows of ``summary(top=top)``. The
            table of ``signal_sets`` gives a row for each set, with its adjusted p-value.
        top : int
            How many of the most significant columns to show, if ``columns`` is not given.
        """
        if isinstance(columns, pd.DataFrame):
            require_own_sets(columns, self._fit)
            return Excerpt(self, partial(effects_table, columns))
        if columns is None:
            positions = leading_columns(self._fit, self._tester, top)
        else:
            positions = self._labels.require(columns, "columns")
        rows = partial(coefficient_table, self._fit, self._tester, columns=positions)
        return Excerpt(self, rows)

    def diagnostics(self) -> Diagnostics:
        """Check the method's conditions, and say in plain words when to distrust this fit."""
        return diagnose(self.model._study, self._fit, self._tester)

    def remove_data(self) -> None:
        """Free the rows. Tests, summaries and predictions for new rows still work.

        The model that was fitted is not changed; ``result.model`` becomes a copy without data. A
        fit whose columns were too many to hold keeps them as stored, since its tests need them.
        """
        release(self._fit.estimates.allowance)
        study = replace(remember_derived(self.model._study, self._fit), observations=None)
        self.model = self.model._from_study(study)
        self._found = {}
        self._tester = Tester(self._fit, study.labels, Separation(study, self._fit))

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Pickle the result to a path or an open file. A failure leaves an existing path whole.

        With ``remove_data`` the file omits the rows, and this result keeps them.
        """
        saved = type(self)(self.model, self._fit)
        if remove_data:
            saved.remove_data()
        write_pickle(saved, fname)

    @classmethod
    def load(cls, fname: File) -> "HDMixedLMResults":
        """Load a saved result. It is a pickle, so load only files that you trust."""
        return read_result(fname, cls)

    def __getstate__(self) -> dict[str, Any]:
        return to_state(study=self.model._study, fit=self._fit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = from_state(state)
        HDMixedLMResults.__init__(self, type(self)._model_of(parts["study"]), parts["fit"])


register_with_stargazer(HDMixedLMResults, Excerpt)
