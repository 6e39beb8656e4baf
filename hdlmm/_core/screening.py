"""Choose the columns Ŝ on which the variances and the initial estimate are computed."""

from dataclasses import dataclass

import numpy as np

from .covariance import BlockCovariance, Variances, as_large_as_noise
from .design import Design
from .lasso import lasso, scaled_lasso
from .linalg import Floats, Indices, independent_columns
from .parallel import Runner
from .random_design import RandomDesign
from .settings import Settings
from .variance.henderson import henderson
from .whitened import WhitenedDesign

MAX_ROUNDS = 10


@dataclass(frozen=True)
class Screening:
    """The outcome of screening."""

    support: Indices  # sorted positions in Design.x, the kept columns included
    settled: bool


def universal_penalty(n_rows: int, n_columns: int) -> float:
    """λ_univ = √(2 log p / N)."""
    return float(np.sqrt(2 * np.log(max(n_columns, 1)) / n_rows))


def correlation_inflation(random: RandomDesign, settings: Settings) -> float:
    """ρ_Z = √(ν_max(ZᵀZ) / (tr(ZᵀZ) / N)), with each variance's columns on a common scale."""
    if random.q == 0:
        return 1.0
    eigenvalues = BlockCovariance(random, as_large_as_noise(random, settings.re_cov)).excess
    return float(np.sqrt(eigenvalues.max() / (eigenvalues.sum() / len(random.z))))


def screen(
    design: Design, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Screening:
    """Apply the rule that ``settings`` names."""
    if len(design.keep) >= design.max_rank:
        raise ValueError(
            "No residual degrees of freedom are left: the intercept and the kept columns fit "
            f"all {len(y)} rows exactly. Name fewer columns in keep."
        )
    if len(design.keep) == design.x.shape[1]:
        return Screening(design.keep, settled=True)
    if settings.screening == "onestep" or random.q == 0:
        return _one_step(design, y, random, settings)
    return _iterate(design, y, random, settings, runner)


def _one_step(design: Design, y: Floats, random: RandomDesign, settings: Settings) -> Screening:
    """Section 4.1 of the paper: no whitening, and a penalty inflated by ρ_Z instead."""
    independent = Variances.from_components(1.0, np.zeros(1 + len(random.vc_columns)), random)
    covariance = BlockCovariance(random, independent)
    inflation = correlation_inflation(random, settings)
    return Screening(_select(design, y, covariance, settings.alpha_lasso, inflation), settled=True)


def _iterate(
    design: Design, y: Floats, random: RandomDesign, settings: Settings, runner: Runner
) -> Screening:
    """Alternate between the lasso on whitened data and Henderson III, until a support recurs."""
    variances = as_large_as_noise(random, settings.re_cov)
    seen = set()
    rounds = runner.track(range(MAX_ROUNDS), MAX_ROUNDS, "Screening")
    for _ in rounds:
        support = _select(design, y, BlockCovariance(random, variances), settings.alpha_lasso)
        if support.tobytes() in seen:
            list(rounds)  # Completes the progress bar.
            return Screening(support, settled=True)
        seen.add(support.tobytes())
        variances = henderson(design.submodel(support), y, random, settings)
    return Screening(support, settled=False)


def _select(
    design: Design,
    y: Floats,
    covariance: BlockCovariance,
    penalty: float | None,
    inflation: float = 1.0,
) -> Indices:
    """Return the kept columns and the lasso's support, without linearly dependent columns."""
    n_rows, n_columns = design.x.shape
    level = universal_penalty(n_rows, n_columns - len(design.keep))
    if penalty == 0 or (penalty is None and level == 0):
        if n_columns >= design.max_rank:
            raise ValueError(
                f"No residual degrees of freedom are left: without a penalty all {n_columns} "
                f"columns are selected, for {n_rows} rows. Raise alpha_lasso, or add rows."
            )
        return np.arange(n_columns)

    x = WhitenedDesign(design, covariance, design.keep)
    response = x.transform(y)
    if penalty is None:
        fit, sigma = scaled_lasso(x, response, level, dof=n_rows - len(design.keep))
        if inflation != 1:
            fit = lasso(x, response, sigma * level * inflation, start=fit)
    else:
        fit = lasso(x, response, penalty)
    support = np.concatenate([design.keep, fit.support])
    return np.sort(support[independent_columns(design.x[:, support])])
