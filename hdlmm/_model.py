"""The model: it takes the data, and ``fit`` takes the choices."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ._averaged.fitting import average, concerns_of
from ._averaged.results import HDAveragedResults
from ._concerns import warn_of
from ._core.analyses.averaged import Chains
from ._core.analyses.method import fit_response
from ._core.analyses.problem import Plan, default_clusters
from ._core.families.gaussian import GAUSSIAN
from ._core.linalg import Floats, Indices
from ._core.settings import (
    CovarianceType,
    EstimatorName,
    ScreeningRule,
    Settings,
    StructureName,
    VarianceMethod,
    read_options,
)
from ._core.variance_components.henderson import UnidentifiedError
from ._data.arrays import study_from_arrays
from ._data.building import Options
from ._data.from_formula import study_from_formula
from ._data.labels import ColumnSpec
from ._data.structures import read_clusters
from ._data.study import Study
from ._hypotheses.scan import scan
from ._many.fitting import Asked, fit_many
from ._mixedlm import read_parameters
from ._report.notices import fit_notices, scan_notices, unidentified_error
from ._results import HDMixedLMResults
from ._saving.state import from_state, to_state
from ._utils.checks import check_count, check_level, refuse_unknown, suggests_options
from ._utils.messages import warn
from ._utils.parallel import Runner
from .exceptions import InputWarning


class HDMixedLM(Model):
    """A linear mixed model that may have more fixed effects than rows.

    Parameters
    ----------
    endog : array_like
        The response, of length N.
    exog : array_like
        The N × p fixed effects: an array, a pandas or Polars frame, or a SciPy sparse matrix.
        There is an intercept only if it has a constant column.
    groups : array_like, optional
        The group of each row. Without it the rows are independent.
    exog_re : array_like, optional
        The N × q random effects. The default is a random intercept, unless there is ``exog_vc``.
    exog_vc : VCSpec or dict, optional
        Variance components nested in the groups, as MixedLM takes them.
    keep : list of str or "all", optional
        Columns or terms that are never screened out. By default those are all of a model with at
        most 20 terms, or else the terms that a formula has beside ``.``. ``[]`` screens them all.
    missing : {"raise", "drop", "impute"}
        What to do about missing values. ``"impute"`` fills those of numeric screened columns with
        the column's mean, and drops rows that lack anything else. ``"none"`` means ``"raise"``.
    kinship : DataFrame, optional
        A matrix K, labelled by group. The groups' random intercepts then have covariance τ²K, and
        with random slopes their effects have covariance Ψ ⊗ K.
        Without ``groups``, or a factor that has its labels, the data's index labels the subjects.
    weights : array_like, optional
        Precisions: a row's error has variance σ² / weight.
    ar1 : array_like, optional
        Times, as numbers, dates or durations. Within a level of ``groups``, or else of a formula's
        innermost factor, errors s steps apart then have correlation φˢ.
    variance : array_like, optional
        Labels, each of which has an error variance of its own, or numbers, in which the logarithm
        of that variance is linear. With ``weights``, that variance is divided by the row's weight.
    unstructured : array_like, optional
        Each row's visit. A subject's errors then have any covariance between visits, some of which
        it may miss. Subjects are found as for ``ar1``. Their random intercept is part of that
        covariance and is left out, unless they have a kinship.

    Attributes
    ----------
    n_groups : int
        The number of groups, M. For independent rows it is N.
    group_labels : list
        The groups, in sorted order.
    exog_names : list of str
        The columns of the fixed effects.

    Notes
    -----
    pandas inputs are aligned by index, and all others by position.
    """

    __module__ = "hdlmm"  # Pickles name the public class, wherever this file moves.
    _results: type[HDMixedLMResults] = HDMixedLMResults

    @suggests_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        exog_re: Any = None,
        exog_vc: Any = None,
        *,
        keep: ColumnSpec | None = None,
        missing: str = "raise",
        kinship: pd.DataFrame | None = None,
        weights: Any = None,
        ar1: Any = None,
        variance: Any = None,
        unstructured: Any = None,
    ) -> None:
        options = Options(keep, missing, kinship, GAUSSIAN, weights, ar1, variance, unstructured)
        self._initialise(study_from_arrays(endog, exog, groups, exog_re, exog_vc, options))

    @classmethod
    @suggests_options
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: Any = None,
        *,
        groups: Any = None,
        features: Any = None,
        keep: ColumnSpec | None = None,
        missing: str = "drop",
        kinship: pd.DataFrame | None = None,
        weights: Any = None,
        ar1: Any = None,
        variance: Any = None,
        unstructured: Any = None,
    ) -> "HDMixedLM":
        """Create a model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ . - id"`` or ``"y ~ . + (1 + t | g) + (1 | batch)"``. Without a
            response it is for ``fit_many``. ``offset(x)`` adds x without a coefficient.
            It is Python code, as in patsy, so it must be trusted.
        data : DataFrame or dict
            A pandas or Polars frame. It is not changed.
        re_formula : str, optional
            The random effects, such as ``"~ time"``. The default is a random intercept, unless
            there is ``vc_formula``.
        vc_formula : dict of str, optional
            Variance components nested in the groups, such as ``{"plot": "0 + C(plot)"}``.
        subset : array_like, optional
            The rows to use, as a boolean mask or as index labels.
        groups : str or array_like, optional
            A column's name, or the group of each row. With ``(… | g)`` terms it is the first of
            those factors. Without either the rows are independent.
        features : DataFrame, AnnData or Features, optional
            Samples × features, matched to ``data`` by label, or by position if they have no index.
            They may instead have one row for each level of a grouping factor, such as a subject.
            If its labels are numbers, name their index after it, as in ``rename_axis("subject")``.
            ``.`` then stands for these, and for no column of ``data``. Discoveries are sought, and
            adjusted, among the features alone.
        variance : str or array_like, optional
            A formula such as ``"~ arm"``, in whose terms the logarithm of the errors' variance is
            linear. Write ``C(dose)`` for numbers that label levels.
        keep, missing, kinship, weights, ar1, unstructured
            As in the class. ``weights``, ``ar1`` and ``unstructured`` may name columns.
        """
        options = Options(keep, missing, kinship, GAUSSIAN, weights, ar1, variance, unstructured)
        return cls._from_study(
            *study_from_formula(
                formula, data, re_formula, vc_formula, subset, groups, options, features
            )
        )

    @classmethod
    def _from_study(cls, study: Study, named: dict[str, Any] | None = None) -> Any:
        model = cls.__new__(cls)
        model._initialise(study)
        if named is not None:
            model._named = named
        return model

    def _initialise(self, study: Study) -> None:
        labels, data = study.labels, study.observations
        self._study = study
        # hasconst=False spares statsmodels a slow search for the constant, which is known here.
        array = None if data is None else data.exog.array
        endog = np.empty(0) if data is None else data.shares
        if array is None:
            super().__init__(endog, np.empty((len(endog), 0)), hasconst=False)
            self.data.exog = None
        else:
            super().__init__(endog, array, hasconst=False)
        if data is None:
            self.endog = self.data.endog = None
        #: The data's columns, for cov_kwds to name. A saved or copied model has lost them.
        self._named: dict[str, Any] | None = None if study.encoder else {}
        self.data.ynames = labels.response
        self.data.xnames = self.data.param_names = list(labels.columns)
        self.k_constant = self.data.k_constant = int(study.intercept is not None)
        self.data.const_idx = study.intercept
        self.formula = None if study.encoder is None else study.encoder.formula
        self.nobs = study.nobs
        self.k_fe = len(labels.columns)
        self.k_re = len(labels.re_names)
        self.k_vc = len(labels.vc_names)
        self.group_labels = list(labels.group_labels or range(study.nobs))
        self.n_groups = len(self.group_labels)
        self.exog_re = None if data is None else data.effects[0].values.copy()
        self.groups = None
        if data is not None and labels.group_labels is not None:
            self.groups = np.fromiter(labels.group_labels, dtype=object)[data.groups]

    @property
    def exog(self) -> Floats | None:
        """The fixed effects. A large model builds this dense table each time that it is read."""
        data = self._study.observations
        return None if data is None else data.exog.dense()

    @exog.setter
    def exog(self, _: Any) -> None:
        """statsmodels assigns it, but the study owns the matrix."""

    @suggests_options
    def fit(
        self,
        *,
        estimator: EstimatorName | None = None,
        vc_method: VarianceMethod | None = None,
        re_cov: StructureName | None = None,
        screening: ScreeningRule | None = None,
        alpha_lasso: float | None = None,
        alpha_ridge: float | None = None,
        eta: float = 0.005,
        bias_bound: float | None = None,
        targets: ColumnSpec | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        reml: bool | None = None,
        method: str | Sequence[str] | None = None,
        maxiter: int | None = None,
        disp: bool = False,
        free: Any = None,
        start_params: Any = None,
        full_output: bool = False,
        use_t: bool | None = None,
        cov_type: CovarianceType = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        screen_slopes: bool = False,
        hidden_factors: int | Literal["auto"] | None = None,
    ) -> HDMixedLMResults:
        """Screen the columns, estimate the variances, and de-bias the fixed effects.

        Parameters
        ----------
        estimator : {"ridge", "gls", "lasso"}, optional
            ``"ridge"`` is the paper's, and the default wherever columns are screened. The other
            two whiten the data first, and have far more power but no published theorem. A model
            held whole gets generalised least squares by default.
        vc_method : {"henderson", "reml", "ml"}, optional
            How the variances are estimated. The default is Henderson's Method III, or REML with
            ``kinship``, ``ar1``, ``variance``, ``unstructured`` or correlated effects such as
            ``(1 + t | g)``.
        re_cov : {"isotropic", "diagonal", "unstructured"}, optional
            The covariance of each factor's random effects. By default it is unstructured under
            REML and ML. Henderson's method correlates slopes with the intercept only.
        screening : {"iterated", "onestep"}, optional
            Whether to alternate between whitening and the lasso (the default), or to use the
            paper's rule. Giving it, or ``alpha_lasso``, screens every column outside ``keep``.
        alpha_lasso, alpha_ridge : float, optional
            The paper's λ_L and λ, on standardised columns. By default the data chooses them.
            ``alpha_ridge`` applies only to ``"ridge"``.
        eta : float
            The exponent η in the bias bound of ``"ridge"``.
        bias_bound : float, optional
            Replaces the bound B behind the bias allowances, in the response's units.
        targets : list of str, optional
            The columns or terms to infer on, chosen without looking at the response. The others
            stay in the model and report NaN.
        n_jobs : int, optional
            The number of joblib workers, as in scikit-learn. Results do not depend on it.
        progress : bool, optional
            Whether to show progress bars. By default slow steps do, in terminals and notebooks.
        reml : bool, optional
            MixedLM's spelling of ``vc_method="reml"`` (True) or ``"ml"`` (False).
        method, maxiter, disp : optional
            MixedLM's optimiser options, which apply under REML and ML. ``method`` adds an attempt,
            and the best likelihood wins.
        free, start_params : MixedLMParams, optional
            As in MixedLM, a further start for the optimiser, and ones or zeros for the variance
            parameters that may move from it or may not. ``free`` makes REML the default.
        full_output : bool
            Keep the optimiser's outcome in ``result.hist``.
        use_t : bool, optional
            Use t with Satterthwaite's degrees of freedom instead of the normal distribution.
        cov_type : {"nonrobust", "cluster"}
            ``"cluster"`` gives CR2 robust errors, with Bell and McCaffrey's degrees of freedom.
        cov_kwds : dict, optional
            ``{"groups": labels or a column's name}``, for clusters other than the outermost
            grouping factor.
        screen_slopes : bool
            Give a random slope to each column whose effect clearly differs between the levels of
            a grouping factor. The variables that screened columns interact with are tried too.
        hidden_factors : int or "auto", optional
            Adjust for this many principal components of the screened columns, which stand for
            unrecorded batches and the like. ``"auto"`` counts them by Onatski's rule. Without the
            option, findings that those would explain are marked.

        Returns
        -------
        HDMixedLMResults
        """
        self._require_response()
        settings = {
            "estimator": estimator,
            "vc_method": vc_method,
            "re_cov": re_cov,
            "screening": screening,
            "alpha_lasso": alpha_lasso,
            "alpha_ridge": alpha_ridge,
            "eta": eta,
            "bias_bound": bias_bound,
            "reml": reml,
            "method": method,
            "maxiter": maxiter,
            "disp": disp,
            "free": free,
            "start_params": start_params,
            "full_output": full_output,
            "use_t": use_t,
            "cov_type": cov_type,
            "screen_slopes": screen_slopes,
            "hidden_factors": hidden_factors,
        }
        plan = self._plan(settings, targets, cov_kwds)
        runner = replace(Runner.from_options(n_jobs, progress), defers=True)
        study = self._study
        try:
            fit = fit_response(study.data.problem(plan, runner), study.response, runner)
        except UnidentifiedError as error:
            raise unidentified_error(error.kinds, study.labels) from None
        for notice in fit_notices(fit, self._study):
            warn(notice.message, notice.category)
        return self._results(self, fit, runner)

    @suggests_options
    def fit_averaged(
        self,
        *,
        seed: int = 0,
        n_chains: int = 4,
        maxiter: int = 1000,
        re_cov: StructureName | None = None,
        hidden_factors: int | Literal["auto"] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HDAveragedResults:
        """Average over the sets of screened columns, for when many of them may matter.

        It gives each column's posterior probability of being a signal, in place of a p-value. The
        columns that ``fit`` would keep are in every model.

        Parameters
        ----------
        seed : int
            Fixes the result, whatever ``n_jobs`` is.
        n_chains : int
            How many Markov chains run. Half start from the columns that screening selects, and the
            rest from none.
        maxiter : int
            The most sweeps that each chain makes. They stop earlier once they agree, and there is a
            warning if they never do. They make at least 30.
        re_cov, hidden_factors, n_jobs, progress : optional
            As in ``fit``. ``n_jobs`` spreads the chains over workers.

        Returns
        -------
        HDAveragedResults
        """
        self._require_response()
        chains = Chains(
            check_count("seed", seed, low=0),
            check_count("n_chains", n_chains, low=2),
            check_count("maxiter", maxiter),
        )
        options = {"estimator": "gls", "reml": True, "re_cov": re_cov, "is_one_of_many": True}
        plan = self._plan(options | {"hidden_factors": hidden_factors})
        study = self._study
        try:
            fit, posterior = average(study, plan, chains, Runner.from_options(n_jobs, progress))
        except UnidentifiedError as error:
            raise unidentified_error(error.kinds, study.labels) from None
        warn_of(concerns_of(study, fit, posterior), study, fit)
        return HDAveragedResults(self, fit, posterior)

    def fit_many(
        self,
        responses: Any,
        *,
        tests: Any = None,
        anova: bool = False,
        weights: Any = None,
        moderate: bool = False,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Fit each of many responses on the model's rows. The formula needs none of its own.

        Parameters
        ----------
        responses : DataFrame, Features, AnnData, dict or array_like
            One column for each response, with the rows of the data that built the model. A
            response with missing values is treated as the model's ``missing`` says.
        tests : str, list or dict, optional
            Terms and hypotheses, or a dict that names them. Each has a row for every response,
            with its ``statistic`` and ``df_num``: Wald's F in a small model, or else the maximum.
            A term with the name of its one coefficient shares that coefficient's row.
        anova : bool
            Add such a row for each term of a result's ``anova``, named as in ``"arm (Type III)"``.
        weights : DataFrame or array_like, optional
            The precision of each value of each response, such as ``voom`` gives. A frame is matched
            by its labels, and an array follows the rows and columns of ``responses``. They multiply
            the model's own weights.
        moderate : bool
            Shrink each response's variances towards a prior that is learnt from all of them, which
            gains much power in small studies. It implies REML and t tests, and needs a linear model
            that screens nothing. The table's ``attrs["prior"]`` then describes the prior.
        alpha : float
            Intervals have level 1 − ``alpha``.
        **options
            Any option of ``fit``. ``n_jobs`` spreads the responses over workers.

        Returns
        -------
        DataFrame
            One row for each ``response`` and ``term``, with the columns of ``summary_frame``.
            ``pvalue_holm`` is adjusted within each response, and Benjamini and Hochberg's
            ``pvalue_fdr`` across the responses, within each term. Each response also has
            ``converged``, its variances, ``notes`` of what ``fit`` would have warned of, and its
            description. One that fails has a single row, with the reason in ``error``. With
            ``targets``, only they and the intercept have rows. After Ctrl-C, the table of the
            finished responses is the ``KeyboardInterrupt``'s attribute ``finished``.
        """
        check_level(alpha)
        for name in options.keys() & {"offset", "exposure"}:
            raise TypeError(f"{name} belongs to the model. Pass it to HDMixedGLM or hdmixedglm.")
        refuse_unknown("fit_many", options, inspect.signature(self.fit).parameters)
        if moderate:
            options = _moderated(options, self._study)
        plan = self._plan(
            options | {"is_one_of_many": True}, options.get("targets"), options.get("cov_kwds")
        )
        runner = Runner.from_options(options.get("n_jobs"), options.get("progress"))
        asked = Asked(responses, weights, tests, bool(anova), bool(moderate), alpha)
        return fit_many(self._study, plan, runner, asked)

    @suggests_options
    def scan(
        self,
        *,
        vc_method: VarianceMethod | None = None,
        reml: bool | None = None,
        maxiter: int | None = None,
        hidden_factors: int | Literal["auto"] | None = None,
    ) -> pd.DataFrame:
        """Test each screened column alone, beside the kept ones, as EMMAX does.

        The variances are those of the model with only the kept columns, by REML unless you say
        otherwise. Their ratios are held, and their scale is estimated for each column. A small
        p-value shows association, and not that the column itself matters. An interaction is tested
        beside its main effects, and a level beside the rest of its factor. A warning names the
        findings that vanish without one row or one group. The options are those of ``fit``.

        Returns
        -------
        DataFrame
            One row a column: ``coef``, ``std_err``, ``z``, ``pvalue``, ``pvalue_holm``,
            Benjamini and Hochberg's ``pvalue_fdr``, and the feature's description. A column that
            is constant, or that the kept ones reproduce, has NaN. ``attrs["inflation"]`` is a dict
            of the median z² over 0.455 in each class of columns, such as ``"plain columns"`` and
            ``"products with env"``. It is near 1 if the covariance is right and signals are few.
        """
        self._require_response()
        if vc_method is None and reml is None:
            reml = "vc_method" not in self._study.family.refused_options
        plan = self._plan(
            {
                "vc_method": vc_method,
                "reml": reml,
                "maxiter": maxiter,
                "hidden_factors": hidden_factors,
            }
        )
        try:
            found = scan(self._study, plan, Runner.from_options(None, None))
        except UnidentifiedError as error:
            raise unidentified_error(error.kinds, self._study.labels) from None
        for notice in scan_notices(found, self._study):
            warn(notice.message, notice.category)
        return found.table

    def _require_response(self) -> None:
        if self.formula is not None and not self._study.labels.response:
            raise ValueError(
                "The formula has no response, so this model is for fit_many(responses). To fit one "
                "response, write it to the left of '~'."
            )

    def _clusters(self, settings: Settings, cov_kwds: Mapping[str, Any] | None) -> Indices | None:
        data = self._study.data
        if cov_kwds and settings.cov_type != "cluster":
            raise ValueError("cov_kwds has no effect by itself. Pass cov_type='cluster' too.")
        if cov_kwds:
            return read_clusters(cov_kwds, data.rows, self._named)
        return default_clusters(data.random_design()) if settings.cov_type == "cluster" else None

    def _plan(
        self,
        options: Mapping[str, Any],
        targets: ColumnSpec | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> Plan:
        study = self._study
        positions = None if targets is None else study.labels.require(targets, "targets")
        read = {
            n: read_parameters(n, options.get(n), study.labels) for n in ("free", "start_params")
        }
        given = read_options({**options, **read})
        settings = study.family.settings(given)
        if settings.re_cov == "unstructured" and max(term.q for term in study.data.effects) == 1:
            remedy = " For any covariance between visits, build it with unstructured='visit'."
            warn(
                "re_cov='unstructured' correlates a factor's random effects, and this model has "
                "only one for each, so it changes nothing. Leave it out."
                + remedy
                * (study.family.has_scale and not study.labels.visits),
                InputWarning,
            )
        clusters = self._clusters(settings, cov_kwds)
        return Plan(settings, study.columns, positions, clusters, has_chosen_tests="use_t" in given)

    def predict(self, params: Any, exog: Any = None) -> Floats:
        """Return ``exog @ params``. Results have the ``predict`` that understands formulas."""
        params = np.asarray(params, dtype=float)
        if exog is None:
            return self._study.data.exog @ params + self._study.data.offset
        return np.asarray(exog, dtype=float) @ params

    def __getstate__(self) -> dict[str, Any]:
        return to_state(study=self._study)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._initialise(from_state(state)["study"])


def _moderated(options: dict[str, Any], study: Study) -> dict[str, Any]:
    """Add the options that ``moderate`` implies, and refuse those that contradict it."""
    if not study.family.has_scale:
        raise ValueError(
            "moderate=True is for linear models. For read counts, fit what hdlmm.voom returns with "
            "HDMixedLM. Otherwise leave it out."
        )
    implied = {"reml": True, "vc_method": "reml", "use_t": True}
    for name, value in implied.items():
        if options.get(name) not in (None, value):
            raise ValueError(f"moderate=True implies REML and t tests. Leave out {name}.")
    return options | implied


HDMixedLMResults._model_of = HDAveragedResults._model_of = HDMixedLM._from_study
