"""Return from a fit to its model, for the analyses that need the data again."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.analyses.group_tests import GroupTester
from .._core.analyses.recording import as_fitted
from .._core.analyses.signal_sets import FoundSets, find_signal_sets
from .._core.analyses.working_model import profile_of
from .._core.columns.matrix import is_streamed
from .._core.design.hidden_factors import omitted_factors, sharpened
from .._core.design.standardise import Design, standardise
from .._core.fit import Fit
from .._core.inference.clustered import Clustered
from .._core.inference.profile import Profile
from .._core.linalg import Floats, Indices
from .._core.random_effects import RandomDesign
from .._core.submodel import Submodel, submodel_of
from .._data.study import Study
from .._utils.memory import fit_memory, require_memory
from .._utils.messages import warn
from .._utils.parallel import Runner
from ..exceptions import ConvergenceWarning


@dataclass(frozen=True)
class Refitting:
    """A fit's selected model, in a design with the kept columns that an analysis needs."""

    model: Submodel  # its design has the fit's hidden factors
    random: RandomDesign
    asked_factors: int | str | None

    @property
    def design(self) -> Design:
        """The standardised columns."""
        return self.model.design

    @classmethod
    def of(
        cls, study: Study, fit: Fit, kept: Indices, runner: Runner, recoded: bool = True
    ) -> "Refitting":
        """Hold the ``kept`` columns in every model. Terms are recoded, or left as they are."""
        data = study.data
        n_rows, n_columns = data.exog.shape
        require_memory(
            fit_memory(n_rows, n_columns, 0, streamed=is_streamed(n_rows, n_columns)),
            f"This analysis of {n_rows:,} rows and {n_columns:,} columns",
            "Free other results, use fewer rows, or use a machine with more memory.",
        )
        terms = study.columns.terms if recoded else []
        design = standardise(data.exog, study.intercept, kept, terms, data.gaps, runner)
        design = design.adjusted_for(
            sharpened(design, fit.design.hidden_scores.reshape(study.nobs, -1))
        )
        selected = np.union1d(
            design.keep, np.flatnonzero(np.isin(design.columns, fit.screening.selected))
        )
        random, variances = as_fitted(data.exog, data.random_design(), fit)
        response = study.response.dispersed(fit.response.dispersion)
        model = submodel_of(design, response, selected, random, variances)
        return cls(model, random, 0 if fit.is_whole else fit.settings.hidden_factors)

    def signal_sets(self, alpha: float, runner: Runner) -> FoundSets:
        """Search the columns that are not kept."""
        return find_signal_sets(self.model, alpha, self.omitted, runner)

    def group_tester(self, fit: Fit, n_rows: int, of_all_columns: bool) -> GroupTester:
        """Prepare the score tests of groups, or of the one group ``of_all_columns``."""
        model = self.model
        if of_all_columns:  # Screening has fitted this group, and so has made σ too small.
            model = _reestimated(model, self.design.keep, fit)
        elif fit.is_whole and model.needs_roots:  # Its variances are ML's, which are too small.
            model = _reestimated(model, model.support, fit)
        errors = fit.estimates.errors
        clusters = errors.clusters[:n_rows] if isinstance(errors, Clustered) else None
        bound = fit.settings.bias_bound
        return GroupTester(model, clusters, lambda: self.omitted, of_all_columns, bound)

    @cached_property
    def omitted(self) -> Floats:
        """The hidden factors that findings are checked against."""
        return omitted_factors(self.design, self.random, self.asked_factors)


def _reestimated(model: Submodel, support: Indices, fit: Fit) -> Submodel:
    model = model.reestimated(support, fit.settings.maxiter)
    if not model.covariance.variances.converged:
        warn(
            "The variances were estimated again for this test, and the optimiser did not "
            "converge. Fit with a larger maxiter, or with fewer random effects.",
            ConvergenceWarning,
        )
    return model


class Separation:
    """Gives a fit's ``Profile`` when it is called, which is built only once."""

    def __init__(self, study: Study, fit: Fit) -> None:
        self._study = study
        self._fit = fit

    @cached_property
    def _profile(self) -> Profile | None:
        study, fit = self._study, self._fit
        if study.observations is None:
            return None
        kept = np.array(fit.design.kept, dtype=np.intp)
        again = Refitting.of(study, fit, kept, Runner(n_jobs=1))
        return profile_of(again.design, study.response, again.random, fit.response, fit.settings)

    def __call__(self) -> Profile | None:
        return self._profile
