"""Build a study from formulas and a frame."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._core.design.keeping import WIDE_TERMS
from .._core.families import Family
from .._core.linalg import Indices, Mask
from .._core.random_effects import Effects
from .._core.settings import Structure
from .building import Coded, Inputs, Options, assemble, require_groups, require_room
from .containers.columns import is_number_dtype
from .containers.frames import column_arrays, distinct_names, to_frame
from .containers.groups import Numbered, joint_labels, read_groups
from .containers.matching import (
    has_labels,
    kinship_of_rows,
    relabelled,
    report_unmatched,
    unrelated_error,
    warn_of_numbered_kinship,
    with_labels_of,
)
from .containers.rows import Rows, choose_subset, rows_of
from .containers.storages import own_copy
from .containers.subjects import pair_features
from .features import (
    Features,
    are_genotypes,
    as_features,
    join_features,
    refuse_shared_names,
)
from .formula.algebra import Term
from .formula.coding import Coding
from .formula.encoder import Encoder
from .formula.factors import Factors, caller_namespace
from .formula.grouping import (
    choose_groupings,
    copies_of_groups,
    index_is_related,
    is_related_by_position,
    possible_subjects,
    subgroup_columns,
)
from .formula.layout import lay_out
from .formula.parse import Formulas, Grouping, fixed_terms, parse_formulas
from .formula.source import Source, read_terms, response_gaps
from .formula.variables import Stored, Variables, warn_about_identifiers
from .labels import FactorLabels, Labels
from .structures import kinship_labels, read_if_given, read_numbers, read_offsets, read_times
from .study import Study


def study_from_formula(
    formula: str,
    data: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    subset: Any,
    groups: Any,
    options: Options,
    features: Any = None,
) -> tuple[Study, dict[str, Any]]:
    """Read the arguments of ``HDMixedLM.from_formula``. Also return the data's columns by name."""
    variance = options.variance if isinstance(options.variance, str) else None
    components = vc_formula.values() if isinstance(vc_formula, Mapping) else []
    tables = _read_tables(data, features, formula, groups, [re_formula, *components, variance])
    if isinstance(options.kinship, pd.DataFrame) and groups is None:
        options = replace(options, kinship=relabelled(options.kinship, tables.samples))
    factors = Factors(tables.columns, caller_namespace(), len(tables.frame))
    takes_trials = options.family.of_two_columns is not None
    formulas = parse_formulas(
        formula, re_formula, vc_formula, factors, tables.columns, takes_trials, variance
    )
    tables = tables.chosen(subset)

    related = None if options.kinship is None else set(kinship_labels(options.kinship))
    by_index = groups is None and _relates_rows(options.kinship, related, formulas, tables)
    if by_index:
        options = replace(options, kinship=kinship_of_rows(options.kinship, tables.samples))
        groups = tables.samples.index.to_flat_index().to_numpy()
    groupings = choose_groupings(groups, formulas, tables.frame, related, options.has_series)
    require_groups(
        groupings or None,
        re_formula=re_formula,
        vc_formula=vc_formula or None,
        kinship=related,
        ar1=options.ar1,
        unstructured=options.unstructured,
    )
    reserved = _reserved_by(formulas, factors, tables.frame)
    grouped = _read_grouping_factors(groupings, groups, tables)
    if related is not None and not by_index:
        warn_of_numbered_kinship(options.kinship, next(iter(grouped.labels.values())))
    arguments = _read_row_arguments(options, tables)
    reserved |= grouped.reserved | arguments.reserved

    coder = _read_covariates(formula, formulas, factors, tables, grouped, reserved, options.family)
    study = assemble(coder.inputs(arguments), options)
    study = replace(study, offsets=study.offsets | arguments.offset_columns)
    if by_index:
        study = _grouped_by_index(study, tables)
    if tables.features is not None:
        study = _described(study, tables.features, coder.fixed, factors)
        study = replace(study, feature_factor=tables.feature_factor)
    return study, tables.named


@dataclass(frozen=True)
class _Tables:
    """The data and the features, paired by sample."""

    samples: pd.DataFrame  # all the data's rows, under the labels that other tables must match
    named: dict[str, Any]  # the data's columns by name
    columns: Collection[str]  # the names of those and of the features
    rows: Rows  # the rows that are chosen
    frame: pd.DataFrame  # those rows of the data, beside the features that the formula needs
    features: Features | None
    feature_rows: Indices  # each chosen row's position among the features, or −1
    feature_factor: list[str] | None = None  # as in Study

    def chosen(self, subset: Any) -> "_Tables":
        """Keep the rows of ``subset`` that have features. Every row must still be present."""
        rows = choose_subset(self.rows, subset)
        rows = rows.where(self.feature_rows[rows.positions] >= 0)
        frame = rows.take(self.frame, "data")
        return replace(self, rows=rows, frame=frame, feature_rows=self.feature_rows[rows.positions])


def _read_tables(data: Any, features: Any, formula: str, groups: Any, texts: list[Any]) -> _Tables:
    """Pair the data with any features. ``texts`` are further arguments that may name one."""
    data = to_frame(data, "data")
    named = column_arrays(data)
    if features is None:
        return _Tables(data, named, named, rows_of(data), data, None, np.arange(len(data)))
    features = as_features(features)
    table = features._frame
    found, factor = pair_features(data, table, possible_subjects(formula, groups, data, table))
    if factor is None:
        report_unmatched(data, table, found, "features")
    else:
        factor.report_unmatched()
    refuse_shared_names(data, features)
    samples = with_labels_of(data, table) if factor is None else data
    joining = _in_frame(features, found, [formula, groups, *texts])
    frame = join_features(samples, features._dense(joining), found)
    columns = dict.fromkeys([*named, *features._columns.tolist()])
    of_factor = None if factor is None else factor.columns
    return _Tables(samples, named, columns, rows_of(samples), frame, features, found, of_factor)


def _relates_rows(
    kinship: Any, related: set[str] | None, formulas: Formulas, tables: _Tables
) -> bool:
    """Tell whether a kinship matrix relates the data's rows, and not the groups of a factor."""
    if related is None:
        return False
    if is_related_by_position(formulas, tables.samples, kinship, related):
        return True
    by_sample = tables.features is not None and tables.feature_factor is None
    if index_is_related(formulas, tables.frame, related, by_sample):
        return True
    if not formulas.bars:
        raise unrelated_error(kinship, tables.samples)
    return False


def _reserved_by(formulas: Formulas, factors: Factors, frame: pd.DataFrame) -> set[str]:
    """Name the columns of the response, the offsets and the subgroups, which "." leaves out."""
    keys = [*formulas.response, *(key for (key,) in formulas.offsets)]
    variables = {variable for key in keys for variable in factors.variables(key)}
    return variables.union(subgroup_columns(formulas, factors, frame))


@dataclass(frozen=True)
class _GroupingFactors:
    """The grouping factors on the chosen rows. The first is the model's groups."""

    groupings: list[Grouping]
    labels: dict[str, pd.Series]  # each factor's label of each row
    columns: list[list[str]]  # the columns of the data that hold each factor
    reserved: set[str]  # the columns that "." leaves out for their sake
    series: str | None  # the factor that was passed as ``groups``


def _read_grouping_factors(
    groupings: list[Grouping], groups: Any, tables: _Tables
) -> _GroupingFactors:
    """Read each factor from the columns that it names, or else from the values of ``groups``."""
    labels = {}
    columns = []
    reserved: set[str] = set()
    for grouping in groupings:
        if grouping.columns:
            labels[":".join(grouping.columns)] = joint_labels(tables.frame, grouping.columns)
            reserved.update(grouping.columns)
            columns.append(grouping.columns)
        else:
            given = read_groups(groups, tables.rows)
            labels["groups"] = given.rename("groups")
            copies = copies_of_groups(tables.frame, given)
            reserved.update([*copies, str(given.name)])
            columns.append(copies[:1])
    series = None if groups is None else next(iter(labels))
    return _GroupingFactors(groupings, labels, columns, reserved, series)


@dataclass(frozen=True)
class _RowArguments:
    """The arguments that give a number for each chosen row."""

    weights: pd.Series | None
    times: pd.Series | None
    visits: pd.Series | None
    variance: pd.Series | None  # if it was passed as values
    offsets: dict[str, pd.Series]
    offset_columns: dict[str, str]  # the column of the data that holds each offset, or ""
    reserved: set[str]  # the columns that "." leaves out for their sake


def _read_row_arguments(options: Options, tables: _Tables) -> _RowArguments:
    """Read the weights, the offsets, and what the errors' covariance depends on."""
    rows, named, frame = tables.rows, tables.named, tables.frame
    reserved: set[str] = set()
    weights = read_numbers(options.weights, "weights", rows, named)
    if weights is not None:
        is_named = isinstance(options.weights, str)
        reserved.update([options.weights] if is_named else copies_of_groups(frame, weights))
    offsets = read_offsets(options.offsets, rows, named)
    offset_columns = {k: _column_of(options.offsets[k], v, frame) for k, v in offsets.items()}
    reserved.update(offset_columns.values())
    times = read_times(options.ar1, rows, named)
    if times is not None and times.attrs["unit"] and isinstance(options.ar1, str):
        reserved.add(options.ar1)  # Dates could not be a covariate.
    visits = read_if_given(options.unstructured, "unstructured", rows, named)
    given = None if isinstance(options.variance, str) else options.variance
    variance = read_if_given(given, "variance", rows, named)
    return _RowArguments(weights, times, visits, variance, offsets, offset_columns, reserved)


def _read_covariates(
    formula: str,
    formulas: Formulas,
    factors: Factors,
    tables: _Tables,
    grouped: _GroupingFactors,
    reserved: set[str],
    family: Family,
) -> "_Coder":
    """Expand "." to the columns that are not ``reserved``, and read the variables of every term."""
    frame, features, response = tables.frame, tables.features, formulas.response
    offered = tables.columns if features is None else features._columns.tolist()
    fixed, dot = fixed_terms(formulas.fixed, factors, [c for c in offered if c not in reserved])
    if any((key,) in fixed for key in response):
        raise ValueError("The response is also among the covariates. Remove it from the right.")
    others = [t for g in grouped.groupings for t in g.terms]
    others += [t for terms in formulas.components.values() for t in terms]
    others += formulas.offsets + formulas.variance
    stored = None
    if features is not None:
        frame, stored = _other_features(frame, features, tables.feature_rows, fixed)
    require_room(len(frame), len(fixed), 0 if stored is None else len(stored.names))
    variables, fixed = read_terms(frame, tables.rows, factors, response, fixed, others, dot, stored)
    return _Coder(
        formula,
        formulas,
        grouped,
        fixed,
        others,
        dot,
        frame,
        variables,
        factors,
        family,
        tables.rows,
    )


def _grouped_by_index(study: Study, tables: _Tables) -> Study:
    """Name the groups after the data's index."""
    name = str(tables.frame.index.name or "subject")
    return replace(
        study,
        labels=replace(study.labels, group_name=name, re_names=[name]),
        groups_are_index=True,
        index_has_labels=has_labels(tables.samples),
    )


def _column_of(given: Any, values: pd.Series, frame: pd.DataFrame) -> str:
    """Name the column of the data that an argument names or is, if there is one."""
    if isinstance(given, str):
        return given
    name = getattr(given, "name", None)
    if name not in frame.columns or not is_number_dtype(frame[name].dtype):
        return ""
    column = frame[name].to_numpy(dtype=float, na_value=np.nan)
    return str(name) if np.array_equal(column, values, equal_nan=True) else ""


def _in_frame(features: Features, rows: Indices, texts: list[Any]) -> Indices:
    """Return the features that join the data's frame: all if they are few.

    Otherwise only those do that are no numbers, or whose name occurs in one of these arguments.
    """
    names = features._columns.tolist()
    if not features._is_large(rows):
        return np.arange(len(names))
    text = " ".join(part for part in texts if isinstance(part, str))
    return np.flatnonzero(~features._numeric() | [name in text for name in names])


def _other_features(
    frame: pd.DataFrame, features: Features, rows: Indices, fixed: list[Term]
) -> tuple[pd.DataFrame, Stored | None]:
    """Join the features that "." has put in interactions, and store those that stand alone."""
    names = features._columns
    joined = set(frame.columns.tolist())
    interacting = {key for term in fixed if len(term) > 1 for key in term} - joined
    frame = join_features(frame, features._dense(np.flatnonzero(names.isin(interacting))), rows)
    alone = (term[0] for term in fixed if len(term) == 1)
    wanted = [name for name in alone if name not in joined and name not in interacting]
    positions = names.get_indexer(wanted)
    if not np.any(positions >= 0):
        return frame, None
    storage, places = features._stored(positions[positions >= 0])
    return frame, Stored(list(compress(wanted, positions >= 0)), own_copy(storage, rows, places))


def _described(study: Study, features: Features, fixed: list[Term], factors: Factors) -> Study:
    """Tell the features from their covariates, and keep the description of each.

    A column is a feature if its term reads one, whatever it is named and however it is transformed.
    """
    labels = study.labels
    names = set(features.info.index.tolist())
    made_from: dict[int, tuple[str, ...]] = {}
    for term in fixed:
        if used := names.intersection(v for key in term for v in factors.variables(key)):
            label = ":".join(map(factors.label, term))
            positions = labels.terms[label] if label in labels.terms else [labels.position[label]]
            made_from |= dict.fromkeys(positions, tuple(used))
    if not made_from:
        raise ValueError(
            "The formula uses none of the features. Write '.' for them, as in 'y ~ . + age'."
        )
    covariates = [
        j for j in range(len(labels.columns)) if j not in made_from and j != study.intercept
    ]
    derived = {
        labels.columns[j]: used[0]
        for j, used in made_from.items()
        if len(used) == 1 and labels.columns[j] not in names
    }
    info = pd.concat([features.info, features.info.loc[list(derived.values())]])
    return replace(
        study,
        labels=replace(labels, sources=derived),
        columns=replace(study.columns, covariates=covariates),
        info=info.set_axis(
            features.info.index.append(pd.Index(list(derived))) if derived else info.index
        ),
        genotypes=are_genotypes(features),
    )


@dataclass(frozen=True)
class _Coder:
    """A formula's terms and variables, waiting to be told which rows are complete."""

    formula: str
    formulas: Formulas
    grouped: _GroupingFactors
    fixed: list[Term]
    others: list[Term]  # of the random effects, the offsets and the errors' variance
    dot: set[str]
    frame: pd.DataFrame
    variables: Variables
    factors: Factors
    family: Family
    rows: Rows

    def inputs(self, arguments: _RowArguments) -> Inputs:
        """Gather what ``assemble`` needs to choose the complete rows and to code them."""
        gaps = self.variables.gaps()
        in_response = [v for key in self.formulas.response for v in self.factors.variables(key)]
        return Inputs(
            rows=self.rows,
            response=response_gaps(gaps, in_response),
            gaps=gaps,
            plain=self.plain,
            factors=self.grouped.labels,
            weights=arguments.weights,
            times=arguments.times,
            offsets=arguments.offsets,
            series=self.grouped.series,
            code=self.code,
            visits=arguments.visits,
            variance=arguments.variance,
        )

    def plain(self) -> dict[str, str]:
        """Name the numeric columns that are a fixed effect, and in no other term."""
        terms = (*self.fixed, self.formulas.response, *self.others)
        keys = (key for term in terms for key in term)
        uses = Counter(variable for key in keys for variable in self.factors.variables(key))
        alone = (term[0] for term in self.fixed if len(term) == 1)
        numeric = self.variables.plain_numbers
        return {key: self.factors.label(key) for key in alone if key in numeric and uses[key] == 1}

    def _design_variables(self, coding: Coding) -> set[str]:
        """Name the variables that may define the design. A wide "." holds none of them."""
        variables = set(coding.variables)
        return variables - self.dot if len(variables) > WIDE_TERMS else variables

    def code(self, complete: Mask, numbered: dict[str, Numbered], absorbed: str | None) -> Coded:
        """Build the matrices, their names, and the way to build them again for new rows."""
        factors = self.factors
        variables = self.variables
        components = self.formulas.components
        source = Source(self.frame, variables, factors, np.flatnonzero(complete))
        groups, group_labels = next(iter(numbered.values()), (np.arange(len(source.rows)), None))
        warn_about_identifiers(variables, self.dot, complete, groups if numbered else None)
        layout = lay_out(self.fixed, factors, variables.plain_numbers, self.dot, source.code)

        groupings = self.grouped.groupings or [Grouping([], [])]
        levels = [codes for codes, _ in numbered.values()] or [groups]
        random = []
        effects = []
        for grouping, codes, name in zip(groupings, levels, list(numbered) or [""], strict=True):
            is_absorbed = name == absorbed and grouping.terms == [()]
            coding, values = source.code([] if is_absorbed else grouping.terms)
            random.append(coding)
            structure = _structure(grouping, coding)
            effects.append(Effects.by_level(codes, values, codes.max() + 1, structure))
        nested = [source.code_by_group(terms, groups) for terms in components.values()]
        effects[1:1] = [term for _, term in nested]

        group_name = ":".join(groupings[0].columns) or "Group"
        further = list(zip(numbered.items(), random, strict=False))[1:]
        of_variance, covariates = source.code(self.formulas.variance)
        names = ", ".join(map(factors.label, self.formulas.response))
        labels = Labels(
            response=f"cbind({names})" if len(self.formulas.response) > 1 else names,
            columns=distinct_names(layout.columns, "The formula's design"),
            terms=layout.terms,
            synonyms=layout.synonyms,
            group_name=group_name,
            group_labels=group_labels,
            re_names=[group_name if n == "Intercept" else n for n in random[0].columns],
            vc_names=list(components),
            vc_columns=[[coding.columns for coding in codings] for codings, _ in nested],
            factors=[FactorLabels(name, of[1], coding.columns) for (name, of), coding in further],
            variance_names=of_variance.columns[1:],
        )
        offset_coding, offsets = source.offsets(self.formulas.offsets)
        by_row = [layout.coding, *random, of_variance, *([offset_coding] if offset_coding else [])]
        codings = [*by_row, *(codings[0] for codings, _ in nested)]
        encoder = Encoder(
            formula=self.formula,
            plain=layout.plain,
            plain_positions=layout.plain_positions,
            fixed=layout.coding,
            fixed_positions=layout.coded_positions,
            random=random,
            components=[codings for codings, _ in nested],
            numeric=[v for coding in codings for v in coding.variables if v in variables.numeric],
            group_columns=self.grouped.columns or [[]],
            scope=factors.scope,
            row_dependent=source.row_dependent(by_row),
            offset=offset_coding,
            typical=source.typical(layout.coding),
            told_by=source.told_by(layout.coding),
            nested=source.nested(layout.coding, self._design_variables(layout.coding)),
            variance=of_variance if self.formulas.variance else None,
        )
        encoder.warn_row_dependent()
        outcome = source.outcome(self.formulas.response, self.family, self.rows.labels[complete])
        exog = source.exog(layout)
        coded = Coded(
            labels, outcome, exog, effects, layout.linked, layout.written, encoder, offsets
        )
        return replace(coded, variance=covariates[:, 1:]) if self.formulas.variance else coded


def _structure(grouping: Grouping, coding: Coding) -> Structure | None:
    """Return the Ψ that lme4 syntax asks for, now that the columns are known."""
    categorical = any(coded.categories is not None for coded in coding.factors)
    if grouping.structure == "diagonal" and (categorical or max(coding.term_widths) > 1):
        raise ValueError(
            "lme4 correlates the columns of one term even under ||, which cannot be fitted here. "
            "Use one (… | g), or re_formula with fit(re_cov='diagonal')."
        )
    return grouping.structure if len(coding.columns) > 1 else None
