"""The saved format: each record's tag and fields, and the class that holds it in memory.

The tags and the field names here are those in the files, and never change. The classes may. When
one does, its entry says how it now differs from the file:

==============================  ===================================================================
The class                       Its entry
==============================  ===================================================================
renames a field                 ``renamed={"name_in_file": "name_in_class"}``
gains a field that is saved     ``added={"name": value_for_older_files}``
gains a field that is not       ``derived="name"`` if it has a default, or else
                                ``read={"name": lambda saved: ...}``
loses a field                   ``write={"name": lambda instance: ...}``
==============================  ===================================================================

A new class needs one entry, under a new tag. Earlier releases cannot read an added field or a new
tag, so a release that has either raises ``FORMAT_VERSION``, and freezes a file of that version in
``tests/saving/frozen``. Only a saved value whose meaning changes needs a migration.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.averaging.posterior import Posterior, PosteriorSet
from .._core.columns.arrays import ArrayStorage
from .._core.columns.bed import Packed
from .._core.columns.factor import Mapped
from .._core.columns.matrix import Matrix, Part
from .._core.columns.repeated import Repeated
from .._core.columns.sparse_storage import SparseStorage
from .._core.columns.streamed import Streamed
from .._core.design.keeping import ColumnRoles
from .._core.design.terms import Term
from .._core.diagnostics.covariance import ClassCheck
from .._core.diagnostics.findings import Checks
from .._core.diagnostics.influence import Fragile
from .._core.fit import (
    Centre,
    Fit,
    FittedDesign,
    FittedRandom,
    FittedResponse,
    FittedScreening,
    FittedTerm,
    Recoded,
    Slope,
)
from .._core.inference.allowances import Deferred
from .._core.inference.clustered import Clustered
from .._core.inference.estimates import Estimates
from .._core.inference.maxima import Maxima, Pending
from .._core.inference.satterthwaite import Satterthwaite
from .._core.inference.stand_ins import StandIns, StandInTable
from .._core.random_effects import Effects
from .._core.settings import Settings
from .._data.containers.rows import Rows
from .._data.formula.coding import CodedFactor, Coding
from .._data.formula.encoder import Encoder
from .._data.formula.factors import Factor
from .._data.labels import FactorLabels, Labels
from .._data.study import Observations, Study

FORMAT_VERSION = 5


@dataclass(frozen=True)
class Record:
    """How one dataclass is saved. Names in one string are separated by spaces."""

    cls: type
    #: The fields that every file has, once it is migrated.
    fields: str
    #: The fields that older files lack, each with the value that it then takes.
    added: Mapping[str, Any] = field(default_factory=dict)
    #: The class's name for a saved field, where the two differ.
    renamed: Mapping[str, str] = field(default_factory=dict)
    #: The class's fields that are not saved, and take their defaults on loading.
    derived: str = ""
    #: The saved fields that are computed from the instance.
    write: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    #: The class's fields that are computed from the saved ones.
    read: Mapping[str, Callable[[dict[str, Any]], Any]] = field(default_factory=dict)

    @property
    def saved_names(self) -> list[str]:
        """The fields of a file that is written now."""
        return [*self.fields.split(), *self.added]

    def to_fields(self, instance: Any) -> dict[str, Any]:
        """Return the values to save, by their names in the file."""
        return {
            name: self.write[name](instance)
            if name in self.write
            else getattr(instance, self.renamed.get(name, name))
            for name in self.saved_names
        }

    def from_fields(self, saved: dict[str, Any]) -> Any:
        """Build an instance from the values in a file."""
        saved = copy.deepcopy(dict(self.added)) | saved  # No two instances may share a list.
        values = {self.renamed.get(name, name): value for name, value in saved.items()}
        for name in self.write.keys() - self._class_names():
            del values[name]
        return self.cls(**values | {name: read(saved) for name, read in self.read.items()})

    def mismatches(self) -> set[str]:
        """Name the fields that only the class has, or only this entry. There should be none."""
        known = {self.renamed.get(name, name) for name in self.saved_names}
        known |= {*self.derived.split(), *self.read}
        return (self._class_names() - known) | (known - self._class_names() - set(self.write))

    def _class_names(self) -> set[str]:
        return {one.name for one in dataclasses.fields(self.cls)}


class Scope(dict[str, Any]):
    """The variables and functions that a formula uses. Functions are saved by name."""


RECORDS = {
    # The data and its names.
    "study": Record(
        Study,
        "labels observations nobs columns missing encoder structures fill n_filled time_unit "
        "series groups_are_index info genotypes event index_has_labels means family_name "
        "dispersion offsets ranges derived",
        added={"feature_factor": None},
    ),
    "observations": Record(
        Observations,
        "endog exog groups effects rows weights times kinship further series gaps relatives "
        "own_kinship trials offsets",
        added={"visits": None, "variance_covariates": None},
    ),
    "rows": Record(Rows, "index total positions families label_column label_values"),
    "labels": Record(
        Labels,
        "response columns terms synonyms group_name group_labels re_names vc_names vc_columns "
        "factors relatives sources",
        added={"visit_name": "", "visits": [], "variance_names": []},
    ),
    "factor_labels": Record(FactorLabels, "name levels effects"),
    "columns": Record(ColumnRoles, "intercept terms keep written covariates"),
    "term": Record(Term, "columns lower_order"),
    "encoder": Record(
        Encoder,
        "formula plain plain_positions fixed fixed_positions random components numeric "
        "group_columns scope row_dependent offset typical told_by nested",
        added={"variance": None},
        write={"scope": lambda encoder: Scope(encoder.scope)},
    ),
    "coding": Record(Coding, "columns factors blocks term_widths term_order"),
    "coded_factor": Record(CodedFactor, "factor categories transforms"),
    "factor": Record(Factor, "label column variables wants_numbers"),
    "effects": Record(Effects, "z q structure change"),
    # The columns and their storage.
    "matrix": Record(
        Matrix, "parts gaps fill", write={"parts": lambda matrix: matrix.in_memory().parts}
    ),
    "part": Record(Part, "storage positions"),
    "array_storage": Record(ArrayStorage, "values missing"),
    "sparse_storage": Record(SparseStorage, "values"),
    "repeated": Record(Repeated, "distinct rows"),
    "packed": Record(Packed, "packed n_rows"),
    "streamed": Record(Streamed, "matrix columns mean spread held_at held", derived="runner"),
    # The fit.
    "fit": Record(Fit, "settings design screening random response estimates checks centre recoded"),
    "settings": Record(
        Settings,
        "estimator vc_method re_cov screening alpha_lasso alpha_ridge eta bias_bound method "
        "maxiter disp use_t cov_type screen_slopes free start_params full_output family "
        "is_one_of_many hidden_factors",
    ),
    "fitted_design": Record(
        FittedDesign,
        "intercept aliases collinear split_terms covariates kept kept_because hidden_scores",
    ),
    "fitted_screening": Record(FittedScreening, "selected refit_coef settled capped confounding"),
    "fitted_random": Record(
        FittedRandom,
        "terms scale phi converged relatives unidentified origin_is_far can_cluster time_step "
        "step_correlation noise_share",
        added={
            "log_ratios": np.empty(0),
            "visit_covariance": None,
            "visit_sizes": [],
            "error_range": 1.0,
        },
    ),
    "fitted_term": Record(FittedTerm, "structure covariance predictions slope"),
    "slope": Record(Slope, "column factor centre"),
    "fitted_response": Record(
        FittedResponse,
        "log_likelihood n_parameters has_two_values is_skewed_count n_events n_rarer dispersion "
        "is_dispersion_estimated overdispersion excess_zeros separating small_groups runaway "
        "lacks_intercept",
    ),
    "centre": Record(Centre, "value factor"),
    "recoded": Record(Recoded, "decoding allowance"),
    # The estimates and their errors.
    "estimates": Record(
        Estimates,
        "columns values factor allowance bse df errors swap_allowance boost inflation",
        renamed={"boost": "root_ratio"},
    ),
    "mapped": Record(Mapped, "map x weights extra extra_weights norms"),
    "satterthwaite": Record(Satterthwaite, "sensitivities bias"),
    "clustered": Record(Clustered, "clusters residual basis"),
    "deferred": Record(
        Deferred,
        "weights pending",
        write={"pending": lambda deferred: deferred.maxima.pending},
        read={"maxima": lambda saved: Maxima.resumed(saved["pending"])},
    ),
    "pending": Record(Pending, "left right own least stages_left"),
    # An average over the sets of columns.
    "posterior": Record(
        Posterior,
        "probabilities draws deviations factor_coef factor_draws centre_draws held n_signals sets "
        "variances n_chains n_sweeps error n_slots is_theta_held n_shortlisted "
        "is_shortlist_settled",
    ),
    "posterior_set": Record(PosteriorSet, "options chances effects hidden"),
    # The checks of single columns.
    "checks": Record(
        Checks,
        "stand_ins fragile few_df needs_slope near_copies hidden stand_in_pairs paired screenable "
        "on_one_group",
        added={"covariance": []},
    ),
    "class_check": Record(ClassCheck, "modifiers ratio is_wrong factor in_rows slopes"),
    "fragile": Record(Fragile, "column row whole_group factor is_suspect"),
    "stand_in_table": Record(StandInTable, "by_column"),
    "rivals": Record(StandIns, "columns z beyond nearest"),
}
