"""Build a study from formulas and a frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.settings import Structure
from .assembly import checked_study, require_groups
from .formula.coding import Coding
from .formula.encoder import Encoder
from .formula.factors import Factors, caller_namespace
from .formula.grouping import copies_of_groups, named_group_column, subgroup_columns
from .formula.layout import lay_out
from .formula.parse import Formulas, fixed_terms, parse_formulas
from .formula.source import Source, read_terms, usable_rows
from .formula.variables import warn_about_identifiers
from .labels import ColumnSpec, Labels
from .study import Observations, Study
from .tables.frames import distinct_names, own_index, to_frame
from .tables.groups import (
    number_groups,
    read_groups,
)
from .tables.rows import Rows, choose_subset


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

    group_column = named_group_column(groups, formulas, frame)
    if group_column is not None:
        groups = frame[group_column]
    elif groups is not None:
        groups = read_groups(groups, rows)
    require_groups(groups, re_formula=re_formula, vc_formula=vc_formula or None)
    random = formulas.random
    if random is None:
        random = [] if groups is None or formulas.components else [()]

    reserved = {*factors.variables(formulas.response), *subgroup_columns(formulas, factors, frame)}
    copies = []
    if groups is not None:
        copies = [group_column] if group_column else copies_of_groups(frame, groups)
        reserved.update([*copies, str(groups.name)])
    fixed, dot = fixed_terms(formulas.fixed, factors, [c for c in columns if c not in reserved])
    if (formulas.response,) in fixed:
        raise ValueError("The response is also among the covariates. Remove it from the right.")

    others = [*random, *(term for terms in formulas.components.values() for term in terms)]
    variables, fixed = read_terms(frame, rows, factors, formulas.response, fixed, others, dot)
    group_name = group_column or "Group"
    complete = usable_rows(
        variables, factors.variables(formulas.response), groups, group_name, missing
    )
    source = Source(frame, variables, factors, np.flatnonzero(complete))
    codes, group_labels = np.arange(len(source.rows)), None
    if groups is not None:
        codes, group_labels = number_groups(groups[complete], group_column or "groups")
    warn_about_identifiers(variables, dot, complete, None if groups is None else codes)

    layout = lay_out(fixed, factors, variables.numeric, dot, source.code)
    random_coding, exog_re = source.code(random)
    components = [source.code_by_group(terms, codes) for terms in formulas.components.values()]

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
        row_dependent=source.row_dependent([layout.coding, random_coding]),
    )
    encoder.warn_row_dependent()
    exog_vc = [stacked for _, stacked in components]
    endog = source.response(formulas.response)
    observations = Observations(
        endog, source.exog(layout), codes, exog_re, exog_vc, rows.where(complete)
    )
    return checked_study(
        labels, observations, keep, missing, encoder, layout.linked, layout.written
    )


def _structure(formulas: Formulas, coding: Coding) -> Structure | None:
    """Return the Ψ that lme4 syntax asks for, now that the columns are known."""
    categorical = any(coded.categories is not None for coded in coding.factors)
    if formulas.structure == "diagonal" and (categorical or max(coding.term_widths) > 1):
        raise ValueError(
            "lme4 correlates the columns of one term even under ||, which cannot be fitted here. "
            "Use one (… | g), or re_formula with fit(re_cov='diagonal')."
        )
    return formulas.structure if len(coding.columns) > 1 else None
