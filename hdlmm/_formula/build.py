"""Build a study from formulas and a frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Floats, Indices, Mask
from .._core.random_design import rows_by_group
from .._core.settings import Structure
from .._inputs.checks import checked_study, require_groups
from .._inputs.columns import is_blank, is_number_dtype, require_numbers
from .._inputs.frames import distinct_names, own_index, to_frame
from .._inputs.groups import (
    SEVERAL_FACTORS,
    number_groups,
    read_groups,
    stack_component,
)
from .._inputs.rows import Rows, choose_subset, complete_rows
from .._labels import ColumnSpec, Labels
from .._messages import quoted, warn
from .._study import Observations, Study
from ..exceptions import MissingDataWarning
from .algebra import Term
from .coding import Coding, apply_coding, learn_coding, select_rows
from .encoder import Encoder, require_columns
from .factors import Factors, caller_namespace
from .layout import lay_out
from .parse import Formulas, fixed_terms, parse_formulas
from .variables import Variables, copies_of_groups, read_variables, warn_about_identifiers


@dataclass(frozen=True)
class _Source:
    """The variables, and a choice of their rows, from which terms are coded."""

    frame: pd.DataFrame
    variables: Variables
    factors: Factors
    rows: Indices

    def code(self, terms: Sequence[Term]) -> tuple[Coding, Floats]:
        """Learn a coding of ``terms`` on these rows, and apply it."""
        names = {v for term in terms for key in term for v in self.factors.variables(key)}
        data = select_rows({name: self._column(name) for name in names}, self.rows)
        scope = self.factors.scope
        coding = learn_coding([[self.factors[key] for key in term] for term in terms], data, scope)
        return coding, apply_coding(coding, data, scope, len(self.rows))

    def _column(self, name: str) -> Any:
        if name in self.variables.other:
            return self.variables.other[name]
        column = self.frame[name]  # Integers stay integers, for the labels of C(x).
        if is_number_dtype(column.dtype):
            return column
        return pd.Series(self.variables.matrix[:, self.variables.numeric[name]])


def study_from_formula(
    formula: str,
    data: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    subset: Any,
    groups: Any,
    keep: ColumnSpec | None,
    missing: str,
) -> Study:
    """Read, align and check the arguments of ``HDMixedLM.from_formula``."""
    frame = to_frame(data, "data")
    columns = dict.fromkeys(frame.columns.tolist())
    factors = Factors(columns, caller_namespace(), len(frame))
    formulas = parse_formulas(formula, re_formula, vc_formula, factors, columns)
    rows = choose_subset(
        Rows.all(own_index(frame if isinstance(data, Mapping) else data), len(frame)), subset
    )
    frame = rows.take(frame, "data")

    group_column = _group_column(groups, formulas, frame)
    if group_column is not None:
        groups = frame[group_column]
    elif groups is not None:
        groups = read_groups(groups, rows)
    require_groups(groups, re_formula=re_formula, vc_formula=vc_formula or None)
    random = formulas.random
    if random is None:
        random = [] if groups is None or formulas.components else [()]

    reserved = {*factors.variables(formulas.response), *_subgroup_columns(formulas, factors, frame)}
    copies = []
    if groups is not None:
        copies = [group_column] if group_column else copies_of_groups(frame, groups)
        reserved.update([*copies, str(groups.name)])
    fixed, dot = fixed_terms(formulas.fixed, factors, [c for c in columns if c not in reserved])
    if (formulas.response,) in fixed:
        raise ValueError("The response is also among the covariates. Remove it from the right.")

    others = [*random, *(term for terms in formulas.components.values() for term in terms)]
    variables, fixed = _read(frame, rows, factors, formulas.response, fixed, others, dot)
    group_name = group_column or "Group"
    complete = _complete(
        variables, factors.variables(formulas.response), groups, group_name, missing
    )
    source = _Source(frame, variables, factors, np.flatnonzero(complete))
    codes, group_labels = np.arange(len(source.rows)), None
    if groups is not None:
        codes, group_labels = number_groups(groups[complete], group_column or "groups")
    warn_about_identifiers(variables, dot, complete, None if groups is None else codes)

    layout = lay_out(fixed, factors, variables.numeric, source.code)
    exog = np.empty((len(source.rows), len(layout.columns)), order="F")
    exog[:, layout.coded_positions] = layout.coded
    plain = variables.matrix[:, [variables.numeric[name] for name in layout.plain]]
    exog[:, layout.plain_positions] = plain if complete.all() else plain[complete]
    random_coding, exog_re = source.code(random)
    components = [_code_by_group(source, terms, codes) for terms in formulas.components.values()]

    labels = Labels(
        response=factors[formulas.response].label,
        columns=distinct_names(layout.columns, "The formula's design"),
        terms=layout.terms,
        synonyms=layout.synonyms,
        group_name=group_name,
        group_labels=group_labels,
        re_names=[group_name if n == "Intercept" else n for n in random_coding.columns],
        vc_names=list(formulas.components),
        vc_columns=[[coding.columns for coding in codings] for codings, _ in components],
    )
    codings = [layout.coding, random_coding, *(codings[0] for codings, _ in components)]
    encoder = Encoder(
        formula=formula,
        plain=layout.plain,
        plain_positions=layout.plain_positions,
        fixed=layout.coding,
        fixed_positions=layout.coded_positions,
        random=random_coding,
        components=[codings for codings, _ in components],
        numeric=[v for coding in codings for v in coding.variables if v in variables.numeric],
        group_column=copies[0] if copies else None,
        structure=_structure(formulas, random_coding),
        scope=factors.scope,
    )
    exog_vc = [stacked for _, stacked in components]
    endog = _response(source, formulas.response)
    observations = Observations(endog, exog, codes, exog_re, exog_vc, rows.where(complete))
    return checked_study(labels, observations, keep, missing, encoder)


def _group_column(groups: Any, formulas: Formulas, frame: pd.DataFrame) -> str | None:
    """Return the column that ``groups`` names, if it names one."""
    if isinstance(groups, list | tuple) and len(groups) != len(frame):
        if len(groups) == 1:
            groups = groups[0]
        elif groups and all(isinstance(name, str) and name in frame for name in groups):
            raise ValueError(f"groups names {quoted(groups)}. {SEVERAL_FACTORS}")
    named = formulas.group_column
    if named and groups is not None and not (isinstance(groups, str) and groups == named):
        raise ValueError(f"The formula already groups by {named!r}. Leave out groups.")
    if isinstance(groups, str):
        require_columns(frame, [groups])
        return groups
    return named


def _structure(formulas: Formulas, coding: Coding) -> Structure | None:
    """Return the Ψ that lme4 syntax asks for, now that the columns are known."""
    categorical = any(coded.categories is not None for coded in coding.factors)
    if formulas.structure == "diagonal" and (categorical or max(coding.term_widths) > 1):
        raise ValueError(
            "lme4 correlates the columns of one term even under ||, which cannot be fitted here. "
            "Use one (… | g), or re_formula with fit(re_cov='diagonal')."
        )
    return formulas.structure if len(coding.columns) > 1 else None


def _subgroup_columns(formulas: Formulas, factors: Factors, frame: pd.DataFrame) -> set[str]:
    """Name the categorical variables of ``vc_formula``, which are grouping factors too."""
    return {
        name
        for terms in formulas.components.values()
        for factor in (factors[key] for term in terms for key in term)
        for name in factor.variables
        if factor.is_categorical_call or (factor.column and frame[name].dtype.kind == "O")
    }


def _read(
    frame: pd.DataFrame,
    rows: Rows,
    factors: Factors,
    response: str,
    fixed: list[Term],
    others: list[Term],
    dot: set[str],
) -> tuple[Variables, list[Term]]:
    """Read every variable, and drop the terms of empty columns that "." caught."""
    covariates = dict.fromkeys(key for term in fixed for key in term)
    keys = dict.fromkeys([response, *covariates, *(key for term in others for key in term)])
    code = [factors[key] for key in keys if key.startswith("\0")]
    names = dict.fromkeys(
        [*(k for k in keys if k[:1] != "\0"), *(v for f in code for v in f.variables)]
    )
    as_given = {v for factor in code if not factor.wants_numbers for v in factor.variables}
    as_given -= {*keys, *(v for factor in code if factor.wants_numbers for v in factor.variables)}
    variables = read_variables(
        frame, [name for name in names if name not in factors.vectors], as_given, covariates
    )
    for name in names.keys() & factors.vectors.keys():
        values = rows.take(factors.vectors[name], name)
        variables.other[name] = pd.Series(values) if values.ndim == 1 else values

    empty = (variables.empty() & dot) - {key for term in others for key in term}
    if not empty or len(frame) == 0:
        return variables, fixed
    warn(
        f"Left out {quoted(sorted(empty))}, which '.' caught but which hold no values. "
        "Drop empty columns from the data to silence this warning.",
        MissingDataWarning,
    )
    numeric = [name for name in variables.numeric if name not in empty]
    return Variables(
        {name: j for j, name in enumerate(numeric)},
        variables.matrix[:, [variables.numeric[name] for name in numeric]],
        {name: values for name, values in variables.other.items() if name not in empty},
    ), [term for term in fixed if empty.isdisjoint(term)]


def _complete(
    variables: Variables,
    response: Sequence[str],
    groups: pd.Series | None,
    group_name: str,
    missing: str,
) -> Mask:
    gaps = variables.gaps()
    unanswered = np.zeros((len(variables.matrix), 1), dtype=bool)
    for names, mask in gaps:
        unanswered[:, 0] |= mask[:, [names.index(n) for n in response if n in names]].any(axis=1)
    if groups is not None:
        gaps.append(([group_name], is_blank(groups)[:, None]))
    return complete_rows((response[:1] or ["the response"], unanswered), gaps, missing)


def _response(source: _Source, key: str) -> Floats:
    factor = source.factors[key]
    remedy = "The response of a linear mixed model is one column of numbers."
    if key in source.variables.numeric:
        return source.variables.matrix[source.rows, source.variables.numeric[key]]
    if factor.column is not None:
        return require_numbers(source.variables.other[key].iloc[source.rows], key, remedy)
    coding, values = source.code([(key,)])
    if coding.factors[0].categories == [False, True]:
        return values[:, 1]
    if coding.factors[0].categories is not None or values.shape[1] != 1:
        raise ValueError(f"{factor.label} gives categories or several columns. {remedy}")
    return values[:, 0]


def _code_by_group(
    source: _Source, terms: Sequence[Term], codes: Indices
) -> tuple[list[Coding], Floats]:
    """Code a variance component within each group, as MixedLM does."""
    groups = rows_by_group(codes)
    coded = [replace(source, rows=source.rows[rows]).code(terms) for rows in groups]
    return [c for c, _ in coded], stack_component([m for _, m in coded], groups, len(codes))
