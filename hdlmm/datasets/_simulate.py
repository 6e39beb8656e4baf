"""The paper's designs M1 and M2, and a design whose columns are clustered."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from .._core.linalg import Floats
from .._utils.checks import check_choice, check_count, check_number

DesignName = Literal["M1", "M2", "clustered"]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated study, y = Xβ + Zυ + ε, which has no fixed intercept.

    Attributes
    ----------
    endog, groups : Series
        The response ``y`` and the groups ``g``.
    exog, exog_re : DataFrame
        The columns ``x1 … xp`` and ``z1 … zq``.
    beta : Series
        The true coefficients.
    sigma, tau : float
        The true standard deviations of the noise and of each random effect.
    """

    endog: pd.Series
    exog: pd.DataFrame
    groups: pd.Series
    exog_re: pd.DataFrame
    beta: pd.Series
    sigma: float
    tau: float

    @property
    def data(self) -> pd.DataFrame:
        """``y``, ``g`` and the columns of X in one frame, for formulas."""
        return pd.concat([self.endog, self.groups, self.exog], axis=1)


def simulate(
    design: DesignName = "M1",
    *,
    n_groups: int = 25,
    group_size: int = 6,
    p: int = 300,
    q: int = 1,
    d: int = 5,
    b: float = 0.5,
    sigma: float = 0.5,
    tau: float = 1.0,
    seed: int = 0,
) -> Simulation:
    """Simulate a grouped study. The defaults are those of the paper's section 4.2.

    Parameters
    ----------
    design : {"M1", "M2", "clustered"}
        In M1, columns j and k of [X Z] have correlation 0.2^|j − k|, and in M2 they are
        independent. In the clustered design, the columns of X have within-group correlations of
        0, 0.5 and 0.95 in turn, and the first random effect is an intercept.
    n_groups, group_size : int
        M and n.
    p, q : int
        The numbers of fixed and random effects.
    d, b : int, float
        The first ``d`` coefficients equal ``b``, and the rest are zero.
    sigma, tau : float
        The standard deviations of the noise and of each random effect.
    seed : int
        Seeds both the design and the response.
    """
    check_choice("design", design, get_args(DesignName))
    for name, size in {"n_groups": n_groups, "group_size": group_size, "p": p, "q": q}.items():
        check_count(name, size)
    check_count("d", d, low=0)
    check_number("d", d, low=0, high=p + 1)
    check_number("sigma", sigma, low=0)
    check_number("tau", tau, low=0)

    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(n_groups), group_size)
    columns = rng.standard_normal((len(groups), p + q))
    if design == "M1":
        columns[:, 1:] *= np.sqrt(1 - 0.2**2)
        columns = lfilter([1], [1, -0.2], columns, axis=1)
    x = columns[:, :p]
    z = columns[:, p:]
    if design == "clustered":
        within = np.resize([0, 0.5, 0.95], p)
        x = np.sqrt(1 - within) * x + np.sqrt(within) * rng.standard_normal((n_groups, p))[groups]
        z[:, 0] = 1
    x = _unit_mean_square(x)
    z = _unit_mean_square(z.reshape(n_groups, group_size, q)).reshape(-1, q)

    beta = np.where(np.arange(p) < d, float(b), 0.0)
    effects = tau * rng.standard_normal((n_groups, q))
    y = x @ beta + np.sum(z * effects[groups], axis=1) + sigma * rng.standard_normal(len(groups))
    names = [f"x{j + 1}" for j in range(p)]
    return Simulation(
        endog=pd.Series(y, name="y"),
        exog=pd.DataFrame(x, columns=names),
        groups=pd.Series(groups + 1, name="g"),
        exog_re=pd.DataFrame(z, columns=[f"z{j + 1}" for j in range(q)]),
        beta=pd.Series(beta, index=names),
        sigma=sigma,
        tau=tau,
    )


def _unit_mean_square(columns: Floats) -> Floats:
    return columns / np.sqrt(np.mean(columns**2, axis=-2, keepdims=True))
