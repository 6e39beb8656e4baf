import numpy as np
import pytest

from hdlmm import HDMixedLM
from hdlmm._core.design.standardise import standardise
from hdlmm._core.screening.budget import Budget

from ... import dense
from ...studies import arrays


def names(coef):
    return [f"x{j + 1}" for j in np.flatnonzero(coef)]


@pytest.mark.parametrize("seed", range(3))
def test_one_step_follows_section_4_1_of_the_paper(seed):
    study = arrays(seed, n_groups=60, q=2)
    x, y = dense.standardise(study.x, True)[0], study.y - study.y.mean()
    z = dense.blocked(study.groups, study.z)
    rho = np.sqrt(np.linalg.eigvalsh(z.T @ z)[-1] / (np.trace(z.T @ z) / len(y)))
    penalty = dense.scaled_lasso_sigma(x, y) * np.sqrt(2 * np.log(120) / len(y)) * rho
    result = study.model().fit(screening="onestep", re_cov="isotropic")
    assert result.selected == names(dense.lasso(x, y, penalty)) != []


@pytest.mark.parametrize("seed", range(3))
def test_iteration_ends_at_a_fixed_point_of_whitening_and_the_refined_lasso(seed):
    study = arrays(seed)
    result = study.model().fit()
    v = dense.covariance(study.groups, study.z, 1, result.cov_re.to_numpy() / result.scale)
    whiten, n = dense.matrix_power(v, -0.5), len(v)
    transform = (np.eye(n) - dense.projector(whiten @ np.ones((n, 1)))) @ whiten
    x, y = dense.standardise(transform @ study.x, False)[0], transform @ study.y
    assert result.selected == names(dense.refined_lasso(x, y))


def test_a_small_penalty_with_kept_columns_matches_the_partialled_lasso():
    study = arrays(p=300)
    nuisance = np.column_stack([np.ones(len(study.y)), study.x[:, -1]])
    residual = np.eye(len(study.y)) - dense.projector(nuisance)
    x = dense.standardise(residual @ study.x[:, :-1], False)[0]
    result = study.model(keep="x300").fit(screening="onestep", alpha_lasso=0.08)
    assert result.selected == [*names(dense.lasso(x, residual @ study.y, 0.08)), "x300"]
    assert len(result.selected) > 30


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.slow
def test_group_level_columns_do_not_mimic_the_random_effects(estimator, rng):
    groups, runs_with_discoveries = np.repeat(np.arange(16), 7), 0
    for _ in range(40):
        x = np.column_stack([np.ones(112), rng.normal(size=(16, 300))[groups]])
        y = 2 * rng.normal(size=16)[groups] + rng.normal(0, 0.5, 112)
        adjusted = HDMixedLM(y, x, groups).fit(estimator=estimator).adjust_pvalues()
        runs_with_discoveries += (adjusted < 0.05).any()
    assert runs_with_discoveries <= 4


def test_screening_leaves_a_variance_a_third_of_its_degrees_of_freedom(rng):
    groups = np.repeat(np.arange(7), 12)
    between = np.linalg.qr(np.column_stack([np.ones(7), rng.normal(size=(7, 6))]))[0][groups]
    x = np.column_stack([between, rng.normal(size=(84, 100))])
    y = rng.normal(size=84)
    model = HDMixedLM(y, np.column_stack([np.ones(84), x[:, 1:]]), groups)
    random = model._study.data.random_design()
    design = standardise(model._study.data.exog, 0, np.empty(0, dtype=int))
    support = Budget(design, random, by_moments=True).spend(np.arange(8))
    assert support.tolist() == [0, 1, 2, 3, 6, 7]


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize(("n_groups", "p", "signals"), [(18, 4000, 3), (50, 30_000, 5)])
@pytest.mark.slow
def test_strong_signals_among_very_many_columns_do_not_shrink_the_noise(n_groups, p, signals, rng):
    groups, scales = np.repeat(np.arange(n_groups), 4), []
    x = rng.standard_normal((len(groups), p))
    for _ in range(7):
        noise = rng.standard_normal(n_groups)[groups] + rng.normal(0, 0.5, len(x))
        y = x[:, rng.choice(p, signals, replace=False)].sum(axis=1) + noise
        scales.append(HDMixedLM(y, x, groups).fit(targets=[0]).scale)
    assert np.median(scales) > 0.75 * 0.25
