import numpy as np
import pytest

from .. import dense
from ..studies import arrays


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
def test_iteration_ends_at_a_fixed_point_of_whitening_and_the_scaled_lasso(seed):
    study = arrays(seed)
    result = study.model().fit()
    v = dense.covariance(study.groups, study.z, 1, result.cov_re.to_numpy() / result.scale)
    whiten, n = dense.matrix_power(v, -0.5), len(v)
    transform = (np.eye(n) - dense.projector(whiten @ np.ones((n, 1)))) @ whiten
    x, y = dense.standardise(transform @ study.x, False)[0], transform @ study.y
    penalty = dense.scaled_lasso_sigma(x, y) * np.sqrt(2 * np.log(120) / n)
    assert result.selected == names(dense.lasso(x, y, penalty))


def test_a_small_penalty_with_kept_columns_matches_the_partialled_lasso():
    study = arrays(p=300)
    nuisance = np.column_stack([np.ones(len(study.y)), study.x[:, -1]])
    residual = np.eye(len(study.y)) - dense.projector(nuisance)
    x = dense.standardise(residual @ study.x[:, :-1], False)[0]
    result = study.model(keep="x300").fit(screening="onestep", alpha_lasso=0.08)
    assert result.selected == [*names(dense.lasso(x, residual @ study.y, 0.08)), "x300"]
    assert len(result.selected) > 30
