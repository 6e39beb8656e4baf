"""A few rows of a fit, in the shape that table-making packages expect."""

from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Results

from .._utils.checks import check_level


class Excerpt:
    """Some rows of a result, for ``summary_col``, stargazer and maketables.

    It has the result's ``params``, ``bse``, ``tvalues``, ``pvalues`` and ``conf_int`` for those
    rows, and its ``nobs``, ``scale``, ``df_model`` and ``df_resid``.
    """

    def __init__(self, result: Results, rows: Callable[[float], pd.DataFrame]) -> None:
        self._result = result
        self._rows = rows
        table = rows(0.05)
        names = table.index.tolist()
        self.params, self.bse, self.tvalues, self.pvalues = (
            table[name].rename(None) for name in ("coef", "std_err", "z", "pvalue")
        )
        self.nobs, self.scale = result.nobs, result.scale
        self.df_model, self.df_resid = result.df_model, result.df_resid
        self.model = SimpleNamespace(
            endog_names=result.model.endog_names,
            exog_names=names,
            n_groups=result.model.n_groups,
            data=SimpleNamespace(param_names=names),
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return these rows of the result's ``summary_frame``."""
        check_level(alpha)
        return self._rows(alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the result's intervals for these rows."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def __repr__(self) -> str:
        return self.summary_frame().to_string()


def register_with_stargazer(*classes: type) -> None:
    """stargazer accepts only the classes that it has been told about."""
    with suppress(ImportError):
        from stargazer.translators import register_class

        for cls in classes:
            register_class(cls, _for_stargazer)


def _for_stargazer(result: Results | Excerpt) -> dict[str, Any]:
    limits = result.conf_int()
    n_groups = result.model.n_groups
    return {
        "dependent_variable": result.model.endog_names,
        "cov_names": result.params.index.to_numpy(),
        "cov_values": result.params,
        "cov_std_err": result.bse,
        "p_values": result.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": result.nobs,
        "ngroups": n_groups if n_groups < result.nobs else None,
        "resid_std_err": np.sqrt(result.scale),
        "degree_freedom": result.df_model,
        "degree_freedom_resid": result.df_resid,
        **dict.fromkeys(["r2", "r2_adj", "pseudo_r2", "f_statistic", "f_p_value"]),
    }
