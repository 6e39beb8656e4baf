"""The one path from a user's rows to a study. Arrays and formulas only supply the columns."""

from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._core.columns import Matrix
from .._core.design.keeping import ColumnRoles, might_keep
from .._core.design.terms import Term
from .._core.families import Family
from .._core.linalg import Floats, Indices, Mask
from .._core.random_effects import Effects
from .._utils.checks import check_choice
from .._utils.memory import require_memory
from .._utils.messages import silenced
from .containers.columns import is_blank, require_finite
from .containers.groups import Numbered, number_groups
from .containers.missing import Gaps, complete_rows, fill_gaps, with_gaps, without_values
from .containers.rows import Rows
from .error_structure import check_errors, code_variance, refuse_repeated_visits
from .formula.encoder import Encoder
from .genotypes import warn_of_missing_codes
from .labels import ColumnSpec, Labels
from .response import (
    IN_FORMULA,
    Outcome,
    check_offsets,
    check_response,
    on_link_scale,
    require_change_within_groups,
    require_moderate_units,
    warn_of_repeated_sizes,
)
from .structures import (
    check_factors,
    check_related_effects,
    check_times,
    check_weights,
    read_kinship,
    read_relatives,
    series_factor,
)
from .study import STRUCTURES, Observations, Study

# A column has an entry in several lists and dicts.
_BYTES_A_NAME = 600


@dataclass(frozen=True)
class Options:
    """The arguments that both ways of building a model share, as the user gave them."""

    keep: ColumnSpec | None
    missing: str
    kinship: Any
    family: Family
    weights: Any = None
    ar1: Any = None
    variance: Any = None
    unstructured: Any = None
    dispersion: float = 0.0
    offsets: dict[str, Any] = field(default_factory=dict)  # "offset" and "exposure", if given

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("raise", "drop", "impute", "none"))
        if self.ar1 is not None and self.unstructured is not None:
            raise ValueError(
                "unstructured already allows any correlation between visits. Leave out ar1."
            )

    @property
    def has_series(self) -> bool:
        """Whether errors are correlated within the levels of a grouping factor."""
        return self.ar1 is not None or self.unstructured is not None


@dataclass(frozen=True)
class Coded:
    """The complete rows, as matrices that nobody else holds."""

    labels: Labels
    outcome: Outcome
    exog: Matrix
    effects: list[Effects]
    terms: list[Term]
    written: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    encoder: Encoder | None = None
    offsets: dict[str, Floats] = field(default_factory=dict)  # the formula's, by name
    variance: Floats | None = None  # (N, k) the covariates of a formula in ``variance``

    @property
    def has_response(self) -> bool:
        """Whether there is one. A formula may leave it to ``fit_many``."""
        return bool(self.labels.response) or self.encoder is None


@dataclass(frozen=True)
class Inputs:
    """The chosen rows, aligned but perhaps incomplete."""

    rows: Rows
    response: Gaps
    gaps: list[Gaps]  # of everything else that ``code`` reads
    plain: Callable[[], dict[str, str]]  # variables that are one column and no more, with its name
    factors: dict[str, pd.Series]  # the grouping factors' labels; the first are the groups
    weights: pd.Series | None
    times: pd.Series | None
    offsets: dict[str, pd.Series]  # as in Options
    #: Codes the complete rows, given the factors and the one whose lone intercept is left out.
    code: Callable[[Mask, dict[str, Numbered], str | None], Coded]
    series: str | None = None  # the factor that the user named as the groups
    visits: pd.Series | None = None
    variance: pd.Series | None = None  # if it was passed as values


def assemble(inputs: Inputs, options: Options) -> Study:
    """Drop or fill what is missing, code the rest, and check it."""
    fillable = _fillable(inputs, options) if options.missing == "impute" else {}
    complete, factors, subjects, coded = _code(inputs, options, fillable)
    labels, outcome = coded.labels, coded.outcome
    rows = inputs.rows.where(complete)
    fill, gaps = None, None
    warn_of_missing_codes(coded.exog, labels.columns)
    if fillable:
        places = np.array([labels.position[column] for column in fillable.values()])
        exog, fill, gaps = fill_gaps(coded.exog, places, labels.columns)
        coded = replace(coded, exog=exog)
    coded = replace(coded, exog=coded.exog.settled())
    _check_values(coded)

    groups = next(iter(factors.values()))[0] if factors else np.arange(len(outcome.endog))
    check_factors(
        labels,
        factors,
        coded.effects,
        options.kinship is not None,
        options.has_series,
        single_rows=bool(outcome.family.dispersion),
    )
    if options.kinship is not None:
        check_related_effects(coded.effects[0], options.ar1 is not None, outcome.family.has_scale)
    group_labels: list[Hashable] = labels.group_labels or []
    # Variance components lie between the first factor's term and those of the others.
    terms = [0, *range(1 + len(labels.vc_names), len(coded.effects))]
    series = 0 if subjects is None else terms[list(factors).index(subjects)]
    times = visits = None
    if subjects is not None and inputs.times is not None:
        times = check_times(inputs.times[complete], factors[subjects])
    if subjects is not None and inputs.visits is not None:
        visits, levels = number_groups(inputs.visits[complete])
        refuse_repeated_visits((visits, levels), factors[subjects])
        name = options.unstructured if isinstance(options.unstructured, str) else ""
        labels = replace(labels, visit_name=name, visits=levels)
    covariates = coded.variance
    if inputs.variance is not None:
        names, covariates = code_variance(inputs.variance[complete])
        labels = replace(labels, variance_names=names)
    kinship = relatives = own_kinship = None
    if options.kinship is not None:
        kinship = read_kinship(options.kinship, groups, group_labels)
        others, relatives, own_kinship = read_relatives(options.kinship, group_labels)
        labels = replace(labels, relatives=others)
    given = {kind: values.to_numpy()[complete] for kind, values in inputs.offsets.items()}
    if coded.offsets:
        given[IN_FORMULA] = np.sum(list(coded.offsets.values()), axis=0)
    offsets = {kind: on_link_scale(kind, values, rows.labels) for kind, values in given.items()}
    check_offsets(offsets, rows.labels, outcome.family)
    arguments = {kind: offsets[kind] for kind in inputs.offsets}
    warn_of_repeated_sizes(arguments, coded.offsets, outcome.trials)
    data = Observations(
        outcome.endog,
        coded.exog,
        groups,
        coded.effects,
        rows,
        None if inputs.weights is None else check_weights(inputs.weights[complete]),
        times,
        kinship,
        further={t: of[0] for t, of in zip(terms, factors.values(), strict=False) if t},
        series=series,
        gaps=gaps,
        relatives=relatives,
        own_kinship=own_kinship,
        trials=outcome.trials,
        offsets=offsets,
        visits=visits,
        variance_covariates=covariates,
    )
    check_errors(data, labels, outcome.endog)
    structures = tuple(n for n in STRUCTURES if getattr(options, n) is not None)
    columns = _columns(coded, options.keep)
    study = Study(
        labels,
        data,
        len(groups),
        columns,
        options.missing,
        coded.encoder,
        structures,
        fill,
        0 if gaps is None else gaps.nnz,
        "" if inputs.times is None else inputs.times.attrs["unit"],
        series,
        event=outcome.event,
        means=coded.exog.summary.mean,
        ranges=np.array([coded.exog.summary.low, coded.exog.summary.high]),
        family_name=outcome.family.name,
        dispersion=options.dispersion,
        offsets=dict.fromkeys(offsets, ""),
    )
    if coded.has_response:
        check_response(study.response, labels.response, rows.labels)
        require_change_within_groups(study.response, study.factors)
    return study


def _code(
    inputs: Inputs, options: Options, fillable: Collection[str]
) -> tuple[Mask, dict[str, Numbered], str | None, Coded]:
    """Return the complete rows, the factors, the one that holds correlated errors, and the rest."""
    gaps = []
    for names, mask in inputs.gaps:
        if fillable:
            needed = np.array([name not in fillable for name in names], dtype=bool)
            names = list(compress(names, needed))
            mask = mask[:, np.flatnonzero(needed)]
        gaps.append((names, mask))
    for values in (
        *inputs.factors.values(),
        inputs.weights,
        inputs.times,
        inputs.visits,
        inputs.variance,
        *inputs.offsets.values(),
    ):
        if values is not None:
            gaps.append(([str(values.name)], is_blank(values)[:, None]))
    complete = complete_rows(
        inputs.response, gaps, options.missing, lambda: _way_to_impute(inputs, options)
    )
    factors = {name: number_groups(labels[complete]) for name, labels in inputs.factors.items()}
    subjects = absorbed = None
    if inputs.times is not None:
        subjects = series_factor(inputs.times[complete], factors, inputs.series, "AR(1)")
    if inputs.visits is not None:
        visits = pd.Series(pd.factorize(inputs.visits[complete])[0])
        subjects = series_factor(visits, factors, inputs.series, "Unstructured")
        # Any covariance between visits includes that of a random intercept, but not a kinship's.
        is_related = options.kinship is not None and subjects == next(iter(factors))
        absorbed = None if is_related else subjects
    return complete, factors, subjects, inputs.code(complete, factors, absorbed)


def _way_to_impute(inputs: Inputs, options: Options) -> str:
    """Only screened columns are filled, so a small model must first be screened."""
    gappy = with_gaps(inputs.gaps)
    ways = {"missing='impute'": options.keep, "missing='impute' with keep=[]": []}
    for way, keep in ways.items() if gappy & inputs.plain().keys() else []:
        with suppress(ValueError):
            if gappy & _fillable(inputs, replace(options, missing="impute", keep=keep)).keys():
                return way
    return ""


def _fillable(inputs: Inputs, options: Options) -> dict[str, str]:
    """Return the plain variables that will be screened. Only a trial coding can tell which."""
    empty = without_values(inputs.gaps)
    plain = {variable: name for variable, name in inputs.plain().items() if variable not in empty}
    with silenced():  # The real coding gives the warnings again.
        trial = _code(inputs, options, plain)[-1]
    held = might_keep(trial.exog.shape[1], _columns(trial, options.keep)).tolist()
    held += [j for term in trial.terms for j in term.columns + term.lower_order]
    spared = set(trial.labels.names(held))
    return {variable: name for variable, name in plain.items() if name not in spared}


def _columns(coded: Coded, keep: ColumnSpec | None) -> ColumnRoles:
    labels = coded.labels
    columns = ColumnRoles(coded.exog.find_intercept(), coded.terms, None, coded.written)
    if isinstance(keep, str) and keep == "all" and labels.find(keep)[1]:
        return replace(columns, keep=np.arange(len(labels.columns)))
    return columns if keep is None else replace(columns, keep=np.sort(labels.require(keep, "keep")))


def require_room(n_rows: int, n_columns: int, n_stored: int = 0) -> None:
    """Refuse a model that has no room for two float64 copies of its columns, and their gaps.

    Of those that stay in their storage, only the names and summaries are held.
    """
    require_memory(
        (2 * 8.0 + 2) * n_rows * (n_columns - n_stored) + _BYTES_A_NAME * n_stored,
        f"Building a model of {n_rows:,} rows and {n_columns:,} columns",
        "Use fewer columns or rows.",
    )


def require_groups(groups: Any, **needing: Any) -> None:
    """Refuse the arguments that mean nothing without groups."""
    for argument, value in needing.items():
        if groups is None and value is not None:
            by_index = ", or index the data by its labels" * (argument == "kinship")
            raise ValueError(f"{argument} needs a grouping factor. Pass groups as well{by_index}.")


def _check_values(coded: Coded) -> None:
    labels = coded.labels
    if not labels.columns:
        raise ValueError("The model has no fixed effects, so there is nothing to test. Add some.")
    summary = coded.exog.summary
    suspects = np.flatnonzero(~np.isfinite(summary.mean))
    require_finite(coded.exog[:, suspects], labels.names(suspects))
    names = [labels.re_names, *([n] for n in labels.vc_names), *(f.effects for f in labels.factors)]
    for term, of_term in zip(coded.effects, names, strict=True):
        for k, name in enumerate(of_term):
            values = term.z.data[term.z.indices % term.q == k]
            require_finite(values[:, None], [name])
            if not values.any():
                raise ValueError(f"The random effect {name!r} is zero in every row. Leave it out.")
            require_moderate_units(values, name)
