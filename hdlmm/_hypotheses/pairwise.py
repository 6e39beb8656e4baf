"""Every difference between the levels of a factor, in the form that statsmodels gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multitest_alias

from .._core.linalg import Floats, Indices
from .._data.study import Study
from .._utils.checks import check_choice
from .._utils.messages import warn
from ..exceptions import InputWarning
from .interactions import interaction_caveat
from .tester import Tester, adjust_by_statsmodels


def pairwise(
    study: Study,
    tester: Tester,
    term: str,
    methods: Sequence[str],
    alpha: float,
    factor_labels: Sequence[Any] | None,
) -> MultiCompResult:
    """Test each later level less each earlier one."""
    columns = study.labels.require(term, "term_name")
    levels, coding = _factor(study, term, columns)
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise ValueError(f"{term!r} has {len(levels)} levels. Pass as many factor_labels.")
    levels = levels if factor_labels is None else list(factor_labels)
    earlier, later = np.triu_indices(len(levels), 1)
    matrix = np.zeros((len(later), len(study.labels.columns)))
    matrix[:, columns] = coding[later] - coding[earlier]
    names = [f"{levels[b]}-{levels[a]}" for a, b in zip(earlier, later, strict=True)]

    table = tester.each_row(matrix).summary_frame(alpha).set_axis(names)
    pvalues = table["pvalue"].to_numpy()
    z = "t" if "df" in table else "z"
    headings = {"coef": "coef", "std_err": "std err", "z": z, "pvalue": f"P>|{z}|"}
    headings |= {"ci_lower": "Conf. Int. Low", "ci_upper": "Conf. Int. Upp."}
    table = table[list(headings)].rename(columns=headings)
    for method in methods:
        check_choice("method", method.lower(), list(multitest_alias))
        adjusted = adjust_by_statsmodels(pvalues, alpha, method)
        table[f"pvalue-{method}"] = adjusted
        table[f"reject-{method}"] = adjusted <= alpha
    if caveat := interaction_caveat(term, columns, study.columns.terms, study.labels):
        warn(caveat, InputWarning)
    return MultiCompResult(
        result_frame=table,
        contrasts=matrix,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


def _factor(study: Study, term: str, columns: Indices) -> tuple[list[Any], Floats]:
    """Return the levels of the factor that has these columns, and each level's row in them."""
    if study.encoder is not None:
        coding = study.encoder.fixed
        for position, contrasts in (block[0] for block in coding.blocks if len(block) == 1):
            coded = coding.factors[position]
            own = study.labels.find(coded.factor.label)[0]
            if coded.categories and contrasts is not None and np.array_equal(own, columns):
                return coded.categories, contrasts
    raise ValueError(
        f"{term!r} is not a categorical main effect of a formula, so it has no levels to compare. "
        "Write the differences that you want for t_test."
    )
